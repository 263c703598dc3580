"""Rate laws as plain data: a list of operations, each on earlier ones."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._storage import Stored

#: An operation and its arguments. A "number" holds its value, and a "count" its coordinate.
Node = tuple[str, tuple[int, ...], float]

_SAME_NAME = (
    *("add", "sub", "mul", "div", "pow", "neg", "abs", "exp", "log", "floor", "ceil", "trunc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "atanh"),
    *("lgamma", "round", "fmod", "maximum", "minimum", "lt", "le", "gt", "ge", "eq", "ne"),
    *("logical_and", "logical_or", "logical_not"),
)
#: Stored problems name these, so none may be removed. Truth values are 0 and 1.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME},
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}


class Formulas:
    """Builds formulas, which are positions in `nodes`. Equal ones are made once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        #: The values of those formulas that depend on no count.
        self.values: dict[int, float] = {}

    def number(self, value: float) -> int:
        formula = self._add(("number", (), float(value)))
        self.values[formula] = float(value)
        return formula

    def count(self, coordinate: int) -> int:
        return self._add(("count", (), coordinate))

    def apply(self, op: str, *args: int) -> int:
        formula = self._add((op, args, 0))
        if formula not in self.values and all(arg in self.values for arg in args):
            numbers = (
                torch.tensor(self.values[a], dtype=torch.float64, device="cpu") for a in args
            )
            self.values[formula] = float(_OPERATIONS[op](*numbers))
        return formula

    def fold(self, op: str, args: Sequence[int], empty: float = math.nan) -> int:
        """Combine any number of formulas; none gives the number `empty`."""
        if not args:
            return self.number(empty)
        return functools.reduce(functools.partial(self.apply, op), args)

    def is_affine(self, formula: int) -> bool:
        """Tell whether it is a weighted sum of counts, plus a number."""
        op, args, _ = self.nodes[formula]
        if formula in self.values or op == "count":
            return True
        fixed = [arg in self.values for arg in args]
        keeps = {"add": True, "sub": True, "neg": True, "mul": any(fixed), "div": fixed[-1]}
        return keeps.get(op, False) and all(map(self.is_affine, args))

    def function(self, formulas: Sequence[int]) -> "RateLaws":
        """Return the function that has these formulas as its columns."""
        needed, stack = set(), list(formulas)
        while stack:
            if (formula := stack.pop()) not in needed:
                needed.add(formula)
                stack += () if formula in self.values else self.nodes[formula][1]
        places = {formula: place for place, formula in enumerate(sorted(needed))}
        nodes: list[Node] = []
        for formula in places:
            op, args, literal = self.nodes[formula]
            if formula in self.values:
                op, args, literal = "number", (), self.values[formula]
            nodes.append((op, tuple(places[arg] for arg in args), literal))
        return RateLaws(nodes, [places[formula] for formula in formulas])

    def at(self, formulas: Sequence[int], states: np.ndarray) -> np.ndarray:
        """Evaluate at states (n, d), with a column for each formula."""
        return self.function(formulas)(torch.from_numpy(states.astype(float))).numpy()

    def _add(self, node: Node) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]


class RateLaws(Stored):
    """Maps states (n, d) to rates (n, r)."""

    #: Under mass action, how many of each species each reaction takes, (r, d).
    orders: np.ndarray | None = None

    def __init__(self, nodes: list[Node], outputs: list[int]) -> None:
        self.nodes, self.outputs = nodes, outputs

    def __call__(self, x: Tensor) -> Tensor:
        values: list[Tensor] = []
        for op, args, literal in self.nodes:
            if op == "number":
                values.append(x.new_full((), literal))
            elif op == "count":
                values.append(x[:, int(literal)])
            else:
                values.append(_OPERATIONS[op](*(values[arg] for arg in args)).to(x.dtype))
        return torch.stack([values[output].expand(len(x)) for output in self.outputs], 1)
