"""A graph of typed scalar operations on one state.

Each operation computes what torch's does in the node's dtype, but for the sign of a zero. Its
arguments have one dtype: promotion is spelled out as "cast" nodes.
"""

import bisect
import math
import operator
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from rare_is._jit import _facts
from rare_is._jit._facts import Facts


class TraceError(Exception):
    """A function cannot be turned into a graph."""


class Node(NamedTuple):
    """`op` applied to earlier nodes; `literal` is a constant, a position or a table's number."""

    op: str
    dtype: torch.dtype
    args: tuple[int, ...] = ()
    literal: Any = None


#: Beyond this, compiling takes longer than it saves.
MAX_NODES = 150_000
DTYPES = {
    name: getattr(torch, name)
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
}
COMPARISONS = ("lt", "le", "eq")
#: What torch raises an error for. Files name these, so none may be removed.
FAULTS: dict[str, tuple[type[Exception], str]] = {
    "index": (IndexError, "an index is out of bounds for its table"),
    "division": (ZeroDivisionError, "an integer is divided by zero"),
    "check": (ValueError, "a value fails a check of torch's, such as a distribution's support"),
}

_FOLDED: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    **{f"bitwise_{op}": getattr(operator, f"__{op}__") for op in ("and", "or", "xor")},
}
_COMMUTING = ("add", "mul", "eq", "bitwise_and", "bitwise_or", "bitwise_xor")
_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum"), "bitwise_or"),
    **dict.fromkeys(("mul", "minimum"), "bitwise_and"),
}


class _Nodes(dict[int, Node]):
    """Nodes by number. Parameter k is node `~k`, and is not stored: tables may hold millions."""

    def __init__(self) -> None:
        #: The first position and the dtype of each tensor of parameters.
        self.starts: list[int] = []
        self.dtypes: list[torch.dtype] = []

    def __missing__(self, number: int) -> Node:
        return Node("parameter", self.dtypes[bisect.bisect(self.starts, ~number) - 1], (), ~number)


