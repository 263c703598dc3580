"""A control that is looked up in a table."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._frame import Frame
from rare_is.controls._framed import FramedControl
from rare_is.controls._spline import _locate


class GridControl(FramedControl):
    """`u = sigma' F`, with the force F and the value V linear between the nodes of a grid.

    Beyond the box both keep their values at its edge.

    Parameters
    ----------
    frame, clock
        See `FramedControl`.
    shape : sequence of int
        Nodes in time (1 without a clock), and along each coordinate.
    """

    #: Flat, of shape (*shape, d + 1): the force and then the value at each node.
    table: Tensor

    def __init__(self, frame: Frame, clock: str, shape: Sequence[int]) -> None:
        super().__init__(frame, clock)
        self.shape = list(shape)
        size = math.prod(shape) * (self.dim + 1)
        self.register_buffer("table", torch.zeros(size, dtype=torch.float64))

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.frame.noise.transposed_times(x, self._look_up(x, t, range(self.dim)), t)

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return V, of shape (n,)."""
        return self._look_up(*self._cast(x, t), [self.dim])[:, 0]

    def _look_up(self, x: Tensor, t: Tensor, columns: Sequence[int]) -> Tensor:
        shares = list(((x - self.low) / (self.high - self.low)).unbind(1))
        shares = shares if self.clock == "none" else [self._phase(t), *shares]
        sizes = self.shape[-len(shares) :]
        first, fractions = torch.zeros_like(t, dtype=torch.int64), []
        for share, size in zip(shares, sizes, strict=True):
            cell, fraction = _locate(share * (size - 1), size - 1)
            first = first * size + cell.long()
            fractions.append(fraction)
        corners = np.ravel_multi_index(tuple(np.indices([2] * len(sizes))), sizes)
        offsets = torch.tensor(corners[..., None] * (self.dim + 1) + list(columns), device=x.device)
        values = self.table[(first * (self.dim + 1)).reshape(-1, *[1] * offsets.ndim) + offsets]
        for fraction in fractions:
            weight = fraction.reshape(-1, *[1] * (values.ndim - 2))
            values = values[:, 0] + weight * (values[:, 1] - values[:, 0])
        return values

    def _arguments(self) -> dict[str, object]:
        return {"frame": self.frame, "clock": self.clock, "shape": self.shape}
