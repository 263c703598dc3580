"""Compiles a trace into a loop over lanes, one state in each.

Arrays are laid out as (blocks, rows, BLOCK): sixteen lanes of one row are contiguous, and so
is a whole block, which keeps the working set in cache however many rows there are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._elementary import OPERATIONS
from rare_is._jit._trace import Trace
from rare_is._jit._vectors import (
    ATTRIBUTES,
    BITS,
    KINDS,
    N_POINTERS,
    Builder,
    Vector,
    compile_module,
    spare_vectors,
)

BLOCK = 16
_DATA = f"%a{N_POINTERS - 1}"


class Place(NamedTuple):
    """Where an input or an output lies: in which array, from which row on."""

    array: int
    row: int


class Program:
    """Machine code for `f(array0, ..., array3, data, n_lanes)`.

    Parameters
    ----------
    trace : Trace
    arrays : sequence of ndarray
        Examples of the arrays, for their dtypes and numbers of rows.
    inputs, outputs : sequence of Place
        For the trace's inputs and outputs. An output may overwrite an input.
    dtype : numpy dtype
        The precision of the arithmetic.
    flag : int, optional
        An output; the function returns whether it is nonzero in any lane.
    """

    def __init__(
        self,
        trace: Trace,
        arrays: Sequence[np.ndarray],
        inputs: Sequence[Place],
        outputs: Sequence[Place],
        dtype: np.dtype,
        flag: int | None = None,
    ) -> None:
        writer = _Writer(trace, arrays, inputs, KINDS[dtype])
        for nodes, place in zip(trace.outputs, outputs, strict=True):
            for offset, node in enumerate(nodes):
                writer.store(node, Place(place.array, place.row + offset))
        raised = None if flag is None else writer.value(trace.outputs[flag][0]).to("i1")
        self._code = compile_module(writer.builder.finish(raised))
        self.address = self._code.address
        #: About how many operations one lane takes.
        self.cost = len(writer.needed) + writer.n_products // 2
        entries = np.array(writer.data, dtype=np.int64)
        self._is_parameter = entries < 0
        self._positions = ~entries[self._is_parameter]
        self._template = np.zeros(len(entries), dtype)
        with np.errstate(over="ignore"):
            self._template[entries >= 0] = [trace.graph.value(n) for n in writer.data if n >= 0]

    def data(self, parameters: Sequence[Tensor]) -> np.ndarray:
        """Pack the present values of the trace's parameters, and the constant tables."""
        data = self._template.copy()
        if len(self._positions):
            flat = torch.cat([tensor.detach().reshape(-1).double().cpu() for tensor in parameters])
            data[self._is_parameter] = flat.numpy()[self._positions]
        return data

    def __call__(self, arrays: Sequence[np.ndarray], data: np.ndarray, n_lanes: int) -> None:
        self._code([*arrays, data], n_lanes)


