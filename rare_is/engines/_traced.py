"""Engines whose step is written in torch: fused where it compiles, and eager otherwise."""

import abc
import contextvars
import copy
import dataclasses
import functools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numba
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._jit._graph import TraceError
from rare_is._jit._modes import TRACING
from rare_is._jit._program import raise_faults
from rare_is._storage import Stored
from rare_is._util._types import DeviceLike, DTypeLike
from rare_is._util._validation import check_choice, shown
from rare_is.controls._base import Control
from rare_is.engines._base import Engine, Options, Visits
from rare_is.engines._fused import Plan
from rare_is.engines._verify import Verifier
from rare_is.exceptions import SlowEngineWarning
from rare_is.problems._question import Question
from rare_is.problems._seams import stepping_of, stopping_of
from rare_is.results._paths import Paths

T = TypeVar("T")

_FEWEST_TRIAL_STEPS = 10_000
#: Operations in the kind of step that `Engine.patience` counts.
_CHEAP_STEP = 300
#: A few milliseconds' worth. Threads with shorter chunks spend their time waiting for the GIL.
_CHUNK_OPERATIONS = 4e8

C = TypeVar("C", bound=Control, contravariant=True)


class Backend(Protocol[C]):
    """Compiles a problem and its controls, and runs chunks of paths. Raises `TraceError`."""

    def samples(self) -> tuple[Tensor, Tensor]:
        """Return the states and times that code is traced on."""

    def plan(self, control: C, options: Options) -> Plan: ...

    def run(self, plan: Any, n_paths: int, seed: SeedSequence, options: Options) -> Paths: ...


