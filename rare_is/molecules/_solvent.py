"""Generalised Born solvent (Onufriev, Bashford and Case 2004, model II) with a surface term."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.molecules._geometry import added, columns, dot, rows
from rare_is.molecules._nonbonded import COULOMB

#: In nm: what is taken off each radius, and the radius of a solvent molecule.
OFFSET, _PROBE = 0.009, 0.14
_BETA, _GAMMA = 0.8, 4.85


class _Born(NamedTuple):
    #: One over each atom's Born radius (N, n), and its derivative by the atom's integral.
    inverses: Tensor
    slopes: Tensor
    #: For each end of the pairs: the derivative of that atom's integral by the distance, over it.
    shading: list[Tensor]


class Solvent:
    """See `Term`. Each row of `atoms` has a charge, a radius and a scale factor."""

    def __init__(self, atoms: np.ndarray, solute: float, solvent: float, tension: float) -> None:
        charges, radii, scales = atoms.T
        strength = -COULOMB * (1 / solute - 1 / solvent) if solute and solvent else 0.0
        self.pairs = np.stack(np.triu_indices(len(atoms), 1), 1)
        self.products = strength * charges[self.pairs].prod(1, keepdims=True)
        self.radii = np.stack([radii - OFFSET, (radii - OFFSET) * scales, radii], 1)
        surfaces = 4 * math.pi * tension * (radii + _PROBE) ** 2 * radii**6
        self.own = np.stack([strength * charges**2 / 2, surfaces], 1)

    def energy(self, vectors: Tensor) -> Tensor:
        squares = dot(vectors, vectors)
        inverses = self._born(squares, False).inverses
        polar, surface = columns(self.own, vectors)
        own = polar * inverses + surface * inverses**6
        screened = self._screened(squares, inverses)[0]
        return own.sum(0) + (columns(self.products, vectors)[0] * screened).sum(0)

    def gradient(self, vectors: Tensor) -> Tensor:
        squares = dot(vectors, vectors)
        inverses, slopes, shading = self._born(squares, True)
        screened, damping, blur = self._screened(squares, inverses)
        pull = columns(self.products, vectors)[0] * screened * (screened * screened)
        by_distance = pull * (0.25 * damping - 1)
        # Twice the derivative by the logarithm of either atom's inverse Born radius.
        shared = pull * (blur + 0.25 * damping * squares)
        by_log = torch.zeros_like(inverses)
        for end in self.pairs.T:
            by_log = added(by_log, end, shared)
        polar, surface = columns(self.own * [1, 6], vectors)
        by_inverse = polar + surface * inverses**5 + 0.5 * by_log / inverses
        for end, part in zip(self.pairs.T, shading, strict=True):
            by_distance = by_distance + rows(by_inverse * slopes, end) * part
        return by_distance[:, None] * vectors

    def _screened(self, squares: Tensor, inverses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return one over Still's distance, its exponential, and what it adds to the square."""
        first, second = self.pairs.T
        damping = (squares * rows(-0.25 * inverses, first) * rows(inverses, second)).exp()
        radii = inverses.reciprocal()
        blur = rows(radii, first) * rows(radii, second) * damping
        return (squares + blur).rsqrt(), damping, blur

    def _born(self, squares: Tensor, with_shading: bool) -> _Born:
        r = squares.sqrt()
        inverse = r.reciprocal()
        integrals, shading = squares.new_zeros((len(self.radii), squares.shape[1])), []
        for own, other in (self.pairs.T, self.pairs.T[::-1]):
            sizes = np.stack([self.radii[own, 0], self.radii[other, 1]], 1)
            core, reach = columns(sizes, r)
            # The shells around an atom that cut the other's sphere lie between these radii.
            lower, upper = (r - reach).abs().maximum(core), (r + reach).maximum(core)
            both = (lower * upper).reciprocal()
            near, far = upper * both, lower * both
            logarithm, ratio = (lower * far).log() * inverse, reach.square() * inverse
            spread = 0.25 * (near - far) * (near + far)
            integral = near - far + spread * (ratio - r) + 0.5 * logarithm
            # Shells that lie wholly inside it, if it is the larger.
            engulfs = columns(2.0 * (sizes[:, 1:] > sizes[:, :1]), r)[0]
            integral = integral + engulfs * (r < reach) * (1 / core - near)
            integrals = added(integrals, own, integral)
            if with_shading:
                shading.append((spread * (ratio + r) + 0.5 * logarithm) * -inverse.square())
        core, _, radius = columns(self.radii, r)
        psi = integrals * (core / 2)
        tanh = (psi * (1 + psi * (_GAMMA * psi - _BETA))).tanh()
        slopes = (
            (tanh * tanh - 1) * (1 + psi * (3 * _GAMMA * psi - 2 * _BETA)) * (core / radius / 2)
        )
        return _Born(1 / core - tanh * (1 / radius), slopes, shading)
