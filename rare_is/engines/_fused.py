"""Runs paths through machine code compiled from the user's own functions."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._functions._user import probe_states
from rare_is._jit._checked import compile_checked
from rare_is._jit._graph import TraceError
from rare_is._jit._noise import STREAMS, noise_code, noise_state
from rare_is._jit._program import BLOCK, Place, Program
from rare_is.controls._base import DiffusionControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import TRAIL_PATHS, Options
from rare_is.engines._kernel import run_lanes
from rare_is.engines._seeds import child
from rare_is.engines._stepper import Lanes, Stepper
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of
from rare_is.results._paths import Paths

_SINGLE: np.dtype = np.dtype(np.float32)
_DOUBLE: np.dtype = np.dtype(np.float64)
#: Rounds over the lanes between looks at the clock and at Ctrl-C.
_ROUNDS = 8192


@dataclasses.dataclass
class Plan:
    """Programs for the control, the score and the step, with their data for one batch."""

    programs: list[Program | None]
    data: list[np.ndarray]
    n_terms: int = 0
    n_coefficients: int = 0

    @property
    def cost(self) -> int:
        """About how many operations one step takes. Scattering a term is not vectorised."""
        return sum(program.cost for program in self.programs if program) + 50 * self.n_terms


class FusedBackend:
    """Compiles a problem and its controls, and runs chunks of paths. Raises `TraceError`."""

    def __init__(self, stepper: Stepper, dtype: np.dtype) -> None:
        problem = stepper.problem
        opaque = [name for name, function in functions_of(problem).items() if function.opaque]
        if set(opaque) - {"terminal_cost"}:
            raise TraceError(f"{opaque[0]} goes through numpy, or hides its gradient from torch")
        self.stepper, self.dtype = stepper, dtype
        #: A parameter of the controls' code, which thus serves every step size.
        self._dt = torch.tensor(stepper.stepping.dt, dtype=torch.float64, device="cpu")
        self._steps: dict[int | None, Program] = {}
        self._modules: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
        # Compiled code is checked near the starts, and further out to meet other branches.
        rng = np.random.default_rng(0)
        near = probe_states(starts_of(problem))
        x = near[rng.integers(len(near), size=2 * BLOCK)]
        kicks = torch.from_numpy(rng.standard_normal((len(x), problem.noise_dim)))
        distances = torch.logspace(-2, 0.3, len(x), dtype=x.dtype)[:, None]
        self._x = _rounded(x + dynamics_of(problem).noise.times(x, kicks * distances).detach())
        self._normal = _rounded(torch.from_numpy(rng.standard_normal((len(x), stepper.n_normals))))
        self._step = torch.from_numpy(
            rng.integers(min(stepping_of(problem).max_steps, 1000), size=len(x))
        ).double()

    def plan(self, control: DiffusionControl, options: Options) -> Plan:
        """Compile what is new, and read the present parameters."""
        controlled = not isinstance(control, ZeroControl)
        plan = Plan([None] * 3, [np.zeros(0, np.uint8)] * 3)
        if controlled:
            program, plan.n_terms = self._cached(control, options.gradients, self._control)
            plan.programs[0], plan.data[0] = program, program.data(self._tensors(control))
            if options.gradients:
                plan.n_coefficients = control.get_parameter("coefficients").numel()
        if options.score is not None:
            program = self._cached(options.score, False, self._score)
            plan.programs[1], plan.data[1] = program, program.data(self._tensors(options.score))
        key = plan.n_terms if controlled else None
        if key not in self._steps:
            self._steps[key] = self._advance(controlled, plan.n_terms)
        plan.programs[2] = self._steps[key]
        plan.data[2] = self._steps[key].data([self.stepper.settings(options)])
        return plan

    def run(self, plan: Plan, n_paths: int, seed: SeedSequence, options: Options) -> Paths:
        """Run one chunk. The GIL is released while it steps."""
        stepper, d, m = self.stepper, self.stepper.dim, self.stepper.noise_dim
        width = stepper.width
        starts = stepper.start(n_paths, np.random.default_rng(seed), options)
        # As many lanes as stay in the first-level cache.
        n_blocks = min(max(200 // (width + stepper.n_normals + plan.n_terms + 2), 2), 8)
        state, normal, control, index = self._arrays(n_blocks, plan.n_terms)
        score = np.zeros((n_blocks, 1, BLOCK))
        owners, best = np.zeros(n_blocks * BLOCK, np.int64), np.zeros(n_blocks * BLOCK)
        counters, generator = np.zeros(3, np.int64), noise_state(child(seed, "noise"))
        ends = np.zeros((n_paths, width + 4))
        gradients = np.zeros((n_paths, plan.n_coefficients), np.float32)
        every = max(options.record, options.score is not None) or -TRAIL_PATHS * options.trail
        capacity = max(64 * n_paths, 2**14) if every > 0 else -64 * every
        records = np.empty((capacity, d + 4 + 2 * m), self.dtype)
        record_owners = np.empty(capacity, np.int32)
        control_code, score_code, step_code = (p.address if p else 0 for p in plan.programs)
        programs = np.array([noise_code().address, control_code, score_code, step_code])
        control_data, score_data, step_data = (data.view(np.uint8) for data in plan.data)
        while True:
            run_lanes(
                *(programs, step_data, control_data, score_data, generator),
                *(state, normal, control, index, score, owners, best, counters),
                *(starts, ends, gradients, every, records, record_owners, _ROUNDS),
            )
            n_lanes, started, n_records = counters
            if n_lanes == 0:
                break
            if options.expired():
                ends[owners[:n_lanes]] = state.transpose(0, 2, 1).reshape(-1, width + 4)[:n_lanes]
                ends[started:, : width + 1] = starts[started:]
                break
            if every and n_records + n_lanes > len(records):
                options.check_recorded(2.0 * n_records * records.shape[1] * 8)
                records, record_owners = _doubled(records), _doubled(record_owners)
        paths = stepper.finish(options, starts[:, -1], ends)
        if every:
            rows = slice(n_records)
            paths.steps = stepper.recorded(n_paths, record_owners[rows], records[rows])
        if options.gradients:
            paths._gradients = gradients
        return paths

    def _arrays(self, n_blocks: int, n_terms: int) -> list[np.ndarray]:
        """Return lanes for the state, the noise, the control with its terms, and their indices."""
        stepper = self.stepper
        sizes = stepper.width + 4, stepper.n_normals, stepper.noise_dim + n_terms, n_terms
        shapes = zip(sizes, (self.dtype, _SINGLE, _SINGLE, np.int32), strict=True)
        return [_aligned((n_blocks, rows, BLOCK), dtype) for rows, dtype in shapes]

    def _cached(self, owner: Any, gradients: bool, build: Callable[[Any, bool], Any]) -> Any:
        programs = self._modules.setdefault(owner, {})
        key = (gradients, *(tensor.shape for tensor in self._tensors(owner)))
        if key not in programs:
            programs[key] = build(owner, gradients)
        return programs[key]

    def _advance(self, controlled: bool, n_terms: int) -> Program:
        stepper, d = self.stepper, self.stepper.width
        settings = stepper.settings(Options())

        def step(*columns: Tensor) -> Sequence[Tensor]:
            x, count, cost, log_ratio, normal, u = columns
            lanes = Lanes(x, count, cost, log_ratio, outcome=log_ratio)  # it is not read
            return stepper.advance(settings, lanes, normal, u if controlled else None)

        zeros, u = torch.zeros_like(self._step), self._normal.flip(0)[:, : stepper.noise_dim]
        state = stepper.scheme.start(self._x, self._step * self._dt).detach()
        rows = [Place(0, row) for row in (0, d, d + 1, d + 2, d + 3)]
        return compile_checked(
            step,
            [state, self._step, zeros, zeros, self._normal, u],
            [settings],
            self._arrays(2, n_terms),
            [*rows[:4], Place(1, 0), Place(2, 0)],
            rows,
            [self.dtype],
            flag=4,
        )

    def _control(self, control: Any, gradients: bool) -> tuple[Program, int]:
        dt, d, m = self._dt, self.stepper.width, self.stepper.noise_dim

        def evaluate(x: Tensor, step: Tensor, normal: Tensor) -> Sequence[Tensor]:
            if not gradients:
                return [control(x, step * dt)]
            x, t = control._cast(x, step * dt)
            return control._sensitivity(x, t, normal.to(x) * dt.sqrt())

        inputs = [self._x, self._step, self._normal[:, :m]]
        n_terms = evaluate(*inputs)[1].shape[1] if gradients else 0
        outputs = [Place(2, 0), Place(2, m), Place(3, 0)][: 3 if gradients else 1]
        places = [Place(0, 0), Place(0, d), Place(1, 0)]
        # The weights are exact for whichever u is applied, so single precision costs nothing.
        arrays, precisions = self._arrays(2, n_terms), [_SINGLE, _DOUBLE]
        return compile_checked(
            evaluate, inputs, self._tensors(control), arrays, places, outputs, precisions
        ), n_terms

    def _score(self, score: Any, _: bool) -> Program:
        return compile_checked(
            lambda x, step: [score(x, step * self._dt)],
            [self._x, self._step],
            self._tensors(score),
            [self._arrays(2, 0)[0], *[np.zeros((2, 1, BLOCK))] * 3],
            [Place(0, 0), Place(0, self.stepper.width)],
            [Place(1, 0)],
            [_DOUBLE],
        )

    def _tensors(self, module: object) -> list[Tensor]:
        """Return the run-time inputs of a control's or a score's code."""
        if not isinstance(module, torch.nn.Module):
            return [self._dt]
        own = [*module.parameters(), *module.buffers()]
        return [self._dt, *(tensor for tensor in own if tensor.is_floating_point())]


def _rounded(values: Tensor) -> Tensor:
    return values.float().double()


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that start on a cache line, with room after them for the noise's overrun."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64 + 8 * STREAMS, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _doubled(array: np.ndarray) -> np.ndarray:
    larger = np.empty((2 * len(array), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
