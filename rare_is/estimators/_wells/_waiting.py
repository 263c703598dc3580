"""Where steps are dear, trying ways to sample an escape can cost more than waiting for it."""

from rare_is.estimators._wells._cores import Core
from rare_is.estimators._wells._runner import RUNNING, TARGET, Runner

#: In relaxation times: about what the trials of one escape take; and the longest wait at which
#: a first wave of plain paths takes no more.
_TRIALS, _LONGEST_WAIT = 6e5, 5e3
#: In units of `Engine.patience`: trials that are cheaper than this are always made.
_DEAR = 10
_EVENTS = 8


def affordable_wait(runner: Runner, core: Core) -> float | None:
    """Return about the steps from `core` to the target, if it is best to take them plainly."""
    relaxation = core.relaxation / runner.kind.tick
    if _TRIALS * relaxation < _DEAR * runner.patience:
        return None
    states, n_events, n_steps = core.cloud, 0, 0
    while len(states) and n_events < _EVENTS:
        if n_steps > (n_events + 2) * _LONGEST_WAIT * relaxation:
            return None
        paths, ends = runner.run(states, runner.kind.rounded(4 * core.relaxation))
        states, n_steps = paths.final_states[ends == RUNNING], n_steps + int(paths.n_steps.sum())
        n_events += int((ends == TARGET).sum())
    return n_steps / n_events if n_events >= _EVENTS else None
