"""Positive solutions of sparse linear problems, by Newton's method on their logarithms.

The entries of a Perron vector may span thousands of decades, and the matrix is then so far from
normal that ordinary eigensolvers fail. Scaled by the current guess it is a stochastic matrix, so
each Newton step is a well-scaled linear solve.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from rare_is.exceptions import SimulationError
from rare_is.problems._graph import row_logsumexp
from rare_is.problems._stochastic import adjacency

#: Rounds of plain iteration after each Newton step. They are cheap, and flatten its spikes.
_SMOOTHING = 4
#: On a long chain a wrong front moves by a few states in each Newton step, and may take ages.
_PATIENCE = 12
_EPS = float(np.finfo(float).eps)


class LogMatrix:
    """A sparse n x n matrix, as the logarithms of its positive entries, sorted by row."""

    def __init__(self, n: int, rows: np.ndarray, columns: np.ndarray, logs: np.ndarray) -> None:
        self.n, self.rows, self.columns, self.logs = n, rows, columns, logs
        self.indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=n)))

    def transposed(self) -> "LogMatrix":
        order = np.argsort(self.columns, kind="stable")
        return LogMatrix(self.n, self.columns[order], self.rows[order], self.logs[order])

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return `log(M exp(values)) - values`."""
        if len(self.logs) == 0:
            return np.full(self.n, -np.inf)
        return row_logsumexp(self._scaled(values), self.indptr)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return self.logs + (values[self.columns] - values[self.rows])

    @functools.cached_property
    def banded_order(self) -> tuple[np.ndarray, int]:
        """A new number for each row that keeps entries near the diagonal, and the band's width."""
        order = csgraph.reverse_cuthill_mckee(adjacency(self.rows, self.columns, self.n))
        places = np.argsort(order)
        return places, int(np.abs(places[self.rows] - places[self.columns]).max(initial=0))

    @functools.cached_property
    def _factorises_well(self) -> bool:
        places, _ = self.banded_order
        ends = np.sort([places[self.rows], places[self.columns]], axis=0)
        widths = np.zeros(self.n)
        np.maximum.at(widths, ends[1], (ends[1] - ends[0]).astype(float))
        # Lines and planes fill in little. Chains of more dimensions mix fast, which suits Krylov.
        return self.n <= 1000 or bool(widths.mean() <= 2 * np.sqrt(self.n))

    def newton_solver(
        self, values: np.ndarray, log_sums: np.ndarray, damping: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a solver of `(1 + damping - Q) h = b`, where Q is M scaled to be stochastic."""
        entries = np.exp(self._scaled(values) - log_sums[self.rows])
        policy = sparse.csr_array((entries, self.columns, self.indptr), shape=(self.n, self.n))
        system = sparse.eye_array(self.n, format="csr") * (1 + damping) - policy
        if self._factorises_well:
            # Pivots on the diagonal keep the factors of an M-matrix free of cancellation.
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
            return linalg.splu(system.tocsc(), **options).solve
        return lambda b: linalg.gcrotmk(system, b, rtol=1e-6, atol=0, maxiter=12, m=30, k=10)[0]


def perron(
    matrix: LogMatrix,
    tol: float,
    max_iter: int,
    rescue: Callable[[LogMatrix, float, float], np.ndarray | None],
) -> tuple[np.ndarray, list[dict[str, float]]]:
    """Return the log of the Perron vector of an irreducible matrix, and the iterations.

    For any positive vector, the least and the largest of `(M v) / v` enclose the root (Collatz
    and Wielandt), so "low" and "high" certify its logarithm however the vector was found. If
    Newton's method is slow, `rescue(matrix, low, high)` may supply a better vector.
    """
    values, history = np.zeros(matrix.n), []
    while True:
        rates = matrix.apply(values)
        low, high = float(rates.min()), float(rates.max())
        history.append({"low": low, "high": high, "error": (high - low) / 2})
        size = float(np.ptp(values))
        if high - low <= 2 * max(tol, 4 * _EPS * (size + abs(high))) or len(history) == max_iter:
            return values, history
        if len(history) == _PATIENCE and (rescued := rescue(matrix, low, high)) is not None:
            values = rescued - np.median(rescued)
            continue
        # A step spans at most (high - low) / damping, so the vector's range can double or so.
        damping = max((high - low) / (10 + 2 * size), 1e-14)
        step = matrix.newton_solver(values, rates, damping)(rates - np.median(rates))
        values = values + (step - np.median(step))
        for _ in range(_SMOOTHING):
            rates = matrix.apply(values)
            values += (rates - np.median(rates)) / 2


def first_passage(
    matrix: LogMatrix, hits: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, list[dict[str, float]]]:
    """Return the log of the solution of `h = M h + exp(hits)`, and the iterations."""
    values, history = _best_path(matrix, hits), []
    while True:
        residual = np.logaddexp(matrix.apply(values), hits - values)
        size = float(np.abs(values).max())
        try:
            solve = matrix.newton_solver(values, residual, 0.0)
            step, durations = solve(residual), solve(np.ones(matrix.n))
        except RuntimeError:  # the factor is singular
            step = durations = np.full(matrix.n, np.nan)
        if not (np.isfinite(step).all() and durations.min() > 0.5 and size < 1e12):
            raise SimulationError(
                "Psi is infinite, or paths take too long to end for double precision. Lower "
                "log_weight where paths can loop, or give a finite horizon."
            )
        # Rounding in each step adds up over the mean duration of a path.
        rounding = 4 * _EPS * (1 + size) * float(durations.max())
        change = max(float(np.abs(step).max()), float(np.abs(residual).max()))
        values = values + step
        history.append({"error": max(change, rounding / (1 + size))})
        if change <= max(tol, min(rounding, 1e-6)) or len(history) == max_iter:
            return values, history


def _best_path(matrix: LogMatrix, hits: np.ndarray) -> np.ndarray:
    """Return a lower bound from the likeliest path, whose dynamics is sure to end."""
    n, exits = matrix.n, np.flatnonzero(hits > -np.inf)
    lengths = np.maximum(-np.append(matrix.logs, hits[exits]), 1e-3)
    origins, ends = np.append(matrix.columns, np.full(len(exits), n)), np.append(matrix.rows, exits)
    # Of several moves between two states keep one: a sparse matrix would add their lengths.
    _, first = np.unique(origins * (n + 1) + ends, return_index=True)
    reverse = adjacency(origins[first], ends[first], n + 1, lengths[first])
    return -csgraph.dijkstra(reverse, indices=n)[:n]
