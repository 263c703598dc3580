"""The question asked of a Markov chain."""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable, Collection, Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rare_is._util._validation import as_array, check_int
from rare_is.problems._base import BaseProblem, stopping_rule
from rare_is.problems._chain_functions import ChainFunction
from rare_is.problems._chain_steps import Chain
from rare_is.problems._graph import Graph
from rare_is.problems._labels import States
from rare_is.problems._matrix import Matrix
from rare_is.problems._parts import Stopping
from rare_is.problems._stochastic import as_integers

#: A state, several states, or a value for each.
_Named = Hashable | Collection[object] | ArrayLike


class _Cache(dict[bool, Graph | None]):
    """Shared by replicates, and left out of pickles."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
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

    _matrices = ("moves", "log_weight")
    _starts: np.ndarray = dataclasses.field(init=False)
    _functions: dict[str, ChainFunction] = dataclasses.field(init=False)
    _cache: _Cache = dataclasses.field(init=False)
    #: The matrix as it was read, and the probabilities of the starts unless they are equal.
    _matrix: Matrix | None = dataclasses.field(init=False, default=None)
    _chances: np.ndarray | None = dataclasses.field(init=False, default=None)

    @classmethod
    def from_matrix(
        cls,
        P: ArrayLike | Collection[object],
        *,
        x0: _Named,
        log_weight: ArrayLike | Collection[object] | Callable[..., object] | None = None,
        horizon: float | None = None,
        target: _Named = None,
        avoid: _Named = None,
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
        endless = isinstance(self.horizon, numbers.Real) and self.horizon == math.inf
        if self.horizon is not None and not endless:
            self._set(horizon=check_int("horizon", self.horizon))
        self._check_ends("For the rate of survival, make log_weight -inf on steps into that set.")
        if callable(self.log_weight):
            self._functions["log_weight"] = ChainFunction(self.log_weight, "log_weight", 2, True)
        if callable(self.moves):
            self._check_functions()
        else:
            self._check_matrix()
        self._chain().check()

    @property
    def dim(self) -> int:
        """The number of integers in a state, d; 1 for a matrix."""
        return self._starts.shape[1]

    @property
    def labels(self) -> list[str] | None:
        """The labels of a matrix's states as text, in the order of their numbers, or None."""
        return list(self._matrix.states.labels or ()) or None if self._matrix else None

    def replace(self, **changes: object) -> Self:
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
        if (states := self._chain().states) and not callable(changes.get("moves")):
            given = changes.get("moves", self._matrix or self.moves)
            changes["moves"] = Matrix.read("P", given, states)
            for name in {"x0", "target", "avoid"} - set(changes):
                if (kept := getattr(self, name)) is not None and kept.dtype.kind == "i":
                    changes[name] = kept[:, None]  # a column is never taken for labels
        return self._replaced(changes)

    def _fingerprint(self) -> bytes:
        chain = self._chain()
        if (graph := chain.listed()) is not None:
            arrays = [graph.indptr, graph.indices, graph.log_p, graph.weights, graph.kinds]
        else:
            x, _, t = chain.sample_steps()
            arrays = list(chain.moves_from(x, t - 1)[:5])
        digest = hashlib.sha256(repr(self).encode() + self._starts.tobytes())
        for array in arrays + ([] if self._chances is None else [self._chances]):
            digest.update(array.astype(np.float32 if array.dtype.kind == "f" else int).tobytes())
        return digest.digest()

    def _stopping(self) -> Stopping:
        return stopping_rule(self.horizon, self.target, self.avoid, self.stop_at_target)

    def _chain(self) -> Chain:
        states = None
        if not callable(self.moves):
            states = self._matrix.states if self._matrix else States(self.moves.shape[0])
        own = self._starts, self._chances, states, self._functions, self._cache
        fields = self.moves, self.log_weight, self.target, self.avoid, bool(self.stop_at_target)
        return Chain(*own, *fields, *self._stepping()[1:3])

    def _check_matrix(self) -> None:
        matrix = Matrix.read("moves", self.moves)
        self._set(_matrix=matrix)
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
        matrix = matrix.normalised(self._chain().stops(np.arange(matrix.states.n)[:, None]))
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
