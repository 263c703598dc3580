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


class LenientTensor(Tensor):
    """Converts the other operands of each operation to its own dtype and device."""

    # Makes numpy hand `array * tensor` to our reflected operators.
    __array_ufunc__ = None

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is not Tensor.__setitem__:
            with torch._C.DisableTorchFunctionSubclass():
                own = [a for a in tree_leaves((args, kwargs)) if isinstance(a, cls)]
                like = next((a for a in own if a.is_floating_point()), None)
                if like is not None:
                    args, kwargs = tree_map(lambda a: _matched(a, like), (args, kwargs))
        return super().__torch_function__(func, (cls,), args, kwargs)


def _matched(operand: Any, like: Tensor) -> Any:
    if not isinstance(operand, Tensor) or isinstance(operand, LenientTensor):
        return operand
    return operand.to(like.device, like.dtype if operand.is_floating_point() else operand.dtype)


def _taking_arrays(name: str) -> Callable[[Tensor, Any], Any]:
    def method(self: Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray | np.generic):
            other = torch.tensor(np.array(other, dtype=np.float64))
        return getattr(Tensor, name)(self, other)

    return method


for _operator in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _name in (f"__{_operator}__", f"__r{_operator}__"):
        setattr(LenientTensor, _name, _taking_arrays(_name))
for _name in ("__lt__", "__le__", "__gt__", "__ge__"):
    setattr(LenientTensor, _name, _taking_arrays(_name))
