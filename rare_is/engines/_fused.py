"""Runs paths through machine code compiled from the user's own functions."""

import contextlib
import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._functions._user import probe_states
from rare_is._jit._checked import compile_checked, from_lanes
from rare_is._jit._graph import TraceError
from rare_is._jit._noise import STREAMS, noise_code, noise_state
from rare_is._jit._program import BLOCK, Place, Program
from rare_is.controls._base import DiffusionControl
from rare_is.controls._mixture import MixtureControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import TRAIL_PATHS, LinearControl, Options, Visits
from rare_is.engines._kernel import run_lanes
from rare_is.engines._mixing import options_for, run_mixture
from rare_is.engines._seeds import child
from rare_is.engines._stepper import Lanes, Stepper
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of
from rare_is.results._paths import Outcome, Paths

_SINGLE: np.dtype = np.dtype(np.float32)
_DOUBLE: np.dtype = np.dtype(np.float64)
#: Rounds over the lanes between looks at the clock and at Ctrl-C.
_ROUNDS = 8192
_FIRST_ROUNDS = 8


@dataclasses.dataclass
class Plan:
    """Programs for the control, the score and the step, with their data for one batch."""

    programs: list[Program | None]
    data: list[np.ndarray]
    n_terms: int = 0
    n_coefficients: int = 0
    #: Plans of the controls that the paths are compared with.
    rivals: Sequence["Plan"] = ()
    #: Of a mixture: the plans of its parts, and their chances. Its own holds only their data.
    parts: Sequence["Plan"] = ()
    chances: Sequence[float] = ()

    @property
    def addresses(self) -> tuple[int, int]:
        """Of the control's code, or 0 if there is none, and of its data."""
        return self.programs[0].address if self.programs[0] else 0, self.data[0].ctypes.data

    @property
    def cost(self) -> int:
        """About how many operations one step takes. Scattering a term is not vectorised."""
        if self.parts:
            return max(part.cost for part in self.parts)
        programs = [*self.programs, *(rival.programs[0] for rival in self.rivals)]
        return sum(program.cost for program in programs if program) + 50 * self.n_terms


