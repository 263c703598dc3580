"""Checks on transition probabilities, and the graph searches behind them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rare_is._util._validation import as_array, as_states, shown

#: Rows are rescaled to sum to 1 exactly; this much is put down to single precision.
_ROW_TOLERANCE = 2e-6
#: No more than this is put down to entries that were rounded.
_MOST_ROUNDING = 0.02


def sums_to_one(sums: np.ndarray | float, rounding: float = 0.0) -> np.ndarray:
    """Tell which sums are 1, up to single precision and `rounding`."""
    return np.abs(sums - 1) <= _ROW_TOLERANCE + rounding


def rounding_error(entries: np.ndarray, n_terms: int) -> float:
    """Return how far a sum of `n_terms` can be off, if positive `entries` have few digits."""
    entries = entries[:10_000].clip(1e-300)
    leading = entries / 10 ** np.floor(np.log10(entries) + 1e-6)
    for digits in range(2, 7):
        scaled = leading * 10 ** (digits - 1)
        if (np.abs(scaled - scaled.round()) <= 1.2e-7 * scaled).all():
            return min(n_terms * 0.5 * 10.0**-digits, _MOST_ROUNDING)
    return 0.0


def check_signs(entries: np.ndarray, rows: np.ndarray, label: Callable[[int], str]) -> None:
    """Refuse negative `entries`; `label` names a row."""
    for edge in np.flatnonzero(entries < 0):
        raise ValueError(
            f"{label(rows[edge])} has the negative entry {entries[edge]:g}; probabilities must be "
            ">= 0. For a generator Q, pass I + dt * Q with a small dt, and count time in steps."
        )


def as_integers(name: str, value: object) -> np.ndarray:
    """Return whole numbers as int64."""
    if isinstance(value, set | frozenset | range):
        value = sorted(value)
    array = as_array(name, value)
    if (array != np.round(array)).any() or (np.abs(array) > 2**53).any():
        raise ValueError(f"{name} must hold whole numbers; got {shown(array.tolist())}.")
    return array.astype(np.int64)


def as_vectors(X: object, dim: int) -> np.ndarray:
    """Return integer states of shape (n, dim)."""
    return as_integers("X", as_states("X", X, dim))


def as_indices(name: str, value: object, n_states: int) -> np.ndarray:
    """Return state numbers of shape (n,), from a number, a vector or a column."""
    indices = as_integers(name, value)
    if indices.ndim > 2 or indices.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} must be state numbers, of shape (n,) or (n, 1); got shape {indices.shape}."
        )
    indices = indices.reshape(-1)
    if (outside := indices[(indices < 0) | (indices >= n_states)]).size:
        raise ValueError(
            f"{name} holds state {outside[0]}, but states run from 0 to {n_states - 1}."
        )
    return indices


def edge_sources(indptr: np.ndarray) -> np.ndarray:
    """Return the row of each entry of a CSR matrix."""
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def adjacency(
    sources: np.ndarray, ends: np.ndarray, n_states: int, lengths: np.ndarray | None = None
) -> sparse.csr_array:
    """Return the graph with these edges."""
    edges = sources.astype(np.int32), ends.astype(np.int32)  # all that csgraph takes in scipy 1.13
    lengths = np.ones(len(ends)) if lengths is None else lengths
    return sparse.csr_array((lengths, edges), shape=(n_states, n_states))


def reachable(graph: sparse.sparray, origins: np.ndarray) -> np.ndarray:
    """Tell which states the edges of `graph` lead to from `origins`, themselves included."""
    if len(origins) == 0:
        return np.zeros(graph.shape[0], bool)
    return np.isfinite(csgraph.dijkstra(graph, indices=origins, unweighted=True, min_only=True))


def closed_classes(graph: sparse.sparray | np.ndarray) -> list[np.ndarray]:
    """Return the sets of states that communicate and are never left."""
    graph = sparse.csr_array(graph)  # csgraph would take a tiny entry of an array for none
    n_classes, labels = csgraph.connected_components(graph, connection="strong")
    sources, ends = graph.nonzero()
    leaky = labels[sources[labels[sources] != labels[ends]]]
    order = np.argsort(labels, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    return [members[label] for label in np.setdiff1d(np.arange(n_classes), leaky)]
