"""A traced function as plain data, so that a file can hold it without holding code."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._compare import differing
from rare_is._jit._graph import DTYPES, FAULTS, TraceError
from rare_is._jit._modes import values_of
from rare_is._jit._rules import BINARY, UNARY
from rare_is._jit._trace import trace
from rare_is._util._calculus import value_and_jacobian

#: All that a stored graph can do. Files name these, so none may be removed.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{
        op: getattr(torch, op)
        for op in (
            *(*UNARY, *BINARY, "add", "sub", "div", "true_divide", "pow", "fmod"),
            *("logical_not", "logical_and", "logical_or"),
            *("bitwise_left_shift", "bitwise_right_shift"),
        )
    },
    "quotient": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
    "cast": lambda a: a,
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}
_STRUCTURAL = ("input", "constant", "dense", "item", "gather")
_NAMES = {dtype: name for name, dtype in DTYPES.items()}


class ReplayedFunction:
    """Evaluates a graph in torch. It acts like the `UserFunction` that it was made from.

    Parameters
    ----------
    nodes : list of [op, arguments, literal] or [op, arguments, literal, dtype]
        Arguments are positions in this list. Input k is coordinate k, and input -1 is time.
        A node with no dtype has that of the states. An op of `FAULTS` raises its error where its
        argument is true.
    tables : list of ndarray
    outputs : list of int
    shape : sequence of int
        Of the result for one state.
    """

    opaque = False

    def __init__(self, nodes: list[Any], tables: list[np.ndarray], outputs: list[int], shape: Any):
        unknown = {node[0] for node in nodes} - {*_OPERATIONS, *_STRUCTURAL, *FAULTS}
        unknown |= {name for node in nodes for name in node[3:]} - set(DTYPES)
        if unknown:
            raise ValueError(f"unknown operations {sorted(unknown)}")
        self.nodes, self.tables, self.outputs, self.shape = nodes, tables, outputs, tuple(shape)
        self.takes_time = any(node[0] == "input" and node[2] == -1 for node in nodes)

    @classmethod
    def record(cls, function: Any, dim: int) -> Self:
        """Trace a function of (n, dim) states, and check the copy against it."""
        if getattr(function, "opaque", False):
            raise TraceError("it uses numpy in a way that cannot be traced")

        def call(x: Tensor, t: Tensor) -> list[Tensor]:
            return [function(x, t) if function.takes_time else function(x)]

        inputs = _samples(call, dim)
        traced = trace(call, inputs)
        graph, positions = traced.graph, {}
        nodes: list[Any] = []
        for number in graph.needed([*graph.faults.values(), *traced.outputs[0]]):
            op, dtype, args, literal = graph.nodes[number]
            if op == "input":
                literal = literal[1] if literal[0] == 0 else -1
            positions[number] = len(nodes)
            typed = [] if dtype == torch.float64 else [_NAMES[dtype]]
            nodes.append([op, [positions[arg] for arg in args], literal, *typed])
            faults = [fault for fault, node in graph.faults.items() if node == number]
            nodes += [[fault, [positions[number]], None, "bool"] for fault in faults]
        tables = [np.reshape([graph.value(n) for n in t.flat], t.shape) for t in graph.tables]
        copy = cls(nodes, tables, [positions[n] for n in traced.outputs[0]], function.shape)
        found = values_of(copy(*inputs)).reshape(len(inputs[0]), -1)
        if differing([found], call, inputs, any("float32" in n for n in nodes)) is not None:
            raise TraceError("its traced form gives other values than the original")
        return copy

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        values: list[Tensor] = []
        for op, arguments, literal, *name in self.nodes:
            args = [values[argument] for argument in arguments]
            dtype = DTYPES[name[0]] if name else x.dtype
            if op == "constant":
                value = x.new_tensor(literal, dtype=dtype)
            elif op == "input":
                value = x[:, literal] if literal >= 0 else x.new_zeros(len(x)) if t is None else t
            elif op == "dense":
                rows = torch.stack([arg.expand(len(x)) for arg in args], 1)
                value = rows @ x.new_tensor(self.tables[literal], dtype=dtype)
            elif op == "item":
                value = args[0][:, literal]
            elif op == "gather":
                table = x.new_tensor(self.tables[literal[0]], dtype=dtype)
                value = table[args[0].long().expand(len(x)) + literal[1]]
            elif op in FAULTS:
                error, message = FAULTS[op]
                if not torch._is_all_true(~(value := args[0])):
                    raise error(f"In the control's function {message}.")
            else:
                value = _OPERATIONS[op](*args)
            values.append(value.to(dtype))
        columns = [values[output].expand(len(x)) for output in self.outputs]
        return torch.stack(columns, 1).reshape(len(x), *self.shape)

    def value_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_jacobian(self, x)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("nodes", "tables", "outputs", "shape")}


def _samples(call: Callable[..., Any], dim: int) -> list[Tensor]:
    """Return states and times at which a function is defined, as varied as can be found."""
    rng = np.random.default_rng(0)
    x, t = torch.from_numpy(rng.normal(0.5, 1, (32, dim))), torch.from_numpy(rng.random(32))
    for scale in (1.0, 0.1, 1e-3, 1e-9):
        for states in (x * scale, x.abs() * scale):
            try:
                call(states, t * scale)
                return [states, t * scale]
            except (IndexError, RuntimeError, ValueError) as error:
                failure = error
    raise TraceError(f"it raised {failure!r} on sample states")
