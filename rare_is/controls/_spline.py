"""The gradient of a spline: a control that is linear in its coefficients, and cheap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.controls._frame import Frame
from rare_is.controls._framed import FramedControl

#: `Terms`, or plain pairs like them.
Groups = Sequence[tuple[Sequence[Sequence[int]], int]]
ByAxis = list[Tensor]


class Terms(NamedTuple):
    """Tensor-product splines of one shape: each over its own few coordinates."""

    #: The coordinates of each term; all have the same number of them.
    columns: Sequence[Sequence[int]]
    #: Cells along each coordinate.
    n_cells: int


class SplineControl(FramedControl):
    """`u = -sigma' grad V`, where V is a sum of splines in a few coordinates each.

    The splines are quadratic in space, so that u is continuous, and linear in time. Beyond the
    box the force keeps its value at the edge.

    Parameters
    ----------
    frame, clock
        See `FramedControl`.
    groups : sequence of Terms
    n_times : int
        Knots in time, if there is a clock.
    """

    def __init__(self, frame: Frame, clock: str, groups: Groups, n_times: int = 1) -> None:
        super().__init__(frame, clock)
        self.groups = [([list(term) for term in columns], n_cells) for columns, n_cells in groups]
        self.n_times = 1 if clock == "none" else n_times
        size = sum(math.prod(shape) for _, _, shape in self.blocks())
        self.coefficients = torch.nn.Parameter(torch.zeros(size, dtype=torch.float64))

    def blocks(self) -> Iterator[tuple[int, list[list[int]], tuple[int, ...]]]:
        """Yield each group's first coefficient, columns, and shape (terms, times, *knots)."""
        start = 0
        for columns, n_cells in self.groups:
            shape = (len(columns), self.n_times, *[n_cells + 2] * len(columns[0]))
            yield start, columns, shape
            start += math.prod(shape)

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self._sensitivity(x, t, None)[0]

    def _sensitivity(self, x: Tensor, t: Tensor, increment: Tensor | None) -> tuple[Tensor, ...]:
        """Return u; and the nonzero `d(u . increment) / d coefficients`, with their indices."""
        z, jacobian = self.frame.linearise(x)
        moved = None if increment is None else self.frame.push(x, t, jacobian, increment)
        force, terms, indices = torch.zeros_like(z), [], []
        for index, columns, timing, values, slopes in self._stencils(z, t):
            table = _contract(self.coefficients[index], [timing])
            along_each = []
            for axis in range(len(values)):
                factors = [*values[:axis], slopes[axis], *values[axis + 1 :]]
                force = force.index_add(1, columns[axis], -_contract(table, factors))
                if moved is not None:
                    factors[axis] = factors[axis] * -moved[:, columns[axis], None]
                    along_each.append(_outer(factors))
            if moved is not None:
                terms.append(_outer([timing, sum(along_each[1:], along_each[0])]).flatten(1))
                indices.append(index.flatten(1))
        u = self.frame.pull(x, t, jacobian, force)
        return (u,) if moved is None else (u, torch.cat(terms, 1), torch.cat(indices, 1))

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return V, of shape (n,)."""
        x, t = self._cast(x, t)
        z = self.frame(x)
        beyond = z - torch.minimum(torch.maximum(z, self.low), self.high)
        total = torch.zeros_like(t)
        for index, columns, timing, values, slopes in self._stencils(z, t):
            extended = [
                value + slope * beyond[:, column, None]
                for value, slope, column in zip(values, slopes, columns, strict=True)
            ]
            total = total + _contract(self.coefficients[index], [timing, *extended]).sum(1)
        return total

    def _stencils(
        self, z: Tensor, t: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, ByAxis, ByAxis]]:
        """For each group, yield which coefficients act at each state, and with what weights.

        The index has shape (n, terms, times, 3, ..., 3). The weights are (n, 1, times) in
        time; in space, values and slopes are lists of (n, terms, 3), one for each axis.
        """
        if self.n_times > 1:
            moment, share = _locate(self._phase(t)[:, None] * (self.n_times - 1), self.n_times - 1)
            timing = torch.stack([1 - share, share], 2)
        else:
            moment, timing = z.new_zeros((len(z), 1)), z.new_ones((len(z), 1, 1))
        for start, terms, shape in self.blocks():
            n_cells, columns = shape[2] - 2, constant(terms, z).T
            first, values, slopes = moment, [], []
            for column in columns:
                density = n_cells / (self.high[column] - self.low[column])
                cell, s = _locate((z[:, column] - self.low[column]) * density, n_cells)
                first = first * (n_cells + 2) + cell
                left, right = 0.5 * (1 - s) * (1 - s), 0.5 * s * s
                values.append(torch.stack([left, 1 - left - right, right], 2))
                slopes.append(torch.stack([s - 1, 1 - 2 * s, s], 2) * density[:, None])
            corner = (slice(None), slice(timing.shape[2]), *[slice(3)] * len(columns))
            offsets = start + np.arange(math.prod(shape)).reshape(shape)[corner]
            spread = first.long().reshape(len(z), shape[0], *[1] * (len(shape) - 1))
            yield spread + constant(offsets, z), columns, timing, values, slopes

    def _arguments(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("frame", "clock", "groups", "n_times")}


def _locate(position: Tensor, n_cells: int) -> tuple[Tensor, Tensor]:
    """Split a position into its cell and the fraction within. NaN goes to 0."""
    position = torch.where(position > 0, position, 0.0).clamp_max(n_cells)
    cell = position.floor().clamp_max(n_cells - 1)
    return cell, position - cell


def _contract(table: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Sum the table's axes from the third on, in order, each against its factor."""
    for factor in factors:
        table = (table * factor.reshape(*factor.shape, *[1] * (table.ndim - 3))).sum(2)
    return table


def _outer(factors: Sequence[Tensor]) -> Tensor:
    product, *others = factors
    for factor in others:
        product = (product[..., :, None] * factor[..., None, :]).flatten(2)
    return product
