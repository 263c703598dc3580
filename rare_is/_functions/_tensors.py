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

Operation = Callable[..., Any]
Keywords = dict[str, Any] | None


class _Handed(Tensor):
    """A tensor whose operations pass through `_run`, and fill an `out` of any precision."""

    @classmethod
    def __torch_function__(
        cls, func: Operation, types: object, args: tuple[object, ...] = (), kwargs: Keywords = None
    ) -> object:
        keywords = dict(kwargs or {})
        if not isinstance(keywords.get("out"), Tensor):
            return cls._run(func, args, keywords)
        out = keywords.pop("out")
        result = cls._run(func, args, keywords)
        if result.requires_grad:
            raise RuntimeError("autograd cannot follow a result into out=")
        return out.resize_(result.shape).copy_(result.as_subclass(Tensor))

    @classmethod
    def _run(cls, func: Operation, args: tuple[object, ...], kwargs: Keywords) -> Tensor:
        return super().__torch_function__(func, (cls,), args, kwargs)


class LenientTensor(_Handed):
    """Converts the other operands of each operation to its own dtype and device."""

    # Makes numpy hand `array * tensor` to our reflected operators.
    __array_ufunc__ = None

    @classmethod
    def _run(cls, func: Operation, args: tuple[object, ...], kwargs: Keywords) -> Tensor:
        if func is not Tensor.__setitem__:
            target = args[0] if _writes_in_place(func) else None
            with torch._C.DisableTorchFunctionSubclass():
                own = [a for a in tree_leaves((args, kwargs)) if isinstance(a, cls)]
                like = next((a for a in own if a.is_floating_point()), None)
                if like is not None:
                    args, kwargs = tree_map(lambda a: _matched(a, like), (args, kwargs))
                    if isinstance(target, Tensor) and target.device == like.device:
                        args = (target, *args[1:])  # a converted copy would swallow the write
        return super()._run(func, args, kwargs)


class DetachedTensor(_Handed):
    """For functions that mix torch and numpy. torch's own `__array_wrap__` makes numpy warn."""

    def __array_wrap__(self, array: np.ndarray, *_: object, **__: object) -> Tensor:
        return torch.from_numpy(np.asarray(array)).as_subclass(DetachedTensor)


class Escape(Exception):
    """Values computed from a `WatchedTensor` were taken out of torch."""


class WatchedTensor(LenientTensor):
    """Raises `Escape` where its values pass to numpy or Python, which no trace can follow."""

    @classmethod
    def _run(cls, func: Operation, args: tuple[object, ...], kwargs: Keywords) -> Tensor:
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "item", "__float__"):
            raise Escape
        return super()._run(func, args, kwargs)


def _writes_in_place(func: Operation) -> bool:
    name = getattr(func, "__name__", "")
    augmented = name.startswith("__i") and name[3:-2] in _OPERATORS
    return augmented or (name.endswith("_") and not name.endswith("__"))


def _matched(operand: object, like: Tensor) -> object:
    if not isinstance(operand, Tensor) or isinstance(operand, LenientTensor):
        return operand
    return operand.to(like.device, like.dtype if operand.is_floating_point() else operand.dtype)


def _taking_arrays(name: str) -> Operation:
    def method(self: Tensor, other: object) -> object:
        if isinstance(other, np.ndarray | np.generic):
            other = torch.tensor(np.array(other, dtype=np.float64))
        return getattr(Tensor, name)(self, other)

    return method


for _operator in _OPERATORS:
    for _name in (f"__{_operator}__", f"__r{_operator}__"):
        setattr(LenientTensor, _name, _taking_arrays(_name))
for _name in ("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__"):
    setattr(LenientTensor, _name, _taking_arrays(_name))
