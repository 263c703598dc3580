"""A value function, and a control, that are linear in Gaussians, polynomials or given functions."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from rare_is.controls._frame import Frame
from rare_is.controls._sliced import SlicedControl
from rare_is.controls._spline import ByAxis, Groups, _contract, _outer

#: Psi is not resolved below this share of what the regularisation adds to it.
RESOLUTION = 1e-3


def without_floor(value: Tensor, log_floor: Tensor | float) -> Tensor:
    """Turn `-log(Psi + floor)` into `-log Psi`, as far as Psi is resolved."""
    share = torch.exp((value + log_floor).clamp_max(0))
    return value - (1 - share).clamp_min(RESOLUTION).log()


class BasisControl(SlicedControl):
    """`V = sum_k a_k(t) phi_k(z)`, with `u = -sigma' grad V` or an expansion of its own.

    The functions are a constant, the frame's coordinates, and products of one-dimensional
    Gaussians or Chebyshev polynomials. Beyond the box the force keeps its value at the edge.

    Parameters
    ----------
    frame, steps, dt
        See `SlicedControl`.
    family : {"gaussian", "polynomial"}
    groups : sequence of (columns, size)
        `columns` lists the coordinates of each product, all equally many; `size` is the number
        of functions along each of them.
    width : float
        The Gaussians' standard deviation, in spacings of their centres.
    output : {"gradient", "control"}
        u is the gradient of V, or has its own coefficients.
    """

    values: Tensor
    log_floor: Tensor

    def __init__(
        self,
        frame: Frame,
        steps: Sequence[int],
        dt: float,
        family: str,
        groups: Groups,
        width: float = 1.0,
        output: str = "gradient",
    ) -> None:
        super().__init__(frame, steps, dt)
        self.family, self.width, self.output = family, width, output
        self.groups = [([list(term) for term in columns], size) for columns, size in groups]
        self.n_functions = self.count(frame.size, self.groups)
        size = len(self.steps) * self.n_functions
        self.register_buffer("values", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("log_floor", torch.full((), -math.inf, dtype=torch.float64))
        if output == "control":
            self.weights = torch.nn.Parameter(self.values.repeat(self.noise_dim))

    @staticmethod
    def count(n_coordinates: int, groups: Groups) -> int:
        """Return the number of functions, K."""
        return 1 + n_coordinates + sum(len(terms) * size ** len(terms[0]) for terms, size in groups)

    def design(self, z: Tensor, index: int) -> Tensor:
        """Return the functions of one slice at coordinates (n, k), of shape (n, K)."""
        return self._design(self._unit(z, z.new_full((1,), index))[0])

    def in_slice(self, x: Tensor, index: Tensor, t: Tensor | None = None) -> Tensor:
        """Return u under the slices `index`, of shape (n,) or (1,)."""
        if self.output == "control":
            design = self._design(self._unit(self.frame(x), index)[0])
            weights = self._rows(self.weights, index).reshape(-1, self.noise_dim, self.n_functions)
            return (weights * design[:, None]).sum(2)
        z, jacobian = self.frame.linearise(x)
        unit, scale = self._unit(z, index)
        return self.frame.pull(
            x, t, jacobian, -scale * self._slope(unit, self._rows(self.values, index))
        )

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        # The best drift for a step is the gradient of V at the step's end.
        return self.in_slice(x, self._nearest(t + self.dt if self.output == "gradient" else t), t)

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return `-log Psi`, of shape (n,)."""
        return without_floor(self.regularised_value(x, t), self.log_floor)

    def regularised_value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return V, linear in time between slices."""
        x, t = self._cast(x, t)
        z, position = self.frame(x), self._position(t)
        ends = []
        for index in (position.floor(), position.ceil()):
            unit, coefficients = self._unit(z, index)[0], self._rows(self.values, index)
            inside = unit.clamp(-1, 1)
            beyond = (self._slope(unit, coefficients) * (unit - inside)).sum(1)
            ends.append((self._design(inside) * coefficients).sum(1) + beyond)
        return torch.lerp(ends[0], ends[1], position.frac())

    def _design(self, unit: Tensor) -> Tensor:
        products = [_outer(values).flatten(1) for _, values, _ in self._factors(unit, False)]
        return torch.cat([torch.ones_like(unit[:, :1]), unit, *products], 1)

    def _slope(self, unit: Tensor, coefficients: Tensor) -> Tensor:
        """Return the derivative of V by the scaled coordinates."""
        start = 1 + self.frame.size
        slope = torch.zeros_like(unit) + coefficients[:, 1:start]
        for columns, values, slopes in self._factors(unit, True):
            shape = (columns.shape[1], *[values[0].shape[2]] * len(columns))
            table = coefficients[:, start : start + math.prod(shape)].reshape(-1, *shape)
            start += math.prod(shape)
            for axis, column in enumerate(columns):
                factors = [*values[:axis], slopes[axis], *values[axis + 1 :]]
                slope = slope.index_add(1, column, _contract(table, factors))
        return slope

    def _factors(self, unit: Tensor, with_slopes: bool) -> Iterator[tuple[Tensor, ByAxis, ByAxis]]:
        """For each group, yield its columns, and values and slopes (n, terms, size) by axis."""
        along = self._gaussians if self.family == "gaussian" else _chebyshev
        for terms, size in self.groups:
            columns = torch.tensor(terms, device=unit.device).T
            pairs = [along(unit[:, column].clamp(-1, 1), size, with_slopes) for column in columns]
            yield columns, [pair[0] for pair in pairs], [pair[1] for pair in pairs if with_slopes]

    def _gaussians(self, unit: Tensor, size: int, with_slopes: bool) -> list[Tensor]:
        # The outer centres lie half a spacing beyond the box, where boundary layers need them.
        density = max(size - 2, 1) / (2 * self.width)
        centers = torch.arange(size, dtype=unit.dtype, device=unit.device) - (size - 1) / 2
        gap = centers / self.width - (unit * density)[:, :, None]
        # The cut keeps products of far tails out of the slow subnormal range.
        values = torch.exp((-0.5 * gap * gap).clamp_min(-20))
        return [values, values * gap * density] if with_slopes else [values]

    def _arguments(self) -> dict[str, object]:
        names = ("frame", "steps", "dt", "family", "groups", "width", "output")
        return {name: getattr(self, name) for name in names}


def _chebyshev(unit: Tensor, size: int, with_slopes: bool) -> list[Tensor]:
    """Return the polynomials of degree 0 to `size - 1`, and their derivatives."""
    values, slopes = [torch.ones_like(unit), unit], [torch.zeros_like(unit), torch.ones_like(unit)]
    for _ in range(size - 2):
        slopes.append(2 * (values[-1] + unit * slopes[-1]) - slopes[-2])
        values.append(2 * unit * values[-1] - values[-2])
    return [torch.stack(rows[:size], 2) for rows in (values, slopes)[: 1 + with_slopes]]
