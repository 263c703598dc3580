"""The compiled loops of the search: the action with its gradient, and L-BFGS on many paths."""

import numpy as np

from rare_is._jit._loops import call_program, compiled
from rare_is._jit._program import BLOCK

#: Columns of `tasks`, which says what each path minimises: the step at which it aims at a point,
#: and how stiffly; whether the end's cost counts; the target's multiplier and penalty.
AIM_STEP, AIM, COST, MULTIPLIER, PENALTY = range(5)
#: Columns of `results`: the objective, the same without penalties, the end's level, the duration.
OBJECTIVE, ACTION, LEVEL, DURATION = range(4)
#: Columns of `progress`: the objective so far, the longest step, the step's length and slope, the
#: pairs stored, and how many steps in a row have gained nothing.
BEST, RADIUS, LENGTH, SLOPE, PAIRS, IDLE = range(6)
#: Idle steps after which a path is done.
PATIENCE = 5
#: The last variable of a path, divided by this, sets the log of its duration.
TIME_SCALE = 3.0


@compiled
def sweep(
    code: np.ndarray,
    field: tuple[np.ndarray, np.ndarray, np.ndarray],
    end: tuple[np.ndarray, np.ndarray, np.ndarray],
    settings: np.ndarray,
    active: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    aims: np.ndarray,
    metric: np.ndarray,
    tasks: np.ndarray,
    results: np.ndarray,
    gradients: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Run the `active` paths forward under their noise, and their adjoints back.

    A row of `points` holds the normal numbers of each step, then the duration's variable. `field`
    and `end` are the arrays of two `Rows`, whose addresses are in `code`: from `(x, u, t)` to
    `(dx/dt, running cost, depth in avoid ** 2)`, and from `(x, t)` to `(level, terminal cost)`.
    `paths`, unless empty, gets states and adjoints, of shape (2, paths, steps + 1, d).

    A step of length h takes its slope `(h - dt) / 2` ahead. To second order that follows the
    Euler chain of step dt, and with dt = 0 the differential equation.
    """
    longest, is_free, dt, hurry, hardness = settings
    (given, found, data), (end_given, end_found, end_data) = field, end
    d = starts.shape[1]
    m = given.shape[1] - 2 * d - 3
    n_steps, clock = (points.shape[1] - 1) // m, d + m
    into, out, weight, slope = given[0], found[0], clock + 1, d + 2
    x, ahead = np.empty((n_steps + 1, d, BLOCK)), np.empty((n_steps, d, BLOCK))
    u, p = np.empty((n_steps * m, BLOCK)), np.empty((d, BLOCK))
    h, lead, action = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    extra, by_h, lanes = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.int64)
    by_u = np.empty((n_steps * m, BLOCK))
    for first in range(0, len(active), BLOCK):
        for s in range(BLOCK):
            lane = lanes[s] = active[min(first + s, len(active) - 1)]
            shortening = np.sqrt(1 + (points[lane, -1] / TIME_SCALE) ** 2) - 1
            h[s] = longest * np.exp(-is_free * shortening) / n_steps
            lead[s], by_h[s] = max(h[s] - dt, 0.0) / 2, hurry * n_steps
            extra[s], squares, factor = hurry * n_steps * h[s], 0.0, 1 / np.sqrt(h[s])
            for j in range(n_steps * m):
                u[j, s] = points[lane, j] * factor
                squares += points[lane, j] ** 2
            action[s] = squares / 2
            for i in range(d):
                x[0, i, s] = starts[lane, i]
        has_lead = lead.max() > 1e-6 * dt
        into[weight:] = 0.0
        for k in range(n_steps):
            _put(into, x[k], u[k * m : (k + 1) * m], k, h, lead, 0.0)
            if has_lead:
                call_program(code[0], given, found, found, found, data, BLOCK)
            for i in range(d):
                for s in range(BLOCK):
                    ahead[k, i, s] = x[k, i, s] + (lead[s] * out[i, s] if has_lead else 0.0)
            _put(into, ahead[k], u[:0], k, h, lead, 1.0)
            call_program(code[0], given, found, found, found, data, BLOCK)
            for i in range(d):
                for s in range(BLOCK):
                    x[k + 1, i, s] = x[k, i, s] + h[s] * out[i, s]
            for s in range(BLOCK):
                action[s] += h[s] * out[d, s]
                extra[s] += hardness * out[d + 1, s]

        _put(end_given[0], x[n_steps], u[:0], n_steps, h, lead, 0.0, d)
        end_given[0, d + 1 :] = 0.0
        call_program(code[1], end_given, end_found, end_found, end_found, end_data, BLOCK)
        for s in range(BLOCK):
            task, level = tasks[lanes[s]], end_found[0, 0, s]
            results[lanes[s], LEVEL] = level
            if task[PENALTY]:
                force = end_given[0, d + 1, s] = max(task[MULTIPLIER] + task[PENALTY] * level, 0.0)
                extra[s] += (force**2 - task[MULTIPLIER] ** 2) / (2 * task[PENALTY]) + 0 * level
            if task[COST]:
                end_given[0, d + 2, s] = 1.0
                action[s] += end_found[0, 1, s]
        call_program(code[1], end_given, end_found, end_found, end_found, end_data, BLOCK)
        for s in range(BLOCK):
            by_h[s] += n_steps * _finite(end_found[0, 2 + d, s])
            for i in range(d):
                p[i, s] = _finite(end_found[0, 2 + i, s])

        for k in range(n_steps - 1, -2, -1):
            for s in range(BLOCK):
                lane = lanes[s]
                if tasks[lane, AIM_STEP] == k + 1:
                    for i in range(d):
                        miss = x[k + 1, i, s] - aims[lane, i]
                        p[i, s] += tasks[lane, AIM] * metric[i] * miss
                        extra[s] += tasks[lane, AIM] * metric[i] * miss**2 / 2
                if len(paths):
                    for i in range(d):
                        paths[0, lane, k + 1, i], paths[1, lane, k + 1, i] = x[k + 1, i, s], p[i, s]
            if k < 0:
                break
            _put(into, ahead[k], u[k * m : (k + 1) * m], k, h, lead, 1.0)
            for s in range(BLOCK):
                into[weight + d, s], into[weight + d + 1, s] = h[s], hardness
            for i in range(d):
                for s in range(BLOCK):
                    into[weight + i, s] = h[s] * p[i, s]
            call_program(code[0], given, found, found, found, data, BLOCK)
            for s in range(BLOCK):
                by_h[s] += out[d, s] + (k + 0.5 * (lead[s] > 0)) * _finite(out[slope + clock, s])
            for j in range(m):
                for s in range(BLOCK):
                    by_u[k * m + j, s] = out[slope + d + j, s]
            for i in range(d):
                for s in range(BLOCK):
                    pull = _finite(out[slope + i, s])
                    by_h[s] += p[i, s] * out[i, s]
                    if lead[s] > 0:
                        by_h[s] += 0.5 * pull * (ahead[k, i, s] - x[k, i, s]) / lead[s]
                    p[i, s] += pull
                    into[weight + i, s] = lead[s] * pull
            if has_lead:
                _put(into, x[k], u[:0], k, h, lead, 0.0)
                into[weight + d :] = 0.0
                call_program(code[0], given, found, found, found, data, BLOCK)
                for s in range(BLOCK):
                    by_h[s] += k * _finite(out[slope + clock, s])
                for j in range(m):
                    for s in range(BLOCK):
                        by_u[k * m + j, s] += out[slope + d + j, s]
                for i in range(d):
                    for s in range(BLOCK):
                        p[i, s] += _finite(out[slope + i, s])

        for s in range(BLOCK):
            lane, factor, by_log_h = lanes[s], 1 / np.sqrt(h[s]), by_h[s] * h[s]
            for j in range(n_steps * m):
                gradients[lane, j] = points[lane, j] + by_u[j, s] * factor
                by_log_h -= 0.5 * by_u[j, s] * u[j, s]
            ratio = points[lane, -1] / TIME_SCALE
            gradients[lane, -1] = -is_free * by_log_h * ratio / np.sqrt(1 + ratio**2) / TIME_SCALE
            results[lane, OBJECTIVE], results[lane, ACTION] = action[s] + extra[s], action[s]
            results[lane, DURATION] = h[s] * n_steps


@compiled
def _put(
    rows: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
    k: int,
    h: np.ndarray,
    lead: np.ndarray,
    is_ahead: float,
    clock: int = -1,
) -> None:
    """Write a state, a control unless it is empty, and the time."""
    d = len(x)
    for i in range(d):
        for s in range(BLOCK):
            rows[i, s] = x[i, s]
    for j in range(len(u)):
        for s in range(BLOCK):
            rows[d + j, s] = u[j, s]
    row = len(rows) - d - 3 if clock < 0 else clock
    for s in range(BLOCK):
        rows[row, s] = k * h[s] + is_ahead * lead[s]


@compiled
def _finite(slope: float) -> float:
    """A norm has no slope at 0."""
    return slope if abs(slope) < np.inf else 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def _add(a: np.ndarray, factor: float, b: np.ndarray) -> None:
    for j in range(len(a)):
        a[j] += factor * b[j]


_dot, _add = (compiled(loop, fastmath={"reassoc", "contract"}) for loop in (_dot, _add))


@compiled
def descend(
    active: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    best: np.ndarray,
    pairs: np.ndarray,
    progress: np.ndarray,
    tolerance: float,
) -> int:
    """Judge the trial `points` by their values and gradients, and replace them by the next trials.

    This is L-BFGS with backtracking, in steps short enough to stay in one basin. `best` holds each
    path's accepted point and its gradient, and `pairs` (paths, 2, memory, size) their changes.
    Moves the paths that are not done to the front of `active`, and returns their number.
    """
    memory, size = pairs.shape[2:]
    step, shares, n_active = np.empty(size), np.empty(memory), 0
    for lane in active:
        state, point, slope = progress[lane], best[lane, 0], best[lane, 1]
        trial, gain = points[lane], progress[lane, BEST] - values[lane]
        is_sound = abs(values[lane]) + _dot(gradients[lane], gradients[lane]) < np.inf
        if is_sound and gain >= -1e-4 * state[SLOPE]:
            if gain < np.inf:
                slot = int(state[PAIRS]) % memory
                curvature = 0.0
                for j in range(size):
                    curvature += (trial[j] - point[j]) * (gradients[lane, j] - slope[j])
                if curvature > 1e-6 * state[LENGTH] ** 2:
                    factor = 1 / np.sqrt(curvature)
                    for j in range(size):
                        pairs[lane, 0, slot, j] = factor * (trial[j] - point[j])
                        pairs[lane, 1, slot, j] = factor * (gradients[lane, j] - slope[j])
                    state[PAIRS] += 1
                state[RADIUS] = min(max(state[RADIUS], 3 * state[LENGTH]), 2.0)
            state[IDLE] = state[IDLE] + 1 if gain < tolerance else 0
            state[BEST] = values[lane]
            for j in range(size):
                point[j], slope[j], step[j] = trial[j], gradients[lane, j], -gradients[lane, j]
            count = int(state[PAIRS])
            for age in range(min(count, memory)):
                slot = (count - 1 - age) % memory
                shares[slot] = _dot(pairs[lane, 0, slot], step)
                _add(step, -shares[slot], pairs[lane, 1, slot])
            # Most directions have the curvature 1 of the noise, and the pairs hold the stiff few.
            softest = 0.0 if count else 1.0
            for slot in range(min(count, memory)):
                softest = max(softest, 1 / _dot(pairs[lane, 1, slot], pairs[lane, 1, slot]))
            for j in range(size):
                step[j] *= softest
            for age in range(min(count, memory) - 1, -1, -1):
                slot = (count - 1 - age) % memory
                _add(step, shares[slot] - _dot(pairs[lane, 1, slot], step), pairs[lane, 0, slot])
            length = np.sqrt(_dot(step, step))
            factor = min(1.0, state[RADIUS] / length)
            state[LENGTH], state[SLOPE] = factor * length, factor * _dot(step, slope)
            for j in range(size):
                trial[j] = point[j] + factor * step[j]
        elif state[BEST] == np.inf:  # it starts where the functions fail
            for j in range(size - 1):
                trial[j] *= 0.5
            state[IDLE] += 0.5
        else:
            parabola = 0.5 * state[SLOPE] / (state[SLOPE] + gain) if is_sound else 0.0
            factor = min(max(parabola, 0.1), 0.5)
            state[LENGTH], state[SLOPE] = factor * state[LENGTH], factor * state[SLOPE]
            state[RADIUS] = max(state[RADIUS] / 2, state[LENGTH])
            for j in range(size):
                trial[j] = point[j] + factor * (trial[j] - point[j])
        is_flat = state[BEST] < np.inf and not -state[SLOPE] > 1e-4 * tolerance
        if state[IDLE] < PATIENCE and not is_flat:
            active[n_active] = lane
            n_active += 1
    return n_active
