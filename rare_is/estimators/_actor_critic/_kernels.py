"""The compiled loop of the table and linear learners of Rose, Mair and Garrahan (2021).

A move has the logit `base + shift`, where `base = log p + log weight`. Its reward (26) is then
`normaliser - shift`. Linear weights have shapes (labels, F) and (1, F), for `features` of shape
(times, states, F); a table has `features` empty, and shapes (times, moves) and (times, states).
"""

import functools

import numpy as np

from rare_is._jit._loops import compiled_in_place

#: Places in the walker's array: its state, and sums along its current path.
STATE, TIME, RETURN, ENTROPY, PENALISED = range(5)
#: Places in the array of totals.
STEPS, PATHS, RETURNS, ENTROPIES, WHOLE, CLEAN, GAIN, STEP_ENTROPY, ERROR, WORST = range(10)
#: The most that one gradient step may change a logit. Early returns are huge, and would
#: otherwise freeze the policy (section 3.4 of the paper).
_TRUST = 1.0


@compiled_in_place
def look_ahead(
    errors: np.ndarray, decays: np.ndarray, n: int, n_step: int, sums: np.ndarray
) -> None:
    """Fill `sums` with each of `n` one-step errors plus those after it: (65) and (70).

    `decays[i]` weighs step i + 1 as seen from step i, and is 0 at the end of a path. With
    `n_step > 0`, only that many errors are added up.
    """
    for i in range(n - 1, -1, -1):
        sums[i] = errors[i]
        if n_step == 0 and i < n - 1:
            sums[i] += decays[i] * sums[i + 1]
        weight = 1.0
        for j in range(i + 1, min(i + n_step, n)):
            weight *= decays[j - 1]
            sums[i] += weight * errors[j]


@functools.partial(compiled_in_place, fastmath={"reassoc"})
def _dot(weights: np.ndarray, row: int, features: np.ndarray, t: int, x: int) -> float:
    total = 0.0
    for k in range(weights.shape[1]):
        total += weights[row, k] * features[t, x, k]
    return total


