"""Elementary functions on SIMD vectors, accurate to a few units in the last place.

LLVM would call the C library lane by lane. These reduce the argument and sum a Taylor series.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from rare_is._jit._inverse import acos, asin, atan, atan2
from rare_is._jit._series import from_c_library, polynomial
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


def _reduce(x: Vector, period: Fraction, n_parts: int, offset: int) -> tuple[Vector, Vector]:
    """Return r and the integer `n + offset` with `x = n period + r` (Cody and Waite)."""
    mantissa = _FORMATS[x.kind].mantissa
    # Adding this rounds to a whole number, which then sits in the low bits.
    magic = 1.5 * 2.0**mantissa + offset
    shifted = x * float(1 / period) + magic
    n = shifted - magic
    for part in range(1, n_parts):
        scale = 2 ** (part * (mantissa // 2 - 1))
        head = Fraction(math.floor(period * scale), scale)  # so short that n * head is exact
        x, period = x - n * float(head), period - head
    return x - n * float(period), shifted.bits()


def _exp_parts(x: Vector, offset: int) -> tuple[Vector, Vector]:
    """Return `n + offset` and `expm1(r)`, where `exp(x) = 2 ** n exp(r)`."""
    r, n = _reduce(x, _LN2, 2, offset)
    return n, _small_expm1(r)


def _small_expm1(r: Vector) -> Vector:
    return polynomial(r, [1 / math.factorial(k + 1) for k in range(_FORMATS[r.kind].exp_terms)]) * r


def _from_exponent(biased: Vector) -> Vector:
    return (biased << _FORMATS["float" if biased.kind == "i32" else "double"].mantissa).bits()


def _scaled(twice_biased: Vector, series: Vector) -> Vector:
    """Return `2 ** n (1 + series)`, in two halves, so as to reach both ends of the range."""
    half = twice_biased >> 1
    scale = _from_exponent(half)
    return (scale * series + scale) * _from_exponent(twice_biased - half)


def exp(x: Vector) -> Vector:
    form = _FORMATS[x.kind]
    # Arithmetic that underflows is slow, so what is sure to be 0 is computed as 1.
    gone = x < -(form.bias + form.mantissa) * math.log(2)
    inside = gone.where(0, x.at_most((form.bias + 2) * math.log(2)))
    return gone.where(0, _scaled(*_exp_parts(inside, 2 * form.bias)))


def rough_exp(x: Vector) -> Vector:
    """Return exp(x), but 0 in place of subnormal numbers, and inf a little early."""
    bias = _FORMATS[x.kind].bias
    n, series = _exp_parts(x, bias)
    scale = _from_exponent(n)
    value = (x > (bias + 0.49) * math.log(2)).where(math.inf, scale * series + scale)
    return (x < (1.5 - bias) * math.log(2)).where(0, value)


def exp2(x: Vector) -> Vector:
    form = _FORMATS[x.kind]
    gone = x < -(form.bias + form.mantissa)
    r, n = _reduce(gone.where(0, x.at_most(form.bias + 2)), Fraction(1), 1, 2 * form.bias)
    return gone.where(0, _scaled(n, _small_expm1(r * math.log(2))))


def expm1(x: Vector) -> Vector:
    bias = _FORMATS[x.kind].bias
    n, series = _exp_parts(x.at_least(-60).at_most((bias + 1.2) * math.log(2)), bias - 1)
    half = _from_exponent(n)
    return (half * series + (half - 0.5)) * 2


def tanh(x: Vector) -> Vector:
    n, series = _exp_parts((x + x).at_least(-40).at_most(40), _FORMATS[x.kind].bias)
    scale = _from_exponent(n)
    grown = scale * series + (scale - 1)
    return grown / (grown + 2)


def _quick_tanh(x: Vector) -> Vector:
    if x.kind != "float":
        return tanh(x)
    # Networks spend their time here. This minimax fit is good to 4e-7.
    x = x.at_least(-8.5).at_most(8.5)
    square = x * x
    # Horner's scheme has the fewest operations, and a layer's units overlap each other.
    above, below = (
        functools.reduce(lambda total, term: total * square + term, terms[1:], x.like(terms[0]))
        for terms in _TANH
    )
    return x * above / below


def _log_parts(x: Vector) -> tuple[Vector, Vector]:
    """Return n and log(m), for `x = 2 ** n m` that is positive, finite and not subnormal."""
    form = _FORMATS[x.kind]
    one, root_half = x.like(1.0).bits(), x.like(math.sqrt(0.5)).bits()
    # Split x into 2 ** n times m, with m between sqrt(1/2) and sqrt(2).
    bits = x.bits() + (one - root_half)
    n = ((bits >> form.mantissa).to("i32") - form.bias).to(x.kind)
    m = ((bits & (2**form.mantissa - 1)) + root_half).bits()
    s = (m - 1) / (m + 1)
    return n, s * polynomial(s * s, [2 / (2 * k + 1) for k in range(form.log_terms)])


def log_of_normal(x: Vector) -> Vector:
    """Return log(x) for x that is positive, finite and not subnormal."""
    n, rest = _log_parts(x)
    return rest + n * math.log(2)


def log(x: Vector, base: float = math.e) -> Vector:
    tiny = x < 2.0 ** (1 - _FORMATS[x.kind].bias)
    n, rest = _log_parts(tiny.where(x * 2.0**60, x))
    rest = rest if base == math.e else rest * (1 / math.log(base))
    value = rest + (n - tiny.where(x.like(60), 0)) * math.log(2, base)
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
    r, n = _reduce(x, _HALF_PI, 3, quarter_turns)
    sine, cosine = small_sin_cos(r)
    value = (n & 1).equals(0).where(sine, cosine)
    return (n & 2).equals(0).where(value, -value)


def _any_sine(name: str) -> Callable[[Vector], Vector]:
    def function(x: Vector) -> Vector:
        far = abs(x) > 2.0 ** (_FORMATS[x.kind].mantissa // 2 + 2)  # past an exact reduction
        return x.builder.mended(_sine(x, name == "cos"), far, lambda: from_c_library(name)(x))

    return function


def power(x: Vector, y: Vector) -> Vector:
    size = abs(x)
    value = (y.equals(0) | size.equals(1)).where(1.0, exp(y * log(size)))
    whole = y.equals(y.intrinsic("floor"))
    odd = whole & ~(y * 0.5).equals((y * 0.5).intrinsic("floor"))
    signed = (whole | size.equals(math.inf)).where(odd.where(-value, value), math.nan)
    return (x < 0).where(signed, value)


def fmod(x: Vector, y: Vector) -> Vector:
    """Return the exact remainder, with the sign of x."""
    a, b = abs(x), abs(y)
    quotient = (a / b).intrinsic("floor")
    rest = (-quotient).intrinsic("fma", b, a)
    rest = (rest < 0).where(rest + b, rest)  # the quotient was rounded up to a whole number
    hard = ~((quotient < 2.0 ** _FORMATS[x.kind].mantissa) & (b < math.inf))
    usual = rest.intrinsic("copysign", x)
    return x.builder.mended(usual, hard, lambda: from_c_library("fmod")(x, y))


def hypot(x: Vector, y: Vector) -> Vector:
    value, limit = (x * x + y * y).intrinsic("sqrt"), 2.0 ** (_FORMATS[x.kind].bias // 2 - 12)
    hard = ~((value < limit) & (value > 1 / limit))
    return x.builder.mended(value, hard, lambda: from_c_library("hypot")(x, y))


def _intrinsic(name: str) -> Callable[[Vector], Vector]:
    return lambda x: x.intrinsic(name)


#: Graph operations from numbers to a number or a mask.
OPERATIONS: dict[str, Callable[..., Vector]] = {
    **{op: getattr(Vector, f"__{op}__") for op in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    **{f"bitwise_{op}": getattr(Vector, f"__{op}__") for op in ("and", "or", "xor")},
    "bitwise_left_shift": Vector.__lshift__,
    "bitwise_right_shift": Vector.signed_shift,
    "div": Vector.__truediv__,
    # The processor would trap on 0, which is a fault anyway, and on the least integer over -1.
    "quotient": lambda a, b: b.equals(-1).where(-a, a / (b.equals(0) | b.equals(-1)).where(1, b)),
    "eq": Vector.equals,
    "maximum": Vector.at_least,
    "minimum": Vector.at_most,
    "round": _intrinsic("rint"),
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc")},
    **{f.__name__: f for f in (exp, exp2, expm1, log, log1p, fmod, hypot, asin, acos, atan, atan2)},
    "log2": lambda x: log(x, 2),
    "log10": lambda x: log(x, 10),
    "tanh": _quick_tanh,
    "pow": power,
    **{name: _any_sine(name) for name in ("sin", "cos")},
    **{n: from_c_library(n) for n in ("erf", "erfc", "lgamma")},
}
#: In their place where the last digit matters, as in `log10(1000).floor()`.
CAREFUL = {
    "tanh": tanh,
    **{name: from_c_library(name) for name in ("log10", "pow", "asin", "acos")},
}
#: In their place where any value near the true one will do.
ROUGH = {"exp": rough_exp, "sin": lambda x: _sine(x, 0), "cos": lambda x: _sine(x, 1)}
