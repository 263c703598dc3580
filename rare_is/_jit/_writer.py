"""Turns a graph's nodes into instructions on vectors."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from rare_is._jit._data import Layout
from rare_is._jit._dense import multiply
from rare_is._jit._elementary import CAREFUL, OPERATIONS, ROUGH
from rare_is._jit._graph import FAULTS
from rare_is._jit._trace import Trace
from rare_is._jit._vectors import BITS, KINDS, N_POINTERS, Builder, Vector
from rare_is._jit._visible import visible

BLOCK = 16
_DATA = f"%a{N_POINTERS - 1}"
_MAX_I32 = 2**31 - 1


class Place(NamedTuple):
    """Where an input or an output lies: in which array, from which row on."""

    array: int
    row: int


class Writer:
    """Emits each node when it is first asked for. See `Program` for the arguments."""

    def __init__(
        self,
        trace: Trace,
        arrays: Sequence[np.ndarray],
        inputs: Sequence[Place],
        single: bool,
        rough: bool,
    ) -> None:
        self.graph = graph = trace.graph
        self._single, self._rough = single, rough
        roots = [*(n for nodes in trace.outputs for n in nodes), *graph.faults.values()]
        self.needed = list(graph.needed(roots))
        self._exact = set() if rough else visible(graph, self.needed)
        nodes = [graph.nodes[number] for number in self.needed]
        #: How many operations give each kind of value.
        self.kinds = collections.Counter(self._kind(n) for n in self.needed if n in graph.varying)
        # Two registers a value hide latency. A long function hides it anyway, and one compiles
        # faster; but matrix products need the two.
        has_dense = any(node.op == "dense" for node in nodes)
        registers = 2 if len(nodes) < 2000 or has_dense else 1
        bits = 32 if self.kinds["float"] > self.kinds["double"] else 64
        self.builder = builder = Builder(256 * registers // bits)
        self._overhang = max((node.literal[1] for node in nodes if node.op == "gather"), default=0)
        self.data, self.n_products = Layout(), 0
        self._starts: dict[tuple[str, str, int], int] = {}
        self._values: dict[int, Vector] = {}
        self._inverses: dict[int, Vector] = {}
        self._products: dict[int, str] = {}
        self._places = {
            node: Place(place.array, place.row + offset)
            for nodes, place in zip(trace.inputs, inputs, strict=True)
            for offset, node in enumerate(nodes)
        }
        live = set(self.needed)
        self._readers = {place: node for node, place in self._places.items() if node in live}
        for number, node in zip(self.needed, nodes, strict=True):
            if number not in graph.varying and node.args:
                self.value(number)
            elif node.op == "div" and number not in self._exact:
                self._invert(node.args[1])
        builder.start_loop()
        self._kinds, self._bases = [KINDS[array.dtype] for array in arrays], []
        block = builder.emit(f"and i64 %i, {-BLOCK}")
        within = builder.emit(f"and i64 %i, {BLOCK - 1}")
        for index, array in enumerate(arrays):
            start = builder.emit(f"mul i64 {block}, {array.shape[1]}")
            offset = builder.emit(f"add i64 {start}, {within}")
            self._bases.append(builder.pointer(f"%a{index}", self._kinds[index], offset))

    def store(self, number: int, place: Place) -> None:
        if place in self._readers:
            self.value(self._readers[place])  # read it before it is overwritten
            if self._readers[place] == number:
                return
        value = self.value(number).to(self._kinds[place.array])
        self.builder.store(value, self._bases[place.array], place.row * BLOCK)

    def report_faults(self) -> None:
        """Set a byte of the data for each kind of fault that happens."""
        builder = self.builder
        for fault, number in self.graph.faults.items():
            with builder.seldom(builder.any(self.value(number) & builder.in_use())):
                byte = builder.pointer(_DATA, "i8", list(FAULTS).index(fault))
                builder.lines.append(f"store i8 1, ptr {byte}")

    def value(self, number: int) -> Vector:
        for missing in self.graph.needed([number], self._values):
            self._values[missing] = self._compute(missing)
        return self._values[number]

    def _kind(self, number: int) -> str:
        """Return how a node's value is held. Integers take 32 bits where they fit."""
        dtype = self.graph.nodes[number].dtype
        if dtype.is_floating_point:
            return "float" if self._single or dtype == torch.float32 else "double"
        if dtype == torch.bool:
            return "i1"
        wide = dtype == torch.int64 and not self._rough and not self._fits(number)
        return "i64" if wide else "i32"

    def _fits(self, number: int) -> bool:
        return self.graph.facts(number).within(-_MAX_I32, _MAX_I32)

    def _may_be_nan(self, number: int) -> bool:
        facts = self.graph.facts(number)
        return facts.nan or facts.grown

    def _invert(self, number: int) -> None:
        """Prepare to multiply in place of dividing by a node, if all states share it."""
        value = self.graph.value(number)
        if number not in self.graph.varying and (value is None or 1e-30 < abs(value) < 1e30):
            self._inverses[number] = self._inverses.get(number) or 1 / self.value(number)

    def _compute(self, number: int) -> Vector:
        op, dtype, arguments, literal = self.graph.nodes[number]
        builder, kind = self.builder, self._kind(number)
        args = [self._values[argument] for argument in arguments]
        if op == "constant":
            if kind == "float" and 1e308 < abs(literal) < math.inf:  # the largest stays so
                literal = math.copysign(np.finfo(np.float32).max, literal)
            return builder.constant(kind, literal)
        if op == "parameter":
            return builder.broadcast(_DATA, kind, self.data.place(kind, np.array(number)))
        if op == "input":
            array, row = self._places[number]
            return builder.load(self._bases[array], self._kinds[array], row * BLOCK).to(kind)
        if op == "where":
            return args[0].where(args[1].to(kind), args[2].to(kind))
        if op == "cast":
            return _wrapped(self._cast(arguments[0], dtype, kind), dtype)
        if op == "gather":
            return self._gather(args[0], kind, *literal)
        if op == "dense":
            matrix = self.graph.tables[literal]
            self.n_products += matrix.size
            place = functools.partial(self._table, "dense", kind, literal)
            self._products[number] = multiply(args, matrix, place)
            return args[0]
        if op == "item":
            return builder.load(self._products[arguments[0]], kind, literal * builder.width)
        if args[0].kind[0] != "i":
            return self._on_floats(number, args)
        widest = max(kind, *(arg.kind for arg in args), key=BITS.__getitem__)
        return _wrapped(OPERATIONS[op](*(arg.to(widest) for arg in args)).to(kind), dtype)

    def _on_floats(self, number: int, args: list[Vector]) -> Vector:
        op, _, arguments, _ = self.graph.nodes[number]
        exact = number in self._exact or (number not in self.graph.varying and not self._rough)
        self.builder.contract = not exact or op not in ("add", "sub", "mul")
        if op == "div" and not exact and arguments[1] in self._inverses:
            return args[0] * self._inverses[arguments[1]]
        if op in ("maximum", "minimum") and not self._rough and self._may_be_nan(arguments[1]):
            # One instruction passes on only its first operand's NaN.
            a, b = args
            if not self._may_be_nan(arguments[0]):
                return OPERATIONS[op](b, a)
            return b.unordered(b).where(b, OPERATIONS[op](a, b))
        special = ROUGH if self._rough else CAREFUL if exact else {}
        return (special.get(op) or OPERATIONS[op])(*args)

    def _cast(self, source: int, dtype: torch.dtype, kind: str) -> Vector:
        """Few processors convert vectors of 64-bit integers, so 32 bits are tried first."""
        value, builder = self._values[source], self.builder
        if value.kind == "i64" and kind[0] != "i":
            short = value.to("i32")
            return builder.mended(
                short.to(kind), ~short.to("i64").equals(value), lambda: value.to(kind)
            )
        if value.kind[0] == "i" or kind not in ("i32", "i64"):
            return value.to(kind)
        short = builder.vector("i32", f"freeze {value.to('i32')}")
        if self._rough or self._fits(source):
            return short.to(kind)

        def anyhow() -> Vector:  # what is out of range becomes the least integer, as on x86
            bits = 64 if dtype in (torch.int64, torch.uint8) else 32
            fits = abs(value) < 2.0 ** (bits - 1)
            return fits.where(value.to(f"i{bits}"), -(2 ** (bits - 1))).to(kind)

        return builder.mended(short.to(kind), ~(abs(value) < _MAX_I32), anyhow)

    def _table(self, use: str, kind: str, table: int, entries: np.ndarray, offset: int = 0) -> str:
        if (use, kind, table) not in self._starts:
            self._starts[use, kind, table] = self.data.place(kind, entries)
        return self.builder.pointer(_DATA, kind, self._starts[use, kind, table] + offset)

    def _gather(self, index: Vector, kind: str, table: int, offset: int) -> Vector:
        builder, entries, held = self.builder, self.graph.tables[table], kind.replace("i1", "i32")
        # With the index clamped and the table padded, not even a fault can read outside it.
        position = index.to("i32").intrinsic("umin", len(entries) - 1)
        is_new = ("gather", held, table) not in self._starts
        padded = np.pad(entries, (0, self._overhang)) if is_new else entries
        base, result = self._table("gather", held, table, padded, offset), builder.constant(held, 0)
        for lane in range(builder.width):
            at = builder.emit(f"extractelement {position}, i32 {lane}")
            pointer = builder.pointer(base, held, builder.emit(f"zext i32 {at} to i64"))
            entry = builder.emit(f"load {held}, ptr {pointer}")
            result = builder.vector(held, f"insertelement {result}, {held} {entry}, i32 {lane}")
        return result.to(kind)


def _wrapped(value: Vector, dtype: torch.dtype) -> Vector:
    """Wrap an integer that is held in 32 bits around the range of a shorter dtype."""
    if dtype == torch.uint8:
        return value & 0xFF
    if dtype in (torch.int8, torch.int16):
        spare = 32 - 8 * dtype.itemsize
        return (value << spare).signed_shift(spare)
    return value
