"""The engine for jump processes."""

from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._util._validation import shown
from rare_is.controls._frame import LevelFeature
from rare_is.controls._jump import JumpControl, OwnRates, StateFunction
from rare_is.engines._base import Options
from rare_is.engines._jump._fused import FusedJumps
from rare_is.engines._jump._stepper import JumpStepper
from rare_is.engines._jump._torch import run_torch
from rare_is.engines._traced import TracedEngine
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, lattice_of, stopping_of
from rare_is.results._paths import Outcome, Paths


class JumpEngine(TracedEngine):
    """Draws exact paths of a `JumpProblem`. The keywords are those of `TracedEngine`."""

    def __init__(self, problem: JumpProblem, n_jobs: int | None = None, **settings: Any) -> None:
        super().__init__(problem, n_jobs, **settings)
        if settings.get("dtype") is not None and self.dtype != torch.float64:
            raise ValueError(
                "dtype=float32 cannot time the jumps of a JumpProblem, which may be billions of "
                "times shorter than a path. Leave dtype out."
            )
        self.dtype = torch.float64

    def audit(self, paths: Paths) -> list[str]:
        lost = paths.final_states[paths.outcomes == Outcome.DIVERGED]
        if not len(lost):
            return []
        state = lattice_of(self.problem).state_name(lost[0])
        return [f"A cost or a set is NaN at {state}. Make it a number wherever paths go."]

    def _check_control(self, control: object) -> None:
        check_jump_control("The control", control, self.problem)

    def _new_backend(self) -> FusedJumps:
        return FusedJumps(JumpStepper(self.problem))

    def _run_torch(
        self, control: JumpControl, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        return run_torch(JumpStepper(self.problem), control, n_paths, seed, options, self.device)


def check_jump_control(name: str, control: object, problem: JumpProblem) -> JumpControl:
    """Return `control`, if it is one for the jumps of `problem`."""
    if not isinstance(control, JumpControl):
        raise TypeError(f"{name} must be one fitted on a JumpProblem; got {shown(control)}.")
    if not np.array_equal(control.jumps, problem.jumps):
        raise ValueError(
            f"{name} is for the jumps {shown(control.jumps.astype(int).tolist())}, but the problem "
            f"has {shown(problem.jumps.tolist())}. Use one fitted on the same network."
        )
    return control


def control_parts(
    problem: JumpProblem,
) -> tuple[np.ndarray, StateFunction, StateFunction | None, StateFunction | float | None]:
    """Return the first arguments of every `JumpControl`."""
    lattice, stopping = lattice_of(problem), stopping_of(problem)
    avoid = None if stopping.avoid is None else LevelFeature(stopping.avoid)
    running = None
    if stopping.horizon is None and not stopping.is_long_time:
        cost = problem.running_cost
        running = costs_of(problem).functions["running_cost"] if callable(cost) else cost
    return lattice.jumps, lattice.rates, avoid, running


def own_rates(problem: JumpProblem) -> OwnRates:
    lattice = lattice_of(problem)
    return OwnRates(lattice.jumps, lattice.rates, None, None)
