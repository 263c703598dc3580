"""Runs jump paths through machine code compiled from the user's own rates."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._jit._checked import compile_checked
from rare_is._jit._noise import noise_state
from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._waiting import waiting_code
from rare_is.controls._jump import JumpControl
from rare_is.controls._jump_spline import JumpSpline
from rare_is.engines._base import Options, Visits
from rare_is.engines._fused import _DOUBLE, _SINGLE, Plan, _aligned, _doubled
from rare_is.engines._jump._kernel import run_jumps
from rare_is.engines._jump._stepper import JumpStepper, Lanes, Mode
from rare_is.engines._seeds import child
from rare_is.problems._seams import starts_of
from rare_is.results._paths import Outcome, Paths

#: Rounds over the lanes between looks at the clock, at Ctrl-C and for faults.
_FIRST_ROUNDS, _ROUNDS = 8, 32_768


@dataclasses.dataclass
class JumpPlan(Plan):
    """Programs for the step, the control, the gradient and the score."""

    control: JumpControl = dataclasses.field(kw_only=True)


class FusedJumps:
    """Compiles a problem and its controls, and runs chunks of paths. Raises `TraceError`."""

    def __init__(self, stepper: JumpStepper) -> None:
        self.stepper, self.dim, self.n_jumps = stepper, stepper.dim, len(stepper.lattice.jumps)
        self._steps: dict[Hashable, Program] = {}
        self._modules: weakref.WeakKeyDictionary[object, dict[Hashable, Program]]
        self._modules = weakref.WeakKeyDictionary()
        # Compiled code is checked on states that paths can reach.
        rng, n = np.random.default_rng(0), 2 * BLOCK
        self._x = torch.from_numpy(stepper.lattice.wander(starts_of(stepper.problem), n))
        self._time = torch.from_numpy(rng.random(n) * (stepper.stopping.horizon or 1))
        self._random = torch.from_numpy(np.column_stack([rng.random(n), rng.exponential(size=n)]))
        self._factors = torch.from_numpy(rng.uniform(0.5, 2, (n, self.n_jumps))).float().double()

    def samples(self) -> tuple[Tensor, Tensor]:
        return self._x, self._time

    def plan(self, control: JumpControl, options: Options) -> JumpPlan:
        """Compile what is new, and read the present parameters."""
        mode, settings = (
            self.stepper.mode(control, options),
            self.stepper.settings(control, options),
        )
        key = mode, options.gradients, control.n_epochs
        if key not in self._steps:
            self._steps[key] = self._advance(mode, options.gradients, control, settings)
        programs: list[Program | None] = [self._steps[key], None, None, None]
        n_terms = 0
        if mode.is_controlled:
            programs[1] = self._cached(control, "factors", lambda: self._control(control))
        if options.gradients:
            assert isinstance(control, JumpSpline)
            programs[2] = self._cached(control, "gradient", lambda: self._gradient(control))
            n_terms = 3 * control.n_triples
        if (score := options.score) is not None:
            programs[3] = self._cached(score, "score", lambda: self._score(score))
        sources = [[settings], _tensors(control), _tensors(control), _tensors(options.score)]
        data = [
            program.data(tensors) if program else np.zeros(0, np.uint8)
            for program, tensors in zip(programs, sources, strict=True)
        ]
        return JumpPlan(programs, data, n_terms, control=control)

    def run(self, plan: JumpPlan, n_paths: int, seed: SeedSequence, options: Options) -> Paths:
        """Run one chunk. The GIL is released while it steps."""
        stepper, width, control = self.stepper, self.dim + 6, plan.control
        starts = stepper.start(control, n_paths, np.random.default_rng(seed), options)
        # As many lanes as stay in the first-level cache.
        n_blocks = min(max(200 // (width + self.n_jumps + plan.n_terms), 2), 8)
        lanes, score = self._arrays(n_blocks), np.zeros((n_blocks, 1, BLOCK))
        mixing, size = np.zeros((1, 0), np.float32), 0
        if options.gradients:
            assert isinstance(control, JumpSpline)
            mixing, size = control.mixing().astype(np.float32), control.size
        gradients = np.zeros((n_paths, mixing.shape[1], size), np.float32)
        sums = np.zeros((n_paths, size), np.float32)
        slopes = (*self._term_arrays(n_blocks, plan.n_terms), sums, mixing, gradients)
        owners, best = np.zeros(n_blocks * BLOCK, np.int64), np.zeros(n_blocks * BLOCK)
        counters, generator = np.zeros(3, np.int64), noise_state(child(seed, "noise"))
        ends, every = np.zeros((n_paths, width)), max(options.record, options.score is not None)
        capacity = max(64 * n_paths, 2**14) if every else 0
        records, record_owners = np.empty((capacity, width)), np.empty(capacity, np.int32)
        addresses = [program.address if program else 0 for program in plan.programs]
        programs = np.array([*addresses, waiting_code().address])
        data = tuple(part.view(np.uint8) for part in plan.data)
        budget, seen = _FIRST_ROUNDS, []
        while True:
            run_jumps(
                *(programs, data, generator, lanes, slopes, score, owners, best, counters),
                *(starts, ends, every, records, record_owners, budget),
            )
            n_lanes, started, n_records = counters
            if n_lanes == 0:
                break
            running = lanes[0].transpose(0, 2, 1).reshape(-1, width)[:n_lanes]
            if budget < _ROUNDS:
                seen.append(running[:BLOCK, : self.dim + 1].copy())
            else:
                stepper.check(np.vstack([running, ends[:started]]))
            budget = min(16 * budget, _ROUNDS)
            if options.expired():
                ends[owners[:n_lanes]], ends[started:, : starts.shape[1]] = (
                    running,
                    starts[started:],
                )
                break
            if every and n_records + n_lanes > len(records):
                options.check_recorded(2.0 * n_records * width * 8)
                records, record_owners = _doubled(records), _doubled(record_owners)
        paths = stepper.finish(options, starts, ends)
        if options.visits is not None:
            last, stopped = (
                ends[: 4 * BLOCK, : self.dim + 1],
                ends[: 4 * BLOCK, -1] != Outcome.HORIZON,
            )
            options.visits.append(Visits(np.vstack([last[~stopped], *seen]), last[stopped]))
        if every:
            stepper.record(paths, options, record_owners[:n_records], records[:n_records])
        if options.gradients:
            paths._gradients = gradients.reshape(n_paths, -1)
        return paths

    def _arrays(self, n_blocks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return lanes for the state, the random numbers, the factors, and the step just taken."""
        d, r = self.dim, self.n_jumps
        state, random, taken = (
            _aligned((n_blocks, k, BLOCK), _DOUBLE) for k in (d + 6, 2, d + 1 + r)
        )
        return state, random, _aligned((n_blocks, r, BLOCK), _SINGLE), taken

    def _term_arrays(self, n_blocks: int, n_terms: int) -> tuple[np.ndarray, np.ndarray]:
        terms = _aligned((n_blocks, n_terms, BLOCK), _SINGLE)
        return terms, _aligned((n_blocks, n_terms // 3, BLOCK), np.dtype(np.int32))

    def _cached(self, owner: object, use: str, build: Callable[[], Program]) -> Program:
        programs = self._modules.setdefault(owner, {})
        if use not in programs:
            programs[use] = build()
        return programs[use]

    def _advance(
        self, mode: Mode, gradients: bool, control: JumpControl, settings: Tensor
    ) -> Program:
        d = self.dim

        def step(*columns: Tensor) -> Sequence[Tensor]:
            x, time, epoch, count, cost, log_ratio, random, factors = columns
            lanes = Lanes(x, time, epoch, count, cost, log_ratio, log_ratio)  # no outcome is read
            lanes, surprise = self.stepper.advance(mode, settings, lanes, random, factors)
            return [*lanes, x, epoch, surprise] if gradients else lanes

        time = self._time * min(float(settings[5]) / float(self._time.max()), 1) * 0.99
        epoch, zeros = control._epoch(time), torch.zeros_like(time)
        rows = [Place(0, row) for row in (0, *range(d, d + 6))]
        return compile_checked(
            step,
            [self._x, time, epoch, zeros, zeros, zeros, self._random, self._factors],
            [settings],
            self._arrays(2),
            [*rows[:6], Place(1, 0), Place(2, 0)],
            rows + [Place(3, 0), Place(3, d), Place(3, d + 1)] * gradients,
            [_DOUBLE],
            flag=6,
            noise=[6],
        )

    def _control(self, control: JumpControl) -> Program:
        # The weights are exact for whichever factors are applied, so a spline's need no more
        # than single precision.
        return compile_checked(
            lambda x, epoch: [control._factors(x, epoch)],
            [self._x, control._epoch(self._time)],
            _tensors(control),
            self._arrays(2),
            [Place(0, 0), Place(0, self.dim + 1)],
            [Place(2, 0)],
            [_SINGLE, _DOUBLE] if isinstance(control, JumpSpline) else [_DOUBLE],
        )

    def _gradient(self, control: JumpSpline) -> Program:
        terms, index = self._term_arrays(2, 3 * control.n_triples)
        return compile_checked(
            control._sensitivity,
            [self._x, self._factors - 1],
            _tensors(control),
            [self._arrays(2)[3], terms, index, index],
            [Place(0, 0), Place(0, self.dim + 1)],
            [Place(1, 0), Place(2, 0)],
            [_SINGLE, _DOUBLE],
        )

    def _score(self, score: Callable[..., Tensor]) -> Program:
        return compile_checked(
            lambda x, time: [score(x, time)],
            [self._x, self._time],
            _tensors(score),
            [self._arrays(2)[0], *[np.zeros((2, 1, BLOCK))] * 3],
            [Place(0, 0), Place(0, self.dim)],
            [Place(1, 0)],
            [_DOUBLE],
        )


def _tensors(module: object) -> list[Tensor]:
    own = [*module.parameters(), *module.buffers()] if isinstance(module, torch.nn.Module) else []
    return [tensor for tensor in own if tensor.is_floating_point()]
