"""The chance of one set before another, where paths wait in wells on the way."""

import numpy as np

from rare_is.estimators._wells._kinds import KINDS
from rare_is.estimators._wells._runner import LOST, RUNNING, TARGET, Runner
from rare_is.estimators._wells._survey import heated
from rare_is.problems._base import BaseProblem
from rare_is.problems._question import Question
from rare_is.problems._seams import is_time_dependent, stopping_of

#: In units of `Engine.patience`, the steps for which a path must wait to be worth a survey.
_WAIT, _FEWEST_STEPS = 4e-5, 5000
_PATHS, _HOT_STEPS = 64, 200


def is_committor(problem: BaseProblem) -> bool:
    """Tell whether a problem asks for nothing but the chance of `target` before `avoid`."""
    if not isinstance(problem, Question) or not isinstance(problem, tuple(KINDS)):
        return False
    stopping, costs = stopping_of(problem), (problem.running_cost, problem.terminal_cost)
    is_free = all(cost == 0 for cost in costs) and not np.any(getattr(problem, "jump_cost", 0))
    return stopping.has_target and stopping.has_avoid and is_free and not is_time_dependent(problem)


def lingers(runner: Runner) -> bool:
    """Tell whether paths wait for long in places that are as easy to reach as the target."""
    starts, tick = runner.starts(_PATHS), runner.kind.tick
    way = []
    for paths, ends in heated(runner, starts, None, _HOT_STEPS * tick):
        assert paths.steps is not None
        way.append(runner.rng.permutation(paths.steps.states)[: _PATHS // 4])
        if (ends == TARGET).sum() > 3:
            break
    states = np.concatenate(way)
    wait = runner.kind.rounded(max(_WAIT * runner.patience, _FEWEST_STEPS) * tick)
    paths, ends = runner.run(states, wait)
    return bool((ends == RUNNING).mean() > 0.05 and not (ends == LOST).any())
