"""Where steps are dear, trying ways to sample an escape can cost more than waiting for it."""

from rare_is.estimators._wells._cores import Core
from rare_is.estimators._wells._runner import RUNNING, TARGET, Runner
from rare_is.estimators._wells._steering import boltzmann_bath

#: In relaxation times: about what the trials of one escape take; and the longest wait at which
#: a first wave of plain paths takes no more, or at which they do as well as steered ones.
_TRIALS, _LONGEST_WAIT, _STEERED_WAIT = 6e5, 5e3, 1.5e3
#: In units of `Engine.patience`: trials that are cheaper than this are always made.
_DEAR = 10
_EVENTS = 8


def are_trials_dear(runner: Runner, core: Core) -> bool:
    return _TRIALS * core.relaxation / runner.kind.tick >= _DEAR * runner.patience


def affordable_wait(runner: Runner, core: Core) -> float | None:
    """Return about the steps from `core` to the target, if it is best to take them plainly."""
    if not are_trials_dear(runner, core):
        return None
    longest = _STEERED_WAIT if boltzmann_bath(runner) else _LONGEST_WAIT
    states, n_events, n_steps = core.cloud, 0, 0
    while len(states) and n_events < _EVENTS:
        if n_steps > (n_events + 2) * longest * core.relaxation / runner.kind.tick:
            return None
        paths, ends = runner.run(states, runner.kind.rounded(4 * core.relaxation))
        states, n_steps = paths.final_states[ends == RUNNING], n_steps + int(paths.n_steps.sum())
        n_events += int((ends == TARGET).sum())
    return n_steps / n_events if n_events >= _EVENTS else None
