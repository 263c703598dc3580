"""Reads a level function off a boolean test such as `(x[:, 0] > 1) & (x[:, 1] < 0)`.

Booleans alone give no distance to the boundary and no normal, which the crossing correction
and the growing of targets need. So beside each comparison runs its margin: by how much it fails.
The test alone decides the level's sign, and the margin its size.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from rare_is._functions._tensors import Keywords, Operation

#: The level on a boundary that is not part of the set. Single precision holds it too.
TINY = 2.0**-120


def _closeness(a: Tensor, b: Tensor, rtol: float = 1e-5, atol: float = 1e-8, **_: bool) -> Tensor:
    return (a - b).abs() - (atol + rtol * b.abs())


def _differ(a: Tensor, b: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), -torch.maximum(a, b))


def _table(*rows: tuple[str, Callable[..., Tensor]]) -> dict[str, Callable[..., Tensor]]:
    return {name: rule for names, rule in rows for name in names.split()}


#: The margin of a comparison, from the numbers that it compares.
_COMPARISONS = _table(
    ("lt le less less_equal", lambda input, other: input - other),
    ("gt ge greater greater_equal", lambda input, other: other - input),
    ("eq", lambda input, other: (input - other).abs()),
    ("ne not_equal", lambda input, other: -(input - other).abs()),
    ("isclose", _closeness),
)
#: The margin of a logical operation, from those of its operands.
_LOGIC = _table(
    ("and iand logical_and bitwise_and mul", torch.maximum),
    ("or ior logical_or bitwise_or add", torch.minimum),
    ("xor ixor logical_xor bitwise_xor ne not_equal", _differ),
    ("eq", lambda a, b: -_differ(a, b)),
    ("invert logical_not bitwise_not", torch.neg),
    ("where", lambda c, a, b: torch.minimum(torch.maximum(c, a), torch.maximum(-c, b))),
    ("all", torch.amax),
    ("any", torch.amin),
)
#: These only move entries about, and do the same to margins.
_MOVES = {"getitem", "squeeze", "unsqueeze", "reshape", "view", "flatten", "stack", "cat", "clone"}


class _Margins(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        # By `id` of the booleans, which are kept too, so that it is not used again.
        self._known: dict[int, tuple[Tensor, Tensor]] = {}

    def of(self, truth: Tensor) -> Tensor:
        return self._known[id(truth)][1]

    def __torch_function__(
        self,
        func: Operation,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Keywords = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.dtype == torch.bool:
            name, operands = getattr(func, "__name__", "").strip("_"), (args, kwargs or {})
            tensors = [a for a in tree_leaves(operands) if isinstance(a, Tensor)]
            rule = None
            if any(a.is_floating_point() for a in tensors):
                rule = _COMPARISONS.get(name)
            elif tensors and all(id(a) in self._known for a in tensors):
                rule = func if name in _MOVES else _LOGIC.get(name)
                operands = tree_map_only(Tensor, self.of, operands)
            if rule is not None:
                self._known[id(result)] = result, rule(*operands[0], **operands[1])
        return result


def level_of(test: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return a level that is at most 0 just where `test(x)` holds. Raises if it has no margin."""
    with _Margins() as margins:
        truth = test(x)
    margin = margins.of(truth)
    inside = torch.where(margin <= 0, margin, 0.0)
    return torch.where(truth, inside, torch.where(margin > 0, margin, margin.clamp(min=0) + TINY))


def has_no_slope(level: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> bool:
    """Tell whether a level's gradient is 0 at all of `x` outside its set, or next to the set."""
    value, normal = level(x)
    outside, inside = value > 0, x[value <= 0]
    blind = outside & normal.eq(0).all(1)
    if not blind.any():
        return False
    if torch.equal(blind, outside):
        return True
    if len(inside) == 0:
        return False
    # A level that only saturates far away still serves, so go and look at the boundary.
    far = x[blind]
    near = inside[torch.cdist(far, inside).argmin(1)]
    for _ in range(12):
        middle = (far + near) / 2
        entered = (level(middle)[0] <= 0)[:, None]
        far, near = torch.where(entered, far, middle), torch.where(entered, middle, near)
    return bool(level(far)[1].eq(0).all(1).any())
