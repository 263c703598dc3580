"""The steps of a Markov chain, as other layers see them."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rare_is._util._validation import check_memory, shown
from rare_is.problems._chain_functions import ChainFunction
from rare_is.problems._graph import AVOID, FREE, TARGET, Graph, Moves, distinct_rows, state_name
from rare_is.problems._labels import States
from rare_is.problems._listing import QUICK, THOROUGH, list_matrix, list_states
from rare_is.problems._stochastic import as_vectors, edge_sources

#: Without a horizon, log_weight must be the same at all these times.
_PROBE_TIMES = (1, 2, 3, 4, 5, 10, 37, 100, 1001, 10**6)


@dataclasses.dataclass(eq=False)
class Chain:
    """The checked fields of a `ChainProblem`. `functions` overrule the fields of their names."""

    starts: np.ndarray
    #: The probabilities of the starts, unless they are equal.
    chances: np.ndarray | None
    #: None unless `moves` is a matrix.
    states: States | None
    functions: dict[str, ChainFunction]
    cache: dict[bool, Graph | None]
    moves: sparse.csr_array
    log_weight: np.ndarray | sparse.csr_array | float | None
    target: np.ndarray | None
    avoid: np.ndarray | None
    stop_at_target: bool
    horizon: int | None
    max_steps: int

    @property
    def _is_timed(self) -> bool:
        return "log_weight" in self.functions and self.functions["log_weight"].takes_time

    def read(self, X: ArrayLike) -> np.ndarray:
        """Return a user's states, which for a matrix may be labels, in shape (n, d)."""
        if self.states:
            return self.states.numbers("X", X)[:, None]
        return as_vectors(X, self.starts.shape[1])

    def check(self) -> None:
        """Refuse functions that misbehave, and a question that has no answer."""
        x, y, t = self.sample_steps()
        for name, function in self.functions.items():
            if name == "log_weight":
                function.probe(*self._as_passed(x, y), t=t)
                self.log_weights(x, y, t)
            elif name != "moves":
                function.probe(y)
        for start in self.starts[self.stops(self.starts)]:
            raise ValueError(
                f"x0={self.states.name(start[0]) if self.states else state_name(start)} is already "
                "in target or avoid, so a path would stop at once. Move the start or the set, or "
                "leave such states out of x0."
            )
        if self.states:
            self.listed()
        elif self.horizon is None:
            self._steady_weights(x, y)

    def listed(self, thorough: bool = False) -> Graph | None:
        """Return the chain with its states listed, or None if they are too many."""
        if False not in self.cache:
            self.cache[False] = self._list(False)
        if not thorough or self.cache[False] is not None:
            return self.cache[False]
        if True not in self.cache:
            self.cache[True] = self._list(True)
        return self.cache[True]

    def require_listed(self, who: str) -> Graph:
        if (graph := self.listed(thorough=True)) is None:
            raise ValueError(
                f"{who} needs a list of the states, and this chain has too many (the limits are "
                f"{THOROUGH.states} states, {THOROUGH.levels} steps from x0 and "
                f"{THOROUGH.entries:.2g} integers in all successors). Use "
                "KLActorCritic(approximation='network')."
            )
        return graph

    def _list(self, thorough: bool) -> Graph | None:
        horizon = self.horizon
        if self.states:
            fields = list_matrix(self.moves)
            fields.update(starts=self.starts[:, 0].copy(), chances=self.chances)
            fields.update(names=self.states.labels)
        else:
            moves, limits = self.functions["moves"].moves, THOROUGH if thorough else QUICK
            if (found := list_states(self.starts, moves, self.stops, horizon, limits)) is None:
                return None
            fields = found
        states = fields["states"]
        x, y = states[edge_sources(fields["indptr"])], states[fields["indices"]]
        if horizon is None or not self._is_timed:
            weights, rows = self._steady_weights(x, y)[None], np.zeros(1, np.int64)
        elif not self.states and not thorough and horizon * len(x) > QUICK.entries:
            return None
        else:
            what = f"The weights of {len(x)} moves at {horizon} times"
            check_memory(what, 8.0 * horizon * len(x), "Shorten the horizon, or leave out t.")
            weights, rows = distinct_rows(
                self.log_weights(x, y, np.full(len(x), t + 1)) for t in range(horizon)
            )
        graph = Graph(
            **fields,
            kinds=self.kinds(states),
            weights=weights,
            rows=rows,
            horizon=horizon,
            has_target=self.target is not None,
            stop_at_target=self.stop_at_target,
        )
        graph.check()
        return graph

    def moves_from(self, x: np.ndarray, t: np.ndarray, thorough: bool = False) -> Moves:
        """Return the moves from states (n, d) at times (n,)."""
        if (graph := self.listed(thorough)) is not None:
            return graph.moves_from(x, t)
        successors, log_p = self.functions["moves"].moves(x)
        rows, slots = np.nonzero(log_p > -np.inf)
        y = successors[rows, slots]
        log_weights, kinds = np.zeros(log_p.shape), np.zeros(log_p.shape, np.int8)
        log_weights[rows, slots] = self.log_weights(x[rows], y, t[rows] + 1)
        kinds[rows, slots] = self.kinds(y)
        spoilt = kinds == AVOID
        if self.target is not None and self.horizon is not None:
            spoilt |= (kinds != TARGET) & (t[:, None] + 1 >= self.horizon)
        tilted = np.where(spoilt, -np.inf, log_p + log_weights)
        labels = np.broadcast_to(np.arange(log_p.shape[1]), log_p.shape)
        return Moves(successors, log_p, log_weights, tilted, kinds, labels)

    def _as_passed(self, *states: np.ndarray) -> list[np.ndarray]:
        """Return states as the user's functions take them."""
        return [x[:, 0] if self.states else x for x in states]

    def log_weights(self, x: np.ndarray, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the log weights (n,) of the steps from `x` to `y` that end at times `t`."""
        if "log_weight" in self.functions:
            values = self.functions["log_weight"].scalars(*self._as_passed(x, y), t=t)
        elif isinstance(self.log_weight, np.ndarray | sparse.csr_array):
            values = np.asarray(self.log_weight[x[:, 0], y[:, 0]]).reshape(-1)
        else:
            values = np.full(len(x), self.log_weight or 0.0)
        if not (values < np.inf).all():
            row = np.argmin(values < np.inf)
            raise ValueError(
                f"log_weight is {values[row]} for the step from state {state_name(x[row])} to "
                f"state {state_name(y[row])} at t={t[row]}. It must be a number or -inf; write a "
                "constraint with torch.where, since 0 * inf is NaN."
            )
        return values

    def _steady_weights(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        first = self.log_weights(x, y, np.ones(len(x), np.int64))
        if self._is_timed:
            for t in _PROBE_TIMES[1:]:
                if not np.array_equal(first, self.log_weights(x, y, np.full(len(x), t))):
                    raise ValueError(
                        f"log_weight differs between t=1 and t={t}, which needs a finite horizon. "
                        "Give one, or make time part of the state."
                    )
        return first

    def kinds(self, x: np.ndarray) -> np.ndarray:
        kinds = np.full(len(x), FREE, np.int8)
        for name, kind in (("target", TARGET), ("avoid", AVOID)):
            if name in self.functions:
                inside = self.functions[name].scalars(x)
                if ((inside != 0) & (inside != 1)).any():
                    raise ValueError(f"{name} must return booleans; got {shown(inside.tolist())}.")
                kinds[inside != 0] = kind
            elif getattr(self, name) is not None:
                kinds[np.isin(x[:, 0], getattr(self, name))] = kind
        return kinds

    def stops(self, x: np.ndarray) -> np.ndarray:
        kinds = self.kinds(x)
        return kinds != FREE if self.stop_at_target else kinds == AVOID

    def sample_steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a few possible steps near the start, and times at which they end."""
        rng, n = np.random.default_rng(0), 8 if self.starts.shape[1] == 7 else 7
        if self.states:
            edges = rng.integers(self.moves.nnz, size=n)
            x, y = edge_sources(self.moves.indptr)[edges, None], self.moves.indices[edges, None]
        else:
            x = y = self.starts[rng.integers(len(self.starts), size=n)]
            for _ in range(min(3, self.max_steps)):
                x = np.where(self.stops(y)[:, None], x, y)
                successors, log_p = self.functions["moves"].moves(x)
                y = successors[np.arange(n), (log_p + rng.gumbel(size=log_p.shape)).argmax(1)]
        return x, y.astype(np.int64), np.linspace(1, self.horizon or 1, n).astype(np.int64)
