"""The compiled on-line updates (11) to (14) of Mizutani (1999).

All parameters of a policy lie in one vector, in the layout that `_forward` reads.
"""

import numpy as np

from rare_is._jit._loops import compiled_in_place

IDENTITY, TABLE, NETWORK = range(3)
TRANSITION, ACTION, MODEL_FREE = range(3)


@compiled_in_place
def _forward(
    kind: int, theta: np.ndarray, x: np.ndarray, units: np.ndarray, chances: np.ndarray
) -> None:
    """Fill the hidden `units` and the `chances` of the actions, for inputs `x`.

    For an identity policy or a table, `x[0]` is the number of the state's row of parameters. A
    network without hidden units is linear in `x`.
    """
    n_actions = len(chances)
    if kind == NETWORK:
        for h in range(len(units) - 1):
            total = 0.0
            for f in range(len(x)):
                total += theta[h * len(x) + f] * x[f]
            units[h] = 1 / (1 + np.exp(-total))
        last, offset = units if len(units) > 1 else x, (len(units) - 1) * len(x)
        for a in range(n_actions):
            chances[a] = 0.0
            for h in range(len(last)):
                chances[a] += theta[offset + a * len(last) + h] * last[h]
    else:
        for a in range(n_actions):
            chances[a] = theta[int(x[0]) * n_actions + a]
    if kind != IDENTITY:
        top, total = -np.inf, 0.0
        for a in range(n_actions):
            top = max(top, chances[a])
        for a in range(n_actions):
            chances[a] = np.exp(chances[a] - top)
            total += chances[a]
        for a in range(n_actions):
            chances[a] /= total


@compiled_in_place
def _backward(
    kind: int,
    theta: np.ndarray,
    x: np.ndarray,
    units: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add the gradient of `sum(weights * chances)` to `result`, overwriting `weights`."""
    n_actions, mean = len(chances), 0.0
    for a in range(n_actions):
        mean += weights[a] * (1 / n_actions if kind == IDENTITY else chances[a])
    for a in range(n_actions):
        weights[a] = (weights[a] - mean) * (1.0 if kind == IDENTITY else chances[a])
    if kind != NETWORK:
        for a in range(n_actions):
            result[int(x[0]) * n_actions + a] += weights[a]
        return
    last, offset = units if len(units) > 1 else x, (len(units) - 1) * len(x)
    for h in range(len(last)):
        slope = 0.0
        for a in range(n_actions):
            slope += weights[a] * theta[offset + a * len(last) + h]
            result[offset + a * len(last) + h] += weights[a] * last[h]
        if h < len(units) - 1:
            for f in range(len(x)):
                result[h * len(x) + f] += slope * units[h] * (1 - units[h]) * x[f]


@compiled_in_place
def _project(theta: np.ndarray, n_actions: int, floor: float) -> None:
    """Move each row of an identity policy to the nearest probabilities of at least `floor`."""
    for first in range(0, len(theta), n_actions):
        for _ in range(n_actions):
            excess, free = -1.0, 0
            for a in range(first, first + n_actions):
                theta[a] = max(theta[a], floor)
                excess += theta[a]
                free += theta[a] > floor
            if excess < 1e-14:
                break
            for a in range(first, first + n_actions):
                theta[a] -= excess / free * (theta[a] > floor)


def tabulate(
    kind: int, theta: np.ndarray, inputs: np.ndarray, n_hidden: int, n_actions: int
) -> np.ndarray:
    """Return the probabilities of shape (states, actions)."""
    table, units = np.empty((len(inputs), n_actions)), np.ones(n_hidden + 1)
    for state in range(len(inputs)):
        _forward(kind, theta, inputs[state], units, table[state])
    return table


@compiled_in_place
def learn(
    mdp: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sizes: tuple[int, int, int, int],
    rates: tuple[float, float, float, float],
    theta: np.ndarray,
    trace: np.ndarray,
    state: int,
    average: float,
    visits: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    rng: np.random.Generator,
) -> tuple[int, float, float]:
    """Make `n_steps` updates. Return the state, the estimate of the average, and the mean cost."""
    transitions, cumulative, costs, inputs = mdp
    kind, update, recurrent, n_steps = sizes
    rate, average_rate, recency, floor = rates
    n_actions, total = costs.shape[1], 0.0
    units, chances, weights, gradient = scratch
    for _ in range(n_steps):
        x, cost = inputs[state], 0.0
        _forward(kind, theta, x, units, chances)
        if update != MODEL_FREE:  # (11) and (13), with the cost that the policy expects
            for a in range(n_actions):
                weights[a] = costs[state, a]
                cost += chances[a] * costs[state, a]
            _backward(kind, theta, x, units, chances, weights, gradient)
            for k in range(len(theta)):
                theta[k] -= rate * (gradient[k] + (cost - average) * trace[k])
                gradient[k] = 0.0
            if kind == IDENTITY:
                _project(theta, n_actions, floor)
            _forward(kind, theta, x, units, chances)

        u, action = rng.random(), 0
        for a in range(n_actions):
            if chances[a] > 0 and u >= 0:
                action, u = a, u - chances[a]
        u, following, high = rng.random(), 0, len(costs) - 1
        while following < high:
            middle = (following + high) >> 1
            if cumulative[action, state, middle] > u:
                high = middle
            else:
                following = middle + 1

        # The score is that of the transition in (12), and of the action in (14).
        likelihood = 0.0
        for a in range(n_actions):
            weights[a] = transitions[a, state, following] if update == TRANSITION else a == action
            likelihood += chances[a] * weights[a]
        for a in range(n_actions):
            weights[a] /= likelihood
        _backward(kind, theta, x, units, chances, weights, gradient)
        if update == MODEL_FREE:  # one sample stands for both the cost and its gradient
            cost = costs[state, action]
            for k in range(len(theta)):
                theta[k] -= rate * (cost - average) * (gradient[k] + trace[k])
            if kind == IDENTITY:
                _project(theta, n_actions, floor)
        for k in range(len(theta)):
            entry = recency * trace[k] + gradient[k]
            # Entries left to decay would become subnormal numbers, which are very slow.
            trace[k] = 0.0 if following == recurrent or abs(entry) < 1e-100 else entry
            gradient[k] = 0.0
        average += average_rate * (cost - average)
        total += cost
        state = following
        visits[state] += 1
    return state, average, total / n_steps
