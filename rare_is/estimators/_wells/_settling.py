"""Follows a path downhill into a well, and measures how soon paths there forget their past."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from rare_is.estimators._wells._chart import Chart, Ellipsoid, evaluated
from rare_is.estimators._wells._cores import Core
from rare_is.estimators._wells._runner import RUNNING, Runner

_PATHS, _FIRST_STEPS = 512, 8
#: A correlation below the first is forgotten. Above the second, when the target's level has long
#: been forgotten, a direction is slow.
_FORGOTTEN, _SLOW = 0.22, 0.6
#: A place that keeps fewer of its paths while they settle is no well.
_KEPT = 0.05
#: Correlations between mixtures of coordinates are sought among at most so many.
_MOST_MIXED = 32


class Settled(NamedTuple):
    """What became of the paths from one state."""

    #: None if they went elsewhere first, or never settled.
    core: Core | None
    #: They forgot their past in all coordinates.
    is_whole: bool = True
    #: The time for which they were followed.
    duration: float = 0.0


def settle(runner: Runner, chart: Chart, state: np.ndarray, budget: float) -> Settled:
    """Follow copies of `state` for doubling times, in at most about `budget` steps."""
    duration, last = _FIRST_STEPS * runner.kind.tick, runner.n_steps + budget
    first, witness = state, _witness(chart)
    while True:
        before = _survivors(runner, np.repeat(state[None], _PATHS, 0), duration)[1]
        before, after = _survivors(runner, _refilled(runner, before), duration)
        if len(after) < _KEPT * _PATHS:
            return Settled(None, True, duration)
        whole, guide = _memory(witness, before, after)
        is_whole = whole < _FORGOTTEN and _is_steady(witness, first, before, after)
        if is_whole or 3 * runner.n_steps - 2 * (last - budget) > last:
            break
        state, duration = after[runner.rng.integers(len(after))], 2 * duration
    if not is_whole and guide >= _FORGOTTEN:
        return Settled(None, False, duration)
    cloud = _survivors(runner, _refilled(runner, after), duration)[1]
    if len(cloud) < _KEPT * _PATHS:
        return Settled(None, True, duration)
    return Settled(_core(runner, chart, _refilled(runner, cloud), duration), is_whole, duration)


def _witness(chart: Chart) -> Chart:
    """Return the coordinates that must settle: also those that `features` hide, if they are few."""
    if chart.features and chart.dim <= _MOST_MIXED:
        return Chart(chart.dim, (), chart.axes, chart.target, chart.glance)
    return chart


def _survivors(
    runner: Runner, states: np.ndarray, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last states of the paths that come to no known place."""
    alive, now = np.arange(len(states)), states
    for _ in range(2):
        if len(now):
            paths, ends = runner.run(now, runner.kind.rounded(duration / 2))
            stays = (ends == RUNNING) & (runner.located(paths.final_states, -1, RUNNING) == RUNNING)
            alive, now = alive[stays], paths.final_states[stays]
    return states[alive], now


def _refilled(runner: Runner, states: np.ndarray) -> np.ndarray:
    if len(states) < _KEPT * _PATHS:
        return states[:0]
    return np.resize(runner.rng.permutation(states), (_PATHS, states.shape[1]))


def _scores(columns: np.ndarray) -> np.ndarray:
    """Return ranks, of mean 0 and variance 1: a few strays then count for little."""
    ranks = stats.rankdata(np.nan_to_num(columns), axis=0)
    return (ranks - ranks.mean(0)) / np.maximum(ranks.std(0), 1e-9)


def _memory(chart: Chart, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """Return the largest correlation between the two times; and that of the target's level."""
    z, z_after = evaluated(chart, before), evaluated(chart, after)
    shape, pair = Ellipsoid.around(z_after, bool(chart.features)), []
    for states, coordinates in ((before, z), (after, z_after)):
        white = evaluated(shape, coordinates)
        # An energy outlasts the phase of an oscillation.
        radius = np.square(white).sum(1, keepdims=True)
        pair.append(_scores(np.hstack([evaluated(chart.guide, states), radius, white])))
    a, b = pair
    n, n_guides = len(a), 1 if chart.glance is None else 2
    own = np.abs((a * b).mean(0))
    guide = float(np.linalg.norm(a[:, :n_guides].T @ b[:, 0] / n))
    chance = math.sqrt(2 * math.log(a.shape[1]) / n)
    whole = max(guide, float(own.max()) - chance / 2)
    if a.shape[1] <= _MOST_MIXED + 3:
        # A mixture is chosen on one half of the paths, and measured on the other.
        found = []
        for chosen, tried in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
            left, _, right = np.linalg.svd(a[chosen].T @ b[chosen])
            u, v = a[tried] @ left[:, 0], b[tried] @ right[0]
            found.append((u * v).mean() / max(u.std() * v.std(), 1e-9))
        whole = max(whole, float(np.mean(found)))
    return whole, guide


def _is_steady(chart: Chart, first: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether the cloud has stopped moving; also along coordinates that have no noise."""
    if chart.features:  # an angle has no mean
        return True
    z, z_after = evaluated(chart, before), evaluated(chart, after)
    travelled = np.abs(z_after.mean(0) - evaluated(chart, first[None])[0])
    allowed = (0.2 + 4 / math.sqrt(len(z))) * z_after.std(0) + 1e-2 * travelled
    return bool((np.abs(z_after.mean(0) - z.mean(0)) <= allowed + 1e-12 * np.abs(z[0])).all())


def _core(runner: Runner, chart: Chart, cloud: np.ndarray, duration: float) -> Core:
    """Measure how a settled cloud relaxes, over lags up to `duration`."""
    witness, lags, pairs = _witness(chart), list[tuple[float, float, float]](), []
    lag = duration
    while lag >= 2 * runner.kind.tick and len(lags) < 14:
        before, after = _survivors(runner, cloud, lag)
        if len(after) >= _KEPT * _PATHS:
            lags.append((lag, *_memory(witness, before, after)))
            pairs.append((before, after))
            if min(lags[-1][1:]) > 0.5 or (lags[-1][2] == 0 and lags[-1][1] > 0.5):
                break
        lag /= 2
    times, wholes, guides = np.array(lags or [(duration, 0.0, 0.0)]).T
    relaxation, quick_time = (_decay_time(times, memory) for memory in (wholes, guides))
    shape = Ellipsoid.around(evaluated(chart, cloud), bool(chart.features))
    quick = None
    if guides.max() > 0 and relaxation > 6 * quick_time:
        lagged = pairs[int(np.argmin(np.abs(np.log(times / (2 * quick_time)))))]
        a, b = (evaluated(shape, evaluated(chart, states)) for states in lagged)
        slowness, directions = np.linalg.eigh((a.T @ b + b.T @ a) / (2 * len(a)))
        if (slowness < _SLOW).any():
            quick = directions[:, slowness < _SLOW], quick_time
    core = Core.of(chart, cloud, shape, relaxation, quick)
    # The relaxation time is rough, and a coordinate with no noise has no correlation to tell it.
    core.settling = max(core.settling, 4 * duration)
    return core


def _decay_time(lags: np.ndarray, memory: np.ndarray) -> float:
    """Return the time of an exponential through the longest lag that is remembered."""
    for lag, correlation in zip(lags, memory, strict=True):
        if correlation > 0.3:
            return float(lag / -math.log(min(correlation, 0.7)))
    return float(lags[-1] / 2)
