"""Checks on transition probabilities, and the graph searches behind them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from rare_is._util._validation import as_array, shown

#: Rows are rescaled to sum to 1 exactly; this much is put down to single precision.
_ROW_TOLERANCE = 2e-6


def as_matrix(name: str, value: Any, *, finite: bool = True) -> Any:
    """Return a float64 copy: a CSR array if `value` is sparse, and an ndarray if not."""
    if isinstance(value, torch.Tensor) and value.layout != torch.strided:
        entries = value.detach().cpu().to_sparse_coo().coalesce()
        value = sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), shape=value.shape
        )
    if not sparse.issparse(value):
        return as_array(name, value, finite=finite)
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = as_array(name, matrix.data, finite=finite)
    matrix.sum_duplicates()
    return matrix


def stochastic_matrix(name: str, value: Any) -> sparse.csr_array:
    """Return a square matrix of probabilities, without stored zeros."""
    if not sparse.issparse(value):
        _refuse_nan(name, value)
    matrix = as_matrix(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must have shape (states, states); got shape {matrix.shape}.")
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    rows = edge_sources(matrix.indptr)
    sums = np.bincount(rows, matrix.data, matrix.shape[0])
    transposed = np.allclose(matrix.sum(0), 1, rtol=0, atol=_ROW_TOLERANCE)
    advice = "Its columns do: pass its transpose." if transposed else "Divide each row by its sum."
    check_rows(matrix.data, rows, sums, lambda row: f"Row {row} of {name}", advice)
    matrix.data /= sums[rows]
    return matrix


def _refuse_nan(name: str, value: Any) -> None:
    """Name the row that is not finite; `as_array` reports whatever else is wrong."""
    try:
        bad = np.argwhere(~np.isfinite(np.asarray(value, dtype=float)))
    except (TypeError, ValueError, RuntimeError):
        return
    if bad.size:
        raise ValueError(f"Row {bad[0, 0]} of {name} holds NaN or infinity; give probabilities.")


def check_rows(
    entries: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
    label: Callable[[int], str],
    advice: str,
) -> None:
    """Refuse negative `entries`, and `sums` other than 1; `label` names a row."""
    if (negative := np.flatnonzero(entries < 0)).size:
        raise ValueError(
            f"{label(rows[negative[0]])} has the negative entry {entries[negative[0]]:g}; "
            "probabilities must be >= 0. For a generator Q, pass I + dt * Q with a small dt."
        )
    if (wrong := np.flatnonzero(~(np.abs(sums - 1) <= _ROW_TOLERANCE))).size:
        raise ValueError(f"{label(wrong[0])} sums to {sums[wrong[0]]:.9g}, not to 1. {advice}")


def as_integers(name: str, value: Any) -> np.ndarray:
    """Return whole numbers as int64."""
    if isinstance(value, set | frozenset | range):
        value = sorted(value)
    array = as_array(name, value)
    if (array != np.round(array)).any() or (np.abs(array) > 2**53).any():
        raise ValueError(f"{name} must hold whole numbers; got {shown(array.tolist())}.")
    return array.astype(np.int64)


def as_indices(name: str, value: Any, n_states: int) -> np.ndarray:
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


def adjacency(sources: np.ndarray, ends: np.ndarray, n_states: int) -> sparse.csr_array:
    """Return the graph with these edges."""
    return sparse.csr_array((np.ones(len(ends)), (sources, ends)), shape=(n_states, n_states))


def reachable(graph: Any, origins: np.ndarray) -> np.ndarray:
    """Tell which states the edges of `graph` lead to from `origins`, themselves included."""
    if len(origins) == 0:
        return np.zeros(graph.shape[0], bool)
    return np.isfinite(csgraph.dijkstra(graph, indices=origins, unweighted=True, min_only=True))


def closed_classes(graph: Any) -> list[np.ndarray]:
    """Return the sets of states that communicate and are never left."""
    n_classes, labels = csgraph.connected_components(graph, connection="strong")
    sources, ends = graph.nonzero()
    leaky = labels[sources[labels[sources] != labels[ends]]]
    order = np.argsort(labels, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    return [members[label] for label in np.setdiff1d(np.arange(n_classes), leaky)]
