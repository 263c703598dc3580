"""Makes tensors of numbers, arrays and lists, in the precision and on the device of the states."""

import contextvars
import functools

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

#: The states of the call in progress.
STATES: contextvars.ContextVar[Tensor] = contextvars.ContextVar("states")


def torch_dtype(dtype: DTypeLike | None) -> torch.dtype:
    """Translate a dtype. numpy's default float stands for that of the states."""
    name = np.dtype(dtype).name
    return STATES.get().dtype if name == "float64" else getattr(torch, name)


def tensor(value: object) -> Tensor:
    """Return what `np.asarray` would, for lists that may hold tensors too."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and _holds_tensors(value):
        return torch.stack(promoted(*value))
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"only real numbers are traced; got {array.dtype}")
    return torch.from_numpy(array).to(STATES.get().device, torch_dtype(array.dtype))


def _holds_tensors(value: object) -> bool:
    nested = isinstance(value, list | tuple) and any(map(_holds_tensors, value))
    return nested or isinstance(value, Tensor)


def floating(value: object) -> Tensor:
    made = tensor(value)
    return made if made.is_floating_point() else made.to(STATES.get().dtype)


def promoted(*values: object) -> list[Tensor]:
    """Return tensors of one dtype. Integers that meet floats take the states' precision."""
    tensors = [tensor(value) for value in values]
    if any(made.is_floating_point() for made in tensors):
        tensors = [floating(made) for made in tensors]
    # A lone number adapts to the arrays, if it is of their kind.
    arrays = [made for made in tensors if made.ndim] or tensors
    dtype = functools.reduce(torch.promote_types, (made.dtype for made in arrays))
    if dtype == torch.bool:
        dtype = functools.reduce(torch.promote_types, (made.dtype for made in tensors))
    return [made.to(dtype) for made in tensors]