class TracedEngine(Stored, Engine, Generic[C]):
    """Chooses between a subclass's two ways to run, and falls back from one to the other.

    Parameters
    ----------
    problem : Question
    n_jobs : int, optional
    engine : {"auto", "fused", "torch", "torch_compile"}
    device : str or torch.device, optional
    dtype : {"float64", "float32"} or the torch or numpy dtype, optional
        Of the states and weights. By default float64 on the CPU and float32 elsewhere.
    fitted : bool
        The estimator was fitted earlier, perhaps elsewhere: a missing device means the CPU.
    """

    def __init__(
        self,
        problem: Question,
        n_jobs: int | None = None,
        *,
        engine: str = "auto",
        device: DeviceLike | None = None,
        dtype: DTypeLike = None,
        fitted: bool = False,
    ) -> None:
        super().__init__(problem, n_jobs)
        self.choice = check_choice("engine", engine, ("auto", "fused", "torch", "torch_compile"))
        self.device = resolve_device(device, fitted)
        on_cpu = self.device.type == "cpu"
        self.dtype = resolve_dtype(dtype) or (torch.float64 if on_cpu else torch.float32)
        if engine == "fused" and not on_cpu:
            raise ValueError(f"engine='fused' runs on the CPU; got device={device!r}. Use 'auto'.")
        compiles = not getattr(numba.config, "DISABLE_JIT", False)
        if engine == "fused" and not compiles:
            raise ValueError("engine='fused' needs numba, but NUMBA_DISABLE_JIT is set. Unset it.")
        self._use("fused" if on_cpu and compiles and engine in ("auto", "fused") else "torch")
        self._backend: Backend | None = None
        self._verifier: Verifier | None = None

    @abc.abstractmethod
    def _check_control(self, control: object) -> None:
        """Refuse a control that does not suit the problem."""

    @abc.abstractmethod
    def _new_backend(self) -> Backend: ...

    @abc.abstractmethod
    def _run_torch(self, control: C, n_paths: int, seed: SeedSequence, options: Options) -> Paths:
        """Run one chunk. `control` and `options.score` are on the device."""

    def _use(self, name: str) -> None:
        self.name, self.threaded = name, name == "fused"
        self.chunk_limits = Engine.chunk_limits if self.threaded else (32_768, 32_768)
        self.patience = Engine.patience / (1 if self.threaded else 50) / self.problem.dim

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_backend": None, "_verifier": None}

    def prepare(self, control: Control, options: Options) -> object:
        self._check_control(control)
        if self.name == "fused":
            try:
                plan = self._plan(control, options)
                self.patience = min(self.patience, Engine.patience * _CHEAP_STEP / plan.cost)
                return _Prepared(control, plan)
            except TraceError as error:
                self._fall_back(error)
        return _Prepared(self._on_device(control), None)

    def run_chunk(
        self, prepared: object, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        assert isinstance(prepared, _Prepared)
        if self.name == "fused":
            plan = prepared.plan or self._plan(prepared.control, options)
            if (watch := _WATCH.get()) is not None and watch.wants_next():
                options = dataclasses.replace(options, visits=watch.visits)
            paths = self._fused().run(plan, n_paths, seed, options)
            for data in plan.data:
                raise_faults(data)
            return paths
        options = dataclasses.replace(options, score=self._on_device(options.score))
        return self._run_torch(self._on_device(prepared.control), n_paths, seed, options)

    def run_tasks(self, tasks: Sequence[Callable[[], T]], n_jobs: int | None) -> list[T]:
        if self.name != "fused":
            return super().run_tasks(tasks, n_jobs)
        # The check is made here, on all tasks in order, so that the workers have no say in it.
        done = super().run_tasks([functools.partial(_watched, task) for task in tasks], n_jobs)
        if visits := [visit for _, watch in done for visit in watch.visits]:
            try:
                self._verifier = self._verifier or Verifier(self.problem, *self._fused().samples())
                self._verifier.check(visits)
            except TraceError as error:
                self._fall_back(error)
                return super().run_tasks(tasks, n_jobs)
        return [result for result, _ in done]

    def worthwhile_chunk(self, prepared: object, options: Options) -> int:
        length = options.path_length or stepping_of(self.problem).horizon_steps
        if not isinstance(prepared, _Prepared) or prepared.plan is None or not length:
            return 0
        return int(_CHUNK_OPERATIONS / (length * prepared.plan.cost))

    def trial_steps(self, control: Control, n_paths: int) -> int | None:
        if self.problem.max_steps or stopping_of(self.problem).horizon:
            return None
        self.prepare(control, Options())  # patience depends on what a step costs
        return max(int(self.patience / n_paths), _FEWEST_TRIAL_STEPS)

    def _fused(self) -> Backend:
        if self._backend is None:
            self._backend = self._new_backend()
        return self._backend

    def _plan(self, control: Control, options: Options) -> Plan:
        with TRACING:
            return self._fused().plan(control, options)

    def _fall_back(self, error: TraceError) -> None:
        reason = f"The problem or the control cannot be compiled: {error}."
        cure = "Write the functions with plain torch or numpy operations on the whole batch"
        if self.choice == "fused":
            raise ValueError(f"engine='fused': {reason} {cure}, or use engine='auto'.") from error
        self._use("torch")
        if self.problem not in _TOLD:
            _TOLD.add(self.problem)
            warnings.warn(
                f"{reason} The torch engine runs it instead, some 10 to 100 times slower. "
                f"{cure} to make it fast, or set engine='torch' to silence this.",
                SlowEngineWarning,
                stacklevel=2,
            )

    def _on_device(self, module: Any) -> Any:
        if not isinstance(module, torch.nn.Module):
            return module
        if all(t.device.type == self.device.type for t in module.state_dict().values()):
            return module
        return copy.deepcopy(module).to(self.device, self.dtype)


@dataclasses.dataclass
class _Watch:
    """Where the paths of one task went. Of many chunks, ever fewer are looked at."""

    visits: list[Visits] = dataclasses.field(default_factory=list)
    n_chunks: int = 0

    def wants_next(self) -> bool:
        self.n_chunks += 1
        return 4 * self.n_chunks > len(self.visits) ** 2


def _watched(task: Callable[[], T]) -> tuple[T, _Watch]:
    token = _WATCH.set(watch := _Watch())
    try:
        return task(), watch
    finally:
        _WATCH.reset(token)


_WATCH: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)
_TOLD: weakref.WeakSet[Question] = weakref.WeakSet()


@dataclasses.dataclass
class _Prepared:
    """A control with its machine code, which stays behind when it is sent to another process."""

    control: Control
    plan: Plan | None

    def __reduce__(self) -> tuple[object, ...]:
        return _Prepared, (self.control, None)


def resolve_device(device: DeviceLike | None, fitted: bool = False) -> torch.device:
    """Return the device, checked to be present. For a fitted model a missing one is the CPU."""
    try:
        resolved = torch.device("cpu" if device is None else device)
        torch.zeros(1, device=resolved).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        if fitted:
            return torch.device("cpu")
        raise ValueError(
            f"device={shown(device)} is not available here ({str(error).splitlines()[0][:120]}). "
            "Use device='cpu'."
        ) from error
    return resolved


def resolve_dtype(dtype: DTypeLike) -> torch.dtype | None:
    """Return the torch dtype that a name, or a torch or numpy dtype, stands for."""
    if dtype is None:
        return None
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    return getattr(torch, check_choice("dtype", name, ("float64", "float32")))
