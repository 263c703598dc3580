"""A traced function as plain data, so that a file can hold it without holding code."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._graph import TraceError
from rare_is._jit._rules import BINARY, UNARY
from rare_is._jit._trace import trace
from rare_is._util._calculus import value_and_jacobian

#: All that a stored graph can do. Files name these, so none may be removed.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{
        op: getattr(torch, op)
        for op in (*UNARY, *BINARY, "add", "sub", "div", "true_divide", "pow")
    },
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}
_STRUCTURAL = ("input", "constant", "dense", "item", "gather")


class ReplayedFunction:
    """Evaluates a graph in torch. It acts like the `UserFunction` that it was made from.

    Parameters
    ----------
    nodes : list of [op, arguments, literal]
        Arguments are positions in this list. Input k is coordinate k, and input -1 is time.
    tables : list of ndarray
    outputs : list of int
    shape : sequence of int
        Of the result for one state.
    """

    opaque = False

    def __init__(self, nodes: list[Any], tables: list[np.ndarray], outputs: list[int], shape: Any):
        unknown = {op for op, _, _ in nodes} - {*_OPERATIONS, *_STRUCTURAL}
        if unknown:
            raise ValueError(f"unknown operations {sorted(unknown)}")
        self.nodes, self.tables, self.outputs, self.shape = nodes, tables, outputs, tuple(shape)
        self.takes_time = any(op == "input" and literal == -1 for op, _, literal in nodes)

    @classmethod
    def record(cls, function: Any, dim: int) -> Self:
        """Trace a function of (n, dim) states, and check the copy against it."""
        if getattr(function, "opaque", False):
            raise TraceError("it goes through numpy")

        def call(x: Tensor, t: Tensor) -> list[Tensor]:
            return [function(x, t) if function.takes_time else function(x)]

        rng = np.random.default_rng(0)
        x, t = torch.from_numpy(rng.normal(0.5, 1, (32, dim))), torch.from_numpy(rng.random(32))
        traced = trace(call, [x, t])
        graph, positions = traced.graph, {}
        nodes: list[Any] = []
        for number in graph.needed(traced.outputs[0]):
            op, args, literal = graph.nodes[number]
            if op == "input":
                literal = literal[1] if literal[0] == 0 else -1
            positions[number] = len(nodes)
            nodes.append([op, [positions[arg] for arg in args], literal])
        tables = [np.vectorize(graph.value, otypes=[float])(table) for table in graph.tables]
        copy = cls(nodes, tables, [positions[n] for n in traced.outputs[0]], function.shape)
        if not torch.allclose(copy(x, t), call(x, t)[0], rtol=1e-5, atol=1e-8, equal_nan=True):
            raise TraceError("its traced form gives other values than the original")
        return copy

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        values: list[Tensor] = []
        for op, arguments, literal in self.nodes:
            args = [values[argument] for argument in arguments]
            if op == "constant":
                value = x.new_tensor(literal)
            elif op == "input":
                value = x[:, literal] if literal >= 0 else x.new_zeros(len(x)) if t is None else t
            elif op == "dense":
                rows = torch.stack([arg.expand(len(x)) for arg in args], 1)
                value = rows @ x.new_tensor(self.tables[literal])
            elif op == "item":
                value = args[0][:, literal]
            elif op == "gather":
                value = x.new_tensor(self.tables[literal[0]])[args[0].long() + literal[1]]
            else:
                value = _OPERATIONS[op](*args)
            values.append(value.to(x.dtype))
        columns = [values[output].expand(len(x)) for output in self.outputs]
        return torch.stack(columns, 1).reshape(len(x), *self.shape)

    def value_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_jacobian(self, x)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("nodes", "tables", "outputs", "shape")}
