"""Solves the linear equations of a jump process on a grid without subtracting.

Ordinary LU loses a rate of escape that is below the rounding error of the matrix's diagonal,
and with it the answer to any deep well. Here each pivot is a sum of the rates that are left
(Grassmann, Taksar and Heyman 1985), so that every entry of the solution has a small relative
error. Nested dissection (George 1973) turns the work into dense matrix products.
"""

import numpy as np
from scipy import sparse

from rare_is._jit._loops import compiled

_LEAF, _PANEL = 96, 24
#: Added to every loss, so that a group of nodes with no way out still has a pivot.
_LEAST_LOSS = 1e-280


def solve_balance(
    rates: sparse.csr_array, loss: np.ndarray, sources: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Solve `sum_j rates_ij (u_j - u_i) - loss_i u_i + sources_i = 0`.

    `sources` has shape (n, k), and `places` (n, d) holds the nodes' whole-number coordinates.
    Raises `OverflowError` if negative losses leave no positive solution.
    """
    groups: list[tuple[np.ndarray, int]] = []
    _dissect(np.arange(len(loss)), places, _reach(rates, places), groups)
    order = np.concatenate([nodes for nodes, _ in groups])
    rows = rates[order][:, order].tocsr()
    columns = rows.T.tocsr()
    extra = np.column_stack([loss + _LEAST_LOSS, sources])[order]
    n_extra, slots = extra.shape[1], np.zeros(len(loss), np.int64)
    updates: list[tuple[np.ndarray, np.ndarray]] = []
    eliminated, stop = [], 0
    for nodes, n_children in groups:
        start, stop, size = stop, stop + len(nodes), len(nodes)
        children = [updates.pop() for _ in range(n_children)]
        linked = [m.indices[m.indptr[start] : m.indptr[stop]] for m in (rows, columns)]
        rest = np.concatenate([*linked, *(members for members, _ in children)])
        rest = np.unique(rest[rest >= stop])
        width = size + len(rest)
        slots[start:stop], slots[rest] = np.arange(size), np.arange(size, width)
        front = np.zeros((width, width + n_extra))
        front[:size, width:] = extra[start:stop]
        _place(front, rows.indptr, rows.indices, rows.data, slots, start, stop, False)
        _place(front, columns.indptr, columns.indices, columns.data, slots, start, stop, True)
        for members, update in children:
            _add(front, slots[members], update)
        exits = _exits(front[:size], n_extra - 1)
        update = front[size:, :size] @ exits
        update += front[size:, size:]
        updates.append((rest, update))
        eliminated.append((start, stop, rest, exits))
    solution = np.zeros(sources.shape)
    for start, stop, rest, exits in reversed(eliminated):
        solution[start:stop] = exits[:, : len(rest)] @ solution[rest] + exits[:, len(rest) + 1 :]
    return solution[np.argsort(order)]


def _reach(rates: sparse.csr_array, places: np.ndarray) -> np.ndarray:
    """Return, for each node and axis, the highest coordinate that it is linked with."""
    links, highest = rates.tocoo(), np.array(places.T)
    for axis, column in enumerate(places.T):
        np.maximum.at(highest[axis], links.row, column[links.col])
        np.maximum.at(highest[axis], links.col, column[links.row])
    return highest.T


def _dissect(
    nodes: np.ndarray, places: np.ndarray, reach: np.ndarray, groups: list[tuple[np.ndarray, int]]
) -> None:
    """Append two unlinked halves of `nodes`, and then the nodes that separate them."""
    if len(nodes) <= _LEAF:
        groups.append((nodes, 0))
        return
    own = np.array(places[nodes].T, order="C")
    low, high = own.min(1), own.max(1)
    axis = np.argmax(high - low)
    middle = (low[axis] + high[axis]) // 2
    above = own[axis] > middle
    below = reach[nodes, axis] <= middle
    _dissect(nodes[below], places, reach, groups)
    _dissect(nodes[above], places, reach, groups)
    groups.append((nodes[~above & ~below], 2))


def _exits(block: np.ndarray, n_sources: int) -> np.ndarray:
    """Express the nodes of a block's rows, which are also its first columns, by the others."""
    size = len(block)
    if size <= _PANEL:
        block = np.array(block, order="C")
        if not _eliminate(block, n_sources):
            raise OverflowError("the equations have no positive solution")
        return block[:, size:]
    half = size // 2
    first = _exits(block[:half], n_sources)
    second = _exits(block[half:, half:] + block[half:, :half] @ first, n_sources)
    return np.vstack([first[:, size - half :] + first[:, : size - half] @ second, second])


@compiled
def _eliminate(block: np.ndarray, n_sources: int) -> bool:
    for k in range(len(block)):
        row = block[k, k + 1 :]
        pivot = row[: len(row) - n_sources].sum()
        if not pivot > 0:
            return False
        for j in range(len(row)):
            row[j] /= pivot
        for i in range(len(block)):
            factor, other = block[i, k], block[i, k + 1 :]
            if i != k and factor != 0:
                for j in range(len(row)):
                    other[j] += factor * row[j]
    return True


@compiled
def _place(
    front: np.ndarray,
    pointers: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    start: int,
    stop: int,
    transposed: bool,
) -> None:
    for node in range(start, stop):
        for entry in range(pointers[node], pointers[node + 1]):
            other = indices[entry]
            if transposed and other >= stop:
                front[slots[other], node - start] += values[entry]
            elif not transposed and other >= start:
                front[node - start, slots[other]] += values[entry]


@compiled
def _add(front: np.ndarray, slots: np.ndarray, update: np.ndarray) -> None:
    size, shift = len(slots), len(front) - len(slots)
    for i in range(size):
        for j in range(update.shape[1]):
            front[slots[i], slots[j] if j < size else j + shift] += update[i, j]
