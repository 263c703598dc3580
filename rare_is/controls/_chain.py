"""Controls of Markov chains and decision processes that are tables of probabilities."""

import functools
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse, special
from torch import Tensor

from rare_is._util._validation import check_memory
from rare_is.controls._base import Control
from rare_is.problems._graph import Graph, Moves, StateIndex, state_name
from rare_is.problems._labels import States
from rare_is.problems._stochastic import as_integers, as_vectors


class DiscreteControl(Control):
    """A control whose `predict` gives probabilities."""

    def forward(self, x: Tensor, t: Tensor | int | None = None) -> Tensor:
        """Return `predict(x, t)` as a tensor on the device of `x`."""
        return torch.from_numpy(self.predict(x, t)).to(getattr(x, "device", "cpu"))


class ChainControl(DiscreteControl):
    """Changed probabilities for the moves of a chain."""

    def _log_policy(self, x: np.ndarray, t: np.ndarray, moves: Moves) -> np.ndarray:
        """Return the log probabilities (n, k) of `moves` from states (n, d) at times (n,)."""
        raise NotImplementedError

    def _start_shares(self, starts: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Return how often to draw each of `starts` (n, d), whose probabilities are `chances`."""
        return (chances + 1 / len(starts)) / 2


def check_times(t: ArrayLike | None, n: int, last: int | None) -> np.ndarray:
    """Return one whole time for each of `n` states, none of them after `last`."""
    times = as_integers("t", 0 if t is None else t).reshape(-1)
    if len(times) not in (1, n):
        raise ValueError(
            f"t must be one time, or one for each of the {n} states; got {len(times)}."
        )
    if (outside := times[(times < 0) | (times > (np.inf if last is None else last))]).size:
        allowed = ">= 0" if last is None else f"from 0 to {last}"
        raise ValueError(
            f"t, the number of steps made so far, must be {allowed}; got {outside[0]}."
        )
    return np.broadcast_to(times, n).copy()


def _check_shape(name: str, array: ArrayLike | None, *shapes: tuple[int, ...]) -> None:
    if array is not None and np.shape(array) not in shapes:
        raise ValueError(f"{name} has shape {np.shape(array)}, and not {shapes[-1]}")


class ChainTable(ChainControl):
    """The probability of each move of a listed chain, at each time.

    Parameters
    ----------
    indptr, indices : ndarray
        The E moves, as a CSR matrix.
    log_policy : ndarray of shape (horizon, E), or (1, E) if time does not matter
    horizon : int, optional
    values : ndarray of shape (horizon + 1, n_states) or (1, n_states), optional
        `log Psi` from each state.
    states, labels, n_labels : optional
        For a chain given by functions: the state vectors, the column of each move, and the
        number of columns.
    first_times : ndarray of shape (n_states,), optional
        The table says nothing about a state before this time.
    names : tuple of str, optional
        The labels of a matrix's states.
    """

    _names: tuple[str, ...] | None = None

    def __init__(
        self,
        indptr: np.ndarray,
        indices: np.ndarray,
        log_policy: np.ndarray,
        horizon: int | None = None,
        values: np.ndarray | None = None,
        states: np.ndarray | None = None,
        labels: np.ndarray | None = None,
        n_labels: int = 0,
        first_times: np.ndarray | None = None,
        names: tuple[str, ...] | None = None,
    ) -> None:
        super().__init__()
        n, moves, times = len(indptr) - 1, len(indices), horizon or 1
        _check_shape("indptr", indptr, (n + 1,))
        _check_shape("indices", indices, (moves,))
        _check_shape("log_policy", log_policy, (1, moves), (times, moves))
        _check_shape("values", values, (1, n), (times + 1, n))
        _check_shape("states", states, (n, 1 if states is None else states.shape[-1]))
        _check_shape("labels", labels, (moves,))
        _check_shape("first_times", first_times, (n,))
        _check_shape("names", names, (n,))
        self._indptr, self._indices, self._table = indptr, indices, log_policy
        self._horizon, self._values, self._first_times = horizon, values, first_times
        self._states, self._labels, self._n_labels, self._names = states, labels, n_labels, names

    @classmethod
    def on(cls, graph: Graph, log_policy: np.ndarray, values: np.ndarray | None = None) -> Self:
        """Return the control with these log probabilities for the moves of `graph`."""
        named = () if graph.has_matrix else (graph.states, graph.labels, graph.n_labels)
        control = cls(graph.indptr, graph.indices, log_policy, graph.horizon, values, *named)
        control._first_times, control._names = graph.first_times, graph.names
        return control

    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Return the probabilities of the moves from states `X`, after `t` steps.

        Parameters
        ----------
        X : array-like of int, of shape (n,) or (n, d), or labels
        t : int or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n, n_states) or (n, k)
            For a chain from a matrix, rows of the new matrix. Otherwise one column for each
            move; a state where paths stop has none, and gets zeros.
        """
        found, times = self._find(X, t, -1)
        width = self._n_labels or len(self._indptr) - 1
        advice = "Ask for fewer states, or use control_.transition_matrix(t), which is sparse."
        check_memory(f"Probabilities from {len(found)} states", 8.0 * len(found) * width, advice)
        degrees = np.diff(self._indptr)[found]
        rows = np.repeat(np.arange(len(found)), degrees)
        edges = np.arange(len(rows)) + (self._indptr[found] - np.cumsum(degrees) + degrees)[rows]
        columns = self._indices if self._labels is None else self._labels
        result = np.zeros((len(found), width))
        times = np.minimum(times, len(self._table) - 1)
        result[rows, columns[edges]] = np.exp(self._table[times[rows], edges])
        return result

    @property
    def states(self) -> np.ndarray:
        """The states, of shape (n_states, d), in the order of `transition_matrix`."""
        listed = np.arange(len(self._indptr) - 1)[:, None] if self._states is None else self._states
        return listed.copy()

    def transition_matrix(self, t: int = 0) -> sparse.csr_array:
        """Return the transition probabilities after `t` steps.

        Parameters
        ----------
        t : int, default=0

        Returns
        -------
        scipy.sparse.csr_array of shape (n_states, n_states)
        """
        (time,) = check_times(t, 1, self._horizon and self._horizon - 1)
        n, row = len(self._indptr) - 1, self._table[min(time, len(self._table) - 1)]
        matrix = sparse.csr_array((np.exp(row), self._indices, self._indptr), (n, n), copy=True)
        matrix.sum_duplicates()
        return matrix

    def _value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Return `log Psi` from states `X`."""
        found, times = self._find(X, t, 0)
        if self._values is None:
            return np.zeros(len(found))
        return self._values[np.minimum(times, len(self._values) - 1), found]

    def _find(self, X: ArrayLike, t: ArrayLike | None, past: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of states, and times up to `past` steps after the horizon."""
        if self._states is None:
            found = States(len(self._indptr) - 1, self._names).numbers("X", X)
        else:
            found = self._locate(as_vectors(X, self._states.shape[1]))
        times = check_times(t, len(found), self._horizon and self._horizon + past)
        if self._first_times is not None and (early := times < self._first_times[found]).any():
            state = found[early][0]
            raise ValueError(
                f"State {state_name(self.states[state])} cannot be reached from x0 before "
                f"t={self._first_times[state]}; got t={times[early][0]}."
            )
        return found, times

    @functools.cached_property
    def _locate(self) -> StateIndex:
        return StateIndex(self.states)

    def _fits(self, graph: Graph) -> bool:
        """Tell whether `graph` has the states and moves that this table was made for."""
        return (
            np.array_equal(graph.indptr, self._indptr)
            and np.array_equal(graph.indices, self._indices)
            and np.array_equal(graph.states, self.states)
        )

    def _log_policy(self, x: np.ndarray, t: np.ndarray, moves: Moves) -> np.ndarray:
        found = self._table[np.minimum(t, len(self._table) - 1)[:, None], moves.edges]
        return np.where(moves.log_p > -np.inf, found, -np.inf)

    def _start_shares(self, starts: np.ndarray, chances: np.ndarray) -> np.ndarray:
        values = self._value(starts)
        if self._values is None or not (viable := values > -np.inf).any():
            return chances
        # The even part covers values that were learned badly.
        return 0.95 * special.softmax(values + np.log(chances)) + 0.05 * viable / viable.sum()

    def _arguments(self) -> dict[str, object]:
        names = ("indptr", "indices", "horizon", "values", "states", "labels", "n_labels", "names")
        listed = {name: getattr(self, f"_{name}") for name in (*names, "first_times")}
        return listed | {"log_policy": self._table}


class ActionTable(DiscreteControl):
    """A policy of an MDP.

    Parameters
    ----------
    probabilities : ndarray of shape (n_states, n_actions)
    names : tuple of str, optional
        The labels of the states.
    """

    _names: tuple[str, ...] | None = None

    def __init__(self, probabilities: np.ndarray, names: tuple[str, ...] | None = None) -> None:
        super().__init__()
        _check_shape("probabilities", probabilities, (len(probabilities), probabilities.shape[-1]))
        _check_shape("names", names, (len(probabilities),))
        self._probabilities, self._names = probabilities, names

    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Return the probabilities of the actions in states `X`.

        Parameters
        ----------
        X : array-like of int, of shape (n,)
            State numbers, or labels.
        t : ignored

        Returns
        -------
        ndarray of shape (n, n_actions)
        """
        return self._probabilities[States(len(self._probabilities), self._names).numbers("X", X)]

    def _arguments(self) -> dict[str, object]:
        return {"probabilities": self._probabilities, "names": self._names}
