"""Checks of arguments. Each error names the argument, what it got and what it takes."""

import importlib
import math
import numbers
import reprlib
from collections.abc import Collection
from types import ModuleType
from typing import TypeGuard, TypeVar

import numpy as np
import torch

T = TypeVar("T")

#: The most memory that one request (stored paths, a grid, a table) may take.
MEMORY_LIMIT = 4 * 2**30

_SHORT = reprlib.Repr()
_SHORT.maxother = _SHORT.maxstring = 60


def shown(value: object) -> str:
    """Return a repr short enough for an error message."""
    return _SHORT.repr(value)


def unboxed(value: object) -> object:
    """Return the Python number in an array or tensor of one entry, and anything else as it is."""
    if not isinstance(value, np.ndarray | np.generic | torch.Tensor) or math.prod(value.shape) != 1:
        return value
    if value.dtype in (np.float32, torch.float32):
        return float(str(np.float32(value.item())))  # 0.005 as it was typed, not 0.004999999888
    return value.item()


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_int(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int. A whole float such as 1e6 is accepted."""
    value = unboxed(value)
    if _is_number(value) and float(value).is_integer() and value >= minimum:
        return int(value)
    raise ValueError(f"{name} must be a whole number >= {minimum}; got {shown(value)}.")


def check_real(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> float:
    """Return `value` as a finite float between the bounds, which `closed` includes."""
    value = unboxed(value)
    if _is_number(value):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    equal = "=" if closed else ""
    bounds = [f" >{equal} {low:g}"] * (low > -math.inf) + [f" <{equal} {high:g}"] * (
        high < math.inf
    )
    raise ValueError(f"{name} must be a finite number{' and'.join(bounds)}; got {shown(value)}.")


def check_choice(name: str, value: T, choices: Collection[object]) -> T:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {shown(value)}.")
    return value


def as_array(name: str, value: object, *, finite: bool = True) -> np.ndarray:
    """Return a float64 copy of a number, list, array, tensor or DataFrame."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind in "cSU":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be real numbers in a regular array; got {shown(value)}."
        ) from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must hold finite numbers; got {array[bad][0]}{place}.")
    return array


def as_states(name: str, value: object, dim: int) -> np.ndarray:
    """Return states of shape (n, dim). A vector is one state, or n states when dim is 1."""
    array = as_array(name, value)
    if array.ndim < 2 and dim == 1:
        return array.reshape(-1, 1)
    if array.ndim not in (1, 2) or array.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape (n, {dim}), one state in each row; got shape {array.shape}."
        )
    return array.reshape(-1, dim)


def check_memory(what: str, n_bytes: float, advice: str) -> None:
    """Refuse a request that would take more than `MEMORY_LIMIT`."""
    if n_bytes > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:.3g} GiB of memory; the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GiB. {advice}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install rare_is with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a clone.'
        ) from error
