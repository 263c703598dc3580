"""Reading and writing at positions that depend on the state, by torch's rules."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from rare_is._jit._graph import Node, TraceError
from rare_is._jit._symbols import Symbols

#: The most computed entries to choose among. Each costs a comparison.
_CHOICES = 64
#: Up to this many boundaries are all compared, which is quicker than bisection.
_FEW_BOUNDARIES = 24


def positions(a: Symbols, dim: int) -> np.ndarray:
    """Return the indices along an axis, shaped to broadcast against `a`."""
    return np.arange(a.shape[dim]).reshape(-1, *[1] * (len(a.shape) - 1 - dim % len(a.shape)))


def _checked(index: Symbols, size: int, wrap: bool) -> Symbols:
    """Return the index counted from the start. Out of bounds, it is a fault."""
    index = index.to(torch.int64)
    if not index.within(-size * wrap, math.inf):
        (index < -size * wrap).forbid("index")
    if not index.within(-math.inf, size - 1):
        (index >= size).forbid("index")
    if wrap and not index.within(0, math.inf):
        return (index < 0).where(index + size, index)
    return index


def look_up(table: Symbols, indices: Sequence[Any], wrap: bool = True) -> Symbols:
    """Return `table[indices]`. Each index is None, an array of integers, or symbols."""
    computed = {axis: i for axis, i in enumerate(indices) if isinstance(i, Symbols)}
    if any(index.dtype in (torch.bool, torch.uint8) for index in computed.values()):
        raise TraceError("it selects by a computed mask (use torch.where)")
    fixed = [np.zeros(i.shape, int) if isinstance(i, Symbols) else i for i in indices]
    key = tuple(slice(None) if index is None else index for index in fixed)
    # The result's axes that follow those of the indices.
    used = [axis for axis, index in enumerate(indices) if index is not None]
    adjacent = used[-1] - used[0] < len(used)
    trailing = (..., *[None] * (len(table.shape) - len(used) - used[0] * adjacent))
    # An axis along which nothing changes, as that of the states, is stored once.
    kept = table.numbers
    for axis in set(range(kept.ndim)) - set(computed):
        kept = kept.take([0], axis) if (kept == kept.take([0], axis)).all() else kept
    flat, places = kept.ravel(), np.arange(kept.size).reshape(kept.shape)
    shift = sum(
        _checked(index, table.shape[axis], wrap)[trailing] * math.prod(kept.shape[axis + 1 :])
        for axis, index in computed.items()
    )
    assert isinstance(shift, Symbols)
    starts = np.broadcast_to(places, table.shape)[key]
    number = table.graph.table(flat)
    if number is not None:
        return _gathered(shift + starts, number, table.dtype)
    shifts = places[tuple(slice(None) if axis in computed else 0 for axis in range(kept.ndim))]
    if shifts.size > _CHOICES:
        raise TraceError(f"it picks by a computed position among {shifts.size} computed values")
    result = table.of(flat[starts])
    for candidate in shifts.ravel().tolist():
        result = shift.equals(candidate).where(table.of(flat[starts + candidate]), result)
    return result


def _gathered(index: Symbols, table: int, dtype: torch.dtype) -> Symbols:
    graph = index.graph

    def entry(position: int) -> int:
        # Neighbouring entries share their base, so its address is worked out once.
        node, offset = graph.nodes[position], 0
        step = graph.value(node.args[1]) if node.op == "add" else None
        if step and 0 < step < graph.tables[table].size and graph.facts(node.args[0]).low >= 0:
            position, offset = node.args[0], step
        return graph.add(Node("gather", dtype, (position,), (table, offset)))

    return index.each(entry, dtype)


def gather(a: Symbols, dim: int, index: Symbols, sparse_grad: bool = False) -> Symbols:
    indices: list[Any] = [positions(index, axis) for axis in range(len(a.shape))]
    indices[dim] = index
    return look_up(a, indices, wrap=False)


def index_select(a: Symbols, dim: int, index: Symbols) -> Symbols:
    return look_up(a, [*[None] * (dim % len(a.shape)), index.of(index.numbers.ravel())], wrap=False)


def scatter(accumulate: bool) -> Callable[..., Symbols]:
    def rule(a: Symbols, dim: int, index: Symbols, source: Any) -> Symbols:
        if np.delete(a.shape, dim).tolist() != np.delete(index.shape, dim).tolist():
            raise TraceError("it scatters into part of a tensor")
        index, values = _checked(index, a.shape[dim], wrap=False), a.like(source).numbers
        values = np.broadcast_to(values[tuple(map(slice, index.shape[: values.ndim]))], index.shape)
        for position in range(index.shape[dim]):
            chosen = index.of(np.take(index.numbers, [position], dim)).equals(positions(a, dim))
            value = a.of(np.take(values, [position], dim))
            a = chosen.where(a + value if accumulate else value, a)
        return a

    return rule


def search_sorted(
    boundaries: Symbols, a: Any, out_int32: bool = False, right: bool = False, side: Any = None
) -> Symbols:
    """Count the boundaries below each entry. NaN lies above them all."""
    values = [boundaries.graph.value(n) for n in boundaries.numbers.ravel().tolist()]
    if len(boundaries.shape) != 1 or None in values or not (np.diff(values) >= 0).all():
        raise TraceError("it searches among boundaries that are not a fixed, sorted vector")
    a, size = boundaries.like(a), len(values)

    def passed(boundary: Symbols, value: Symbols) -> Symbols:
        return ~(boundary > value if right or side == "right" else boundary >= value)

    if size <= _FEW_BOUNDARIES:
        return passed(boundaries, a[..., None]).to(torch.int32).reduce("add", -1)
    count = a.like(np.zeros(a.shape, int), torch.int64)
    while size:
        half = (size + 1) // 2
        count = count + passed(look_up(boundaries, [count + (half - 1)]), a).to(torch.int64) * half
        size -= half
    return count
