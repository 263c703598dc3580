"""Bonds, angles and torsions, from the unit vectors and the cosines that they share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from rare_is.molecules._geometry import added, columns, cross, dot, rows

#: Atoms, a rest length or angle, and a stiffness.
Spring = tuple[Sequence[int], float, float]
#: The energy of a torsion is `P(cos phi) + sin phi Q(cos phi)`.
Series = tuple[Polynomial, Polynomial]


def periodic_series(periodicity: int, phase: float, height: float) -> Series:
    """Return `height (1 + cos(periodicity phi - phase))`."""
    wave = Chebyshev.basis(abs(periodicity)).convert(kind=Polynomial)
    # Files give pi in twelve digits.
    sine = np.sin(phase) if abs(np.sin(phase)) > 1e-9 else 0.0
    return height * (1 + np.cos(phase) * wave), height * sine / (periodicity or 1) * wave.deriv()


class _Shape(NamedTuple):
    lengths: Tensor
    units: Tensor
    #: Of the corners: the two unit vectors, the cosine, and one over the sine.
    first: Tensor
    second: Tensor
    cosines: Tensor
    cosecants: Tensor


class Bonded:
    """See `Term`. A corner is two pairs with a common atom; a torsion spans two corners."""

    def __init__(
        self,
        bonds: Sequence[Spring],
        angles: Sequence[Spring],
        torsions: Mapping[tuple[int, ...], Series],
    ) -> None:
        pairs: dict[tuple[int, int], int] = {}
        corners: dict[tuple[int, int, int], int] = {}

        def arm(i: int, j: int) -> tuple[int, int]:
            """Return the pair's number, and -1 if its vector points from j to i."""
            return pairs.setdefault((min(i, j), max(i, j)), len(pairs)), 1 if i < j else -1

        def corner(i: int, j: int, k: int) -> int:
            return corners.setdefault((min(i, k), j, max(i, k)), len(corners))

        self.bonds = np.array([arm(*atoms)[0] for atoms, _, _ in bonds], np.int64)
        self.angles = np.array([corner(*atoms) for atoms, _, _ in angles], np.int64)
        self.bond_springs, self.angle_springs = (
            np.reshape([spring[1:] for spring in springs], (-1, 2)) for springs in (bonds, angles)
        )
        self.torsions = []
        for is_odd in (False, True):
            group = {atoms: s for atoms, s in torsions.items() if s[1].coef.any() == is_odd}
            if group:
                arms = [(arm(b, a), arm(b, c), arm(c, d)) for a, b, c, d in group]
                ends = [(corner(*atoms[:3]), corner(*atoms[1:])) for atoms in group]
                self.torsions.append(_Torsions(arms, ends, list(group.values())))
        sides = np.array([(arm(j, i), arm(j, k)) for i, j, k in corners], np.int64).reshape(
            -1, 2, 2
        )
        self.sides, self.signs = sides[:, :, 0], sides[:, :, 1].prod(1, keepdims=True) * 1.0
        self.pairs = np.array(list(pairs), np.int64)

    def energy(self, vectors: Tensor) -> Tensor:
        shape = self._shape(vectors)
        bonds, angles = ((k / 2 * excess**2).sum(0) for excess, k in self._strains(shape))
        return sum((group.energy(shape) for group in self.torsions), bonds + angles)

    def gradient(self, vectors: Tensor) -> Tensor:
        shape = self._shape(vectors)
        tension, torque = (k * excess for excess, k in self._strains(shape))
        by_length = added(torch.zeros_like(shape.lengths), self.bonds, tension)
        by_cosine = added(torch.zeros_like(shape.cosines), self.angles, -torque) * shape.cosecants
        by_unit = torch.zeros_like(shape.units)
        for group in self.torsions:
            by_unit, by_cosine = group.add_slopes(shape, by_unit, by_cosine)
        pull = (by_cosine * columns(self.signs, vectors)[0])[:, None]
        by_unit = added(by_unit, self.sides[:, 0], pull * shape.second)
        by_unit = added(by_unit, self.sides[:, 1], pull * shape.first)
        by_unit = by_unit * shape.lengths.reciprocal()[:, None]
        return by_unit + (by_length - dot(by_unit, shape.units))[:, None] * shape.units

    def _shape(self, vectors: Tensor) -> _Shape:
        lengths = dot(vectors, vectors).sqrt()
        units = vectors * lengths.reciprocal()[:, None]
        first, second = (rows(units, side) for side in self.sides.T)
        most = 1 - torch.finfo(vectors.dtype).eps  # so that a straight angle has a finite force
        cosines = (dot(first, second) * columns(self.signs, vectors)[0]).clamp(-most, most)
        return _Shape(lengths, units, first, second, cosines, (1 - cosines * cosines).rsqrt())

    def _strains(self, shape: _Shape) -> list[tuple[Tensor, Tensor]]:
        """Return how far bonds, and then angles, are from rest, with their stiffness."""
        values = rows(shape.lengths, self.bonds), rows(shape.cosines, self.angles).acos()
        tables = (columns(t, shape.lengths) for t in (self.bond_springs, self.angle_springs))
        return [(value - rest, k) for value, (rest, k) in zip(values, tables, strict=True)]


