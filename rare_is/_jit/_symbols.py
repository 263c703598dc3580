"""Arrays of a graph's nodes that act like tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from rare_is._jit._graph import COMPARISONS, DTYPES, Graph, TraceError

Dims = int | Sequence[int] | None


def _binary(op: str, swap: bool = False) -> Callable[["Symbols", Any], "Symbols"]:
    if swap:
        return lambda self, other: self.like(other).apply(op, self)
    return lambda self, other: self.apply(op, other)


class Symbols:
    """An array of nodes of one dtype, which other operands take. It broadcasts as numpy does."""

    def __init__(self, graph: Graph, numbers: Any, dtype: torch.dtype) -> None:
        if dtype not in DTYPES.values():
            raise TraceError(f"it computes in {dtype}")
        self.graph, self.numbers, self.dtype = graph, np.asarray(numbers, dtype=np.int64), dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    def of(self, numbers: Any) -> "Symbols":
        return Symbols(self.graph, numbers, self.dtype)

    def to(self, dtype: torch.dtype) -> "Symbols":
        if dtype == self.dtype:
            return self
        return self.each(lambda number: self.graph.cast(number, dtype), dtype)

    def like(self, value: Any, dtype: torch.dtype | None = None) -> "Symbols":
        """Return `value`, which may be numbers, as symbols of the same graph and dtype."""
        dtype = dtype or self.dtype
        if isinstance(value, Symbols):
            return value.to(dtype)
        values = np.asarray(value)
        entries = values.ravel().tolist()
        numbers = {entry: self.graph.constant(entry, dtype) for entry in dict.fromkeys(entries)}
        return Symbols(self.graph, np.reshape([numbers[e] for e in entries], values.shape), dtype)

    def each(self, make: Callable[..., int], dtype: torch.dtype, *others: "Symbols") -> "Symbols":
        """Return the nodes that `make` gives for the entries of this and of `others`."""
        arrays = np.broadcast_arrays(self.numbers, *(other.numbers for other in others))
        rows = list(zip(*(array.ravel().tolist() for array in arrays), strict=True))
        made = {row: make(*row) for row in dict.fromkeys(rows)}
        return Symbols(self.graph, np.reshape([made[row] for row in rows], arrays[0].shape), dtype)

    def apply(self, op: str, *others: Any) -> "Symbols":
        dtype = torch.bool if op in COMPARISONS else self.dtype
        return self.each(lambda *row: self.graph.apply(op, *row), dtype, *map(self.like, others))

    def equals(self, other: Any) -> "Symbols":
        return self.apply("eq", other)

    def where(self, if_true: Any, if_false: Any) -> "Symbols":
        """Choose between two values, of which at least one is symbols."""
        model = if_true if isinstance(if_true, Symbols) else if_false
        choices = model.like(if_true), model.like(if_false)
        return self.to(torch.bool).each(
            lambda *row: self.graph.apply("where", *row), model.dtype, *choices
        )

    def forbid(self, fault: str) -> None:
        """Note that torch raises an error where any of these is true."""
        self.graph.forbid(fault, int(self.reduce("add").numbers))

    def within(self, low: float, high: float) -> bool:
        """Tell whether all entries are known to be numbers between the bounds."""
        numbers = np.unique(self.numbers).tolist()
        return all(self.graph.facts(number).within(low, high) for number in numbers)

    def reduce(self, op: str, dims: Dims = None, keepdim: bool = False) -> "Symbols":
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
            rows = self.like(np.full((1, *rest), op == "mul")).numbers
        while len(rows) > 1:
            paired = len(rows) // 2 * 2
            merged = self.of(rows[0:paired:2]).apply(op, self.of(rows[1:paired:2]))
            rows = np.concatenate([merged.numbers, rows[paired:]])
        return self.of(np.expand_dims(rows[0], axes) if keepdim else rows[0])

    def __getitem__(self, index: Any) -> "Symbols":
        return self.of(self.numbers[index])

    def __neg__(self) -> "Symbols":
        return self.apply("neg")

    def __abs__(self) -> "Symbols":
        return self.apply("abs")

    def __invert__(self) -> "Symbols":
        return self ^ -1

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", swap=True)
    __le__, __ge__ = _binary("le"), _binary("le", swap=True)
    __and__, __or__, __xor__ = (_binary(f"bitwise_{op}") for op in ("and", "or", "xor"))
