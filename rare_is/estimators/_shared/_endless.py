"""Stops a fit whose paths would never end, as they do not where Psi is infinite."""

import math

import numpy as np
from numpy.random import SeedSequence
from scipy import special

from rare_is.engines._base import Engine
from rare_is.engines._choice import neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._shared._easing import efficiency
from rare_is.estimators._shared._iterative import Diverged
from rare_is.problems._base import BaseProblem
from rare_is.problems._question import Question
from rare_is.problems._seams import drawn_starts, stepping_of, stopping_of
from rare_is.results._paths import Paths

_WALKERS, _MOST_ROUNDS = 32, 1000
#: However costly a step, walkers are followed for this many.
_FEWEST_STEPS = 100_000
#: Paths that have lost this much of their log weight no longer matter.
_DECAY = 10.0


def _endless(n_steps: int) -> Diverged:
    return Diverged(
        f"the paths that matter take over {n_steps} steps. With a negative running_cost Psi may "
        "be infinite, and with none and no avoid it is 1. Otherwise give a horizon, raise dt, or "
        "set max_steps to insist."
    )


def check_length(problem: BaseProblem, paths: Paths) -> None:
    """Raise once paths run into the default `max_steps`, where each step of a fit takes seconds."""
    stepping = stepping_of(problem)
    is_open = not stepping.is_capped and stepping.horizon_steps is None
    if is_open and (paths.n_steps >= stepping.max_steps).mean() > 0.01:
        raise _endless(stepping.max_steps)


def check_finite(engine: Engine, seed: SeedSequence) -> None:
    """Raise if `E[exp(-running cost) 1{the path goes on}]` grows for as long as one can wait.

    Walkers that are resampled by their weights follow that mean with no control to learn.
    """
    problem = engine.problem
    stepping, stopping = stepping_of(problem), stopping_of(problem)
    may_gain = isinstance(problem, Question) and (
        callable(problem.running_cost) or problem.running_cost < 0
    )
    if not may_gain or stepping.is_capped or stopping.horizon or stopping.is_long_time:
        return
    limit = min(max(int(engine.patience / 256), _FEWEST_STEPS), stepping.max_steps - 1)
    rng, control = np.random.default_rng(seed), neutral_control(problem)
    states = drawn_starts(problem, _WALKERS, rng)
    now, stretch, log_means = 0, 16, [0.0]
    while now < limit and len(log_means) <= _MOST_ROUNDS:
        clocks, now = np.full(_WALKERS, now), min(now + stretch, limit)
        # The one step that is recorded has the running cost alone, which a cut path has not.
        options = {"starts": states, "start_steps": clocks, "record": now, "max_steps": now + 1}
        steps = engine.simulate(control, _WALKERS, child(seed, now), **options).steps
        assert steps is not None and steps.costs is not None
        alive = (steps.times > 0) & np.isfinite(steps.costs)
        if not alive.any():
            return
        log_weights = -steps.costs[alive]
        log_means.append(log_means[-1] + special.logsumexp(log_weights) - math.log(_WALKERS))
        if log_means[-1] < max(log_means) - _DECAY:
            return
        states = rng.choice(steps.states[alive], _WALKERS, p=special.softmax(log_weights))
        is_even = efficiency(log_weights) * alive.sum() > 0.6 * _WALKERS
        stretch = math.ceil(stretch * (1.5 if is_even else 0.7))
    if log_means[-1] > _DECAY:
        raise _endless(now)
