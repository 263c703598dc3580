"""Joins the halves of steered escapes into whole transition paths."""

import math

import numpy as np
from scipy import special

from rare_is.estimators._wells._network import Steering
from rare_is.estimators._wells._runner import TARGET, Runner
from rare_is.estimators._wells._steering import Halves, Steerer, mirrored
from rare_is.exceptions import SimulationError
from rare_is.results._paths import Outcome, Paths, Steps

_FEWEST = 128


def crossing_paths(runner: Runner, place: int, plan: Steering, n_paths: int) -> Paths:
    """Return escapes from the core `place` to the target. Each has the rate as its weight."""
    cloud, n = runner.cores[place].cloud, max(2 * n_paths, _FEWEST)
    starts = cloud[runner.rng.integers(len(cloud), size=n)]
    found = Steerer(runner, place, TARGET).crossings(plan, starts, keep=True)
    if not len(found.founders):
        raise SimulationError(f"None of {n} steered paths crossed to the target. Ask for more.")
    whole = [
        np.vstack([mirrored(_half(found.halves, a)[:0:-1]), _half(found.halves, b)])
        for row in runner.resampled(found.log_weights, n_paths)
        for a, b in [(found.before[row], found.after[row])]
    ]
    lengths, dt = np.array([len(path) - 1 for path in whole]), runner.kind.tick
    states = np.vstack([path[:-1] for path in whole])
    times = np.concatenate([np.arange(length) * dt for length in lengths])
    log_rates = np.full(n_paths, special.logsumexp(found.log_weights) - math.log(n))
    return Paths(
        log_weights=log_rates,
        log_likelihood_ratios=log_rates,
        costs=np.zeros(n_paths),
        outcomes=np.full(n_paths, Outcome.TARGET, np.int8),
        n_steps=lengths,
        final_states=np.array([path[-1] for path in whole]),
        final_times=lengths * dt,
        steps=Steps(lengths, states, times, costs=np.zeros(len(times))),
    )


def _half(halves: Halves, index: int) -> np.ndarray:
    pieces = [
        paths[int(row)][:-1] for rows, paths in halves.legs for row in np.flatnonzero(rows == index)
    ]
    return np.vstack([*pieces, halves.states[index]])
