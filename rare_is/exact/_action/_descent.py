"""Minimises many functions side by side."""

from collections.abc import Callable

import numpy as np

from rare_is.exact._action._sweeps import BEST, IDLE, RADIUS, SLOPE, descend

#: Pairs that L-BFGS remembers.
MEMORY = 8

#: Takes the numbers of some rows and all points; fills in those rows' values and gradients.
Objective = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


class Descent:
    """L-BFGS from each row of `points`, which it changes in place."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, (n, size) = points, points.shape
        self._values, self._gradients = np.zeros(n), np.zeros((n, size))
        self._best, self._pairs = np.zeros((n, 2, size)), np.zeros((n, 2, MEMORY, size))
        self._progress = np.zeros((n, 6))

    def run(
        self, objective: Objective, rows: np.ndarray, most: int, tolerance: float
    ) -> np.ndarray:
        """Take at most `most` steps in some rows, and return those that were cut short.

        A further call may be for a changed objective; the curvature that was learned is kept.
        """
        points, progress, active = self.points, self._progress, rows.copy()
        progress[rows, BEST], progress[rows, RADIUS] = np.inf, 1.0
        progress[rows, IDLE] = progress[rows, SLOPE] = 0
        state = self._values, self._gradients, self._best, self._pairs, progress
        for _ in range(most):
            if not len(active):
                break
            objective(active, points, self._values, self._gradients)
            active = active[: descend(active, points, *state, tolerance)]
        moved = rows[progress[rows, BEST] < np.inf]
        points[moved] = self._best[moved, 0]
        return active
