"""The compiled loop that walks a listed chain."""

import numpy as np

from rare_is._jit._loops import compiled, compiled_in_place
from rare_is.results._paths import Outcome

_AVOID, _HORIZON = int(Outcome.AVOID), int(Outcome.HORIZON)


@compiled
def cumulate(indptr: np.ndarray, log_policy: np.ndarray) -> np.ndarray:
    """Return running sums of probabilities along each row, which end at exactly 1."""
    result = np.empty(log_policy.shape)
    for t in range(len(log_policy)):
        for state in range(len(indptr) - 1):
            total = 0.0
            for edge in range(indptr[state], indptr[state + 1]):
                total += np.exp(log_policy[t, edge])
                result[t, edge] = total
            for edge in range(indptr[state], indptr[state + 1]):
                result[t, edge] /= total
    return result


@compiled_in_place
def walk(
    chain: tuple[np.ndarray, ...],
    walkers: tuple[np.ndarray, ...],
    last_step: int,
    every: int,
    record: np.ndarray,
    first: int,
    budget: int,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Advance paths one after another, from path `first`, by at most `budget` steps in all.

    A row of `record` gets the state, time and cost before each step whose number `every`
    divides. Returns the path to go on with, and the number of rows written.
    """
    indptr, indices, log_p, weights, rows, endings, log_policy, cumulative = chain
    states, times, ratios, costs, outcomes, counts = walkers
    written = 0
    for path in range(first, len(states)):
        x, t, ratio, cost = states[path], times[path], ratios[path], costs[path]
        outcome = endings[x]
        while outcome == 0 and t < last_step and budget > 0:
            if every > 0 and t % every == 0:
                record[written, 0], record[written, 1], record[written, 2] = x, t, cost
                written += 1
                counts[path] += 1
            now, u = min(t, len(log_policy) - 1), rng.random()
            edge, high = indptr[x], indptr[x + 1] - 1
            while edge < high:
                middle = (edge + high) >> 1
                if cumulative[now, middle] > u:
                    high = middle
                else:
                    edge = middle + 1
            weight = weights[rows[min(t, len(rows) - 1)], edge]
            ratio += log_p[edge] - log_policy[now, edge]
            x, t, budget = indices[edge], t + 1, budget - 1
            if weight == -np.inf:
                outcome = _AVOID
            else:
                cost -= weight
                outcome = endings[x]
        states[path], times[path], ratios[path], costs[path] = x, t, ratio, cost
        if outcome == 0 and t < last_step:
            return path, written
        outcomes[path] = outcome if outcome else _HORIZON
    return len(states), written
