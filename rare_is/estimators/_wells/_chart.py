"""The coordinates in which wells are seen, and the ellipsoids that are fitted to them."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is._util._placement import constant
from rare_is.sets import Set

#: In more coordinates than this, an ellipsoid does not hold paths back from the target.
FEW = 3
#: And in more than this, its axes are the coordinates themselves.
_MOST_TURNED = 24
#: A feature that is tighter when wrapped by one of these is an angle.
_PERIODS = (2 * math.pi, 360.0)

Columns = Callable[[Tensor], Tensor]


@dataclasses.dataclass(eq=False)
class Chart:
    """Maps states (n, d) to coordinates: the user's `features`, else `axes`, else the state."""

    dim: int
    features: Sequence[UserFunction]
    axes: np.ndarray | None
    target: Set | None
    #: With inertia, a short time: how a function changes in it stands for its velocity.
    glance: float | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if not self.features:
            return x if self.axes is None else x @ constant(self.axes.T, x)
        return self._moving(lambda y: torch.cat([f(y) for f in self.features], 1), x)

    @property
    def has_room(self) -> bool:
        """Whether paths could go more than one way between two places."""
        size = self.dim if self.axes is None else len(self.axes)
        return size > (1 if self.glance is None else 2)

    def guide(self, x: Tensor) -> Tensor:
        """Return how far the target is, as a column; with inertia also how fast it nears."""
        target = self.target
        assert target is not None
        return self._moving(lambda y: target._level(y)[:, None], x)

    def _moving(self, function: Columns, x: Tensor) -> Tensor:
        value = function(x)
        if self.glance is None:
            return value
        positions, velocities = x.chunk(2, 1)
        ahead = torch.cat([positions + self.glance * velocities, velocities], 1)
        return torch.cat([value, function(ahead) - value], 1)


def evaluated(function: Columns, states: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        return function(torch.from_numpy(states.astype(float, copy=False))).numpy()


@dataclasses.dataclass(eq=False)
class Ellipsoid:
    """The shape of a cloud of points. Its own coordinates have mean 0 and variance 1 there."""

    center: np.ndarray
    #: (k, r); or (k,), for axes that are not turned.
    matrix: np.ndarray
    #: (k,), with 0 for a coordinate that is no angle.
    periods: np.ndarray

    @classmethod
    def around(cls, z: np.ndarray, has_angles: bool = False) -> "Ellipsoid":
        """Fit the bulk of `z` (n, k), whatever a few strays do."""
        center, periods = np.median(z, 0), np.zeros(z.shape[1])
        for period in _PERIODS if has_angles else ():
            middle = np.angle(np.exp(2j * np.pi * z / period).mean(0)) * period / (2 * np.pi)
            wrapped = (z - middle + period / 2) % period - period / 2
            span = np.ptp(z, axis=0)
            is_angle = (0.9 * period < span) & (span <= period) & (wrapped.std(0) < 0.8 * z.std(0))
            center, periods = np.where(is_angle, middle, center), periods + period * is_angle
        gaps = evaluated(cls(center, np.ones(len(center)), periods), z)
        kept = np.ones(len(z), bool)
        for _ in range(4):
            shift = gaps[kept].mean(0)
            matrix = _whitening(gaps[kept] - shift, np.abs(center))
            white = (gaps - shift) @ matrix if matrix.ndim == 2 else (gaps - shift) * matrix
            radii = np.linalg.norm(white, axis=1)
            kept = radii <= np.quantile(radii, 0.75) + 2.5
        return cls(center + shift, matrix, periods)

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def __call__(self, z: Tensor) -> Tensor:
        gaps = z - constant(self.center, z)
        if self.periods.any():
            turns = np.divide(1, self.periods, where=self.periods > 0, out=0 * self.periods)
            gaps = gaps - constant(self.periods, z) * (gaps * constant(turns, z) + 0.5).floor()
        matrix = constant(self.matrix, z)
        return gaps @ matrix if matrix.ndim == 2 else gaps * matrix

    def along(self, directions: np.ndarray) -> "Ellipsoid":
        """Return the cylinder that only bounds `directions` (r, j), of its own coordinates."""
        matrix = self.matrix if self.matrix.ndim == 2 else np.diag(self.matrix)
        return dataclasses.replace(self, matrix=matrix @ directions)


def _whitening(gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return what gives `gaps` unit covariance, less the directions in which they do not vary."""
    spreads = gaps.std(0)
    scales = np.divide(1, spreads, where=spreads > 1e-9 * sizes, out=0 * spreads)
    if gaps.shape[1] > _MOST_TURNED:
        return scales
    variances, axes = np.linalg.eigh((gaps * scales).T @ (gaps * scales) / len(gaps))
    varies = variances > 1e-9
    if not varies.any():
        return np.zeros((gaps.shape[1], 1))
    return scales[:, None] * axes[:, varies] / np.sqrt(variances[varies])
