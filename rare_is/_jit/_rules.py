"""What each ATen operator computes, in scalar operations.

A rule takes the operator's arguments, with `Symbols` for tensors. Those have the result's dtype,
unless the tables at the end say otherwise. Operators not listed here are broken down by torch's
own decompositions.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rare_is._jit import _arithmetic, _indexing
from rare_is._jit._arithmetic import power
from rare_is._jit._graph import Node
from rare_is._jit._symbols import Dims, Symbols

#: Operations that graphs have as they are, under torch's names.
UNARY = (
    *("neg", "abs", "sqrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos"),
    *("tanh", "floor", "ceil", "trunc", "round", "asin", "acos", "atan", "erf", "erfc", "lgamma"),
)
BINARY = (
    *("mul", "lt", "le", "eq", "maximum", "minimum", "atan2", "hypot"),
    *("bitwise_and", "bitwise_or", "bitwise_xor"),
)

#: A matrix product smaller than this is spelled out in the graph.
_DENSE_SIZE = 128


def _clamp(a: Symbols, min: Any = None, max: Any = None) -> Symbols:
    a = a if min is None else a.apply("maximum", min)
    return a if max is None else a.apply("minimum", max)


def _sign(a: Symbols) -> Symbols:
    return a.like(a > 0) - (a < 0) if a.dtype != torch.bool else a


def _norm(
    a: Symbols, order: float = 2, dim: Dims = None, keepdim: bool = False, **_: Any
) -> Symbols:
    if math.isinf(order):
        return abs(a).reduce("maximum" if order > 0 else "minimum", dim, keepdim)
    if order == 0:
        return a.like(~a.equals(0)).reduce("add", dim, keepdim)
    terms = a * a if order == 2 else power(abs(a), order)
    return power(terms.reduce("add", dim, keepdim), 1 / order)


def _reduction(op: str) -> Callable[..., Symbols]:
    return lambda a, dim=None, keepdim=False, **_: a.reduce(op, dim, keepdim)


def _logical(op: str) -> Callable[..., Symbols]:
    return lambda a, b: a.to(torch.bool).apply(op, b)


def _mean(a: Symbols, dim: Dims = None, keepdim: bool = False, **_: Any) -> Symbols:
    total = a.reduce("add", dim, keepdim)
    return total / (a.numbers.size // total.numbers.size)


def _running(op: str) -> Callable[..., Symbols]:
    def rule(a: Symbols, dim: int, **_: Any) -> Symbols:
        a = a.to(torch.float64) if a.dtype.is_floating_point else a  # as torch accumulates
        rows = map(a.of, np.moveaxis(a.numbers, dim, 0))
        totals = itertools.accumulate(rows, lambda total, row: total.apply(op, row))
        return a.of(np.stack([total.numbers for total in totals], dim)) if a.numbers.size else a

    return rule


def _winner(op: str) -> Callable[..., Symbols]:
    """Return the rule for the position of the first extreme, or of the first NaN."""

    def rule(a: Symbols, dim: int, keepdim: bool = False) -> Symbols:
        wins = a.equals(a.reduce(op, dim, True))
        if not a.within(-math.inf, math.inf):
            wins = wins | ~a.equals(a)
        places = a.like(_indexing.positions(a, dim), torch.int64)
        return wins.where(places, a.shape[dim] - 1).reduce("minimum", dim, keepdim)

    return rule


def _extreme(op: str) -> Callable[..., Any]:
    def rule(a: Symbols, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return a.reduce(op)
        return a.reduce(op, dim, keepdim), _winner(op)(a, dim, keepdim)

    return rule


def _logsumexp(a: Symbols, dim: Dims, keepdim: bool = False) -> Symbols:
    top = a.reduce("maximum", dim, True)
    top = abs(top).equals(math.inf).where(0, top)
    total = (a - top).apply("exp").reduce("add", dim, keepdim)
    return total.apply("log") + top.of(top.numbers.reshape(total.shape))


def _softmax(a: Symbols, dim: int, _: bool) -> Symbols:
    terms = (a - a.reduce("maximum", dim, True)).apply("exp")
    return terms * (1 / terms.reduce("add", dim, True))


def _log_softmax(a: Symbols, dim: int, _: bool) -> Symbols:
    gaps = a - a.reduce("maximum", dim, True)
    return gaps - gaps.apply("exp").reduce("add", dim, True).apply("log")


def _matmul(a: Symbols, b: Symbols) -> Symbols:
    """Multiply (n, k) by (k, h). A large constant matrix becomes a loop, not k h nodes."""
    graph, width = a.graph, b.shape[1]
    # A sparse matrix is better spelled out, since its zeros fold away.
    filled = np.count_nonzero(b.numbers != b.like(0).numbers)
    large = filled >= max(_DENSE_SIZE, b.numbers.size / 4) and width >= 4
    table = graph.table(b.numbers) if large and a.dtype.is_floating_point else None
    if table is None:
        return (a[:, :, None] * b[None]).reduce("add", 1)
    layers = [graph.add(Node("dense", a.dtype, tuple(row), table)) for row in a.numbers.tolist()]
    return a.of([[graph.add(Node("item", a.dtype, (n,), j)) for j in range(width)] for n in layers])


def _addmm(c: Symbols, a: Symbols, b: Symbols, beta: float = 1, alpha: float = 1) -> Symbols:
    return _matmul(a, b) * alpha + (c * beta if beta else 0)


def _nan_to_num(a: Symbols, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Symbols:
    if not a.dtype.is_floating_point:
        return a
    if not nan and posinf == neginf == 0:
        return (abs(a) < math.inf).where(a, 0.0)
    largest = torch.finfo(a.dtype).max
    high, low = (largest if posinf is None else posinf), (-largest if neginf is None else neginf)
    bounded = a.equals(math.inf).where(high, a.equals(-math.inf).where(low, a))
    return a.equals(a).where(bounded, nan or 0.0)


def _softplus(a: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    return (a * beta > threshold).where(a, (a * beta).apply("exp").apply("log1p") / beta)


def _sigmoid(a: Symbols) -> Symbols:
    return 1 / (1 + (-a).apply("exp"))


def _gelu(a: Symbols, approximate: str = "none") -> Symbols:
    if approximate == "tanh":
        inner = math.sqrt(2 / math.pi) * (a + 0.044715 * a * a * a)
        return 0.5 * a * (1 + inner.apply("tanh"))
    return 0.5 * a * (1 + (a * math.sqrt(0.5)).apply("erf"))


def _elu(a: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbols:
    return scale * (a > 0).where(a, alpha * (a * input_scale).apply("expm1"))


def _asinh(a: Symbols) -> Symbols:
    size = abs(a)
    large = size > 1e9  # where it is log(2 size), and the square could overflow
    excess = large.where(size, size + size * size / (1 + (1 + size * size).apply("sqrt")))
    value = large.where(excess - 1, excess).apply("log1p") + a.like(large) * math.log(2)
    return (a < 0).where(-value, value)


def _acosh(a: Symbols) -> Symbols:
    large, over = a > 1e9, a - 1
    excess = large.where(over, over + over.apply("sqrt") * (a + 1).apply("sqrt"))
    return excess.apply("log1p") + a.like(large) * math.log(2)


def _digamma(a: Symbols) -> Symbols:
    """Reflect what is negative, step up by ten, and sum the asymptotic series there."""
    x = (a < 0).where(1 - a, a)
    steps = (1 / (x[..., None] + np.arange(10))).reduce("add", -1)
    inverse, series = 1 / (x + 10), a.like(0)
    for term in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + term) * inverse * inverse
    value = (x + 10).apply("log") - inverse / 2 - series - steps
    angle = (a - a.apply("round")) * math.pi
    reflected = angle.equals(0).where(math.nan, math.pi * angle.apply("cos") / angle.apply("sin"))
    return (a < 0).where(value - reflected, value)


def _variance(
    a: Symbols, dim: Dims = None, correction: Any = None, keepdim: bool = False
) -> Symbols:
    a = a - a.reduce("minimum", dim, True)  # so that equal values have none at all
    gaps = a - _mean(a, dim, True)
    total = (gaps * gaps).reduce("add", dim, keepdim)
    freedom = a.numbers.size / total.numbers.size - (1 if correction is None else correction)
    return total / max(freedom, 0)


def _padded(a: Symbols, widths: list[int], value: float = 0) -> Symbols:
    filling = int(a.like(value).numbers)
    return a.of(torch.constant_pad_nd(torch.from_numpy(a.numbers), widths, filling).numpy())


def _primitive(op: str) -> Callable[..., Symbols]:
    return lambda a, *others: a.apply(op, *others)


RULES: dict[str, Callable[..., Any]] = {
    **{op: _primitive(op) for op in UNARY + BINARY},
    "add": lambda a, b, alpha=1: a + a.like(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.like(b) * alpha,
    "rsub": lambda a, b, alpha=1: a.like(b) - a * alpha,
    "div": _arithmetic.divide,
    "floor_divide": lambda a, b: _arithmetic.divide(a, b, "floor"),
    "remainder": _arithmetic.remainder,
    "fmod": _arithmetic.fmod,
    "round": _arithmetic.rounded,
    "pow": power,
    **dict.fromkeys(("bitwise_left_shift", "__lshift__"), _arithmetic.shift_left),
    **dict.fromkeys(("bitwise_right_shift", "__rshift__"), _arithmetic.shift_right),
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "sign": _sign,
    "sgn": _sign,
    "tan": lambda a: a.apply("sin") / a.apply("cos"),
    "sinh": lambda a: (a.apply("expm1") - (-a).apply("expm1")) / 2,
    "cosh": lambda a: (a.apply("exp") + (-a).apply("exp")) / 2,
    "asinh": _asinh,
    "acosh": _acosh,
    "digamma": _digamma,
    "atanh": lambda a: (a.apply("log1p") - (-a).apply("log1p")) / 2,
    "sigmoid": _sigmoid,
    "silu": lambda a: a / (1 + (-a).apply("exp")),
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    "relu": lambda a: _clamp(a, 0),
    "leaky_relu": lambda a, negative_slope=0.01: (a > 0).where(a, a * negative_slope),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "threshold_backward": lambda grad, a, threshold: (a <= threshold).where(0, grad),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": lambda a: ~a.equals(a),
    "isinf": lambda a: abs(a.to(torch.float64)).equals(math.inf),
    "bitwise_not": lambda a: ~a,
    "logical_not": lambda a: ~a.to(torch.bool),
    **{f"logical_{op}": _logical(f"bitwise_{op}") for op in ("and", "or", "xor")},
    "where": lambda condition, a, b: condition.where(a, b),
    "masked_fill": lambda a, mask, value: mask.where(a.like(value), a),
    "nan_to_num": _nan_to_num,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "copy": lambda a, source, non_blocking=False: source,
    "_to_copy": lambda a, **_: a,
    "clone": lambda a, **_: a,
    "fill": lambda a, value: a.like(value),
    "constant_pad_nd": _padded,
    "zero": lambda a: a.like(0),
    "sum": _reduction("add"),
    "prod": _reduction("mul"),
    "amax": _reduction("maximum"),
    "amin": _reduction("minimum"),
    "any": lambda a, *rest, **more: _reduction("add")(a.to(torch.bool), *rest, **more),
    "all": lambda a, *rest, **more: _reduction("mul")(a.to(torch.bool), *rest, **more),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "argmax": _winner("maximum"),
    "argmin": _winner("minimum"),
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **keywords: _variance(*arguments, **keywords).apply("sqrt"),
    "cumsum": _running("add"),
    "cumprod": _running("mul"),
    "logsumexp": _logsumexp,
    "linalg_vector_norm": _norm,
    "gather": _indexing.gather,
    "index_select": _indexing.index_select,
    "scatter": _indexing.scatter(accumulate=False),
    "scatter_add": _indexing.scatter(accumulate=True),
    "searchsorted": _indexing.search_sorted,
    "bucketize": lambda a, boundaries, **more: _indexing.search_sorted(boundaries, a, **more),
    "mm": _matmul,
    "addmm": _addmm,
    "mv": lambda a, v: (a * v).reduce("add", 1),
    "dot": lambda a, b: (a * b).reduce("add"),
    "bmm": lambda a, b: (a[:, :, :, None] * b[:, None]).reduce("add", 2),
}

#: Operators whose two operands are promoted to a dtype that is not the result's.
COMPARING = frozenset(("lt", "le", "gt", "ge", "eq", "ne", "searchsorted", "bucketize"))
#: The positions of operands that keep their own dtype.
UNPROMOTED = {
    **dict.fromkeys(("where", "isnan", "isinf", "argmax", "argmin", "any", "all"), (0,)),
    **{f"logical_{op}": (0, 1) for op in ("not", "and", "or", "xor")},
    **dict.fromkeys(("gather", "index_select", "scatter", "scatter_add"), (2,)),
    "masked_fill": (1,),
}
#: Operators that only move entries of their first argument about, or pad with zeros.
MOVES = frozenset(
    (
        *("cat", "stack", "flip", "roll", "repeat", "triu", "tril", "diag_embed", "index_select"),
        *("index", "gather", "select_backward", "slice_backward", "diagonal_backward"),
    )
)
#: Operators that read nothing but the shape and dtype of their argument.
FACTORIES = frozenset(
    (
        *("zeros_like", "ones_like", "empty_like", "full_like"),
        *("new_zeros", "new_ones", "new_empty", "new_full", "new_empty_strided"),
    )
)