class _Writer:
    def __init__(
        self, trace: Trace, arrays: Sequence[np.ndarray], inputs: Sequence[Place], kind: str
    ) -> None:
        self.graph, self.kind = trace.graph, kind
        self.needed = list(self.graph.needed(n for nodes in trace.outputs for n in nodes))
        # Two registers a value hide latency. A long function hides it anyway, and one compiles
        # faster; but matrix products need the two.
        nodes = [self.graph.nodes[number] for number in self.needed]
        has_dense = any(node.op == "dense" for node in nodes)
        self._overhang = max((node.literal[1] for node in nodes if node.op == "gather"), default=0)
        registers = 2 if len(self.needed) < 2000 or has_dense else 1
        self.builder = builder = Builder(256 * registers // BITS[kind])
        #: The constant and parameter nodes that the data array holds, in order.
        self.data: list[int] = []
        self._starts: dict[tuple[str, int], int] = {}
        self._values: dict[int, Vector] = {}
        self._products: dict[int, str] = {}
        self.n_products = 0
        self._places = {
            node: Place(place.array, place.row + offset)
            for nodes, place in zip(trace.inputs, inputs, strict=True)
            for offset, node in enumerate(nodes)
        }
        live = set(self.needed)
        self._readers = {place: node for node, place in self._places.items() if node in live}
        for number in self.needed:
            if number not in self.graph.varying and self.graph.nodes[number].args:
                self.value(number)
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

    def value(self, number: int) -> Vector:
        for missing in self.graph.needed([number], self._values):
            self._values[missing] = self._compute(missing)
        return self._values[number]

    def _compute(self, number: int) -> Vector:
        op, arguments, literal = self.graph.nodes[number]
        builder, kind = self.builder, self.kind
        args = [self._values[argument] for argument in arguments]
        if op == "constant":
            return builder.constant(kind, literal)
        if op == "parameter":
            self.data.append(number)
            return builder.broadcast(_DATA, kind, len(self.data) - 1)
        if op == "input":
            array, row = self._places[number]
            return builder.load(self._bases[array], self._kinds[array], row * BLOCK).to(kind)
        if op == "where":
            same = args[1].kind == args[2].kind
            return args[0].to("i1").where(*(arg if same else arg.to(kind) for arg in args[1:]))
        if op.startswith("logical"):
            a, b = args[0].to("i1"), args[-1].to("i1")
            return ~a if op == "logical_not" else a & b if op == "logical_and" else a | b
        if op == "gather":
            return self._gather(arguments[0], *literal)
        if op == "dense":
            self._products[number] = self._multiply([arg.to(kind) for arg in args], literal)
            return args[0]
        if op == "item":
            return builder.load(self._products[arguments[0]], kind, literal * builder.width)
        return OPERATIONS[op](*(arg.to(kind) for arg in args))

    def _table_start(self, use: str, table: int, entries: np.ndarray) -> int:
        if (use, table) not in self._starts:
            self._starts[use, table] = len(self.data)
            self.data += entries.ravel().tolist()
        return self._starts[use, table]

    def _gather(self, index: int, table: int, offset: int) -> Vector:
        builder, kind, entries = self.builder, self.kind, self.graph.tables[table]
        # With the index clamped and the table padded, not even a NaN can read outside it.
        start = self._table_start("gather", table, np.pad(entries, (0, self._overhang)))
        position = self._values[index].to(kind)
        position = (position > 0).where(position, 0).at_most(len(entries) - 1).to("i32")
        base = builder.pointer(_DATA, kind, start + offset)
        result = builder.constant(kind, 0)
        for lane in range(builder.width):
            at = builder.emit(f"extractelement {position}, i32 {lane}")
            pointer = builder.pointer(base, kind, builder.emit(f"zext i32 {at} to i64"))
            entry = builder.emit(f"load {kind}, ptr {pointer}")
            result = builder.vector(kind, f"insertelement {result}, {kind} {entry}, i32 {lane}")
        return result

    def _multiply(self, inputs: list[Vector], table: int) -> str:
        """Multiply the inputs by a matrix, and return where the outputs lie."""
        builder, kind, matrix = self.builder, self.kind, self.graph.tables[table]
        # As many outputs are summed side by side as the registers hold.
        n_panels = -(-matrix.shape[1] // spare_vectors())
        size = -(-matrix.shape[1] // n_panels)
        padded = np.pad(matrix, [(0, 0), (0, n_panels * size - matrix.shape[1])])
        panels = padded.reshape(len(matrix), n_panels, size).transpose(1, 0, 2)
        self.n_products += matrix.size
        weights = builder.pointer(_DATA, kind, self._table_start("dense", table, panels))
        source, target = builder.scratch(kind, len(inputs)), builder.scratch(kind, padded.shape[1])
        for row, value in enumerate(inputs):
            builder.store(value, source, row * builder.width)
        builder.definitions[_dense_source(builder.width, kind, size)] = None
        builder.lines.append(
            f"call void @dense{size}(ptr {source}, ptr {target}, ptr {weights}, "
            f"i64 {len(inputs)}, i64 {n_panels})"
        )
        return target


def _dense_source(width: int, kind: str, size: int) -> str:
    """Return IR that multiplies `n_in` vectors by weights of shape (panels, n_in, size)."""
    body = Builder(width)
    vector = body.type(kind)
    x = body.load(body.emit(f"getelementptr {vector}, ptr %in, i64 %k"), kind, 0)
    sums = [Vector(body, kind, f"%sum{j}") + body.broadcast("%w", kind, j) * x for j in range(size)]
    inner, body.lines = body.lines, []
    out = body.emit(f"getelementptr [{size} x {vector}], ptr %out, i64 %panel")
    for j, total in enumerate(sums):
        body.store(total, out, j * width)
    return "\n".join(
        [
            f"define internal void @dense{size}(ptr %in, ptr %out, ptr %weights, i64 %n_in, "
            f"i64 %panels) {ATTRIBUTES} {{",
            "entry:",
            "br label %outer",
            "outer:",
            "%panel = phi i64 [0, %entry], [%next_panel, %write]",
            "%first = phi ptr [%weights, %entry], [%next_w, %write]",
            "br label %inner",
            "inner:",
            "%k = phi i64 [0, %outer], [%next_k, %inner]",
            "%w = phi ptr [%first, %outer], [%next_w, %inner]",
            *(
                f"%sum{j} = phi {vector} [zeroinitializer, %outer], [{total.name}, %inner]"
                for j, total in enumerate(sums)
            ),
            *inner,
            f"%next_w = getelementptr {kind}, ptr %w, i64 {size}",
            "%next_k = add i64 %k, 1",
            "%more_k = icmp slt i64 %next_k, %n_in",
            "br i1 %more_k, label %inner, label %write",
            "write:",
            *body.lines,
            "%next_panel = add i64 %panel, 1",
            "%more_panels = icmp slt i64 %next_panel, %panels",
            "br i1 %more_panels, label %outer, label %done",
            "done:",
            "ret void",
            "}",
        ]
    )
