"""How the search for wells sees a jump process, whose paths can be cut at any time."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from rare_is._functions._user import UserFunction, far_states
from rare_is.estimators._wells._chart import Chart
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import lattice_of, starts_of, stopping_of, tick_of


class JumpKind:
    """A `Kind`."""

    lag = 0.0

    def __init__(self, problem: JumpProblem) -> None:
        self.problem, self.tick = problem, tick_of(problem)

    def rounded(self, duration: float) -> float:
        return max(duration, self.tick)

    def offsets(self, duration: float, uniform: np.ndarray) -> np.ndarray:
        return (1 - uniform) * duration

    def window(self, durations: np.ndarray, most: int) -> tuple[dict[str, object], np.ndarray]:
        if (end := float(durations.max())) == math.inf:
            return {}, np.zeros(len(durations))
        return {"start_times": end - durations, "end_time": end}, end - durations

    def marking(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return costs, np.zeros(len(costs))

    def chart(self, features: Sequence[UserFunction]) -> Chart:
        """Leave out what is conserved, and what only counts and so never settles."""
        problem, lattice = self.problem, lattice_of(self.problem)
        states, target = lattice.wander(starts_of(problem), 64), stopping_of(problem).target
        assert target is not None
        x = torch.from_numpy(states)
        normals = target._level_and_normal(torch.cat([x, far_states(x[:1] + 1).abs()]))[1]
        matters = lattice.in_rates(states) | (normals != 0).any(0).numpy() | target._is_flat
        kept: list[int] = []
        for species in np.flatnonzero(matters).tolist():
            if np.linalg.matrix_rank(lattice.jumps[:, [*kept, species]]) > len(kept):
                kept.append(species)
        axes = np.eye(problem.dim)[kept] if kept and not features else None
        return Chart(problem.dim, features, axes, target)
