"""Mean first-passage times of a listed chain, with no subtraction."""

import numpy as np

from rare_is.exact._banded import eliminate
from rare_is.exact._bellman import LogMatrix, first_passage
from rare_is.problems._stochastic import adjacency, reachable


def log_mean_times(
    rows: np.ndarray, columns: np.ndarray, log_p: np.ndarray, arrived: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the log of the mean number of steps from each state until `arrived`, and its error.

    The moves are sorted by row. The time is infinite from a state that may never get there.
    """
    n, going = len(arrived), ~arrived[rows]
    rows, columns, log_p = rows[going], columns[going], log_p[going]
    backwards = adjacency(columns, rows, n)
    trapped = ~reachable(backwards, np.flatnonzero(arrived))
    doomed = reachable(backwards, np.flatnonzero(trapped)) if trapped.any() else trapped
    logs, free = np.where(doomed, np.inf, -np.inf), ~arrived & ~doomed
    if not free.any():
        return logs, 0.0
    numbers, size = np.cumsum(free) - 1, int(free.sum())
    inner, last = free[rows] & free[columns], free[rows] & arrived[columns]
    matrix = LogMatrix(size, numbers[rows[inner]], numbers[columns[inner]], log_p[inner])
    leaks = np.full(size, -np.inf)
    np.logaddexp.at(leaks, numbers[rows[last]], log_p[last])
    if (found := eliminate(matrix, np.zeros(size), leaks)) is not None:
        logs[free] = found
        return logs, 1e-14 * size * (1 + float(found.max()))
    logs[free], history = first_passage(matrix, np.zeros(size), 1e-10, 500)
    return logs, history[-1]["error"]