@compiled_in_place
def learn(
    chain: tuple[np.ndarray, ...],
    model: tuple[np.ndarray, ...],
    rates: tuple[float, float, float, float, float],
    sizes: tuple[int, int, int, int, int],
    expected: bool,
    restart: bool,
    starts: np.ndarray,
    walker: np.ndarray,
    totals: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    rng: np.random.Generator,
) -> None:
    """Walk a stretch of path, update the weights from its end backwards, and repeat.

    With `restart`, there is one stretch from each of `starts` in turn, which are then numbers
    `time * n_states + state`. `scratch` has three arrays as long as the longest row of moves, and
    six as long as a stretch.
    """
    indptr, indices, labels, base, rows, weights, weight_rows, stops = chain
    actor, critic, features, norms, average = model
    actor_rate, critic_rate, average_rate, discount, trace = rates
    n_steps, stretch, horizon, max_steps, n_step = sizes
    linear = features.size > 0
    shifts, chances, merits, states, moves, errors, before, sums, decays = scratch
    backwards = expected and trace == 0

    def value(t: int, x: int) -> float:
        if stops[x] or t == horizon:
            return 0.0
        if linear:
            return _dot(critic, 0, features, min(t, len(features) - 1), x)
        return critic[min(t, len(critic) - 1), x]

    def policy(t: int, x: int) -> float:
        """Fill `shifts` and `chances`, and return the normaliser."""
        first, row, top = indptr[x], rows[min(t, len(rows) - 1)], -np.inf
        for k in range(indptr[x + 1] - first):
            if linear:
                shifts[k] = _dot(actor, labels[first + k], features, min(t, len(features) - 1), x)
            else:
                shifts[k] = actor[min(t, len(actor) - 1), first + k]
            chances[k] = base[row, first + k] + shifts[k]
            top = max(top, chances[k])
        total = 0.0
        for k in range(indptr[x + 1] - first):
            chances[k] = 1.0 if chances[k] == top else np.exp(chances[k] - top)
            total += chances[k]
        for k in range(indptr[x + 1] - first):
            chances[k] /= total
        return top + np.log(total)

    def outlook(t: int, x: int) -> float:
        """Fill `merits`, the moves' returns less the normaliser, and return their mean."""
        mean = 0.0
        for k in range(indptr[x + 1] - indptr[x]):
            merits[k] = discount * value(t + 1, indices[indptr[x] + k]) - shifts[k]
            mean += chances[k] * merits[k]
        return mean

    n_restarts = 0
    while (n_restarts < len(starts)) if restart else (totals[STEPS] < n_steps):
        if restart:
            walker[TIME], walker[STATE] = divmod(starts[n_restarts], len(stops))
            n_restarts += 1
        elif walker[STATE] < 0:
            walker[TIME] = walker[RETURN] = walker[ENTROPY] = walker[PENALISED] = 0.0
            walker[STATE] = starts[int(rng.random() * len(starts))]
        x, began, length, ended = int(walker[STATE]), int(walker[TIME]), 0, False
        here = value(began, x)
        while length < stretch and not ended:
            t = began + length
            normaliser, u, k = policy(t, x), rng.random(), 0
            for j in range(indptr[x + 1] - indptr[x]):
                if chances[j] > 0 and u >= 0:
                    k, u = j, u - chances[j]
            edge, reward = indptr[x] + k, normaliser - shifts[k]
            there = value(t + 1, indices[edge])
            ahead = reward + discount * there
            if expected and not backwards:
                ahead = normaliser + outlook(t, x)
            errors[length], before[length] = ahead - average[0] - here, here
            surprise = reward - base[rows[min(t, len(rows) - 1)], edge]
            walker[RETURN] += reward
            walker[ENTROPY] += surprise
            walker[PENALISED] += weights[weight_rows[min(t, len(weight_rows) - 1)], edge] < 0
            totals[GAIN] += reward + there - here
            totals[STEP_ENTROPY] += surprise
            states[length], moves[length] = x, k
            x, here, length = indices[edge], there, length + 1
            ended = stops[x] or t + 1 == horizon or t + 1 == max_steps
        totals[STEPS] += length
        walker[STATE], walker[TIME] = -1 if ended else x, began + length
        if ended:
            totals[PATHS] += 1
            totals[RETURNS] += walker[RETURN]
            totals[ENTROPIES] += walker[ENTROPY]
            totals[WHOLE] += stops[x] or began + length == horizon
            totals[CLEAN] += walker[PENALISED] == 0

        if not backwards:
            look_ahead(errors, decays, length, n_step, sums)
        for i in range(length - 1, -1, -1):
            t, x = began + i, states[i]
            first, now = indptr[x], min(t, max(len(features), len(actor) * (not linear)) - 1)
            normaliser, mean = policy(t, x), 0.0
            if expected:
                mean = outlook(t, x)
            for k in range(indptr[x + 1] - first):
                if expected and not linear:  # the natural gradient of (63)
                    actor[now, first + k] += actor_rate * (merits[k] - mean)
                    continue
                if expected:
                    slope = chances[k] * (merits[k] - mean)
                else:
                    slope = sums[i] * ((k == moves[i]) - chances[k])
                change = min(max(actor_rate * slope, -_TRUST), _TRUST)
                if linear:
                    change /= norms[now, x]
                    for f in range(actor.shape[1]):
                        actor[labels[first + k], f] += change * features[now, x, f]
                else:
                    actor[now, first + k] += change
            if not backwards:
                target = before[i] + sums[i]
            elif linear:
                target = normaliser + mean - average[0]
            else:  # the expected return under the policy as it is now
                target = policy(t, x) + mean - average[0]
                for k in range(indptr[x + 1] - first):
                    target += (1 - actor_rate) * chances[k] * (merits[k] - mean)
            error = target - value(t, x)
            if linear:
                change = critic_rate * error / norms[now, x]
                for f in range(critic.shape[1]):
                    critic[0, f] += change * features[now, x, f]
            else:
                critic[now, x] += critic_rate * error
            # (93), with the error from before these updates. They pile up along a stretch, and
            # feeding them back would make the average oscillate.
            average[0] += average_rate * errors[i]
            totals[ERROR] += abs(error)
            totals[WORST] = max(totals[WORST], abs(error))
