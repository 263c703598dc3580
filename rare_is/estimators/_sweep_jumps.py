"""Averages in the steady state of a jump process's long-time dynamics, for `scgf_sweep`."""

from typing import cast

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import special

from rare_is.engines._seeds import child
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.estimators._shared._long_run import burn_in, run_on, stretch
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, lattice_of

#: The steady state of a learned control is sampled by this many paths, at this many times.
_PATHS, _TIMES = 256, 64


def jump_averages(
    model: DoobEstimator, other: JumpProblem, seed: SeedSequence
) -> tuple[float, float]:
    """Return, in unit time, how much more log weight `other` gives the paths, and their entropy."""
    problem = model.problem_
    x, shares = getattr(model, "_steady_", None) or _sampled(model, seed)
    x, shares = x[shares > 0], shares[shares > 0]
    own, rates = lattice_of(problem).rates_at(x).clip(0), model.predict(x).clip(0)
    with torch.no_grad():
        states = torch.from_numpy(x)
        change = (costs_of(problem).running(states) - costs_of(other).running(states)).numpy()
    change += rates @ (lattice_of(problem).costs - lattice_of(other).costs)
    return float(shares @ change), -float(shares @ special.kl_div(rates, own).sum(1))


def _sampled(model: DoobEstimator, seed: SeedSequence) -> tuple[np.ndarray, np.ndarray]:
    engine, control = model._engine(model.problem_, model._n_jobs(None)), model.control_
    limits = stretch(engine, control, burn_in(model.problem_, control), seed)
    time = cast(float, limits["end_time"])
    states = [run_on(engine, control, _PATHS, child(seed, 0), end_time=time).final_states]
    for look in range(1, _TIMES):
        options = {"starts": states[-1], "end_time": time / _TIMES}
        states.append(run_on(engine, control, _PATHS, child(seed, look), **options).final_states)
    return np.vstack(states), np.full(_PATHS * _TIMES, 1 / (_PATHS * _TIMES))
