"""Mean passage times of chains: exact on a list of their states, or else by plain simulation."""

import math

import numpy as np

from rare_is.exact._passage import log_mean_times
from rare_is.exceptions import SimulationError
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import TARGET, state_name
from rare_is.problems._listing import THOROUGH, list_states
from rare_is.problems._seams import chain_of
from rare_is.problems._stochastic import edge_sources
from rare_is.results._passage import PassageEstimate
from rare_is.results._paths import Outcome, Paths
from rare_is.results._tally import Tally

#: No error bar is smaller than the first; and a solution with a larger than the second is refused.
_ROUNDING, _USELESS = 1e-9, 1e-3
#: An endless chain is cut off at these numbers of steps from its start.
_DEPTHS = tuple(round(32 * 1.5**k) for k in range(18))
#: The answer must hold still over so many of them.
_STEADY = 3


def exact_time(problem: ChainProblem) -> PassageEstimate | None:
    """Return the exact mean time, or None if the states that matter are too many to list."""
    chain = chain_of(problem)
    if (graph := chain.listed()) is not None:
        arrived = graph.kinds == TARGET
        logs, error = log_mean_times(graph.sources, graph.indices, graph.log_p, arrived)
        return _result(problem, logs[graph.starts], error)
    found: list[float] = []
    for depth in _DEPTHS:
        moves = chain.functions["moves"].moves
        if (listed := list_states(chain.starts, moves, chain.stops, depth, THOROUGH)) is None:
            return None
        arrived, rows = chain.stops(listed["states"]), edge_sources(listed["indptr"])
        is_whole = listed["first_times"] is None
        if not arrived.any() and not is_whole:
            continue
        # A move to a state whose own moves are not listed stays where it is.
        is_cut = ~arrived & (np.diff(listed["indptr"]) == 0)
        columns = np.where(is_cut[listed["indices"]], rows, listed["indices"])
        logs, error = log_mean_times(rows, columns, listed["log_p"], arrived)
        logs = logs[listed["starts"]]
        found.append(float(np.logaddexp.reduce(logs)))
        change = float(np.ptp(np.nan_to_num(found[-_STEADY:])))
        if is_whole or (len(found) >= _STEADY and change < max(_ROUNDING, 10 * error)):
            return _result(problem, logs, error if is_whole else max(error, change))
    if not found:
        return None
    raise SimulationError(
        f"The mean time keeps growing as more states are listed, up to {_DEPTHS[-1]} steps from "
        "x0, so it is probably infinite: paths wander off. Bound the chain, or give a horizon and "
        "use DoobSolver."
    )


def _result(problem: ChainProblem, logs: np.ndarray, error: float) -> PassageEstimate | None:
    chain = chain_of(problem)
    for start in chain.starts[logs == np.inf]:
        name = chain.states.name(start[0]) if chain.states else state_name(start)
        raise SimulationError(
            f"A path from {name} may never reach target, so the mean time is infinite. Add the "
            "states in which it can be trapped to target; DoobSolver gives the chance of arriving."
        )
    if not error < _USELESS:
        return None
    chances = 1 / len(logs) if chain.chances is None else chain.chances
    return PassageEstimate(
        log_value=float(np.logaddexp.reduce(logs + np.log(chances))),
        relative_error=max(error, _ROUNDING),
        path_relative_error=0.0,
        ess=math.inf,
        hit_fraction=1.0,
        n_paths=0,
        n_steps=0,
    )


def tally_of_times(paths: Paths) -> Tally:
    """Tally each path's duration as its weight. One that did not arrive has lost an unknown one."""
    arrived = paths.outcomes == Outcome.TARGET
    tally = Tally.of_log_weights(np.where(arrived, np.log(paths.final_times.clip(1)), -np.inf))
    n_cut = int((~arrived).sum())
    lost = Tally(
        n_steps=int(paths.n_steps.sum()),
        n_truncated=n_cut,
        log_truncated=np.inf if n_cut else -np.inf,
    )
    return tally + lost
