"""Runs a torch function once, and records what it does to one state as a graph.

Beside each tensor storage that depends on the inputs lies an array of node numbers. A view
reads that array with the tensor's own strides, so views and in-place writes need no rules.
Autograd runs beneath the trace, so gradients are recorded like anything else.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from rare_is._jit._facts import Facts, of_samples
from rare_is._jit._graph import Graph, TraceError
from rare_is._jit._indexing import look_up
from rare_is._jit._modes import TRACING, Mode, moves_nothing, values_of
from rare_is._jit._rules import COMPARING, FACTORIES, MOVES, RULES, UNPROMOTED
from rare_is._jit._symbols import Symbols
from rare_is._util._calculus import autograd_on


@dataclasses.dataclass
class Trace:
    """A graph, and the nodes of each input and output for one state."""

    graph: Graph
    inputs: list[list[int]]
    outputs: list[list[int]]


def input_facts(inputs: Sequence[Tensor], noise: Collection[int] = ()) -> list[list[Facts]]:
    """Return what a trace assumes of each entry of each input."""
    return [
        [of_samples(column, index in noise) for column in values_of(x).reshape(len(x), -1).T]
        for index, x in enumerate(inputs)
    ]


def trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    parameters: Sequence[Tensor] = (),
    noise: Collection[int] = (),
) -> Trace:
    """Trace `function(*inputs)`, whose inputs and outputs have one state in each row.

    `parameters` are tensors that the function reads and whose values may change later. They
    are numbered in order, flattened. Any other tensor is taken as a constant. `noise` lists the
    inputs that are fresh random numbers.
    """
    tracer = _Tracer()
    graph, input_nodes = tracer.graph, []
    with TRACING, autograd_on():
        # Two rows, since torch treats an axis of length 1 specially. They share their nodes.
        samples = [tensor[:2].clone() for tensor in inputs]
        for index, (x, facts) in enumerate(zip(samples, input_facts(inputs, noise), strict=True)):
            nodes = [graph.input(x.dtype, (index, k), known) for k, known in enumerate(facts)]
            tracer.write(x, Symbols(graph, np.reshape(nodes, x.shape[1:]), x.dtype), fresh=True)
            input_nodes.append(nodes)
        start = 0
        for tensor in parameters:
            graph.nodes.starts.append(start)
            graph.nodes.dtypes.append(tensor.dtype)
            positions = np.arange(start, start + tensor.numel()).reshape(tensor.shape)
            tracer.write(tensor, Symbols(graph, ~positions, tensor.dtype), fresh=False)
            start += tensor.numel()
        with _Distances(), tracer:
            outputs = function(*samples)
    rows = [tracer.read(output).numbers for output in outputs]
    if any((both[0] != both[-1]).any() for both in rows):
        raise TraceError("it gives a state a result that depends on its row, or on chance")
    return Trace(graph, input_nodes, [both[0].ravel().tolist() for both in rows])


class _Distances(TorchFunctionMode):
    """Spells out `cdist`, whose gradient torch does not decompose."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.cdist:
            differences = args[0][..., :, None, :] - args[1][..., None, :, :]
            order = args[2] if len(args) > 2 else kwargs.get("p", 2)
            return torch.linalg.vector_norm(differences, order, dim=-1)
        return func(*args, **kwargs)


@functools.cache
def _decompositions() -> Any:
    from torch._decomp import core_aten_decompositions  # slow to build, and seldom needed

    return core_aten_decompositions()


