"""Finds the nodes whose last digit matters, which must therefore be rounded as torch rounds.

Elsewhere a product and a sum may fuse, and a division may become a product. That moves a value
by a unit in its last place, which only a comparison, a rounding or the edge of a function's
domain can turn into more. The step's noise drowns it.
"""

from collections.abc import Sequence

from rare_is._jit._facts import INF
from rare_is._jit._graph import COMPARISONS, Graph, Node

#: Of a value nothing may matter, only its sign and whether it is 0, or all of it.
_NOTHING, _SIGN, _ALL = range(3)
_SEE_ALL = (
    *("floor", "ceil", "trunc", "round", "fmod"),
    *("asin", "acos", "log1p", "lgamma"),
)
_SEE_SIGN = ("sqrt", "log", "log2", "log10", "atan2")
_KEEP_SIGN = ("mul", "div", "neg", "abs", "sqrt", "hypot", "tanh", "where", "maximum", "minimum")


def visible(graph: Graph, needed: Sequence[int]) -> set[int]:
    """Return those of `needed`, which has each node after its arguments, that must be exact."""
    demands: dict[int, int] = {}
    for number in reversed(needed):
        node, demand = graph.nodes[number], demands.get(number, _NOTHING)
        if not node.args:
            continue
        if demand and graph.facts(number).blurred:
            demand = _NOTHING
        elif demand == _SIGN and not _keeps_sign(graph, number):
            demand = _ALL
        demands[number] = demand
        passed = demand if node.dtype.is_floating_point else _NOTHING
        if demand == _SIGN and node.op in ("exp", "exp2"):
            passed = _NOTHING
        for arg, own in zip(node.args, _own_demands(graph, node), strict=True):
            demands[arg] = max(demands.get(arg, _NOTHING), passed, own)
    return {number for number, demand in demands.items() if demand == _ALL}


def _keeps_sign(graph: Graph, number: int) -> bool:
    """Tell whether the signs of a node's arguments settle its own."""
    op, _, args, _ = graph.nodes[number]
    if op == "add":
        a, b = map(graph.facts, args)
        return min(a.low, b.low) >= 0 or max(a.high, b.high) <= 0
    return op in _KEEP_SIGN or op in ("exp", "exp2", "cast")


def _own_demands(graph: Graph, node: Node) -> list[int]:
    """Return what an operation itself makes of its arguments' last digits."""
    op, dtype, args, _ = node
    if op in COMPARISONS:
        values = [graph.value(arg) for arg in args]
        if args[0] == args[1] or INF in values or -INF in values:
            return [_NOTHING] * 2
        return [_SIGN if 0 in values else _ALL] * 2
    if op == "div":
        return [_NOTHING, _SIGN]
    if op == "pow":  # a negative base needs a whole exponent
        return [_SIGN, _NOTHING if graph.facts(args[0]).low >= 0 else _ALL]
    if op in _SEE_ALL or (op == "cast" and not dtype.is_floating_point):
        return [_ALL] * len(args)
    return [_SIGN if op in _SEE_SIGN else _NOTHING] * len(args)
