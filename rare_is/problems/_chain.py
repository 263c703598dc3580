"""The question asked of a Markov chain."""

import dataclasses
import hashlib
import math
import numbers
from typing import Any, Self

import numpy as np

from rare_is._util._validation import as_array, check_choice, check_int, check_memory, shown
from rare_is.problems._base import BaseProblem, stopping_rule
from rare_is.problems._chain_functions import ChainFunction
from rare_is.problems._graph import AVOID, FREE, TARGET, Graph, Moves, distinct_rows, state_name
from rare_is.problems._labels import States
from rare_is.problems._listing import QUICK, THOROUGH, list_matrix, list_states
from rare_is.problems._matrix import Matrix
from rare_is.problems._parts import Stopping
from rare_is.problems._stochastic import as_integers, edge_sources

#: Without a horizon, log_weight must be the same at all these times.
_PROBE_TIMES = (1, 2, 3, 4, 5, 10, 37, 100, 1001, 10**6)


class _Cache(dict[Any, Any]):
    """Shared by replicates, and left out of pickles."""

    def __reduce__(self) -> Any:
        return _Cache, ()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChainProblem(BaseProblem):
    """A Markov chain in discrete time, and an expectation over its paths.

    ::

        Psi = E[exp(sum_{t=1}^{tau} log_weight(X_{t-1}, X_t, t)) * 1{the path counts}]

    `tau` is the first of entering `target`, entering `avoid` and reaching `horizon`. With a
    `target`, a path counts if it stops there; without one, if it does not stop in `avoid`.

    This constructor takes functions of a batch `x` of states, an int64 tensor of shape (n, d),
    so the states need not be listed. They may be written in torch or numpy. For a transition
    matrix use `from_matrix`.

    Parameters
    ----------
    x0 : array-like of int, of shape (d,) or (n, d)
        The start, or starts to draw from uniformly.
    moves : callable
        `moves(x)` returns the k successors of each state, of shape (n, k, d), and their
        probabilities, of shape (n, k) or (k,). A move that is not open has probability 0.
    log_weight : callable or float, optional
        `log_weight(x, y, t)` or `log_weight(x, y)` returns shape (n,), for the step from `x` to
        `y` that ends at time `t = 1..horizon`. `-inf` is a hard constraint. It may depend on `t`
        only under a finite horizon.
    horizon : int, optional
        The number of steps. `math.inf`, with no sets, asks for the rate `lim ln Psi(T) / T`.
    target, avoid : callable, optional
        Return booleans of shape (n,). A state in both is avoided.
    stop_at_target : bool, default=True
        If false, a path counts when it is in `target` at the horizon.
    max_steps : int, optional
        Cap on a path's length: by default `horizon`, or a million, or 10 000 if the states are
        too many to list. In a long-time problem, the length of a path; `estimate` discards its
        first half.

    Examples
    --------
    >>> import torch
    >>> from rare_is import ChainProblem
    >>> bridge = ChainProblem(
    ...     x0=[0], moves=lambda x: (torch.stack([x - 1, x + 1], dim=1), [0.5, 0.5]),
    ...     horizon=20, target=lambda x: x[:, 0] == 0, stop_at_target=False,
    ... )
    >>> bridge.replace(horizon=40).horizon
    40
    """

    x0: Any
    moves: Any
    log_weight: Any = None
    horizon: float | None = None
    target: Any = None
    avoid: Any = None
    stop_at_target: bool = True
    max_steps: int | None = None

    _starts: np.ndarray = dataclasses.field(init=False)
    _functions: dict[str, ChainFunction] = dataclasses.field(init=False)
    _cache: _Cache = dataclasses.field(init=False)
    #: The matrix as it was read, and the probabilities of the starts unless they are equal.
    _matrix: Matrix | None = dataclasses.field(init=False, default=None)
    _chances: np.ndarray | None = dataclasses.field(init=False, default=None)

    @classmethod
    def from_matrix(
        cls,
        P: Any,
        *,
        x0: Any,
        log_weight: Any = None,
        horizon: float | None = None,
        target: Any = None,
        avoid: Any = None,
        stop_at_target: bool = True,
        max_steps: int | None = None,
    ) -> Self:
        """State a problem whose states are the rows of a matrix.

        Parameters
        ----------
        P : array-like, sparse matrix, DataFrame or dict, of shape (states, states)
            `P[i, j]` is the probability of the step from `i` to `j`. The columns of a DataFrame
            are aligned to its rows, whose labels then name states. It is kept as `moves`.
        x0 : state, list of states, or distribution
            The start; starts to draw from uniformly; or a probability for each state, as floats
            of shape (states,), a Series or a dict.
        log_weight : matrix, callable or float, optional
            In any form that `P` takes (0 where it has no entry), or `log_weight(i, j, t)` on row
            numbers, int64 tensors of shape (n,). `-inf` is a hard constraint.
        target, avoid : state, list of states, or mask, optional
        horizon, stop_at_target, max_steps : optional
            As in the constructor.

        Returns
        -------
        ChainProblem
        """
        return cls(
            moves=Matrix.read("P", P),
            x0=x0,
            log_weight=log_weight,
            horizon=horizon,
            target=target,
            avoid=avoid,
            stop_at_target=stop_at_target,
            max_steps=max_steps,
        )

    def __post_init__(self) -> None:
        self._set(_functions={}, _cache=_Cache())
        self._check_times()
        if callable(self.log_weight):
            self._functions["log_weight"] = ChainFunction(self.log_weight, "log_weight", 2, True)
        if self._has_matrix:
            self._check_matrix()
        else:
            self._check_functions()
        x, y, t = self._sample_steps()
        for name, function in self._functions.items():
            if name == "log_weight":
                function.probe(*self._as_passed(x, y), t=t)
                self._log_weights(x, y, t)
            elif name != "moves":
                function.probe(y)
        if (stopped := self._stops(self._starts)).any():
            first = self._starts[stopped][0]
            raise ValueError(
                f"x0={self._states.name(first[0]) if self._has_matrix else state_name(first)} is "
                "already in target or avoid, so a path would stop at once. Move the start or the "
                "set, or leave such states out of x0."
            )
        if self._has_matrix:
            self._listed()
        elif self._stepping().horizon_steps is None:
            self._steady_weights(x, y)

    @property
    def dim(self) -> int:
        """The number of integers in a state, d; 1 for a matrix."""
        return self._starts.shape[1]

    @property
    def labels(self) -> list[str] | None:
        """The labels of a matrix's states as text, in the order of their numbers, or None."""
        return list(self._states.labels) if self._matrix and self._states.labels else None

    def replace(self, **changes: Any) -> Self:
        """Return a changed copy.

        Parameters
        ----------
        **changes
            New values of fields. `P` stands for `moves`.

        Returns
        -------
        ChainProblem
        """
        if "P" in changes:
            changes["moves"] = changes.pop("P")
        if self._has_matrix and not callable(changes.get("moves")):
            given = changes.get("moves", self._matrix or self.moves)
            changes["moves"] = Matrix.read("P", given, self._states)
            for name in {"x0", "target", "avoid"} - set(changes):
                if (kept := getattr(self, name)) is not None and kept.dtype.kind == "i":
                    changes[name] = kept[:, None]  # a column is never taken for labels
        changed = dataclasses.replace(self, **changes)
        changed._set(_stream=self._stream, _entropy=self._entropy)
        return changed

    def __repr__(self) -> str:
        parts = []
        for field in (field for field in dataclasses.fields(self) if field.init):
            value = getattr(self, field.name)
            if getattr(value, "ndim", 0) == 2 and field.name != "x0":
                parts.append(f"{field.name}=<{value.shape[0]} x {value.shape[1]} matrix>")
            elif isinstance(value, np.ndarray):
                parts.append(f"{field.name}={shown(value.tolist())}")
            elif callable(value):
                parts.append(f"{field.name}={getattr(value, '__name__', type(value).__name__)}")
            elif value != field.default:
                parts.append(f"{field.name}={value!r}")
        return f"ChainProblem({', '.join(parts)})"

    def _fingerprint(self) -> bytes:
        if (graph := self._listed()) is not None:
            arrays = [graph.indptr, graph.indices, graph.log_p, graph.weights, graph.kinds]
        else:
            x, _, t = self._sample_steps()
            arrays = list(self._moves_from(x, t - 1)[:5])
        digest = hashlib.sha256(repr(self).encode() + self._starts.tobytes())
        for array in arrays + ([] if self._chances is None else [self._chances]):
            digest.update(array.astype(np.float32 if array.dtype.kind == "f" else int).tobytes())
        return digest.digest()

    @property
    def _has_matrix(self) -> bool:
        return not callable(self.moves)

    @property
    def _states(self) -> States:
        """The states of a matrix."""
        return self._matrix.states if self._matrix else States(self.moves.shape[0])

    def _stopping(self) -> Stopping:
        return stopping_rule(self.horizon, self.target, self.avoid, self.stop_at_target)

    def _listed(self, thorough: bool = False) -> Graph | None:
        """Return the chain with its states listed, or None if they are too many."""
        if False not in self._cache:
            self._cache[False] = self._list(False)
        if not thorough or self._cache[False] is not None:
            return self._cache[False]
        if True not in self._cache:
            self._cache[True] = self._list(True)
        return self._cache[True]

    def _require_listed(self, who: str) -> Graph:
        if (graph := self._listed(thorough=True)) is None:
            raise ValueError(
                f"{who} needs a list of the states, and this chain has too many (the limits are "
                f"{THOROUGH.states} states, {THOROUGH.levels} steps from x0 and "
                f"{THOROUGH.entries:.2g} integers in all successors). Use "
                "KLActorCritic(approximation='network')."
            )
        return graph

    def _list(self, thorough: bool) -> Graph | None:
        horizon = self._stepping().horizon_steps
        if self._has_matrix:
            fields: Any = list_matrix(self.moves) | {"starts": self._starts[:, 0].copy()}
            fields |= {"names": self._states.labels, "chances": self._chances}
        else:
            moves, limits = self._functions["moves"].moves, THOROUGH if thorough else QUICK
            fields = list_states(self._starts, moves, self._stops, horizon, limits)
            if fields is None:
                return None
        states = fields["states"]
        x, y = states[edge_sources(fields["indptr"])], states[fields["indices"]]
        if horizon is None or not getattr(self._functions.get("log_weight"), "takes_time", False):
            weights, rows = self._steady_weights(x, y)[None], np.zeros(1, np.int64)
        elif not self._has_matrix and not thorough and horizon * len(x) > QUICK.entries:
            return None
        else:
            what = f"The weights of {len(x)} moves at {horizon} times"
            check_memory(what, 8.0 * horizon * len(x), "Shorten the horizon, or leave out t.")
            weights, rows = distinct_rows(
                self._log_weights(x, y, np.full(len(x), t + 1)) for t in range(horizon)
            )
        graph = Graph(
            **fields,
            kinds=self._kinds(states),
            weights=weights,
            rows=rows,
            horizon=horizon,
            has_target=self.target is not None,
            stop_at_target=bool(self.stop_at_target),
        )
        graph.check()
        return graph

    def _moves_from(self, x: np.ndarray, t: np.ndarray) -> Moves:
        """Return the moves from states (n, d) at times (n,)."""
        if (graph := self._listed()) is not None:
            return graph.moves_from(x, t)
        successors, log_p = self._functions["moves"].moves(x)
        rows, slots = np.nonzero(log_p > -np.inf)
        y = successors[rows, slots]
        log_weights, kinds = np.zeros(log_p.shape), np.zeros(log_p.shape, np.int8)
        log_weights[rows, slots] = self._log_weights(x[rows], y, t[rows] + 1)
        kinds[rows, slots] = self._kinds(y)
        spoilt = kinds == AVOID
        if self.target is not None and self._stepping().horizon_steps is not None:
            spoilt |= (kinds != TARGET) & (t[:, None] + 1 >= self._stepping().horizon_steps)
        tilted = np.where(spoilt, -np.inf, log_p + log_weights)
        labels = np.broadcast_to(np.arange(log_p.shape[1]), log_p.shape)
        return Moves(successors, log_p, log_weights, tilted, kinds, labels)

    def _as_passed(self, *states: np.ndarray) -> list[np.ndarray]:
        """Return states as the user's functions take them."""
        return [x[:, 0] if self._has_matrix else x for x in states]

    def _log_weights(self, x: np.ndarray, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the log weights (n,) of the steps from `x` to `y` that end at times `t`."""
        if callable(self.log_weight):
            values = self._functions["log_weight"].scalars(*self._as_passed(x, y), t=t)
        elif getattr(self.log_weight, "ndim", 0):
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
        first = self._log_weights(x, y, np.ones(len(x), np.int64))
        if getattr(self._functions.get("log_weight"), "takes_time", False):
            for t in _PROBE_TIMES[1:]:
                if not np.array_equal(first, self._log_weights(x, y, np.full(len(x), t))):
                    raise ValueError(
                        f"log_weight differs between t=1 and t={t}, which needs a finite horizon; "
                        f"got horizon={self.horizon}. Give one, or make time part of the state."
                    )
        return first

    def _kinds(self, x: np.ndarray) -> np.ndarray:
        kinds = np.full(len(x), FREE, np.int8)
        for name, kind in (("target", TARGET), ("avoid", AVOID)):
            if name in self._functions:
                inside = self._functions[name].scalars(x)
                if ((inside != 0) & (inside != 1)).any():
                    raise ValueError(f"{name} must return booleans; got {shown(inside.tolist())}.")
                kinds[inside != 0] = kind
            elif getattr(self, name) is not None:
                kinds[np.isin(x[:, 0], getattr(self, name))] = kind
        return kinds

    def _stops(self, x: np.ndarray) -> np.ndarray:
        kinds = self._kinds(x)
        return kinds != FREE if self.stop_at_target else kinds == AVOID

    def _sample_steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a few possible steps near the start, and times at which they end."""
        rng, n = np.random.default_rng(0), 8 if self.dim == 7 else 7
        if self._has_matrix:
            edges = rng.integers(self.moves.nnz, size=n)
            x, y = edge_sources(self.moves.indptr)[edges, None], self.moves.indices[edges, None]
        else:
            x = y = self._starts[rng.integers(len(self._starts), size=n)]
            for _ in range(min(3, self._stepping().max_steps)):
                x = np.where(self._stops(y)[:, None], x, y)
                successors, log_p = self._functions["moves"].moves(x)
                y = successors[np.arange(n), (log_p + rng.gumbel(size=log_p.shape)).argmax(1)]
        return (
            x,
            y.astype(np.int64),
            np.linspace(1, self._stepping().horizon_steps or 1, n).astype(np.int64),
        )

    def _check_times(self) -> None:
        check_choice("stop_at_target", self.stop_at_target, (True, False))
        endless = isinstance(self.horizon, numbers.Real) and self.horizon == math.inf
        if self.horizon is not None and not endless:
            self._set(horizon=check_int("horizon", self.horizon))
        if self.max_steps is not None:
            self._set(max_steps=check_int("max_steps", self.max_steps))
        if self.target is None and self.horizon is None:
            raise ValueError("Give a target, a horizon or both; without them no path ever counts.")
        if self._stopping().is_long_time and self.avoid is not None:
            raise ValueError(
                "horizon=inf takes no avoid. For the rate of survival, make log_weight -inf on the "
                "steps into that set."
            )
        if not self.stop_at_target and (
            self.target is None or self._stepping().horizon_steps is None
        ):
            raise ValueError(
                f"stop_at_target=False needs a target and a finite horizon; got "
                f"target={shown(self.target)}, horizon={self.horizon}."
            )

    def _check_matrix(self) -> None:
        matrix = Matrix.read("moves", self.moves)
        sets = {name: s for name in ("target", "avoid") if (s := getattr(self, name)) is not None}
        found, chances = matrix.states.question(x0=self.x0, **sets)
        for name, indices in found.items():
            if indices.size == 0 and name != "avoid":
                raise ValueError(f"{name} is empty; give at least one state.")
            indices.flags.writeable = False
            self._set(**{name: indices if indices.size else None})
        if len(sets) == 2:
            for state in map(matrix.states.name, np.intersect1d(found["target"], found["avoid"])):
                raise ValueError(f"State {state} is in both target and avoid. Keep it in one.")
        self._set(_starts=found["x0"][:, None].copy(), _chances=chances)
        if chances is not None:
            self._set(x0=np.bincount(found["x0"], chances, matrix.states.n))
            self.x0.flags.writeable = False
        matrix = matrix.normalised(self._stops(np.arange(matrix.states.n)[:, None]))
        self._set(moves=matrix.closed(), _matrix=dataclasses.replace(matrix, reordered=False))
        if self.log_weight is not None and not callable(self.log_weight):
            weights = matrix.per_move("log_weight", self.log_weight)
            if weights.shape not in ((), self.moves.shape):
                raise ValueError(
                    f"log_weight must be a number, a matrix of shape {self.moves.shape} or a "
                    f"function; got shape {weights.shape}. For a weight w of each state, pass "
                    "lambda i, j: w[j] to pay it on entering, or w[i] on leaving, with w an array."
                )
            self._set(log_weight=weights if weights.ndim else float(weights))

    def _check_functions(self) -> None:
        x0 = np.atleast_1d(as_integers("x0", self.x0))
        if x0.ndim > 2 or x0.size == 0:
            raise ValueError(f"x0 must have shape (d,) or (n, d); got shape {x0.shape}.")
        self._set(x0=x0, _starts=np.atleast_2d(x0).copy())
        x0.flags.writeable = False
        for name in ("moves", "target", "avoid"):
            if getattr(self, name) is not None:
                self._functions[name] = ChainFunction(getattr(self, name), name)
        if self.log_weight is not None and not callable(self.log_weight):
            weight = as_array("log_weight", self.log_weight, finite=False)
            if weight.ndim:
                raise ValueError(
                    f"log_weight must be a number or a function; got shape {weight.shape}."
                )
            self._set(log_weight=float(weight))
