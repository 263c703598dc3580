"""What can be known of a node's value without running it: bounds, and whether it is finite.

The inputs are taken to be like the samples that were traced: finite if those are, and spread
out if those are not whole numbers. Sums and products of finite numbers count as finite, since a
state so large that they overflow has blown up.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

INF = math.inf
#: Larger numbers do not count as finite.
HUGE = 1e30
_GROWING = ("mul", "div", "pow", "dense")
_SMOOTH = ("add", "sub", "mul", "div", "neg", "abs", "cast", "sqrt", "exp", "log", "sin", "cos")


class Facts(NamedTuple):
    """Holds for a node at every state."""

    low: float = -INF
    high: float = INF
    #: It may be NaN.
    nan: bool = True
    finite: bool = False
    #: It takes no one value, such as 0, on more than a null set of states.
    spread: bool = False
    #: It depends on the step's random numbers.
    noisy: bool = False
    #: Those enter it linearly, so that it has a density whatever the state.
    smeared: bool = False
    #: It is a smooth function of such values, and so meets no threshold exactly.
    blurred: bool = False
    #: A product lies behind it, whose overflow may have made it NaN after all.
    grown: bool = False

    @property
    def nonzero(self) -> bool:
        return self.spread or self.low > 0 or self.high < 0

    def within(self, low: float, high: float) -> bool:
        return not self.nan and low <= self.low and self.high <= high


PARAMETER = Facts(nan=False, finite=True, spread=True)


def of_samples(values: np.ndarray, random: bool = False) -> Facts:
    """Describe an input by the values that it has in the samples."""
    finite = bool((np.abs(values) < HUGE).all())
    spread = finite and not (values == np.round(values)).any()
    return Facts(-INF, INF, not finite, finite, spread, random, random, random)


def of_constants(values: Sequence[float]) -> Facts:
    """Describe a choice among numbers."""
    if any(value != value for value in values):
        return Facts()
    low, high = min(values), max(values)
    return Facts(low, high, False, low > -HUGE and high < HUGE)


def _is_old(a: Facts) -> bool:
    return a.spread and not a.noisy


def _drowns(op: str, args: Sequence[Facts]) -> bool:
    """Tell whether this adds the step's noise to something else, as in a new state."""
    return op in ("add", "sub") and any(
        a.smeared and not b.noisy and b.low != b.high for a, b in (args, args[::-1])
    )


def derive(op: str, dtype: torch.dtype, args: Sequence[Facts], same: bool) -> Facts:
    """Return the facts of `op(*args)`. With `same`, its first two arguments are one node."""
    noisy = any(arg.noisy for arg in args)
    if dtype == torch.bool:
        return Facts(0, 1, False, True, False, noisy)
    rule = _RULES.get("square" if same and op == "mul" else op)
    facts = rule(*args) if rule else Facts()
    if not dtype.is_floating_point:
        return _as_integer(facts, dtype, noisy)
    low, high, nan, finite, spread = facts[:5]
    if dtype == torch.float32:  # rounding keeps order, so rounded bounds are bounds
        low, high = (float(np.float32(b)) if abs(b) < HUGE else b * INF for b in (low, high))
        low, high = min(low, HUGE), max(high, -HUGE)
    smeared = False
    grown = (op in _GROWING or any(arg.grown for arg in args)) and not _drowns(op, args)
    if noisy and op in ("add", "sub", "mul", "neg", "cast"):
        smeared = all(arg.smeared or not arg.noisy for arg in args)
        finite = finite or _drowns(op, args)  # the step itself tests the new state
    if op == "where":  # as between a new state and the old one
        blurred = any(a.blurred and (b.blurred or _is_old(b)) for a, b in (args[1:], args[:0:-1]))
    else:
        blurred = noisy and op in _SMOOTH and all(arg.blurred or not arg.noisy for arg in args)
    if same and op in ("sub", "div"):
        spread = smeared = blurred = False
    finite = finite or (not nan and low > -HUGE and high < HUGE)
    return Facts(low, high, nan and not finite, finite, spread, noisy, smeared, blurred, grown)


def _as_integer(facts: Facts, dtype: torch.dtype, noisy: bool) -> Facts:
    limits = torch.iinfo(dtype)
    if facts.within(max(limits.min, -(2**53)), min(limits.max, 2**53)):
        return Facts(math.trunc(facts.low), math.trunc(facts.high), False, True, False, noisy)
    return Facts(limits.min, limits.max, False, True, False, noisy)  # it may wrap around


def _made(low: float, high: float, finite: bool, spread: bool = False) -> Facts:
    low, high = -INF if low != low else low, INF if high != high else high
    return Facts(low, high, not finite, finite, spread)


