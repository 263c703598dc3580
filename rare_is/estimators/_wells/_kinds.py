"""What depends on the kind of problem: its clock, and the coordinates in which wells are seen."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from rare_is._functions._user import UserFunction
from rare_is.estimators._wells._chart import Chart
from rare_is.estimators._wells._jump_kind import JumpKind
from rare_is.estimators._wells._observed import observed_axes
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._question import Question
from rare_is.problems._seams import inertia_of, stepping_of, stopping_of
from rare_is.schemes._choice import scheme_of


class Kind(Protocol):
    """One problem, as the search for wells and the visits to them see it."""

    #: About the time that a step takes.
    tick: float
    #: How far `Paths.final_times` of a path that a set stopped lies before its last step's end.
    lag: float

    def rounded(self, duration: float) -> float:
        """Return the nearest positive time for which paths can run."""

    def offsets(self, duration: float, uniform: np.ndarray) -> np.ndarray:
        """Spread numbers from [0, 1) evenly over such times, up to a rounded `duration`."""

    def window(self, durations: np.ndarray, most: int) -> tuple[dict[str, object], np.ndarray]:
        """Return the engine's options that cut paths after `durations`, and their first times.

        They leave in force the engine's own limit of `most` steps.
        """

    def marking(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read running costs as rates of marks, at states from which paths are to start.

        Returns the chance of a mark there in unit time; and the cost that a path pays for its
        first state, which does not count as a later mark.
        """

    def chart(self, features: Sequence[UserFunction]) -> Chart:
        """Return the coordinates in which to look for wells."""


class DiffusionKind:
    """Time goes in whole steps."""

    def __init__(self, problem: Diffusion) -> None:
        self.problem, self.tick = problem, stepping_of(problem).dt
        self.lag = self.tick / 2 if scheme_of(problem).order > 1 else 0.0

    def rounded(self, duration: float) -> float:
        return max(round(duration / self.tick), 1) * self.tick

    def offsets(self, duration: float, uniform: np.ndarray) -> np.ndarray:
        return (1 + np.floor(uniform * round(duration / self.tick))) * self.tick

    def window(self, durations: np.ndarray, most: int) -> tuple[dict[str, object], np.ndarray]:
        steps = np.rint(durations / self.tick).clip(1, most).astype(np.int64)
        firsts = steps.max() - steps
        return {"start_steps": firsts, "max_steps": int(steps.max())}, firsts * self.tick

    def marking(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Trapezoidal costs charge the first state half a step.
        return -np.expm1(-costs * self.tick) / self.tick, costs * (self.tick - self.lag)

    def chart(self, features: Sequence[UserFunction]) -> Chart:
        problem = self.problem
        glance = None if inertia_of(problem) is None else self.tick
        axes = None if features else observed_axes(problem)
        return Chart(problem.dim, features, axes, stopping_of(problem).target, glance)


KINDS: dict[type, Callable[..., Kind]] = {
    Diffusion: DiffusionKind,
    JumpProblem: JumpKind,
}


def kind_of(problem: Question) -> Kind:
    return next(KINDS[base] for base in type(problem).__mro__ if base in KINDS)(problem)