class _Torsions:
    """With unit vectors u, e, w and corners A, B: `cos phi = (u.w + cos A cos B) / sin A sin B`."""

    def __init__(
        self,
        arms: Sequence[Sequence[tuple[int, int]]],
        corners: Sequence[tuple[int, int]],
        series: Sequence[Series],
    ) -> None:
        self.arms, signs = np.array(arms, np.int64).transpose(2, 1, 0)
        self.signs = np.stack([signs[0] * signs[2], -signs.prod(0)], 1) * 1.0
        self.corners = np.array(corners, np.int64).T
        self.even, self.odd = (_table(part) for part in zip(*series, strict=True))

    def energy(self, shape: _Shape) -> Tensor:
        (u, e, w), _, _, scale, cosine = self._parts(shape)
        energies = _polynomial(self.even, cosine)
        if self.odd.any():
            sine = dot(cross(u, e), w) * scale * columns(self.signs, scale)[1]
            energies = energies + sine * _polynomial(self.odd, cosine)
        return energies.sum(0)

    def add_slopes(
        self, shape: _Shape, by_unit: Tensor, by_cosine: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add the derivatives by the unit vectors, and by the corners' cosines."""
        (u, e, w), cosines, cosecants, scale, cosine = self._parts(shape)
        sign, handedness = columns(self.signs, scale)
        slope, twist = _polynomial(_derivative(self.even), cosine), None
        if self.odd.any():
            normal, odd = cross(u, e), _polynomial(self.odd, cosine)
            sine = dot(normal, w) * scale * handedness
            slope, twist = slope + sine * _polynomial(_derivative(self.odd), cosine), sine * odd
            lever = (odd * scale * handedness)[:, None]
            for arm, way in zip(self.arms, (cross(e, w), cross(w, u), normal), strict=True):
                by_unit = added(by_unit, arm, lever * way)
        by_log_scale = slope * cosine if twist is None else slope * cosine + twist
        pull = slope * scale
        for k, other in enumerate((w, u)):
            by_unit = added(by_unit, self.arms[2 * k], (pull * sign)[:, None] * other)
            own = by_log_scale * (cosines[k] * cosecants[k].square())
            by_cosine = added(by_cosine, self.corners[k], own + pull * cosines[1 - k])
        return by_unit, by_cosine

    def _parts(
        self, shape: _Shape
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor], Tensor, Tensor]:
        units = [rows(shape.units, arm) for arm in self.arms]
        cosines = [rows(shape.cosines, corner) for corner in self.corners]
        cosecants = [rows(shape.cosecants, corner) for corner in self.corners]
        scale = cosecants[0] * cosecants[1]
        across = dot(units[0], units[2]) * columns(self.signs, scale)[0]
        return units, cosines, cosecants, scale, (across + cosines[0] * cosines[1]) * scale


def _table(polynomials: Sequence[Polynomial]) -> np.ndarray:
    width = max(2, *map(len, polynomials))
    return np.array([np.pad(p.coef, (0, width - len(p))) for p in polynomials])


def _derivative(table: np.ndarray) -> np.ndarray:
    return table[:, 1:] * np.arange(1, table.shape[1])


def _polynomial(table: np.ndarray, x: Tensor) -> Tensor:
    """Evaluate the polynomial in each row of `table` at that row of `x`."""
    *lower, value = columns(table, x)
    for coefficient in reversed(lower):
        value = value * x + coefficient
    return value.expand_as(x)
