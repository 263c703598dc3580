"""Elementary functions on SIMD vectors, accurate to a few units in the last place.

LLVM would call the C library lane by lane. These reduce the argument and sum a Taylor series.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from rare_is._jit._vectors import Vector


class _Format(NamedTuple):
    mantissa: int
    bias: int
    exp_terms: int
    log_terms: int
    trig_terms: int


_FORMATS = {"float": _Format(23, 127, 7, 5, 5), "double": _Format(52, 1023, 13, 10, 9)}
#: Numerator and denominator of tanh(x) / x in powers of x ** 2, the highest first.
_TANH = (
    (-5.617560229e-9, 6.867575855e-6, 0.00265718189, 0.1267398498, 1),
    (1.916973814e-4, 0.02268379118, 0.4600713499, 1),
)
_LN2 = Fraction("0.6931471805599453094172321214581765680755")
_HALF_PI = Fraction("1.5707963267948966192313216916397514420986")


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Return `sum(c[k] * x ** k)`."""
    # Estrin's scheme: the CPU overlaps its short chains, where Horner's one chain would stall it.
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [high * x + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduce(x: Vector, period: Fraction, n_parts: int) -> tuple[Vector, Vector]:
    """Return r and the integer n with `x = n period + r` (Cody and Waite)."""
    mantissa = _FORMATS[x.kind].mantissa
    # Adding this rounds to a whole number, which then sits in the low bits.
    magic = 1.5 * 2.0**mantissa
    shifted = x * float(1 / period) + magic
    n = shifted - magic
    for part in range(1, n_parts):
        scale = 2 ** (part * (mantissa // 2 - 1))
        head = Fraction(math.floor(period * scale), scale)  # so short that n * head is exact
        x, period = x - n * float(head), period - head
    return x - n * float(period), shifted.bits()


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """Return `2 ** n` and `expm1(r)`, for x in range."""
    form = _FORMATS[x.kind]
    r, n = _reduce(x, _LN2, 2)
    series = polynomial(r, [1 / math.factorial(k + 1) for k in range(form.exp_terms)]) * r
    return ((n + form.bias) << form.mantissa).bits(), series


def _saturated(x: Vector, value: Vector, at_low_end: float) -> Vector:
    bias = _FORMATS[x.kind].bias
    value = (x > (bias + 0.49) * math.log(2)).where(math.inf, value)
    return (x < (1.5 - bias) * math.log(2)).where(at_low_end, value)


def exp(x: Vector) -> Vector:
    scale, series = _exp_parts(x)
    return _saturated(x, scale * series + scale, 0.0)


def expm1(x: Vector) -> Vector:
    scale, series = _exp_parts(x)
    return _saturated(x, scale * series + (scale - 1), -1.0)


def tanh(x: Vector) -> Vector:
    if x.kind == "float":  # networks spend their time here; this minimax fit is good to 4e-7
        x = x.at_least(-8.5).at_most(8.5)
        square = x * x
        # Horner's scheme has the fewest operations, and a layer's units overlap each other.
        above, below = (
            functools.reduce(lambda total, term: total * square + term, terms[1:], x.like(terms[0]))
            for terms in _TANH
        )
        return x * above / below
    scale, series = _exp_parts((x + x).at_least(-40).at_most(40))
    grown = scale * series + (scale - 1)
    return grown / (grown + 2)


def log_of_normal(x: Vector) -> Vector:
    """Return log(x) for x that is positive, finite and not subnormal."""
    form = _FORMATS[x.kind]
    one, root_half = x.like(1.0).bits(), x.like(math.sqrt(0.5)).bits()
    # Split x into 2 ** n times m, with m between sqrt(1/2) and sqrt(2).
    bits = x.bits() + (one - root_half)
    n = ((bits >> form.mantissa).to("i32") - form.bias).to(x.kind)
    m = ((bits & (2**form.mantissa - 1)) + root_half).bits()
    s = (m - 1) / (m + 1)
    return s * polynomial(s * s, [2 / (2 * k + 1) for k in range(form.log_terms)]) + n * math.log(2)


def log(x: Vector) -> Vector:
    tiny = x < 2.0 ** (1 - _FORMATS[x.kind].bias)
    value = log_of_normal(tiny.where(x * 2.0**60, x)) - tiny.where(x.like(60 * math.log(2)), 0)
    value = (x > 0).where(value, x.equals(0).where(x.like(-math.inf), math.nan))
    return x.equals(math.inf).where(x, value)


def log1p(x: Vector) -> Vector:
    whole = x + 1
    # The ratio undoes the rounding of 1 + x (Goldberg 1991).
    return (whole.equals(1) | x.equals(math.inf)).where(x, log(whole) * (x / (whole - 1)))


def small_sin_cos(r: Vector) -> tuple[Vector, Vector]:
    """Return the sine and cosine for `|r| <= pi / 4`."""
    terms, square = range(_FORMATS[r.kind].trig_terms), r * r
    sine = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms]) * r
    return sine, polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])


def _sine(x: Vector, quarter_turns: int) -> Vector:
    r, n = _reduce(x, _HALF_PI, 3)
    n = n + quarter_turns
    sine, cosine = small_sin_cos(r)
    value = (n & 1).equals(0).where(sine, cosine)
    return (n & 2).equals(0).where(value, -value)


def power(x: Vector, y: Vector) -> Vector:
    value = y.equals(0).where(1.0, exp(y * log(x.intrinsic("fabs"))))
    odd = ~(y * 0.5).equals((y * 0.5).intrinsic("floor"))
    signed = y.equals(y.intrinsic("floor")).where(odd.where(-value, value), math.nan)
    return (x < 0).where(signed, value)


def _from_c_library(name: str) -> Callable[..., Vector]:
    def function(*args: Vector) -> Vector:
        builder, doubles = args[0].builder, [arg.to("double") for arg in args]
        builder.definitions[f"declare double @{name}({', '.join(['double'] * len(args))})"] = None
        result = doubles[0]
        for lane in range(builder.width):
            scalars = [builder.emit(f"extractelement {arg}, i32 {lane}") for arg in doubles]
            value = builder.emit(
                f"call double @{name}({', '.join(f'double {s}' for s in scalars)})"
            )
            result = builder.vector("double", f"insertelement {result}, double {value}, i32 {lane}")
        return result.to(args[0].kind)

    return function


def _intrinsic(name: str) -> Callable[[Vector], Vector]:
    return lambda x: x.intrinsic(name)


#: Graph operations from numbers to a number or a mask.
OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": Vector.__add__,
    "sub": Vector.__sub__,
    "mul": Vector.__mul__,
    "div": Vector.__truediv__,
    "true_divide": Vector.__truediv__,
    "neg": Vector.__neg__,
    "lt": Vector.__lt__,
    "le": Vector.__le__,
    "eq": Vector.equals,
    "maximum": Vector.at_least,
    "minimum": Vector.at_most,
    "abs": _intrinsic("fabs"),
    "round": _intrinsic("rint"),
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc")},
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "tanh": tanh,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "pow": power,
    **{n: _from_c_library(n) for n in ("asin", "acos", "atan", "atan2", "erf", "erfc", "lgamma")},
}
