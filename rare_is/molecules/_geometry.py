"""What the terms of a force field share. Arrays have the conformations on their last axis."""

from typing import Protocol

import numpy as np
from torch import Tensor

from rare_is._util._placement import constant


class Term(Protocol):
    """A part of the energy, as a function of vectors (p, 3, n) between pairs of atoms."""

    #: Of shape (p, 2). A vector points from the first atom to the second.
    pairs: np.ndarray

    def energy(self, vectors: Tensor) -> Tensor:
        """Return shape (n,)."""

    def gradient(self, vectors: Tensor) -> Tensor:
        """Return the energy's derivative by the vectors."""


def columns(table: np.ndarray, like: Tensor) -> tuple[Tensor, ...]:
    """Return the columns of a table (p, k), each of shape (p, 1)."""
    return constant(table.T[:, :, None], like).unbind()


def rows(values: Tensor, index: np.ndarray) -> Tensor:
    return values.index_select(0, constant(index, values))


def added(total: Tensor, index: np.ndarray, values: Tensor) -> Tensor:
    """Return `total` with each row of `values` added to the row that `index` gives."""
    return total.index_add(0, constant(index, total), values)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return a.roll(-1, 1) * b.roll(1, 1) - a.roll(1, 1) * b.roll(-1, 1)
