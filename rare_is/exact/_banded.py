"""First passage of a chain without a subtraction (Grassmann, Taksar and Heyman), in log space.

A metastable chain leaves a well once in 1e20 steps, and an ordinary factorisation loses that in
the rounding of `1 - P[i, i]`. Here each pivot is the sum of what leaves its row.
"""

import numba
import numpy as np

from rare_is.exact._bellman import LogMatrix

#: The most `n * width ** 2` to take on: a few seconds.
_MOST_WORK = 5e8


def eliminate(matrix: LogMatrix, hits: np.ndarray, leaks: np.ndarray) -> np.ndarray | None:
    """Return the log of the solution of `h = M h + exp(hits)`, or None if the band is too wide.

    `leaks` is the log of one minus each row sum of M.
    """
    places, width = matrix.banded_order
    if matrix.n * float(width) ** 2 > _MOST_WORK:
        return None
    band = np.full((matrix.n, 2 * width + 1), -np.inf)
    rows = places[matrix.rows]
    np.logaddexp.at(band, (rows, places[matrix.columns] - rows + width), matrix.logs)
    order = np.argsort(places)
    return _solve_banded(band, hits[order], leaks[order])[places]


@numba.njit(cache=True, nogil=True)
def _solve_banded(band: np.ndarray, hits: np.ndarray, leaks: np.ndarray) -> np.ndarray:
    n, width = len(band), band.shape[1] // 2
    pivots = np.empty(n)
    for k in range(n):
        reach = min(width, n - 1 - k)
        pivots[k] = leaks[k]
        for j in range(1, reach + 1):
            pivots[k] = np.logaddexp(pivots[k], band[k, width + j])
        for i in range(1, reach + 1):
            share = band[k + i, width - i] - pivots[k]
            if share > -np.inf:
                hits[k + i] = np.logaddexp(hits[k + i], share + hits[k])
                leaks[k + i] = np.logaddexp(leaks[k + i], share + leaks[k])
                for j in range(1, reach + 1):
                    place, through = width + j - i, share + band[k, width + j]
                    band[k + i, place] = np.logaddexp(band[k + i, place], through)
    for k in range(n - 1, -1, -1):
        for j in range(1, min(width, n - 1 - k) + 1):
            hits[k] = np.logaddexp(hits[k], band[k, width + j] + hits[k + j])
        hits[k] -= pivots[k]
    return hits
