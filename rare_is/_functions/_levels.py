"""Reads a level function off a boolean test such as `(x[:, 0] > 1) & (x[:, 1] < 0)`.

Booleans alone give no distance to the boundary and no normal, which the crossing correction
and the growing of targets need. Here each comparison returns by how much it fails instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_BELOW = {"lt", "le", "less", "less_equal"}
_ABOVE = {"gt", "ge", "greater", "greater_equal"}
_LOGIC = {"logical_and": "__and__", "logical_or": "__or__", "logical_not": "__invert__"}


class _Margin:
    """Stands for the booleans `level <= 0`."""

    def __init__(self, level: Tensor) -> None:
        self.level = level

    def __and__(self, other: "_Margin") -> "_Margin":
        return _Margin(torch.maximum(self.level, other.level))

    def __or__(self, other: "_Margin") -> "_Margin":
        return _Margin(torch.minimum(self.level, other.level))

    def __invert__(self) -> "_Margin":
        return _Margin(-self.level)

    def __getitem__(self, index: Any) -> "_Margin":
        return _Margin(self.level[index])

    def __bool__(self) -> bool:
        raise TypeError("a batch of comparisons has no single truth value")

    def all(self, *args: Any, **kwargs: Any) -> "_Margin":
        return _Margin(self.level.amax(*args, **kwargs))

    def any(self, *args: Any, **kwargs: Any) -> "_Margin":
        return _Margin(self.level.amin(*args, **kwargs))

    def squeeze(self, *args: Any, **kwargs: Any) -> "_Margin":
        return _Margin(self.level.squeeze(*args, **kwargs))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return getattr(cls, _LOGIC.get(func.__name__, func.__name__))(*args, **(kwargs or {}))


class _Comparisons(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in _BELOW:
            return _Margin(args[0] - args[1])
        if name in _ABOVE:
            return _Margin(args[1] - args[0])
        return func(*args, **(kwargs or {}))


def margin(test: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """Return a level that is negative where `test(x)` holds. Raises if `test` is not plain."""
    with _Comparisons():
        return test(x).level
