"""Inverse trigonometric functions on SIMD vectors, good to a few units in the last place."""

import functools
import math
from fractions import Fraction

from rare_is._jit._series import from_c_library, polynomial
from rare_is._jit._vectors import Vector

#: Terms that each series needs.
_TERMS = {"float": 5, "double": 12}
_TAN_EIGHTH = math.tan(math.pi / 8)


@functools.cache
def _series(name: str, n_terms: int) -> list[float]:
    """Return P with `f(x) = x + x ** 3 P(x ** 2)`: Taylor's, economised on the reduced range."""
    end, orders = Fraction(1, 4) if name == "asin" else Fraction(11, 64), range(1, 2 * n_terms + 8)
    if name == "asin":
        terms = [Fraction(math.comb(2 * k, k), 4**k * (2 * k + 1)) for k in orders]
    else:
        terms = [Fraction((-1) ** k, 2 * k + 1) for k in orders]
    while (n := len(terms) - 1) >= n_terms:  # cancel the last by Chebyshev's polynomial on [0, end]
        wave = [(-4 / end) ** k * n * math.comb(n + k, 2 * k) / (n + k) for k in range(n + 1)]
        terms = [terms[k] - terms[n] * wave[k] / wave[n] for k in range(n)]
    return [float(term) for term in terms]


def _small(name: str, x: Vector, square: Vector) -> Vector:
    return x * square * polynomial(square, _series(name, _TERMS[x.kind])) + x


def _asin_parts(x: Vector) -> tuple[Vector, Vector]:
    """Tell where `|x| > 1 / 2`. Return `acos(|x|) / 2` there and `asin(|x|)` elsewhere, signed."""
    large = abs(x) > 0.5
    square = large.where(abs(x) * -0.5 + 0.5, x * x)
    reduced = large.where(square.intrinsic("sqrt").intrinsic("copysign", x), x)
    return large, _small("asin", reduced, square)


def asin(x: Vector) -> Vector:
    large, part = _asin_parts(x)
    return large.where(x.like(math.pi / 2).intrinsic("copysign", x) - (part + part), part)


def acos(x: Vector) -> Vector:
    large, part = _asin_parts(x)
    return large.where((x < 0).where(x.like(math.pi), 0) + (part + part), math.pi / 2 - part)


def atan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    low, high = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    turned = low > high * _TAN_EIGHTH
    ratio = turned.where(low - high, low) / turned.where(low + high, high)
    angle = _small("atan", ratio, ratio * ratio) + turned.where(x.like(math.pi / 4), 0)
    angle = steep.where(math.pi / 2 - angle, angle)
    usual = (x < 0).where(math.pi - angle, angle).intrinsic("copysign", y)
    hard = ~((low + high > 0) & (low + high < math.inf))
    return x.builder.mended(usual, hard, lambda: from_c_library("atan2")(y, x))


def atan(x: Vector) -> Vector:
    return atan2(x, x.like(1))
