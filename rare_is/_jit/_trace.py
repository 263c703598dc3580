"""Runs a torch function once, and records what it does to one state as a graph.

Beside each tensor storage that depends on the inputs lies an array of node numbers. A view
reads that array with the tensor's own strides, so views and in-place writes need no rules.
Autograd runs beneath the trace, so gradients are recorded like anything else.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from rare_is._jit._graph import Graph, Node, Symbols, TraceError
from rare_is._jit._rules import FACTORIES, MOVES, RULES, look_up
from rare_is._util._calculus import autograd_on


@dataclasses.dataclass
class Trace:
    """A graph, and the nodes of each input and output for one state."""

    graph: Graph
    inputs: list[list[int]]
    outputs: list[list[int]]


def trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    parameters: Sequence[Tensor] = (),
) -> Trace:
    """Trace `function(*inputs)`, whose inputs and outputs have one state in each row.

    `parameters` are tensors that the function reads and whose values may change later. They
    are numbered in order, flattened. Any other tensor is taken as a constant.
    """
    tracer = _Tracer()
    graph, input_nodes = tracer.graph, []
    with autograd_on():
        # Two rows, since torch treats an axis of length 1 specially. They share their nodes.
        samples = [tensor[:2].clone() for tensor in inputs]
        for index, sample in enumerate(samples):
            nodes = [graph.add(Node("input", (), (index, k))) for k in range(sample[0].numel())]
            tracer.write(sample, np.reshape(nodes, sample.shape[1:]), fresh=True)
            input_nodes.append(nodes)
        start = 0
        for tensor in parameters:
            positions = np.arange(start, start + tensor.numel())
            tracer.write(tensor, ~positions.reshape(tensor.shape), fresh=False)
            start += tensor.numel()
        with _Distances(), tracer:
            outputs = function(*samples)
    output_nodes = [tracer.read(output).numbers[0].ravel().tolist() for output in outputs]
    return Trace(graph, input_nodes, output_nodes)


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


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self._zero = Symbols(self.graph, 0)
        # The storage is kept too, so that its address is not used again.
        self._mirrors: dict[int, tuple[np.ndarray, Any]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes over a second

    def _is_symbolic(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage()._cdata in self._mirrors

    def _view(self, tensor: Tensor) -> np.ndarray:
        mirror = self._mirrors[tensor.untyped_storage()._cdata][0][tensor.storage_offset() :]
        strides = [mirror.itemsize * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(mirror, tuple(tensor.shape), strides)

    def read(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if self._is_symbolic(value):
            return self._zero.of(self._view(value).copy())
        return self._zero.like(_values(value))

    def write(self, tensor: Tensor, numbers: np.ndarray, fresh: bool) -> None:
        if not self._is_symbolic(tensor):
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            mirror = np.zeros(size, dtype=np.int64)
            if not fresh and size > tensor.numel():  # the rest of it stays constant
                mirror = self._zero.like(_values(tensor.as_strided((size,), (1,), 0))).numbers
            self._mirrors[storage._cdata] = mirror, storage
        self._view(tensor)[...] = numbers

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        reshapes = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        if (
            reshapes
            or name in FACTORIES
            or not any(map(self._is_symbolic, tree_leaves((args, kwargs))))
        ):
            return func(*args, **kwargs)
        in_place = name.endswith("_")
        symbols = self._symbols(func, name.removesuffix("_"), args, kwargs)
        if symbols is None:
            return self._decomposed(func, args, kwargs)
        result = func(*args, **kwargs)
        for tensor, part in zip(tree_leaves(result), tree_leaves(symbols), strict=True):
            if name in ("_to_copy", "copy_") and not tensor.is_floating_point():
                part = ~~part if tensor.dtype == torch.bool else part.apply("trunc")
            self.write(tensor, part.numbers, fresh=not in_place)
        return result

    def _decomposed(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = func.overloadpacket.__name__
        if name in ("_local_scalar_dense", "nonzero", "equal", "is_nonzero"):
            raise TraceError("it branches on the value of a state (use torch.where)")
        if func in _decompositions():
            with self:
                result = _decompositions()[func](*args, **kwargs)
            if result is not NotImplemented:
                return result
        raise TraceError(f"it uses {name}, which has no compiled form")

    def _symbols(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Return the symbolic result of an operator, or None if it has no rule."""
        if name in ("index_put", "_index_put_impl"):
            return self._put(*args[:4])
        if name == "index_add":
            base, dim, index, source = args
            scaled = self.read(source) * kwargs.get("alpha", 1)
            return self._put(base, [None] * (dim % base.ndim) + [index], scaled, True)
        if name in MOVES and not any(map(self._is_symbolic, tree_leaves(args[1:]))):
            numbers = tree_map(lambda a: torch.from_numpy(self.read(a).numbers), args[0])
            return self._zero.of(func(numbers, *args[1:], **kwargs).numpy())
        if name == "index":
            if len(args[1]) > 1 or args[1][0].dtype == torch.bool:
                raise TraceError("it selects by a computed mask or position (use torch.where)")
            return look_up(self.read(args[0]), self.read(args[1][0]))
        if name not in RULES:
            return None
        operands, keywords = tree_map(self.read, (args, kwargs))
        if name != "pow":
            operands = (self._zero.like(operands[0]), *operands[1:])
        return RULES[name](*operands, **keywords)

    def _put(self, base: Tensor, indices: Any, values: Any, accumulate: bool = False) -> Symbols:
        old, new = self.read(base), self.read(values)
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


def _values(tensor: Tensor) -> np.ndarray:
    return tensor.detach().as_subclass(Tensor).cpu().double().resolve_neg().numpy()
