"""What each ATen operator computes, in scalar operations.

A rule takes the operator's arguments, with `Symbols` for tensors. Operators not listed here
are broken down by torch's own decompositions.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rare_is._jit._graph import Node, Symbols, TraceError

#: Operations that graphs have as they are, under torch's names.
UNARY = (
    *("neg", "abs", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logical_not"),
    *("floor", "ceil", "trunc", "round", "asin", "acos", "atan", "erf", "erfc", "lgamma"),
)
BINARY = ("mul", "lt", "le", "eq", "maximum", "minimum", "atan2", "logical_and", "logical_or")

#: A matrix product smaller than this is spelled out in the graph.
_DENSE_SIZE = 128


def _power(base: Any, exponent: Any) -> Symbols:
    if not isinstance(base, Symbols):
        return (exponent * math.log(base)).apply("exp")
    numbers = base.like(exponent).numbers
    power = base.graph.value(int(numbers.flat[0])) if len(np.unique(numbers)) == 1 else None
    if power is None or not (2 * power).is_integer() or abs(power) > 64:
        return base.apply("pow", exponent)
    if power < 0:
        return 1 / _power(base, -power)
    result = base.apply("sqrt") if power % 1 else base.like(np.ones(base.shape))
    for bit in reversed(bin(int(power))[2:]):
        result = result * base if bit == "1" else result
        base = base * base
    return result


def _divide(a: Symbols, b: Any, rounding_mode: str | None = None) -> Symbols:
    # Not a product with 1 / b, which would put 49 // 49 just below 1.
    return a.apply("true_divide", b).apply(rounding_mode) if rounding_mode else a / b


def _clamp(a: Symbols, min: Any = None, max: Any = None) -> Symbols:
    a = a if min is None else a.apply("maximum", min)
    return a if max is None else a.apply("minimum", max)


def _norm(
    a: Symbols, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any
) -> Symbols:
    if math.isinf(order):
        return a.apply("abs").reduce("maximum" if order > 0 else "minimum", dim, keepdim)
    terms = a * a if order == 2 else _power(a.apply("abs"), order)
    return _power(terms.reduce("add", dim, keepdim), 1 / order)


def _reduction(op: str) -> Callable[..., Symbols]:
    return lambda a, dim=None, keepdim=False, **_: a.reduce(op, dim, keepdim)


def _mean(a: Symbols, dim: Any = None, keepdim: bool = False, **_: Any) -> Symbols:
    total = a.reduce("add", dim, keepdim)
    return total * (total.numbers.size / a.numbers.size)


def _running(op: str) -> Callable[..., Symbols]:
    def rule(a: Symbols, dim: int, **_: Any) -> Symbols:
        rows = map(a.of, np.moveaxis(a.numbers, dim, 0))
        totals = itertools.accumulate(rows, lambda total, row: total.apply(op, row))
        return a.of(np.stack([total.numbers for total in totals], dim)) if a.numbers.size else a

    return rule


def _positions(a: Symbols, dim: int) -> Symbols:
    shape = [1] * len(a.shape)
    shape[dim] = -1
    return a.like(np.arange(a.shape[dim]).reshape(shape))


def _extreme(op: str) -> Callable[..., Any]:
    def rule(a: Symbols, dim: Any = None, keepdim: bool = False) -> Any:
        if not isinstance(dim, int):
            return a.reduce(op) if dim is None else a.apply(op, dim)
        winners = a.apply("eq", a.reduce(op, dim, True)).where(_positions(a, dim), math.inf)
        return a.reduce(op, dim, keepdim), winners.reduce("minimum", dim, keepdim)

    return rule


def _scatter(accumulate: bool) -> Callable[..., Symbols]:
    def rule(a: Symbols, dim: int, index: Symbols, source: Any) -> Symbols:
        values = a.of(np.broadcast_to(a.like(source).numbers, index.shape))
        for position in range(index.shape[dim]):
            chosen, value = (a.of(np.take(s.numbers, [position], dim)) for s in (index, values))
            a = chosen.apply("eq", _positions(a, dim)).where(a + value if accumulate else value, a)
        return a

    return rule


def _logsumexp(a: Symbols, dim: Any, keepdim: bool = False) -> Symbols:
    total = (a - a.reduce("maximum", dim, True)).apply("exp").reduce("add", dim, keepdim)
    return total.apply("log") + a.reduce("maximum", dim, keepdim)


def _matmul(a: Symbols, b: Symbols) -> Symbols:
    """Multiply (n, k) by (k, h). A large constant matrix becomes a loop, not k h nodes."""
    graph, width = a.graph, b.shape[1]
    # A sparse matrix is better spelled out, since its zeros fold away.
    large = np.count_nonzero(b.numbers) >= max(_DENSE_SIZE, b.numbers.size / 4) and width >= 4
    table = graph.table(b.numbers) if large else None
    if table is None:
        return (a[:, :, None] * b[None]).reduce("add", 1)
    layers = [graph.add(Node("dense", tuple(row), table)) for row in a.numbers.tolist()]
    return a.of([[graph.add(Node("item", (n,), j)) for j in range(width)] for n in layers])


def look_up(table: Symbols, index: Symbols) -> Symbols:
    """Return `table[index]` for a table of constants or parameters and a computed index."""
    graph = table.graph
    number = graph.table(table.numbers) if len(table.shape) == 1 else None
    if number is None:
        raise TraceError("it indexes by a computed position into more than a fixed vector")

    def entry(position: int) -> int:
        # Neighbouring entries share their base, so its address is worked out once.
        node, offset = graph.nodes[position], 0
        step = graph.value(node.args[1]) if node.op == "add" else None
        if step is not None and 0 < step < table.numbers.size and step.is_integer():
            position, offset = node.args[0], int(step)
        return graph.add(Node("gather", (position,), (number, offset)))

    return table.of(np.reshape([entry(n) for n in index.numbers.ravel().tolist()], index.shape))


def _nan_to_num(a: Symbols, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Symbols:
    if not nan and posinf == neginf == 0:
        return (a.apply("abs") < math.inf).where(a, 0.0)
    high, low = (3.4e38 if posinf is None else posinf), (-3.4e38 if neginf is None else neginf)
    a = a.apply("eq", math.inf).where(high, a.apply("eq", -math.inf).where(low, a))
    return a.apply("eq", a).where(a, nan or 0.0)


def _softplus(a: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    return (a * beta > threshold).where(a, (a * beta).apply("exp").apply("log1p") / beta)


def _sigmoid(a: Symbols) -> Symbols:
    return 1 / (1 + (-a).apply("exp"))


def _gelu(a: Symbols, approximate: str = "none") -> Symbols:
    if approximate == "tanh":
        return a * (1 + (math.sqrt(2 / math.pi) * (a + 0.044715 * a * a * a)).apply("tanh")) / 2
    return a * (1 + (a / math.sqrt(2)).apply("erf")) / 2


def _elu(a: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbols:
    return scale * (a > 0).where(a, alpha * (a * input_scale).apply("expm1"))


def _variance(
    a: Symbols, dim: Any = None, correction: Any = None, keepdim: bool = False
) -> Symbols:
    gaps = a - _mean(a, dim, True)
    total = (gaps * gaps).reduce("add", dim, keepdim)
    return total / (a.numbers.size / total.numbers.size - (1 if correction is None else correction))


def _primitive(op: str) -> Callable[..., Symbols]:
    return lambda a, *others: a.apply(op, *others)


RULES: dict[str, Callable[..., Any]] = {
    **{op: _primitive(op) for op in UNARY + BINARY},
    "add": lambda a, b, alpha=1: a + a.like(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.like(b) * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - _divide(a, b, "floor") * b,
    "fmod": lambda a, b: a - _divide(a, b, "trunc") * b,
    "pow": _power,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "sign": lambda a: (a > 0) - (a < 0),
    "sgn": lambda a: (a > 0) - (a < 0),
    "log2": lambda a: a.apply("log") / math.log(2),
    "log10": lambda a: a.apply("log") / math.log(10),
    "tan": lambda a: a.apply("sin") / a.apply("cos"),
    "sinh": lambda a: (a.apply("expm1") - (-a).apply("expm1")) / 2,
    "cosh": lambda a: (a.apply("exp") + (-a).apply("exp")) / 2,
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "sigmoid": _sigmoid,
    "silu": lambda a: a * _sigmoid(a),
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    "leaky_relu": lambda a, negative_slope=0.01: (a > 0).where(a, a * negative_slope),
    "_softmax": lambda a, dim, _: (a - _logsumexp(a, dim, True)).apply("exp"),
    "_log_softmax": lambda a, dim, _: a - _logsumexp(a, dim, True),
    "asinh": lambda a: (
        ((a > 0) - (a < 0)) * (a.apply("abs") + (a * a + 1).apply("sqrt")).apply("log")
    ),
    "atanh": lambda a: (a.apply("log1p") - (-a).apply("log1p")) / 2,
    "exp2": lambda a: _power(2, a),
    "var": _variance,
    "std": lambda *arguments, **keywords: _variance(*arguments, **keywords).apply("sqrt"),
    "relu": lambda a: _clamp(a, 0.0),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "threshold_backward": lambda grad, a, threshold: (a > threshold).where(grad, 0.0),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: ~a.apply("eq", b),
    "isnan": lambda a: ~a.apply("eq", a),
    "isinf": lambda a: a.apply("abs").apply("eq", math.inf),
    "bitwise_and": lambda a, b: a & b,
    "bitwise_or": lambda a, b: a | b,
    "bitwise_not": lambda a: ~a,
    "where": lambda condition, a, b: condition.where(a, b),
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "nan_to_num": _nan_to_num,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "copy": lambda a, source, non_blocking=False: source,
    "_to_copy": lambda a, **_: a,
    "clone": lambda a, **_: a,
    "fill": lambda a, value: a.like(value),
    "zero": lambda a: a.like(0.0),
    "sum": _reduction("add"),
    "prod": _reduction("mul"),
    "amax": _reduction("maximum"),
    "amin": _reduction("minimum"),
    "any": _reduction("logical_or"),
    "all": _reduction("logical_and"),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "mean": _mean,
    "cumsum": _running("add"),
    "cumprod": _running("mul"),
    "logsumexp": _logsumexp,
    "linalg_vector_norm": _norm,
    "scatter": _scatter(accumulate=False),
    "scatter_add": _scatter(accumulate=True),
    "mm": _matmul,
    "addmm": lambda c, a, b, beta=1, alpha=1: c * beta + _matmul(a, b) * alpha,
    "mv": lambda a, v: (a * v).reduce("add", 1),
    "dot": lambda a, b: (a * b).reduce("add"),
    "bmm": lambda a, b: (a[:, :, :, None] * b[:, None]).reduce("add", 2),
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
