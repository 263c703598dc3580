"""Calls a numpy function on tensors.

numpy hands most calls over to an `Array` among their arguments, but not `np.array([a, b])`,
`np.zeros(n)` or `table[index]`. So a copy of the function runs, which finds stand-ins for those
among its globals. The function itself, its module and numpy stay as they are.
"""

import functools
import sys
import types
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from rare_is._functions._numpy._array import Array, apply, holds_arrays, unwrapped
from rare_is._functions._numpy._convert import STATES, tensor, torch_dtype
from rare_is._functions._numpy._routines import ROUTINES

Function = Callable[..., object]
_LIBRARIES = {"numpy", "scipy", "torch", "rare_is", *sys.stdlib_module_names}


class OnTensors:
    """A function of numpy arrays as a function of tensors, of which the first has the states."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, *args: Tensor, **keywords: Tensor) -> Tensor:
        token = STATES.set(args[0])
        # Autograd keeps copies, since numpy code overwrites arrays that a gradient needs.
        copying = torch.autograd.graph.saved_tensors_hooks(_copied, lambda saved: saved)
        try:
            with copying, np.errstate(all="ignore"):
                named = {name: Array(value) for name, value in keywords.items()}
                result = _rebound(self.function)(*map(Array, args), **named)
                return result.whole() if isinstance(result, Array) else tensor(unwrapped(result))
        finally:
            STATES.reset(token)


def _copied(saved: Tensor) -> Tensor:
    return saved.detach().clone()


def _rebound(function: Function) -> Function:
    """Return a copy of a function that sees stand-ins for what it refers to."""
    if isinstance(function, functools.partial):
        named = {name: _stand_in(value) for name, value in function.keywords.items()}
        return functools.partial(_rebound(function.func), *map(_stand_in, function.args), **named)
    if isinstance(function, types.MethodType):
        return types.MethodType(_rebound(function.__func__), function.__self__)
    if not _is_users(function):
        method = type(function).__call__
        return types.MethodType(_rebound(method), function) if _is_users(method) else function
    assert isinstance(function, types.FunctionType)
    scope = dict(function.__globals__)
    scope |= {name: _stand_in(scope[name]) for name in _names(function.__code__) & scope.keys()}
    cells = tuple(map(_cell, function.__closure__ or ()))
    defaults = tuple(map(_stand_in, function.__defaults__ or ()))
    copy = types.FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _is_users(function: object) -> bool:
    if not isinstance(function, types.FunctionType):
        return False
    return str(function.__globals__.get("__name__")).partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _cell(cell: types.CellType) -> types.CellType:
    try:
        value = cell.cell_contents
    except ValueError:  # it is empty
        return cell
    swapped = _stand_in(value)
    return cell if swapped is value else types.CellType(swapped)


def _stand_in(value: object) -> object:
    if isinstance(value, types.ModuleType):
        return _Module(value) if value.__name__.partition(".")[0] in ("numpy", "scipy") else value
    if type(value) is np.ndarray:
        return value.view(_Table)
    if _is_users(value):
        return lambda *args, **keywords: _rebound(value)(*args, **keywords)  # type: ignore[arg-type]
    return _STAND_INS.get(id(value), value)


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return _stand_in(getattr(self._module, name))


class _Table(np.ndarray):
    """A constant that can be read at computed positions."""

    def __getitem__(self, key: object) -> object:  # type: ignore[override]
        if holds_arrays(key):
            return Array(tensor(self))[key]
        return super().__getitem__(key)  # type: ignore[call-overload]

    def dot(self, other: object) -> object:  # type: ignore[override]
        return np.dot(self, other)  # type: ignore[call-overload]


class _Columns:
    """Stands for `np.c_`."""

    def __getitem__(self, parts: tuple[np.ndarray, ...]) -> object:
        return np.column_stack(parts) if holds_arrays(parts) else np.c_[parts]


def _converting(original: Function, copies: bool) -> Function:
    def convert(value: object, dtype: DTypeLike | None = None, **keywords: int) -> object:
        if not holds_arrays(value):
            return _stand_in(original(value, dtype, **keywords))
        made = apply(tensor, value)
        if not isinstance(made, Array) or set(keywords) - {"copy", "ndmin"}:
            raise TypeError(f"a traced array cannot be made with {list(keywords)}")
        kind = made.values.dtype if dtype is None else torch_dtype(dtype)
        values = made.values.to(kind, copy=bool(keywords.get("copy", copies)))
        missing = keywords.get("ndmin", 0) - values.ndim
        return Array(values[(None,) * missing] if missing > 0 else values, made.selected)

    return convert


def _blank(original: Function) -> Function:
    def make(*args: object, **keywords: object) -> object:
        made = np.asarray(original(*args, **keywords))
        return Array(tensor(made)) if made.dtype.kind in "fb" else made

    return make


def _undispatched(original: Function) -> Function:
    """scipy's functions hand nothing over, and numpy's do not look into a list."""

    def call(*args: object, **keywords: object) -> object:
        function = functools.partial(apply, ROUTINES[original]) if holds_arrays(args) else original
        return function(*args, **keywords)

    return call


#: By `id` of what they stand for, which need not be hashable.
_STAND_INS: dict[int, object] = {
    id(np.array): _converting(np.array, copies=True),
    **{id(f): _converting(f, False) for f in (np.asarray, np.asanyarray, np.ascontiguousarray)},
    **{id(f): _blank(f) for f in (np.zeros, np.ones, np.full)},
    id(np.empty): _blank(np.zeros),
    id(np.c_): _Columns(),
    **{id(f): _undispatched(f) for f in ROUTINES if callable(f)},
}
