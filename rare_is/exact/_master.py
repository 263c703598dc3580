"""The master equation of a jump process, on as many states as the answer needs.

Paths that leave the listed states count as lost, which gives a lower bound; were they all to
count, an upper one (the finite state projection of Munsky and Khammash 2006). The list grows
where most is lost, until the two agree.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse import csgraph

from rare_is.controls._jump import clock_times, last_moment
from rare_is.exact._banded import bisect_perron
from rare_is.exact._bellman import LogMatrix, perron
from rare_is.exact._grid_elimination import solve_balance
from rare_is.exact._jump_states import RIM, StateList
from rare_is.exact._uniformisation import Exponential
from rare_is.exceptions import SimulationError
from rare_is.problems._jump import JumpProblem
from rare_is.problems._stochastic import adjacency, edge_sources, reachable

_FIRST_STATES = 128
#: Multiplications in one solve under a horizon: about a minute's worth.
_MOST_WORK = 4e10
#: The most states in a cut through all of them; elimination holds its square.
_WIDEST_CUT = 5000
#: A list that is cut off is only grown, not solved, if it has more classes of states that paths
#: cannot return between. At the second number of states it counts as endless.
_MOST_CLASSES, _ENDLESS = 16, 10_000
#: Epochs of the control, and the most entries in its table.
_EPOCHS, _TABLE = 128, 4e6
_EPS = float(np.finfo(float).eps)
_INSTEAD = "Use ControlledISEstimator or SplittingEstimator, which list no states."


class TooLarge(SimulationError):
    """The listed states are too many to solve for."""


class Bounds(NamedTuple):
    """On `log Psi`, or on the long-time rate."""

    low: float
    high: float
    #: For each state, how much of the gap comes from opening it no further.
    blame: np.ndarray
    #: What rounding, or an iteration's tolerance, adds.
    rounding: float = 0.0
    #: `log Psi` at each state, where time plays no part; and the long-time steady state.
    logs: np.ndarray | None = None
    shares: np.ndarray | None = None


class MasterSolution(NamedTuple):
    bounds: Bounds
    #: (n, d), (T,) and (T, n): `log Psi` on the states that are not cut off.
    states: np.ndarray
    times: np.ndarray
    logs: np.ndarray
    shares: np.ndarray | None
    #: A row for each size of the list. The last has the "error" that is left.
    history: list[dict[str, float]]


def solve_master(problem: JumpProblem, tol: float, max_iter: int, most: int) -> MasterSolution:
    """Solve on up to about `most` states. Raises `TooLarge` if no answer comes into sight."""
    states, history = StateList(problem), list[dict[str, float]]()
    stopping, seeds, n_open = states.stopping, np.unique(states.starts), 0
    while True:
        states.grow(seeds, max(min(n_open // 2, most - n_open), _FIRST_STATES))
        n_open, rim = int(states.is_open.sum()), np.flatnonzero(states.kinds == RIM)
        if stopping.is_long_time:
            bounds = _long_time(states, tol, max_iter)
        else:
            bounds = _passage(states) if stopping.horizon is None else _until(states)
        gap = 0.0 if bounds.high == bounds.low else bounds.high - bounds.low
        change = abs(bounds.low - history[-1]["low"]) if history else math.inf
        # Where paths can gain weight, what lies beyond the rim may be worth any amount.
        gains = (states.loss < 0).any() or "terminal_cost" in states.costs.functions
        if len(rim) and (gains or stopping.is_long_time):
            gap = max(gap, change) if math.isfinite(bounds.low) else gap
        row = {"n_states": n_open, "low": bounds.low, "high": bounds.high, "change": change}
        history.append(row | {"error": gap + bounds.rounding})
        if gap <= max(tol, bounds.rounding) or n_open >= most or _has_escaped(history, tol):
            return _solution(states, bounds, history)
        blame = bounds.blame[rim]
        seeds = rim[blame >= min(0.1 * tol / len(rim), 0.01 * blame.max())]


def _has_escaped(history: list[dict[str, float]], tol: float) -> bool:
    """Tell whether the value has long stood still, while paths go on leaving for ever."""
    recent = history[-6:]
    still = len(history) > 6 and all(row["change"] <= tol for row in recent)
    return still and recent[-1]["error"] > 0.9 * recent[0]["error"]


def _solution(states: StateList, bounds: Bounds, history: list[dict[str, float]]) -> MasterSolution:
    kept, horizon = states.kinds != RIM, states.stopping.horizon
    if horizon is None:
        assert bounds.logs is not None
        times, logs = np.zeros(1), bounds.logs[None, kept]
    else:
        n_epochs = int(np.clip(_TABLE / 2 / len(kept), 4, _EPOCHS))
        floor = last_moment(horizon, states.lattice.pace, "target" not in states.stopping.absorbing)
        times = clock_times(horizon, floor, 2 * n_epochs)
        times[1::2] = (times[:-1:2] + times[2::2]) / 2
        exponential, rows = (
            Exponential(states.tilted, states.outflow, horizon),
            [states.log_payoffs()],
        )
        top = rows[0].max() if rows[0].max() > -np.inf else 0.0
        depth = min(40 + max(top - bounds.low, 0), 700)
        vector, log_scale = np.exp(rows[0] - top), top
        for duration in np.diff(times)[::-1]:
            vector, log_factor = exponential.apply(vector, duration, depth=depth)
            rows.append(_log(vector) + (log_scale := log_scale + log_factor))
        logs = np.array([row[kept] for row in rows[::-1]])
    shares = None if bounds.shares is None else bounds.shares[kept]
    return MasterSolution(bounds, states.states[kept], times, logs, shares, history)


def _log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_ceiling(states: StateList, log_payoffs: np.ndarray) -> float:
    """Return the log of the most that a path's end can be worth."""
    if "terminal_cost" not in states.costs.functions:
        return -float(states.costs.terminal(torch.from_numpy(states.states[:1])))
    return max(float(log_payoffs.max()), 0.0)