class FusedBackend:
    """Compiles a problem and its controls, and runs chunks of paths. Raises `TraceError`."""

    def __init__(self, stepper: Stepper, dtype: np.dtype) -> None:
        problem = stepper.problem
        opaque = [name for name, function in functions_of(problem).items() if function.opaque]
        if set(opaque) - {"terminal_cost"}:
            raise TraceError(
                f"{opaque[0]} uses numpy in a way that cannot be traced, or hides its gradient"
            )
        self.stepper, self.dtype = stepper, dtype
        #: A parameter of the controls' code, which thus serves every step size.
        self._dt = torch.tensor(stepper.stepping.dt, dtype=torch.float64, device="cpu")
        self._steps: dict[int | None, Program] = {}
        self._modules: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
        self._working = torch.float32 if dtype == _SINGLE else torch.float64
        rng = np.random.default_rng(0)
        near = probe_states(starts_of(problem))
        x = near[rng.integers(len(near), size=2 * BLOCK)]
        kicks = torch.from_numpy(rng.standard_normal((len(x), problem.noise_dim)))
        distances = torch.logspace(-2, 0.3, len(x), dtype=x.dtype)[:, None]
        away = dynamics_of(problem).noise.times(x, kicks * distances).detach()
        self._normal = _rounded(torch.from_numpy(rng.standard_normal((len(x), stepper.n_normals))))
        steps = rng.integers(min(stepping_of(problem).max_steps, 1000), size=len(x))
        steps[:2] = 0  # code is known by these rows, and should serve every step size
        # Code is first checked far from the starts, to meet other branches, if it is defined there.
        for reach in (1.0, 0.03, 0.0):
            self._x = _rounded(x + reach * away)
            self._step = torch.from_numpy(steps * reach).floor()
            with contextlib.suppress(Exception):  # if it fails even at the starts, tracing says so
                self._advancing(stepper.settings(Options()), False, *self._step_inputs())
                break

    def samples(self) -> tuple[Tensor, Tensor]:
        """Return the states and times that code is traced on."""
        return self._x.to(self._working), (self._step * self._dt).to(self._working)

    def plan(self, control: DiffusionControl, options: Options) -> Plan:
        """Compile what is new, and read the present parameters."""
        if isinstance(control, MixtureControl):
            return self._mixed(control, options)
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

    def _mixed(self, mixture: MixtureControl, options: Options) -> Plan:
        plain = dataclasses.replace(options, gradients=False)
        rivals, parts = [self.plan(part, plain) for part in mixture.parts], []
        for k, part in enumerate(mixture.parts):
            own = options_for(part, options)
            plan = self.plan(part, own) if own.gradients else rivals[k]
            parts.append(dataclasses.replace(plan, rivals=rivals[:k] + rivals[k + 1 :]))
        data = [data for plan in (*rivals, *parts) for data in plan.data]
        return Plan([], data, parts=parts, chances=mixture.chances)

    def run(self, plan: Plan, n_paths: int, seed: SeedSequence, options: Options) -> Paths:
        """Run one chunk. The GIL is released while it steps."""
        if plan.parts:
            runs = [functools.partial(self.run, part) for part in plan.parts]
            return run_mixture(runs, plan.chances, n_paths, seed, options)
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
        rivals = np.array([rival.addresses for rival in plan.rivals], np.int64).reshape(-1, 2)
        pushes = _aligned((n_blocks, m, BLOCK), _SINGLE)
        ratios = np.zeros((len(rivals) + 1, max(n_paths, BLOCK)))
        shift = math.sqrt(stepper.stepping.dt) / options.heat
        seen: list[np.ndarray] = []
        for turn in itertools.count():
            # The first turns are short, to see the lanes on their way.
            rounds = min(_FIRST_ROUNDS << 2 * min(turn, 8), _ROUNDS)
            run_lanes(
                *(programs, step_data, control_data, score_data, generator),
                *(state, normal, control, index, score, owners, best, counters),
                *(starts, ends, gradients, every, records, record_owners),
                *(rivals, pushes, ratios, shift, rounds),
            )
            n_lanes, started, n_records = counters
            if n_lanes == 0:
                break
            if options.visits is not None and (turn < 8 or not turn & (turn - 1)):
                seen.append(from_lanes(state.copy())[:n_lanes])
            if rounds == _ROUNDS and options.expired():
                ends[owners[:n_lanes]] = from_lanes(state)[:n_lanes]
                ends[started:, : width + 1] = starts[started:]
                break
            if every and n_records + n_lanes > len(records):
                options.check_recorded(2.0 * n_records * records.shape[1] * 8)
                records, record_owners = _doubled(records), _doubled(record_owners)
        if options.visits is not None:
            options.visits.append(self._visits(starts, seen, ends))
        paths = stepper.finish(options, starts[:, -1], ends)
        if every:
            rows = slice(n_records)
            paths.steps = stepper.recorded(n_paths, record_owners[rows], records[rows])
        if plan.n_coefficients:
            paths._gradients = gradients
        if plan.rivals:
            paths._ratios = ratios[:-1, :n_paths].T
        return paths

    def _visits(self, starts: np.ndarray, seen: list[np.ndarray], ends: np.ndarray) -> Visits:
        """Gather states from rows of lanes. A path's last state goes with its last step's time."""
        ends = ends[:: 1 + len(ends) // (2 * BLOCK)].copy()
        ends[:, -4] -= 1
        columns = [*range(self.stepper.dim), self.stepper.width]
        is_free = (ends[:, -1] == Outcome.HORIZON) | (ends[:, -1] == Outcome.TRUNCATED)
        is_stopped = (ends[:, -1] == Outcome.TARGET) | (ends[:, -1] == Outcome.AVOID)
        running = np.concatenate([rows[:, columns] for rows in (starts[:2], *seen, ends[is_free])])
        visits = Visits(running, ends[is_stopped][:, columns])
        for rows in visits:
            rows[:, -1] *= self.stepper.stepping.dt
        return visits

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

    def _step_inputs(self) -> list[Tensor]:
        zeros, u = torch.zeros_like(self._step), self._normal.flip(0)[:, : self.stepper.noise_dim]
        state = self.stepper.scheme.start(self._x, self._step * self._dt).detach()
        return [state, self._step, zeros, zeros, self._normal, u]

    def _advancing(self, settings: Tensor, controlled: bool, *columns: Tensor) -> Sequence[Tensor]:
        x, count, cost, log_ratio, normal, u = columns
        lanes = Lanes(x, count, cost, log_ratio, outcome=log_ratio)  # it is not read
        return self.stepper.advance(settings, lanes, normal, u if controlled else None)

    def _advance(self, controlled: bool, n_terms: int) -> Program:
        d, settings = self.stepper.width, self.stepper.settings(Options()).to(self._working)
        rows = [Place(0, row) for row in (0, d, d + 1, d + 2, d + 3)]
        return compile_checked(
            functools.partial(self._advancing, settings, controlled),
            [column.to(self._working) for column in self._step_inputs()],
            [settings],
            self._arrays(2, n_terms),
            [*rows[:4], Place(1, 0), Place(2, 0)],
            rows,
            [_DOUBLE],  # each value has the dtype that it has in the torch engine
            flag=4,
            noise=[4],
        )

    def _control(self, control: DiffusionControl, gradients: bool) -> tuple[Program, int]:
        dt, d, m = self._dt, self.stepper.width, self.stepper.noise_dim

        def evaluate(x: Tensor, step: Tensor, normal: Tensor) -> Sequence[Tensor]:
            if not gradients:
                return [control(x, step * dt)]
            x, t = control._cast(x, step * dt)
            return cast(LinearControl, control)._sensitivity(x, t, normal.to(x) * dt.sqrt())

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
