"""The Doob transform: appendices A and C of Rose, Mair and Garrahan (2021), in log space.

Each solver finds `V = log Psi` from every state. The exact dynamics then gives a move the
probability `p * weight * exp(V(next) - V(here))`.
"""

from typing import NamedTuple

import numpy as np

from rare_is._util._validation import check_memory
from rare_is.exact._banded import bisect_perron, eliminate
from rare_is.exact._bellman import LogMatrix, first_passage, perron
from rare_is.problems._graph import FREE, TARGET, Graph, row_logsumexp


class Solution(NamedTuple):
    """Exact values and dynamics."""

    #: (horizon + 1, n_states) and (horizon, E); without a horizon each has one row.
    values: np.ndarray
    log_policy: np.ndarray
    #: A row for each iteration. The last has the "error" that is left.
    history: list[dict[str, float]]


def solve(graph: Graph, tol: float, max_iter: int) -> Solution:
    """Solve whichever problem `graph` states."""
    if graph.horizon is not None:
        return _backward_recursion(graph, graph.horizon)
    if graph.is_long_time:
        found, history = perron(_restricted(graph, graph.live)[0], tol, max_iter, bisect_perron)
        values = np.full(graph.n_states, -np.inf)
        values[graph.live] = found
        values -= values[graph.starts].max()
    else:
        values, history = _first_passage(graph, tol, max_iter)
    log_policy = graph.policy(graph.tilted[0][0] + values[graph.indices])
    return Solution(values[None], log_policy[None], history)


def _backward_recursion(graph: Graph, horizon: int) -> Solution:
    size = 8.0 * horizon * (2 * len(graph.indices) + graph.n_states)
    advice = "Shorten the horizon, or ask for the long-time rate with horizon=math.inf."
    check_memory(f"The dynamics of {graph.n_states} states at {horizon} times", size, advice)
    values = np.tile(graph.final_values, (horizon + 1, 1))
    log_policy, going = np.empty((horizon, len(graph.indices))), ~graph.stops
    for t in reversed(range(horizon)):
        logits = graph.log_p + graph.weights_at(t) + values[t + 1, graph.indices]
        values[t, going] = row_logsumexp(logits, graph.indptr)[going]
        log_policy[t] = graph.policy(logits)
    return Solution(values, log_policy, [{"error": 0.0}])


def _restricted(graph: Graph, members: np.ndarray) -> tuple[LogMatrix, np.ndarray]:
    """Return the tilted matrix among `members`, and which moves it keeps."""
    tilted, numbers = graph.tilted[0][0], np.cumsum(members) - 1
    kept = members[graph.sources] & members[graph.indices] & (tilted > -np.inf)
    rows, columns = numbers[graph.sources[kept]], numbers[graph.indices[kept]]
    return LogMatrix(int(members.sum()), rows, columns, tilted[kept]), kept


def _first_passage(
    graph: Graph, tol: float, max_iter: int
) -> tuple[np.ndarray, list[dict[str, float]]]:
    free, weights = graph.kinds == FREE, graph.weights[0]
    matrix, _ = _restricted(graph, free)
    ends = graph.kinds[graph.indices]
    hits = row_logsumexp(np.where(ends == TARGET, graph.tilted[0][0], -np.inf), graph.indptr)
    values, found, history = graph.final_values, None, [{"error": 0.0}]
    if (weights[free[graph.sources] & (ends == FREE)] <= 0).all():
        # One minus each row sum of the matrix, found without subtracting.
        with np.errstate(divide="ignore"):
            lost = np.where(ends == FREE, np.log(-np.expm1(np.minimum(weights, 0))), 0.0)
        leaks = row_logsumexp(graph.log_p + lost, graph.indptr)
        found = eliminate(matrix, hits[free], leaks[free])
    if found is None:
        found, history = first_passage(matrix, hits[free], tol, max_iter)
    values[free] = found
    return values, history


def stationary(graph: Graph, values: np.ndarray, tol: float, max_iter: int) -> np.ndarray:
    """Return the steady state of the long-time dynamics: the product of both Perron vectors."""
    matrix, _ = _restricted(graph, graph.live)
    left, _ = perron(matrix.transposed(), tol, max_iter, bisect_perron)
    logs = np.full(graph.n_states, -np.inf)
    logs[graph.live] = left + values[graph.live]
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
