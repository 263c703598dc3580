"""From what visits to each place have shown to the value, and its error bar.

A visit begins when a path comes to a core, and ends when it comes to any other place. For a time
it is followed plainly, so that it keeps all that it brought along. If it is still there, it has
settled, and leaves at a constant rate: the flux of marks whose cycle ends elsewhere (the relation
of Hill). Visits, told apart by where they came from, form a small Markov chain.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rare_is.estimators._wells._network import SETTLED, Network
from rare_is.estimators._wells._runner import AVOID, START, TARGET

#: Paths are dealt into so many groups, whose scatter gives the error bar.
N_GROUPS = 64
_NUDGE = 1e-4


class Key(NamedTuple):
    """Names a sum over paths.

    For each origin, "count" counts visits, "time" is spent before settling, and "stayed" counts
    those that settle. "left" counts those that reach `goal` before that; or "marked" those whose
    last mark comes before that.

    For settled paths, "time" is that for which they were watched, and "left" counts those that
    reached `goal` meanwhile; for an edge it allows for the well's decay during an escape, at the
    rate in `Network.rates`. "delay" is its derivative by that rate, and "marked" is without it.
    """

    name: str
    place: int
    origin: int
    goal: int | None = None


#: The logarithms of sums, each with an entry for each group; or for each variant of the totals.
Sums = dict[Key, np.ndarray]


def added(first: Sums, second: Sums) -> Sums:
    return first | {k: np.logaddexp(first.get(k, -np.inf), v) for k, v in second.items()}


def totals(sums: Sums) -> Sums:
    return {key: np.logaddexp.reduce(logs, keepdims=True) for key, logs in sums.items()}


class Solution(NamedTuple):
    """Logarithms, for each variant."""

    value: np.ndarray
    #: Of the visits in one passage, by place and origin; and of the time in one of them.
    visits: dict[tuple[int, int], np.ndarray]
    stays: dict[tuple[int, int], np.ndarray]
    #: Of the time that one visit spends settled; and of the rate of leaving then, by place.
    settled: dict[tuple[int, int], np.ndarray]
    rates: dict[int, np.ndarray]


def solve(network: Network, sums: Sums) -> Solution:
    """Solve the chain of visits. `sums` are totals."""
    with np.errstate(all="ignore"):
        return _solve(network, sums)


def _solve(network: Network, sums: Sums) -> Solution:
    nothing = np.full_like(next(iter(sums.values())), -np.inf)
    nodes = [(key.place, key.origin) for key in sums if key.name == "count"]
    nodes.sort(key=lambda node: node[0] != START)
    goals = [*range(len(network.cores)), TARGET, AVOID]
    flows = {place: _rates(network, sums, place) for place in range(len(network.cores))}
    rates = {place: np.logaddexp.reduce([nothing, *f.values()]) for place, f in flows.items()}
    moves = np.full((len(nodes), len(nodes) + 2, len(nothing)), -np.inf)
    stays, settled = {}, {}
    for row, node in enumerate(nodes):
        place, count = node[0], sums[Key("count", *node)]
        stayed = sums.get(Key("stayed", *node), nothing) - count
        settled[node] = np.where(stayed > -np.inf, stayed - rates.get(place, nothing), -np.inf)
        stays[node] = np.logaddexp(sums[Key("time", *node)] - count, settled[node])
        for goal in goals:
            early = sums.get(Key("left", *node, goal), nothing)
            rate = flows.get(place, {}).get(goal, nothing)
            if Key("marked", *node, goal) in sums:
                early = sums[Key("marked", *node, goal)]
                if place != START:
                    rate = _per_time(sums, Key("marked", place, SETTLED, goal), nothing)
            chance = np.logaddexp(
                early - count, np.where(rate > -np.inf, settled[node] + rate, rate)
            )
            if (chance > -np.inf).any():
                moves[row, _column(nodes, goal, place)] = chance
    visits, ends = _visits(moves)
    by_node = dict(zip(nodes, visits, strict=True))
    times = [np.where(by_node[n] > -np.inf, by_node[n] + stays[n], -np.inf) for n in nodes]
    value = ends[0] if network.is_chance else np.logaddexp.reduce(times)
    return Solution(np.where(np.isnan(value), np.inf, value), by_node, stays, settled, rates)


def _column(nodes: list[tuple[int, int]], goal: int, origin: int) -> int:
    if goal < 0:
        return len(nodes) + (goal == AVOID)
    # A way in that was only just seen has no visits of its own yet.
    like = (goal, origin) if (goal, origin) in nodes else next(n for n in nodes if n[0] == goal)
    return nodes.index(like)


def _per_time(sums: Sums, key: Key, nothing: np.ndarray) -> np.ndarray:
    total = sums.get(key, nothing)
    watched = sums.get(Key("time", key.place, SETTLED), nothing)
    return np.where(total > -np.inf, total - watched, -np.inf)


def _rates(network: Network, sums: Sums, place: int) -> dict[int, np.ndarray]:
    """Return the log of the rate at which settled paths leave for each goal."""
    keys = [key for key in sums if key[:3] == ("left", place, SETTLED) and key.goal is not None]
    first = {key: _per_time(sums, key, np.full_like(sums[key], -np.inf)) for key in keys}
    delays = {
        key: np.nan_to_num(np.exp(sums.get(key._replace(name="delay"), -np.inf) - sums[key]))
        for key in keys
    }
    found = first
    for _ in range(8 if keys else 0):
        excess = np.exp(list(found.values())).sum(0) - network.rates.get(place, 0.0)
        found = {key: first[key] + (excess * delays[key]).clip(-0.5, 0.5) for key in keys}
    return {key.goal: rate for key, rate in found.items() if key.goal is not None}


def _visits(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the visits to each node, from node 0, and the chances of the two ends.

    `moves` (n, n + 2, variants) are log chances, up to a factor in each row. Each pivot is the sum
    of what leaves its row, so a chance of 1e-30 is not lost (Grassmann, Taksar and Heyman).
    """
    n = len(moves)
    counts = np.where(
        np.eye(n, dtype=bool)[..., None], np.logaddexp.reduce(moves, 1, keepdims=True), -np.inf
    )
    table = np.concatenate([moves, counts], 1)
    for k in reversed(range(n)):
        table[k, k] = -np.inf
        table[k] -= np.logaddexp.reduce(table[k, : n + 2])
        table[k, : n + 2] = np.nan_to_num(table[k, : n + 2], nan=-np.inf, neginf=-np.inf)
        inflow, table[:k, k] = table[:k, k, None].copy(), -np.inf
        through = np.where(inflow > -np.inf, inflow + table[k], -np.inf)
        table[:k] = np.logaddexp(table[:k], through)
    return table[0, n + 2 :], table[0, n : n + 2]


def influences(network: Network, sums: Sums) -> dict[Key, float]:
    """Return the derivative of the value's log by that of each sum."""
    nudges = _NUDGE * np.eye(len(sums), len(sums) + 1)
    nudged = {
        key: total + row for (key, total), row in zip(totals(sums).items(), nudges, strict=True)
    }
    values = solve(network, nudged).value
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num((values[:-1] - values[-1]) / _NUDGE, posinf=0, neginf=0)
    return dict(zip(sums, slopes.tolist(), strict=True))


def variance(sums: Sums, slopes: Mapping[Key, float]) -> float:
    """Return the variance of a function of the sums with these `influences` (the delta method)."""
    residuals, used = np.zeros(N_GROUPS), np.zeros(N_GROUPS, bool)
    for key, slope in slopes.items():
        if (total := np.logaddexp.reduce(sums[key])) > -np.inf:
            residuals += slope * np.exp(sums[key] - total)
            used |= sums[key] > -np.inf
    n = int(used.sum())
    return n * float(residuals[used].var(ddof=1)) if n > 1 else math.inf
