"""A control that leads paths along one route."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.controls._base import DiffusionControl
from rare_is.controls._spline import _locate
from rare_is.problems._noise import Noise

#: Points of the route by which a state finds its place on it.
N_ANCHORS = 24
#: Knots of the learned part: along the route, and in the adjoint's coordinate, to that size.
N_PHASES, N_LEVELS, _LEVEL_RANGE = 8, 9, 4.0
N_COEFFICIENTS = N_PHASES * (N_LEVELS + 2)
_ROOT = math.sqrt(2 * math.pi)


class RouteControl(DiffusionControl):
    """The push along a least-action path `x*`, with feedback on `y = x - x*`.

    The feedback is linear, by the curvature of the value function; and, where the route ends at a
    target, that of a Brownian motion which must end behind a wall. The wall's level is
    `normal . y`, with the adjoint for a normal. A spline in that level and two gains are learned.

    Parameters
    ----------
    noise : Noise
    n_rows : int
        Rows of the tables along the route.
    rank : int
        The number of matrices whose sums give the curvatures.
    is_timed : bool
        The row goes by the time; otherwise by the nearest point of the route.
    has_wall, is_bent : bool
        There is a wall, and it is curved.
    """

    basis: Tensor
    duration: Tensor
    anchors: Tensor
    origin: Tensor
    heights: Tensor
    values: Tensor

    def __init__(
        self, noise: Noise, n_rows: int, rank: int, is_timed: bool, has_wall: bool, is_bent: bool
    ) -> None:
        super().__init__(d := noise.dim, noise.noise_dim)
        self.noise, self.n_rows, self.rank = (
            Noise(noise.sigma, noise.dim, noise.noise_dim),
            n_rows,
            rank,
        )
        self.is_timed, self.has_wall, self.is_bent = is_timed, has_wall, is_bent
        widths = dict.fromkeys(["centers", "slopes", "normals"], d) | {"pushes": self.noise_dim}
        widths |= {"gains": rank, "bends": rank, "offsets": 1, "depths": 1, "values": 1}
        shapes: dict[str, tuple[int, ...]] = {k: (n_rows * width,) for k, width in widths.items()}
        shapes |= {"basis": (d, rank * d), "duration": (), "origin": (d,)}
        shapes |= {"anchors": (d, N_ANCHORS), "heights": (N_ANCHORS,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.coefficients = torch.nn.Parameter(torch.zeros(N_COEFFICIENTS, dtype=torch.float64))

    def fill(
        self,
        tables: Mapping[str, np.ndarray],
        basis: np.ndarray,
        duration: float,
        anchors: np.ndarray,
        lengths: np.ndarray,
    ) -> None:
        """Set the tables, the matrices (rank, d, d), and points that are even in `lengths`."""
        points = (anchors - anchors[0]) / lengths
        spacing = max(np.square(np.diff(points, axis=0)).sum(1).mean(), 1e-6)
        given = {name: table.ravel() for name, table in tables.items()} | {
            "basis": basis.reshape(-1, self.dim).T,
            "duration": np.array(duration),
            "origin": anchors[0],
            "anchors": (2 * points / lengths / spacing).T,
            "heights": np.square(points).sum(1) / spacing,
        }
        for name, values in given.items():
            self.get_buffer(name).copy_(torch.from_numpy(values.copy()))

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self._sensitivity(x, t, None)[0]

    def _sensitivity(self, x: Tensor, t: Tensor, increment: Tensor | None) -> tuple[Tensor, ...]:
        """Return u; and the nonzero `d(u . increment) / d coefficients`, with their indices."""
        row, phase = self._place(x, t)
        center, push = self._read("centers", row), self._read("pushes", row)
        pull, level, normal = self._feedback(x - center, row)
        # The noise is that on the route, where the expansion holds.
        ways = [push, *(-self.noise.transposed_times(center, v, t) for v in (pull, normal))]
        moment, share = _locate(phase * (N_PHASES - 1), N_PHASES - 1)
        cell, part = _locate((level / _LEVEL_RANGE + 1) * ((N_LEVELS - 1) / 2), N_LEVELS - 1)
        first = moment * (N_LEVELS + 2)
        index = torch.stack([first, first + 1, first + 2 + cell, first + 3 + cell], 1).long()
        index = index[:, None] + constant(np.array([[0], [N_LEVELS + 2]]), x)
        timing = torch.stack([1 - share, share], 1)[:, :, None]
        gain, damping, left, right = (self.coefficients[index] * timing).sum(1).unbind(1)
        force = left + part * (right - left)
        if self.has_wall:
            depth = self._read("depths", row)[:, 0]
            force = force + _inverse_mills(level + depth) - depth
        u = (1 + gain)[:, None] * push + (1 + damping)[:, None] * ways[1] + force[:, None] * ways[2]
        if self.noise.constant is None:
            slope = self._read("slopes", row)
            u = u + self.noise.transposed_times(center, slope, t)
            u = u - self.noise.transposed_times(x, slope, t)
        if increment is None:
            return (u,)
        a, b, c = ((way * increment).sum(1) for way in ways)
        terms = timing * torch.stack([a, b, c * (1 - part), c * part], 1)[:, None]
        return u, terms.flatten(1), index.flatten(1)

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return the route's part of `-log Psi`, of shape (n,), to second order about it."""
        x, t = self._cast(x, t)
        row, _ = self._place(x, t)
        y = x - self._read("centers", row)
        pull, level, _ = self._feedback(y, row)
        value = self._read("values", row)[:, 0] + ((self._read("slopes", row) + pull / 2) * y).sum(
            1
        )
        if not self.has_wall:
            return value
        depth = self._read("depths", row)[:, 0]
        return value - depth * (level + depth / 2) - _log_tail(level + depth)

    def calibrate(self, x: Tensor, log_value: float) -> None:
        """Make the value function agree with the route's part of Psi from the starts `x`."""
        error = -log_value + float(torch.logsumexp(-self._value(x), 0)) - math.log(len(x))
        if math.isfinite(error):
            self.values += error * torch.linspace(1, 0, self.n_rows).to(self.values)

    def _place(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the row of the tables, and a phase in [0, 1] that is finer near a horizon."""
        if self.is_timed:
            share = (t / self.duration).clamp(0, 1)
            phase = 1 - (1 - share).sqrt()
        else:
            nearness = (x - self.origin) @ self.anchors - self.heights
            # The cut keeps far anchors out of the slow subnormal range.
            weights = (nearness - nearness.amax(1, True)).clamp_min(-30).exp()
            share = phase = weights @ constant(np.linspace(0, 1, N_ANCHORS), x) / weights.sum(1)
        return _locate(share * self.n_rows + 0.01, self.n_rows)[0], phase

    def _read(self, name: str, row: Tensor) -> Tensor:
        table = self.get_buffer(name)
        width = len(table) // self.n_rows
        return table[(row * width).long()[:, None] + constant(np.arange(width), row)]

    def _feedback(self, y: Tensor, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the curvature times `y`, the wall's level, and the level's gradient."""
        normal = self._read("normals", row)
        level, pull = (normal * y).sum(1) + self._read("offsets", row)[:, 0], torch.zeros_like(y)
        if self.rank:
            products = (y @ self.basis).reshape(len(y), self.rank, self.dim)
            pull = (self._read("gains", row)[:, :, None] * products).sum(1)
            if self.is_bent:
                turn = (self._read("bends", row)[:, :, None] * products).sum(1)
                level, normal = level + (turn * y).sum(1) / 2, normal + turn
        return pull, level, normal

    def _arguments(self) -> dict[str, object]:
        names = ("noise", "n_rows", "rank", "is_timed", "has_wall", "is_bent")
        return {name: getattr(self, name) for name in names}


def _inverse_mills(z: Tensor) -> Tensor:
    """Return `pdf(z) / sf(z)` of the normal law."""
    right, density = _right_tail(z)
    return torch.where(z > 0, right, density / (1 - density / right))


def _log_tail(z: Tensor) -> Tensor:
    """Return `log sf(z)`."""
    right, density = _right_tail(z)
    return torch.where(z > 0, -z * z / 2 - (_ROOT * right).log(), (1 - density / right).log())


def _right_tail(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return `pdf / sf` at `|z|`, to 0.3 % (Borjesson and Sundberg 1979), and the pdf."""
    right = 0.661 * z.abs() + 0.339 * (z * z + 5.51).sqrt()
    return right, torch.exp(-0.5 * (z * z).clamp_max(60)) / _ROOT