def _bounded(low: float, lost: np.ndarray, rounding: float) -> Bounds:
    """Bound a value by the logs of what is found, and of what may be lost at each state."""
    high = float(np.logaddexp(low, special.logsumexp(lost))) if lost.max() > -np.inf else low
    scale = low if low > -np.inf else high - 200 if high > -np.inf else 0.0
    return Bounds(low, high, np.exp(np.minimum(lost - scale, 600)), rounding)


def _until(states: StateList) -> Bounds:
    """Follow the distribution of paths forwards to the horizon."""
    horizon, n = states.stopping.horizon or 0.0, len(states.kinds)
    exponential = Exponential(states.tilted, states.outflow, horizon)
    if exponential.work > _MOST_WORK:
        fastest = states.lattice.state_name(states.states[states.outflow.argmax()])
        raise TooLarge(
            f"The master equation needs over {n} states, and up to {exponential.n_jumps:.2g} jumps "
            f"before the horizon (from {fastest}): too much for DoobSolver. {_INSTEAD}"
        )
    first = np.bincount(states.starts, minlength=n) / len(states.starts)
    last, log_scale = exponential.apply(first, horizon, transposed=True)
    logs, log_payoffs = _log(last) + log_scale, states.log_payoffs()
    low = float(np.logaddexp.reduce(logs + log_payoffs))
    lost = np.where(states.kinds == RIM, logs + _log_ceiling(states, log_payoffs), -np.inf)
    _refuse_underflow(low - log_scale - log_payoffs.max() if low > -np.inf else low, states, lost)
    return _bounded(low, lost, _EPS * exponential.n_jumps)


def _refuse_underflow(log_share: float, states: StateList, lost: np.ndarray) -> None:
    """Every listed state can be reached, so a value of 0 is true only if none of them counts."""
    could_count = (states.log_payoffs() > -np.inf).any() or (states.kinds == RIM).any()
    if could_count and max(log_share, lost.max()) < -620:
        raise SimulationError(
            "Psi is below 1e-270 of the largest number in its equations. "
            f"DoobSolver cannot resolve that. {_INSTEAD}"
        )


