"""A chain whose states are listed: its moves as the entries of a sparse matrix."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rare_is._util._validation import check_memory, shown
from rare_is.problems._stochastic import adjacency, closed_classes, edge_sources, reachable

#: What a state is to a problem.
FREE, TARGET, AVOID = 0, 1, 2


class Moves(NamedTuple):
    """The k moves from each of n states. Moves that do not exist have `log_p = -inf`."""

    successors: np.ndarray  # (n, k, d); all others are (n, k)
    log_p: np.ndarray
    log_weights: np.ndarray
    #: `log_p + log_weights`, or -inf where the move is known to spoil the path.
    tilted: np.ndarray
    kinds: np.ndarray
    #: Moves with one label, such as "one step up", share the parameters of a policy.
    labels: np.ndarray
    #: Where the states are listed, the number of each move.
    edges: np.ndarray | None = None


def row_keys(states: np.ndarray) -> np.ndarray:
    """Return one sortable, hashable item for each row of integers."""
    rows = np.ascontiguousarray(states, dtype=np.int64)
    return rows.view(np.dtype((np.void, 8 * rows.shape[1]))).reshape(-1)


def state_name(state: np.ndarray) -> str:
    """Return how error messages show a state."""
    return str(int(state[0])) if len(state) == 1 else str(state.tolist())


class StateIndex:
    """Finds the numbers of listed states."""

    def __init__(self, states: np.ndarray) -> None:
        self._states = states
        # One coordinate is searched as a number, which is several times faster.
        self._order = np.argsort(self._keys(states))
        self._sorted = self._keys(states)[self._order]

    @staticmethod
    def _keys(states: np.ndarray) -> np.ndarray:
        return states[:, 0] if states.shape[1] == 1 else row_keys(states)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._sorted, self._keys(x)).clip(max=len(self._order) - 1)
        found = self._order[places]
        if (missing := (self._states[found] != x).any(1)).any():
            raise ValueError(f"State {state_name(x[missing][0])} cannot be reached from x0.")
        return found


def row_logsumexp(terms: np.ndarray, indptr: np.ndarray) -> np.ndarray:
    """Return `log(sum(exp(terms)))` over each row of a CSR layout; -inf for an empty row."""
    filled = np.diff(indptr) > 0
    firsts, result = indptr[:-1][filled], np.full(len(filled), -np.inf)
    top = np.maximum.reduceat(terms, firsts)
    top[top == -np.inf] = 0
    sums = np.add.reduceat(np.exp(terms - np.repeat(top, np.diff(indptr)[filled])), firsts)
    with np.errstate(divide="ignore"):
        result[filled] = top + np.log(sums)
    return result


def row_softmax(terms: np.ndarray, indptr: np.ndarray) -> np.ndarray:
    """Return `terms` normalised to log probabilities; a row that is all -inf becomes NaN."""
    with np.errstate(invalid="ignore"):
        return terms - np.repeat(row_logsumexp(terms, indptr), np.diff(indptr))


def distinct_rows(rows: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a table without repeats of the last two rows, and each row's place in it."""
    kept: list[np.ndarray] = []
    places = []
    for row in rows:
        recent = range(len(kept) - 1, max(len(kept) - 3, -1), -1)
        place = next((k for k in recent if np.array_equal(kept[k], row)), len(kept))
        if place == len(kept):
            kept.append(row)
            what = "The weights of all moves at all times"
            check_memory(what, 2.0 * row.nbytes * len(kept), "Shorten the horizon.")
        places.append(place)
    return np.array(kept), np.array(places)