class _Tracer(Mode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self._zero = Symbols(self.graph, 0, torch.float64)
        # The storage is kept too, so that its address is not used again.
        self._mirrors: dict[int, tuple[np.ndarray, torch.dtype, Any]] = {}

    def _is_symbolic(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage()._cdata in self._mirrors

    def _view(self, tensor: Tensor) -> np.ndarray:
        mirror, dtype, storage = self._mirrors[tensor.untyped_storage()._cdata]
        if (dtype, storage.nbytes()) != (tensor.dtype, mirror.size * dtype.itemsize):
            raise TraceError("it reads a tensor's bytes as another dtype, or resizes a tensor")
        strides = [mirror.itemsize * stride for stride in tensor.stride()]
        start = mirror[tensor.storage_offset() :]
        return np.lib.stride_tricks.as_strided(start, tuple(tensor.shape), strides)

    def read(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if self._is_symbolic(value):
            symbols = Symbols(self.graph, self._view(value).copy(), value.dtype)
            return -symbols if value.is_neg() else symbols
        return self._zero.like(values_of(value), value.dtype)

    def write(self, tensor: Tensor, symbols: Symbols, fresh: bool) -> None:
        if not self._is_symbolic(tensor):
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            mirror = np.full(size, self.graph.constant(0, tensor.dtype))
            if not fresh and size > tensor.numel():  # the rest of it stays constant
                mirror = self.read(tensor.as_strided((size,), (1,), 0)).numbers
            self._mirrors[storage._cdata] = mirror, tensor.dtype, storage
        self._view(tensor)[...] = symbols.to(tensor.dtype).numbers

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if (
            moves_nothing(func)
            or name in FACTORIES
            or not any(map(self._is_symbolic, tree_leaves((args, kwargs))))
        ):
            return func(*args, **kwargs)
        if name == "_is_all_true":  # torch's own checks, which raise an error unless it is
            (~self.read(args[0])).forbid("check")
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            return self._in_place(func, name, args, kwargs)
        rule = self._rule(func, name, args, kwargs)
        if rule is None:
            return self._decomposed(func, args, kwargs)
        result = func(*args, **kwargs)
        tensors = tree_leaves(result)
        for tensor, part in zip(tensors, tree_leaves(rule(tensors[0].dtype)), strict=True):
            self.write(tensor, part, fresh=True)
        return result

    def _in_place(self, func: Any, name: str, args: Any, kwargs: Any) -> Tensor:
        """Compute the value as if out of place, and then write it."""
        target, keywords = kwargs.get("out", args[0]), dict(kwargs)
        keywords.pop("out", None)
        if name == "_index_put_impl_":
            name, plain_args = "index_put", args[:4]
        else:  # `add_` is `add`, and `__ilshift__` is `__lshift__`
            name = name.replace("__i", "__") if name.endswith("__") else name.removesuffix("_")
            plain_args = args
        with self:
            value = getattr(torch.ops.aten, name)(*plain_args, **keywords)
        symbols, result = self.read(value), func(*args, **kwargs)
        if result is not target:
            raise TraceError(f"it uses {func}, which has no compiled form")
        self.write(target, symbols, fresh=False)
        return result

    def _decomposed(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = func.overloadpacket.__name__
        if name in ("_local_scalar_dense", "nonzero", "equal", "is_nonzero"):
            raise TraceError("it branches on the value of a state (use torch.where)")
        with self:
            result = func.decompose(*args, **kwargs)
        if result is NotImplemented and func in _decompositions():
            with self:
                result = _decompositions()[func](*args, **kwargs)
        if result is NotImplemented:
            raise TraceError(f"it uses {name}, which has no compiled form")
        return result

    def _rule(
        self, func: Any, name: str, args: Any, kwargs: Any
    ) -> Callable[[torch.dtype], Any] | None:
        """Return what gives an operator's symbolic result from its dtype, if it has a rule."""
        if name == "index_put":
            return lambda _: self._put(*args[:4])
        if name == "index_add":
            base, dim, index, source = args
            scaled = self.read(source) * kwargs.get("alpha", 1)
            return lambda _: self._put(base, [None] * (dim % base.ndim) + [index], scaled, True)
        if name in MOVES and not any(map(self._is_symbolic, tree_leaves(args[1:]))):
            return functools.partial(self._moved, func, args, kwargs)
        if name == "index":
            return lambda _: look_up(self.read(args[0]), self._indices(args[1]))
        if name in RULES:
            return functools.partial(self._computed, name, args, kwargs)
        return None

    def _computed(self, name: str, args: Any, kwargs: Any, dtype: torch.dtype) -> Any:
        dtype = torch.result_type(*args[:2]) if name in COMPARING else dtype
        operands, keywords = tree_map(self.read, (args, kwargs))
        promoted = [
            self._zero.like(operand, dtype)
            if (position == 0 or isinstance(operand, Symbols))
            and position not in UNPROMOTED.get(name, ())
            else operand
            for position, operand in enumerate(operands)
        ]
        return RULES[name](*promoted, **keywords)

    def _moved(self, func: Any, args: Any, kwargs: Any, dtype: torch.dtype) -> Symbols:
        numbers = tree_map(lambda a: torch.from_numpy(self.read(a).to(dtype).numbers), args[0])
        moved = func(numbers, *args[1:], **kwargs).numpy()
        return Symbols(self.graph, np.where(moved, moved, self.graph.constant(0, dtype)), dtype)

    def _indices(self, indices: Sequence[Tensor | None]) -> list[Any]:
        """Return None, symbols or an array of integers for each axis."""
        listed: list[Any] = []
        for index in indices:
            if index is None or self._is_symbolic(index):
                listed.append(self.read(index))
            else:
                fixed = values_of(index)
                listed += fixed.nonzero() if fixed.dtype.kind in "bu" else [fixed]
        return listed

    def _put(self, base: Tensor, indices: Any, values: Any, accumulate: bool = False) -> Symbols:
        old = self.read(base)
        new = old.like(self.read(values))
        if any(map(self._is_symbolic, indices)):
            if len(indices) > 1 or indices[0].dtype != torch.bool or new.shape or accumulate:
                raise TraceError("it writes at a computed position (use torch.where)")
            mask = self.read(indices[0])
            return mask[(..., *[None] * (base.ndim - len(mask.shape)))].where(new, old)
        places = torch.ops.aten.index(torch.arange(base.numel()).reshape(base.shape), indices)
        flat = old.numbers.ravel().copy()
        entries = np.broadcast_to(new.numbers, places.shape).ravel().tolist()
        for place, entry in zip(places.ravel().tolist(), entries, strict=True):
            flat[place] = self.graph.apply("add", int(flat[place]), entry) if accumulate else entry
        return old.of(flat.reshape(old.shape))