def _passage(states: StateList) -> Bounds:
    """Solve the linear equations of a problem with no horizon."""
    inner, rim, log_payoffs = states.is_open, states.kinds == RIM, states.log_payoffs()
    places = states.states[inner].astype(np.int64)
    widest = places[:, np.ptp(places, axis=0).argmax()]
    if np.unique(widest, return_counts=True)[1].max() > _WIDEST_CUT:
        raise TooLarge(f"The master equation needs over {len(places)} states. {_INSTEAD}")
    top = log_payoffs.max() if log_payoffs.max() > -np.inf else 0.0
    rows = states.tilted[inner]
    sources = rows @ np.column_stack([np.exp(log_payoffs - top), rim])
    # Where no path can count any more, what it would pay is of no interest.
    live = _reaching(states.tilted, (log_payoffs > -np.inf) | rim)[inner]
    loss = np.where(live, states.loss[inner] + rows @ ~inner, 1.0)
    try:
        found = solve_balance(rows[:, inner], loss, sources, places)
    except OverflowError:
        raise SimulationError(
            "Psi is infinite: paths gain more from negative costs than they lose by ending. Raise "
            "the costs, or give a finite horizon."
        ) from None
    logs, escapes = log_payoffs.copy(), np.zeros(len(inner))
    logs[inner], escapes[inner] = _log(found[:, 0]) + top, found[:, 1]
    low = float(np.logaddexp.reduce(logs[states.starts])) - math.log(len(states.starts))
    lost = _log(rim * escapes[states.starts].mean() / max(rim.sum(), 1))
    _refuse_underflow(low - top, states, lost)
    return _bounded(low, lost + _log_ceiling(states, log_payoffs), 0.0)._replace(logs=logs)


def _reaching(rates: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """Tell from which states one of `goals` can be reached."""
    backwards = adjacency(rates.indices, edge_sources(rates.indptr), len(goals))
    return reachable(backwards, np.flatnonzero(goals))


def _long_time(states: StateList, tol: float, max_iter: int) -> Bounds:
    """Find the largest root over the classes of states that paths can stay in."""
    n, rim = len(states.kinds), states.kinds == RIM
    _, labels = csgraph.connected_components(states.tilted, connection="strong")
    sizes, leaks = np.bincount(labels), states.tilted @ rim
    if (sizes > 1).sum() > _MOST_CLASSES and rim.any():
        if n < _ENDLESS:
            return Bounds(-math.inf, math.inf, 1.0 * rim, logs=np.zeros(n))
        raise TooLarge(
            "Paths never return to states that they have left, so there is no steady state to "
            "list. Leave out the coordinates that only count, and give jump_cost for them."
        )
    # A class of one state has its root on the diagonal.
    lone = states.is_open & (sizes[labels] == 1)
    roots = np.where(lone, states.tilted.diagonal() - states.outflow, -np.inf)
    flows, logs, shares = np.where(lone, 1.0, 0), np.zeros(n), np.where(lone, 1.0, 0)
    hopes, rounding = roots + leaks, 0.0
    for label in np.flatnonzero(sizes > 1):
        members = labels == label
        rates, outflow = states.tilted[members][:, members], states.outflow[members]
        if (states.tilted[members].sum(1) - outflow).max() < roots.max():
            continue  # no root lies above the largest row sum
        pace = 1.25 * max(np.abs(outflow).max(), rates.max())
        step = ((rates + sparse.diags_array(pace - outflow)).tocsr() / pace).tocoo()
        matrix = LogMatrix(len(outflow), step.row, step.col, np.log(step.data))
        right, rows = perron(matrix, tol / pace / 4, max_iter, bisect_perron)
        left, _ = perron(matrix.transposed(), tol / pace / 4, max_iter, bisect_perron)
        roots[members] = pace * math.expm1((rows[-1]["low"] + rows[-1]["high"]) / 2)
        rounding = max(rounding, 2 * pace * (rows[-1]["error"] + _EPS))
        logs[members], shares[members] = right, special.softmax(left + right)
        # Paths must keep off the rim both in their midst and at their end.
        flows[members] = np.maximum(shares[members], special.softmax(left))
        hopes[members] = roots[members] + flows[members] @ leaks[members]
    best = labels == labels[roots.argmax()]
    logs[~best] = np.where(_reaching(states.tilted, best), np.median(logs[best]), -np.inf)[~best]
    low, high = float(roots.max()), float(hopes.max())
    blame = (flows * (hopes > low)) @ states.tilted
    return Bounds(low, high, blame, rounding, logs - logs[states.starts].max(), shares * best)