@dataclasses.dataclass(eq=False, kw_only=True)
class Graph:
    """States 0..n-1 and their E moves, in CSR layout."""

    indptr: np.ndarray
    indices: np.ndarray
    log_p: np.ndarray
    labels: np.ndarray
    n_labels: int
    #: It was given as a matrix, so users know a move by the state that it leads to.
    has_matrix: bool = False
    #: The labels of a matrix's rows.
    names: tuple[str, ...] | None = None
    #: The state vectors (n, d).
    states: np.ndarray
    starts: np.ndarray
    #: The probabilities of the starts, unless they are equal.
    chances: np.ndarray | None = None
    kinds: np.ndarray
    #: The step from time t has log weights `weights[rows[t]]`; `rows` may have length 1.
    weights: np.ndarray
    rows: np.ndarray
    horizon: int | None
    has_target: bool
    stop_at_target: bool
    #: The earliest time at each state, if the listing was cut at the horizon.
    first_times: np.ndarray | None = None

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def is_long_time(self) -> bool:
        return self.horizon is None and not self.has_target

    @property
    def stops(self) -> np.ndarray:
        """Which states end a path."""
        return (self.kinds == AVOID) | ((self.kinds == TARGET) & self.stop_at_target)

    @property
    def final_values(self) -> np.ndarray:
        """The log of the weight, 1 or 0, that a path gets for ending in each state."""
        return np.where(self.kinds == (TARGET if self.has_target else FREE), 0.0, -np.inf)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        return edge_sources(self.indptr)

    @functools.cached_property
    def locate(self) -> Callable[[np.ndarray], np.ndarray]:
        return StateIndex(self.states)

    def weights_at(self, t: int) -> np.ndarray:
        """Return the log weights of the step from time `t`."""
        return self.weights[self.rows[min(t, len(self.rows) - 1)]]

    @functools.cached_property
    def tilted(self) -> tuple[np.ndarray, np.ndarray]:
        """`log_p + weights` and its `rows`, with -inf where no path that counts goes on."""
        if self.horizon is None:
            allowed = self._viable()[self.indices]
            return np.where(allowed, self.log_p + self.weights[0], -np.inf)[None], self.rows[:1]
        table, rows = distinct_rows(self._tilted_backwards(self.horizon))
        return table, rows[::-1].copy()

    def _tilted_backwards(self, horizon: int) -> Iterable[np.ndarray]:
        stops, viable = self.stops, self.final_values == 0
        for t in reversed(range(horizon)):
            row = np.where(viable[self.indices], self.log_p + self.weights_at(t), -np.inf)
            yield row
            goes_on = np.bincount(self.sources[row > -np.inf], minlength=self.n_states) > 0
            viable = np.where(stops, viable, goes_on)

    def _allowed(self) -> sparse.csr_array:
        """Return the graph of the moves that a path may make, when weights ignore time."""
        keep = (self.weights[0] > -np.inf) & ~self.stops[self.sources]
        return adjacency(self.sources[keep], self.indices[keep], self.n_states)

    def _viable(self) -> np.ndarray:
        """Tell from which states a path can count, when there is no horizon."""
        allowed = self._allowed()
        if self.has_target:
            return reachable(allowed.T, np.flatnonzero(self.kinds == TARGET))
        _, labels = csgraph.connected_components(allowed, connection="strong")
        on_cycle = (np.bincount(labels)[labels] > 1) | (allowed.diagonal() > 0)
        return reachable(allowed.T, np.flatnonzero(on_cycle))

    @functools.cached_property
    def live(self) -> np.ndarray:
        """The states that paths which count pass through, when there is no horizon."""
        return self._viable() & reachable(self._allowed(), self.starts)

    def policy(self, logits: np.ndarray) -> np.ndarray:
        """Normalise logits (E,). Where all moves are ruled out, the chain keeps its own."""
        log_policy = row_softmax(logits, self.indptr)
        return np.where(np.isnan(log_policy), self.log_p, log_policy)

    def moves_from(self, x: np.ndarray, t: np.ndarray) -> Moves:
        """Return the moves from states (n, d) at times (n,)."""
        found = self.locate(x)
        edges = self.indptr[found, None] + np.arange(self._widest)
        exists = edges < self.indptr[found + 1, None]
        edges = np.where(exists, edges, 0)
        ends = self.indices[edges]
        table, rows = self.tilted
        return Moves(
            self.states[ends],
            np.where(exists, self.log_p[edges], -np.inf),
            self.weights[self.rows.take(t, mode="clip")[:, None], edges],
            np.where(exists, table[rows.take(t, mode="clip")[:, None], edges], -np.inf),
            self.kinds[ends],
            self.labels[edges],
            edges,
        )

    @functools.cached_property
    def _widest(self) -> int:
        return int(np.diff(self.indptr).max())

    def check(self) -> None:
        """Refuse a question without an answer, and stop paths that can never reach the target."""
        if self.horizon is not None:
            self._check_horizon(self.horizon)
            return
        if self.is_long_time:
            everywhere = np.arange(self.n_states)
            self._check_irreducible(
                adjacency(self.sources, self.indices, self.n_states), everywhere
            )
        if not self.live.any():
            goal = "reaches target" if self.has_target else "can go on for ever"
            seen = np.flatnonzero(reachable(self._allowed(), self.starts))
            raise ValueError(
                f"No path from {self._names(self.starts)} {goal}: paths only reach "
                f"{self._names(seen)}. Check target, avoid and where log_weight is -inf."
            )
        if self.is_long_time:
            live = np.flatnonzero(self.live)
            self._check_irreducible(self._allowed()[live][:, live], live)
        else:
            self.kinds = np.where(self._viable(), self.kinds, AVOID).astype(np.int8)

    def _check_irreducible(self, graph: sparse.csr_array, members: np.ndarray) -> None:
        closed = members[closed_classes(graph)[0]]
        if len(closed) < len(members):
            other = np.setdiff1d(members, closed)[:1]
            raise ValueError(
                f"The chain is reducible: {self._names(other)} cannot be reached from "
                f"{self._names(closed[:1])}. A long-time rate (horizon=inf) needs each state to "
                "reach every other. Keep one communicating class, or give a finite horizon."
            )

    def _check_horizon(self, horizon: int) -> None:
        if (self.kinds == FREE).all() and not self.has_target and np.isfinite(self.weights).all():
            return
        counts, stops = self.final_values == 0, self.stops
        here = np.zeros(self.n_states, bool)
        here[self.starts] = True
        for t in range(horizon):
            taken = here[self.sources] & (self.weights_at(t) > -np.inf)
            there = np.bincount(self.indices[taken], minlength=self.n_states) > 0
            if (there & counts & (stops | (t == horizon - 1))).any():
                return
            if t == horizon - 1 or not (there & ~stops).any():
                raise ValueError(
                    f"No path from {self._names(self.starts)} meets the constraints: at time {t} "
                    f"paths can only be in {self._names(np.flatnonzero(here))}, and no move from "
                    "there counts. Check horizon, target, avoid and where log_weight is -inf."
                )
            here = there & ~stops

    def _names(self, numbers: np.ndarray) -> str:
        if self.names:
            listed = ", ".join(repr(self.names[number]) for number in numbers[:6])
            return f"state{'s' * (len(numbers) > 1)} {listed}{', ...' * (len(numbers) > 6)}"
        if len(numbers) == 1:
            return f"state {state_name(self.states[numbers[0]])}"
        first = self.states[numbers[:7]]
        return f"states {shown((first[:, 0] if first.shape[1] == 1 else first).tolist())}"