def _add(a: Facts, b: Facts) -> Facts:
    return _made(a.low + b.low, a.high + b.high, a.finite and b.finite, a.spread or b.spread)


def _neg(a: Facts) -> Facts:
    return Facts(-a.high, -a.low, *a[2:])


def _abs(a: Facts) -> Facts:
    return Facts(max(a.low, -a.high, 0), max(-a.low, a.high), *a[2:])


def _mul(a: Facts, b: Facts) -> Facts:
    corners = [p * q if p and q else 0 for p in a[:2] for q in b[:2]]
    spread = (a.spread and b.nonzero) or (b.spread and a.nonzero)
    return _made(min(corners), max(corners), a.finite and b.finite, spread)


def _div(a: Facts, b: Facts) -> Facts:
    finite = a.finite and b.finite and b.nonzero
    spread = finite and (a.spread or (b.spread and a.nonzero))
    if b.low > 0 or b.high < 0:
        corners = [p / q for p in a[:2] for q in b[:2]]
        if all(corner == corner for corner in corners):
            return _made(min(corners), max(corners), finite, spread)
    return _made(0 if a.low >= 0 and b.low >= 0 and b.nonzero else -INF, INF, finite, spread)


def _either(a: Facts, b: Facts, low: Callable[..., float], high: Callable[..., float]) -> Facts:
    both = a.finite and b.finite, a.spread and b.spread
    return Facts(low(a.low, b.low), high(a.high, b.high), a.nan or b.nan, *both)


def _whole(rounded: Callable[[float], float]) -> Callable[[Facts], Facts]:
    def rule(a: Facts) -> Facts:
        low, high = (rounded(bound) if abs(bound) < INF else bound for bound in a[:2])
        return Facts(low, high, a.nan, a.finite)

    return rule


def _smooth(low: float, high: float, domain: tuple[float, float] = (-INF, INF)) -> Callable:
    return lambda a: _made(low, high, a.finite and a.within(*domain), a.spread)


def _logarithm(a: Facts) -> Facts:
    return _made(-INF, INF, a.finite and a.low >= 0 and a.nonzero, a.spread)


def _sqrt(a: Facts) -> Facts:
    low, high = (math.sqrt(max(bound, 0)) for bound in a[:2])
    return _made(low, high, a.finite and a.low >= 0, a.spread)


def _exp(a: Facts) -> Facts:
    high = 1.001 * math.exp(a.high) + 1e-300 if a.high < 60 else INF
    return Facts(0, high, a.nan)


def _fmod(a: Facts, b: Facts) -> Facts:
    size = _abs(b).high
    return _made(-size * (a.low < 0), size, a.finite and not b.nan and b.nonzero, a.spread)


_RULES: dict[str, Callable[..., Facts]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _neg(b)),
    "mul": _mul,
    "square": lambda a, _: _mul(_abs(a), _abs(a)),
    "div": _div,
    "neg": _neg,
    "abs": _abs,
    "cast": lambda a: a,
    "maximum": lambda a, b: _either(a, b, max, max),
    "minimum": lambda a, b: _either(a, b, min, min),
    "where": lambda _, a, b: _either(a, b, min, max),
    "floor": _whole(math.floor),
    "ceil": _whole(math.ceil),
    "trunc": _whole(math.trunc),
    "round": _whole(round),
    "fmod": _fmod,
    "sqrt": _sqrt,
    "hypot": lambda a, b: _made(0, INF, a.finite and b.finite, a.spread or b.spread),
    "exp": _exp,
    "exp2": lambda a: _exp(a._replace(high=max(a.high, 0))),
    "expm1": lambda a: _exp(a)._replace(low=-1),
    **dict.fromkeys(("log", "log2", "log10"), _logarithm),
    "log1p": _smooth(-INF, INF, (-0.999, INF)),
    **dict.fromkeys(("sin", "cos"), _smooth(-1.001, 1.001)),
    **dict.fromkeys(("tanh", "erf"), lambda a: Facts(-1.001, 1.001, a.nan)),
    "erfc": lambda a: Facts(0, 2, a.nan),
    "atan": _smooth(-2, 2),
    "asin": _smooth(-2, 2, (-1, 1)),
    "acos": _smooth(0, 4, (-1, 1)),
    "atan2": lambda a, b: Facts(-4, 4, a.nan or b.nan, spread=a.spread),
    "pow": lambda a, b: _made(
        0 if a.low >= 0 and a.nonzero else -INF,
        INF,
        a.finite and a.low >= 0 and b.within(-30 if a.nonzero else 0, 30),
    ),
    "dense": lambda *args: _made(-INF, INF, all(arg.finite for arg in args)),
    "item": lambda a: a,
    "gather": lambda _, table: table,
}
