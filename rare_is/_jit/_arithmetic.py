"""Powers, division, remainders and shifts, each by the steps that torch takes."""

import math
from typing import Any

import numpy as np
import torch

from rare_is._jit._symbols import Symbols


def power(base: Symbols, exponent: Any) -> Symbols:
    if base.dtype == torch.bool:
        return base | ~base.like(exponent)
    if not base.dtype.is_floating_point:
        return _whole_power(base, base.like(exponent))
    if not isinstance(exponent, Symbols) and abs(exponent) == 0.5:
        return base.apply("sqrt") if exponent > 0 else 1 / base.apply("sqrt")
    graph = base.graph

    def entry(a: int, b: int) -> int:
        if graph.value(a) == 2:
            return graph.apply("exp2", b)
        order = graph.value(b)
        if order is None or abs(order) > 64 or not (2 * order).is_integer():
            return graph.apply("pow", a, b)
        result = one = graph.constant(1, base.dtype)
        if order % 1:
            result = graph.apply("sqrt", a)
            if not graph.facts(a).finite:  # unlike a root, a power of -inf is a number
                size = graph.apply("abs", a)
                endless = graph.apply("eq", size, graph.constant(math.inf, base.dtype))
                a = graph.apply("where", endless, size, a)
                result = graph.apply("sqrt", a)
        for bit in reversed(bin(int(abs(order)))[2:]):
            result = graph.apply("mul", result, a) if bit == "1" else result
            a = graph.apply("mul", a, a)
        return graph.apply("div", one, result) if order < 0 else result

    return base.each(entry, base.dtype, base.like(exponent))


def _whole_power(base: Symbols, exponent: Symbols) -> Symbols:
    result, square = base.like(np.ones(base.shape, int)), base
    for bit in range(torch.iinfo(base.dtype).max.bit_length()):
        if exponent.within(-math.inf, 2**bit - 1):
            break
        result = (exponent & 2**bit).where(result * square, result)
        square = square * square
    if exponent.within(0, math.inf):
        return result
    inverse = abs(base).equals(1).where((exponent & 1).where(base, 1), 0)
    return (exponent < 0).where(inverse, result)


def fmod(a: Symbols, b: Any) -> Symbols:
    return a.apply("fmod", b) if a.dtype.is_floating_point else a - divide(a, b, "trunc") * b


def _overshot(rest: Symbols, b: Symbols) -> Symbols:
    """Tell where a quotient that was rounded towards zero lies above the true one."""
    if b.within(0, math.inf):
        return rest < 0
    return ~rest.equals(0) & ((rest < 0) ^ (b < 0))


def remainder(a: Symbols, b: Any) -> Symbols:
    rest = fmod(a, b)
    return _overshot(rest, a.like(b)).where(rest + b, rest)


def divide(a: Symbols, b: Any, rounding_mode: str | None = None) -> Symbols:
    b = a.like(b)
    if rounding_mode is None:
        return a / b
    if not a.dtype.is_floating_point:
        b.equals(0).forbid("division")
        quotient = a.apply("quotient", b)
        return quotient if rounding_mode == "trunc" else quotient - _overshot(a - quotient * b, b)
    if rounding_mode == "trunc":
        return (a / b).apply("trunc")
    # As in Python, the quotient fits the remainder: 1 // 0.1 is 9.
    rest = fmod(a, b)
    quotient = (a - rest) / b - _overshot(rest, b)
    whole = quotient.apply("floor")
    return b.equals(0).where(a / b, whole + (quotient - whole > 0.5))


def rounded(a: Symbols, decimals: int = 0) -> Symbols:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return (a / scale).apply("round") * scale
    return (a * scale).apply("round") / scale if decimals else a.apply("round")


def shift_left(a: Symbols, b: Any) -> Symbols:
    b, last = a.like(b), 8 * a.dtype.itemsize - 1
    return ((b < 0) | (b > last)).where(0, a.apply("bitwise_left_shift", b & last))


def shift_right(a: Symbols, b: Any) -> Symbols:
    b, last = a.like(b), 8 * a.dtype.itemsize - 1
    return ((b < 0) | (b > last)).where(-a.like(a < 0), a.apply("bitwise_right_shift", b & last))
