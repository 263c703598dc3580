"""Gaussian elimination in log space, for chains that are long and narrow.

It does not mind entries that span thousands of decades, and it is blind to a rescaling of the
states, so it does not mind a matrix that is far from normal either.
"""

import numpy as np

from rare_is._jit._loops import compiled
from rare_is.exact._bellman import LogMatrix

#: The most `n * width ** 2` to take on: a few seconds.
_MOST_WORK = 5e8
#: About how many eliminations a bisection takes.
_BISECTIONS = 50


def _band(matrix: LogMatrix, places: np.ndarray, width: int) -> np.ndarray:
    band, rows = np.full((matrix.n, 2 * width + 1), -np.inf), places[matrix.rows]
    np.logaddexp.at(band, (rows, places[matrix.columns] - rows + width), matrix.logs)
    return band


def eliminate(matrix: LogMatrix, hits: np.ndarray, leaks: np.ndarray) -> np.ndarray | None:
    """Return the log of the solution of `h = M h + exp(hits)`, or None if the band is too wide.

    `leaks` is the log of one minus each row sum of M. A metastable chain may leave a well once
    in 1e20 steps, which is lost in the rounding of `1 - M[i, i]`; so each pivot is the sum of
    what leaves its row (Grassmann, Taksar and Heyman).
    """
    places, width = matrix.banded_order
    if matrix.n * float(width) ** 2 > _MOST_WORK:
        return None
    order = np.argsort(places)
    solution = hits[order]
    _solve(_band(matrix, places, width), solution, leaks[order], 0.0)
    return solution[places]


def bisect_perron(matrix: LogMatrix, low: float, high: float) -> np.ndarray | None:
    """Return the log of the Perron vector, given bounds on the log of the root.

    All pivots of `shift - M` are positive exactly when the shift is above the root. Just above
    it, a column of the inverse is the Perron vector in all rows but one.
    """
    places, width = matrix.banded_order
    if _BISECTIONS * matrix.n * float(width) ** 2 > _MOST_WORK:
        return None
    right, left = (_band(m, places, width) for m in (matrix, matrix.transposed()))

    def column(band: np.ndarray, shift: float, source: int) -> tuple[int, np.ndarray]:
        solution = np.where(np.arange(matrix.n) == source, 0.0, -np.inf)
        return _solve(band.copy(), solution, np.zeros(0), shift), solution

    resolution, source = 2e-15 * (1 + np.abs(matrix.logs).max()), matrix.n - 1
    while high - low > resolution:
        middle = (low + high) / 2
        failed, _ = column(right, middle, -1)
        low, high, source = (low, middle, source) if failed < 0 else (middle, high, failed)
    for _ in range(3):  # that one row errs least where the dynamics spends its time
        (_, there), (_, back) = (column(band, high + resolution, source) for band in (right, left))
        source = int(np.argmax(there + back))
    failed, vector = column(right, high + resolution, source)
    return vector[places] if failed < 0 else None


@compiled
def _solve(band: np.ndarray, hits: np.ndarray, leaks: np.ndarray, shift: float) -> int:
    """Overwrite `hits` with the solution, or return the row whose pivot is not positive."""
    n, width = len(band), band.shape[1] // 2
    pivots = np.empty(n)
    for k in range(n):
        reach = min(width, n - 1 - k)
        if len(leaks):
            pivots[k] = leaks[k]
            for j in range(1, reach + 1):
                pivots[k] = np.logaddexp(pivots[k], band[k, width + j])
        elif band[k, width] < shift:
            pivots[k] = shift + np.log(-np.expm1(band[k, width] - shift))
        else:
            return k
        for i in range(1, reach + 1):
            share = band[k + i, width - i] - pivots[k]
            if share > -np.inf:
                hits[k + i] = np.logaddexp(hits[k + i], share + hits[k])
                if len(leaks):
                    leaks[k + i] = np.logaddexp(leaks[k + i], share + leaks[k])
                for j in range(1, reach + 1):
                    place, through = width + j - i, share + band[k, width + j]
                    band[k + i, place] = np.logaddexp(band[k + i, place], through)
    for k in range(n - 1, -1, -1):
        for j in range(1, min(width, n - 1 - k) + 1):
            hits[k] = np.logaddexp(hits[k], band[k, width + j] + hits[k + j])
        hits[k] -= pivots[k]
    return -1
