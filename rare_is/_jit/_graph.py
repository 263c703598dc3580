"""A graph of scalar operations on one state, and arrays of its nodes that act like numbers."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


class TraceError(Exception):
    """A function cannot be turned into a graph."""


class Node(NamedTuple):
    """`op` applied to earlier nodes; `literal` is a constant, a position or a table's number."""

    op: str
    args: tuple[int, ...] = ()
    literal: Any = None


#: Beyond this, compiling takes longer than it saves.
MAX_NODES = 150_000

_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq")},
    "logical_not": operator.not_,
}
_COMMUTING = ("add", "mul", "eq", "logical_and", "logical_or")


class _Nodes(dict[int, Node]):
    """Nodes by number. Parameter k is node `~k`, and is not stored: tables may hold millions."""

    def __missing__(self, number: int) -> Node:
        return Node("parameter", (), ~number)


class Graph:
    """Nodes in order of creation. Equal nodes are made once, and trivial ones never."""

    def __init__(self) -> None:
        self.nodes = _Nodes()
        #: The nodes that differ from state to state.
        self.varying: set[int] = set()
        #: Arrays of constant and parameter nodes, read by "gather" and "dense".
        self.tables: list[np.ndarray] = []
        self._known: dict[Node, int] = {}
        self._known_tables: dict[tuple[Any, ...], int] = {}
        self.constant(0.0)  # node 0, so that an array padded with zeros is padded with 0.0

    def add(self, node: Node) -> int:
        number = self._known.get(node)
        if number is None:
            number = self._known[node] = len(self.nodes)
            if number > MAX_NODES:
                raise TraceError(f"it takes more than {MAX_NODES} scalar operations")
            self.nodes[number] = node
            if node.op == "input" or not self.varying.isdisjoint(node.args):
                self.varying.add(number)
        return number

    def constant(self, value: float) -> int:
        return self.add(Node("constant", (), math.nan if value != value else float(value)))

    def value(self, number: int) -> float | None:
        """Return the node's value if it is a constant."""
        node = self.nodes[number]
        return node.literal if node.op == "constant" else None

    def table(self, numbers: np.ndarray) -> int | None:
        """Register nodes as a table, unless one is neither a constant nor a parameter."""
        key = (numbers.shape, numbers.tobytes())
        if key not in self._known_tables:
            if any(self.value(n) is None for n in np.unique(numbers[numbers >= 0]).tolist()):
                return None
            self._known_tables[key] = len(self.tables)
            self.tables.append(numbers.copy())
        return self._known_tables[key]

    def apply(self, op: str, *args: int) -> int:
        values = [self.value(arg) for arg in args]
        if op in _FOLDED and None not in values:
            return self.constant(_FOLDED[op](*values))
        if op in _COMMUTING and (
            values[0] is not None or (values[1] is None and args[0] > args[1])
        ):
            args, values = args[::-1], values[::-1]
        shortcut = self._shortcut(op, args, values)
        return self.add(Node(op, args)) if shortcut is None else shortcut

    def _shortcut(self, op: str, args: tuple[int, ...], values: list[float | None]) -> int | None:
        first, last = values[0], values[-1]
        if (op in ("add", "sub") and last == 0) or (op in ("mul", "div") and last == 1):
            return args[0]
        if (op == "mul" and last == 0) or (op == "div" and first == 0):
            return 0
        if op == "mul" and last == -1:
            return self.apply("neg", args[0])
        if op == "sub" and first == 0:
            return self.apply("neg", args[1])
        if op == "sub" and (math.isinf(first or 0) or math.isinf(last or 0)):
            return self.constant((first or 0) - (last or 0))
        if op == "div" and last is not None and 1e-30 < abs(last) < 1e30:
            return self.apply("mul", args[0], self.constant(1 / last))
        if op == "div" and args[0] in self.varying and args[1] not in self.varying:
            return self.apply("mul", args[0], self.apply("div", self.constant(1), args[1]))
        if op == "neg" and self.nodes[args[0]].op == "neg":
            return self.nodes[args[0]].args[0]
        if op in ("maximum", "minimum"):
            neutral = -math.inf if op == "maximum" else math.inf
            if neutral in values:
                return args[1] if first == neutral else args[0]
        if op == "where" and (first is not None or args[1] == args[2]):
            return args[1] if first else args[2]
        return None

    def needed(self, outputs: Iterable[int], done: Any = ()) -> Iterator[int]:
        """Yield the nodes behind `outputs` that are not in `done`, each after its arguments."""
        seen = set()
        stack = [(number, False) for number in reversed(list(outputs))]
        while stack:
            number, ready = stack.pop()
            if ready:
                yield number
            elif number not in seen and number not in done:
                seen.add(number)
                stack.append((number, True))
                stack.extend((arg, False) for arg in reversed(self.nodes[number].args))


def _binary(op: str, swap: bool = False) -> Callable[["Symbols", Any], "Symbols"]:
    if swap:
        return lambda self, other: self.like(other).apply(op, self)
    return lambda self, other: self.apply(op, other)


class Symbols:
    """An array of nodes, with numpy's broadcasting. Booleans are 0 and 1."""

    def __init__(self, graph: Graph, numbers: Any) -> None:
        self.graph, self.numbers = graph, np.asarray(numbers, dtype=np.int64)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    def of(self, numbers: Any) -> "Symbols":
        return Symbols(self.graph, numbers)

    def like(self, value: Any) -> "Symbols":
        """Return `value`, which may be numbers, as symbols of the same graph."""
        if isinstance(value, Symbols):
            return value
        values = np.asarray(value, dtype=float)
        numbers = [self.graph.constant(entry) for entry in values.ravel().tolist()]
        return self.of(np.reshape(numbers, values.shape))

    def apply(self, op: str, *others: Any) -> "Symbols":
        arrays = np.broadcast_arrays(self.numbers, *(self.like(other).numbers for other in others))
        rows = list(zip(*(array.ravel().tolist() for array in arrays), strict=True))
        results = {row: self.graph.apply(op, *row) for row in dict.fromkeys(rows)}
        return self.of(np.reshape([results[row] for row in rows], arrays[0].shape))

    def where(self, if_true: Any, if_false: Any) -> "Symbols":
        return self.apply("where", if_true, if_false)

    def reduce(self, op: str, dims: Any = None, keepdim: bool = False) -> "Symbols":
        """Combine along axes pairwise, which keeps chains of dependent operations short."""
        ndim = self.numbers.ndim
        if ndim == 0:
            return self
        listed = [dims] if isinstance(dims, int) else dims or range(ndim)
        axes = [axis % ndim for axis in listed]
        moved = np.moveaxis(self.numbers, axes, range(len(axes)))
        rest = moved.shape[len(axes) :]
        rows = moved.reshape(math.prod(moved.shape[: len(axes)]), *rest)
        if len(rows) == 0:
            rows = self.like(np.full((1, *rest), float(op == "mul"))).numbers
        while len(rows) > 1:
            paired = len(rows) // 2 * 2
            merged = self.of(rows[0:paired:2]).apply(op, self.of(rows[1:paired:2]))
            rows = np.concatenate([merged.numbers, rows[paired:]])
        return self.of(np.expand_dims(rows[0], axes) if keepdim else rows[0])

    def __getitem__(self, index: Any) -> "Symbols":
        return self.of(self.numbers[index])

    def __neg__(self) -> "Symbols":
        return self.apply("neg")

    def __invert__(self) -> "Symbols":
        return self.apply("logical_not")

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", swap=True)
    __le__, __ge__ = _binary("le"), _binary("le", swap=True)
    __and__, __or__ = _binary("logical_and"), _binary("logical_or")
