"""Lists the states and moves of a chain, from its matrix or by a search from its start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rare_is.problems._graph import row_keys
from rare_is.problems._stochastic import edge_sources


class Limits(NamedTuple):
    """When to give up: a many-body chain has too many states, and a lattice too many levels."""

    states: int
    levels: int
    #: Integers in all the successors seen.
    entries: float


#: Tried on every chain; a fraction of a second.
QUICK = Limits(20_000, 2_000, 1e7)
#: Tried where only a list will do; several seconds.
THOROUGH = Limits(500_000, 100_000, 1.5e8)
_BLOCK = 4096


def list_matrix(matrix: sparse.csr_array) -> dict[str, Any]:
    """Return fields of a `Graph` for a CSR matrix of probabilities."""
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    sources, n = edge_sources(indptr), matrix.shape[0]
    # On a line, ring or lattice a move is known by its jump; elsewhere by its place in the row.
    jumps, labels = np.unique((indices - sources) % n, return_inverse=True)
    if len(jumps) > 4 * np.diff(indptr).max():
        labels = np.arange(len(indices)) - indptr[sources]
    return {
        "indptr": indptr,
        "indices": indices,
        "log_p": np.log(matrix.data),
        "labels": labels,
        "n_labels": int(labels.max()) + 1,
        "has_matrix": True,
        "states": np.arange(n)[:, None],
    }


def list_states(
    starts: np.ndarray,
    moves: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    stops: Callable[[np.ndarray], np.ndarray],
    horizon: int | None,
    limits: Limits,
) -> dict[str, Any] | None:
    """Search breadth first, and return fields of a `Graph`, or None if a limit is passed."""
    numbers: dict[bytes, int] = {}

    def number(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of `states`, and those of them that are new."""
        known = len(numbers)
        keys = row_keys(states).tolist()
        found = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
        new = np.flatnonzero(found >= known)
        return found, states[new[np.unique(found[new], return_index=True)[1]]]

    start_numbers, frontier = number(starts)
    levels, edges, entries, done = [frontier], [], 0, 0
    while len(frontier) and len(levels) - 1 != horizon:
        fresh = [frontier[:0]]
        going = np.flatnonzero(~stops(frontier))
        for first in range(0, len(going), _BLOCK):
            block = going[first : first + _BLOCK]
            successors, log_p = moves(frontier[block])
            rows, slots = np.nonzero(log_p > -np.inf)
            ends, new = number(successors[rows, slots])
            edges.append((done + block[rows], ends, log_p[rows, slots], slots))
            fresh.append(new)
            entries += successors.size
            if len(numbers) > limits.states or entries > limits.entries:
                return None
        if len(levels) > limits.levels:
            return None
        done, frontier = done + len(frontier), np.concatenate(fresh)
        levels.append(frontier)
    sources, ends, log_p, slots = map(np.concatenate, zip(*edges, strict=True))
    depths = np.repeat(np.arange(len(levels)), [len(level) for level in levels])
    return {
        "indptr": np.append(0, np.cumsum(np.bincount(sources, minlength=len(numbers)))),
        "indices": ends,
        "log_p": log_p,
        "labels": slots,
        "n_labels": successors.shape[1],
        "states": np.concatenate(levels),
        "starts": start_numbers,
        "first_times": depths if len(frontier) else None,
    }