class Graph:
    """Nodes in order of creation. Equal nodes are made once, and trivial ones never."""

    def __init__(self) -> None:
        self.nodes = _Nodes()
        #: The nodes that differ from state to state.
        self.varying: set[int] = set()
        #: Arrays of constant and parameter nodes, read by "gather" and "dense".
        self.tables: list[np.ndarray] = []
        #: For some of `FAULTS`, the node that is true where it happens.
        self.faults: dict[str, int] = {}
        self._known: dict[Node, int] = {}
        self._known_tables: dict[tuple[Any, ...], int] = {}
        self._facts: dict[int, Facts] = {}
        self._table_facts: list[Facts] = []
        self.constant(0.0, torch.float64)  # node 0, so that padding with zeros pads with 0.0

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

    def input(self, dtype: torch.dtype, position: tuple[int, int], facts: Facts) -> int:
        number = self.add(Node("input", dtype, (), position))
        self._facts[number] = facts
        return number

    def constant(self, value: float, dtype: torch.dtype) -> int:
        return self.add(Node("constant", dtype, (), _converted(value, dtype)))

    def value(self, number: int) -> Any:
        """Return the node's value if it is a constant, or else None."""
        node = self.nodes[number]
        return node.literal if node.op == "constant" else None

    def table(self, numbers: np.ndarray) -> int | None:
        """Register nodes as a table, unless one is neither a constant nor a parameter."""
        key = (numbers.shape, numbers.tobytes())
        if key not in self._known_tables:
            values = [self.value(n) for n in np.unique(numbers[numbers >= 0]).tolist()]
            if None in values:
                return None
            self._known_tables[key] = len(self.tables)
            self.tables.append(numbers.copy())
            facts = _facts.of_constants(values or [0])
            if numbers.min() < 0:
                facts = Facts(nan=facts.nan, finite=facts.finite, spread=not values)
            self._table_facts.append(facts)
        return self._known_tables[key]

    def forbid(self, fault: str, condition: int) -> None:
        """Note that torch raises an error where `condition` holds."""
        if self.value(condition) is not False:
            self.faults[fault] = self.apply("add", self.faults.get(fault, condition), condition)

    def cast(self, number: int, dtype: torch.dtype) -> int:
        node = self.nodes[number]
        if node.dtype == dtype:
            return number
        if node.op == "constant":
            return self.constant(node.literal, dtype)
        if node.op == "cast":
            first = self.nodes[node.args[0]].dtype
            if first == torch.bool or (first, node.dtype) == (torch.float32, torch.float64):
                return self.cast(node.args[0], dtype)  # nothing was lost on the way
        return self.add(Node("cast", dtype, (number,)))

    def apply(self, op: str, *args: int) -> int:
        nodes = [self.nodes[arg] for arg in args]
        values = [node.literal if node.op == "constant" else None for node in nodes]
        dtype = nodes[-1].dtype
        if dtype == torch.bool:
            op = _ON_BOOLEANS.get(op, op)
            if op in COMPARISONS:
                return self.apply(op, *(self.cast(arg, torch.int32) for arg in args))
        dtype = torch.bool if op in COMPARISONS else dtype
        if op in _FOLDED and None not in values:
            return self.constant(_FOLDED[op](*values), dtype)
        if op in _COMMUTING and (
            values[0] is not None or (values[1] is None and args[0] > args[1])
        ):
            args, values = args[::-1], values[::-1]
        shortcut = self._shortcut(op, dtype, args, values)
        return self.add(Node(op, dtype, args)) if shortcut is None else shortcut

    def _shortcut(
        self, op: str, dtype: torch.dtype, args: tuple[int, ...], values: list[Any]
    ) -> int | None:
        first, last = values[0], values[-1]
        if op == "where":
            if first is not None:
                return args[1] if first else args[2]
            test = self.nodes[args[0]]
            if values[1] == 0 and test.op == "eq" and self.value(test.args[1]) == 0:
                return args[2] if self._vanishes(args[2], test.args[0]) else _one(*args[1:])
            return _one(*args[1:])
        if op == "neg" and self.nodes[args[0]].op == "neg":
            return self.nodes[args[0]].args[0]
        if op in ("floor", "ceil", "trunc", "round") and not dtype.is_floating_point:
            return args[0]
        if op in ("bitwise_and", "bitwise_or"):
            if dtype == torch.bool and last is not None:
                return args[0] if last == (op == "bitwise_and") else args[1]
            return _one(*args)
        if first is None and last is None:
            return None
        if (op in ("add", "sub") and last == 0) or (op in ("mul", "div") and last == 1):
            return args[0]
        if op == "mul" and last == 0 and self.facts(args[0]).finite:
            return args[1]
        if op == "div" and first == 0 and self.facts(args[1]).finite:
            return args[0] if self.facts(args[1]).nonzero else None
        if op == "mul" and last == -1:
            return self.apply("neg", args[0])
        if op == "sub" and math.isinf(first or last or 0) and self.facts(args[last is None]).finite:
            return self.constant((first or 0) - (last or 0), dtype)
        if op in ("maximum", "minimum"):
            neutral = -math.inf if op == "maximum" else math.inf
            if neutral in values:
                return args[1] if first == neutral else args[0]
        return None

    def _vanishes(self, number: int, factor: int, depth: int = 3) -> bool:
        """Tell whether a node is sure to be 0 where `factor` is."""
        op, _, args, _ = self.nodes[number]
        if number == factor or depth == 0 or op not in ("neg", "mul", "div"):
            return number == factor
        if op == "neg":
            return self._vanishes(args[0], factor, depth - 1)
        return any(
            self._vanishes(a, factor, depth - 1)
            and self.facts(b).finite
            and (op == "mul" or self.facts(b).nonzero)
            for a, b in [args, args[::-1]][: 1 + (op == "mul")]
        )

    def facts(self, number: int) -> Facts:
        """Return what is known of a node."""
        if number not in self._facts:
            for missing in self.needed([number], self._facts):
                self._facts[missing] = self._derived(missing)
        return self._facts[number]

    def _derived(self, number: int) -> Facts:
        op, dtype, args, literal = self.nodes[number]
        if op == "constant":
            return _facts.of_constants([literal])
        if op == "parameter":
            return _facts.PARAMETER
        known = [self._facts[arg] for arg in args]
        if op in ("dense", "gather"):
            known.append(self._table_facts[literal if op == "dense" else literal[0]])
        test = self.nodes[args[0]]
        if op == "where" and test.op == "lt" and self.value(test.args[1]) == math.inf:
            # To replace what is not finite changes nothing of how the rest is spread.
            if self.nodes[test.args[0]][::2] == ("abs", (args[1],)):
                either = _facts.derive(op, dtype, known, False)
                return either._replace(blurred=known[1].blurred)
        elif op == "where" and test.op in ("lt", "le"):
            # `where(a > b, a, c)` takes `a` only where it is a number above `b`.
            below, above = (self._facts[arg] for arg in test.args)
            if args[1] == test.args[1]:
                known[1] = above._replace(low=max(above.low, below.low), nan=False)
        return _facts.derive(op, dtype, known, len(args) == 2 and args[0] == args[1])

    def needed(self, outputs: Iterable[int], done: Container[int] = ()) -> Iterator[int]:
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


def _one(a: int, b: int) -> int | None:
    return a if a == b else None


def _converted(value: float, dtype: torch.dtype) -> float:
    """Return the number that torch holds for `value` in `dtype`."""
    if dtype == torch.bool:
        return bool(value)
    if dtype.is_floating_point:
        if dtype == torch.float32:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return math.nan if value != value else float(value) + 0.0
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu").to(dtype).item()
    low = torch.iinfo(dtype).min
    return (int(value) - low) % 2 ** (8 * dtype.itemsize) + low
