"""A tensor that mixes with numpy arrays, and with tensors of any precision or device.

Users' closures hold such constants. Passing their function this tensor in place of a plain
one keeps it differentiable and traceable.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")


class LenientTensor(Tensor):
    """Converts the other operands of each operation to its own dtype and device."""

    # Makes numpy hand `array * tensor` to our reflected operators.
    __array_ufunc__ = None

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is not Tensor.__setitem__:
            # A converted copy of these would swallow the write.
            written = tree_leaves([args[: _writes_in_place(func)], (kwargs or {}).get("out")])
            with torch._C.DisableTorchFunctionSubclass():
                own = [a for a in tree_leaves((args, kwargs)) if isinstance(a, cls)]
                like = next((a for a in own if a.is_floating_point()), None)
                if like is not None:
                    args, kwargs = tree_map(lambda a: _matched(a, like, written), (args, kwargs))
        return super().__torch_function__(func, (cls,), args, kwargs)


class DetachedTensor(Tensor):
    """For functions that mix torch and numpy. torch's own `__array_wrap__` makes numpy warn."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return torch.from_numpy(np.asarray(array)).as_subclass(DetachedTensor)


class Escape(Exception):
    """Values computed from a `WatchedTensor` were taken out of torch."""


class WatchedTensor(LenientTensor):
    """Raises `Escape` where its values pass to numpy or Python, which no trace can follow."""

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "item", "__float__"):
            raise Escape
        return super().__torch_function__(func, types, args, kwargs)


def _writes_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    augmented = name.startswith("__i") and name[3:-2] in _OPERATORS
    return augmented or (name.endswith("_") and not name.endswith("__"))


def _matched(operand: Any, like: Tensor, written: list[object]) -> Any:
    if not isinstance(operand, Tensor) or isinstance(operand, LenientTensor):
        return operand
    if operand.device == like.device and any(operand is target for target in written):
        return operand
    return operand.to(like.device, like.dtype if operand.is_floating_point() else operand.dtype)


def _taking_arrays(name: str) -> Callable[[Tensor, Any], Any]:
    def method(self: Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray | np.generic):
            other = torch.tensor(np.array(other, dtype=np.float64))
        return getattr(Tensor, name)(self, other)

    return method


for _operator in _OPERATORS:
    for _name in (f"__{_operator}__", f"__r{_operator}__"):
        setattr(LenientTensor, _name, _taking_arrays(_name))
for _name in ("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__"):
    setattr(LenientTensor, _name, _taking_arrays(_name))
