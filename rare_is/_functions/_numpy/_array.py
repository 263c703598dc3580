"""A tensor that numpy's functions take for an array."""

from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, cast

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from rare_is._functions._numpy._convert import tensor
from rare_is._functions._numpy._routines import REDUCTIONS, ROUTINES, interp
from rare_is._functions._numpy._ufuncs import UFUNCS

#: Methods that are numpy's functions of the same name.
_METHODS = (
    *("sum", "prod", "mean", "var", "std", "max", "min", "argmax", "argmin", "all", "any"),
    *("cumsum", "cumprod", "clip", "round", "dot", "astype", "copy", "ravel", "squeeze"),
    *("swapaxes", "diagonal", "trace", "repeat", "take"),
)


class Array(NDArrayOperatorsMixin):
    """Answers as numpy would, or raises an error. Its values never leave torch.

    Parameters
    ----------
    values : Tensor
    selected : bool
        It stands for `a[mask]`, whose size a trace cannot know. It keeps all the entries, and so
        serves only to be assigned under that mask.
    """

    def __init__(self, values: Tensor, selected: bool = False) -> None:
        self.values, self.selected = values, selected

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.whole().shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.whole().numel()

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(str(self.values.dtype).removeprefix("torch."))

    @property
    def T(self) -> object:
        return self.transpose()

    def whole(self) -> Tensor:
        if self.selected:
            self._refuse()
        return self.values

    def reshape(self, *shape: object) -> object:
        return apply(ROUTINES[np.reshape], self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: object) -> object:
        return apply(ROUTINES[np.transpose], self, axes[0] if len(axes) == 1 else axes)

    def flatten(self) -> "Array":
        return Array(self.whole().flatten().clone())

    def fill(self, value: object) -> None:
        self[...] = value

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name not in _METHODS:
            raise AttributeError(f"a traced array has no attribute {name!r}")
        return lambda *args, **keywords: apply(ROUTINES[getattr(np, name)], self, *args, **keywords)

    def __len__(self) -> int:
        return len(self.whole())

    def __iter__(self) -> Iterator["Array"]:
        return (self[index] for index in range(len(self)))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("the values of a traced array are not known")

    __array__ = __bool__ = __float__ = __int__ = __index__ = _refuse

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object
    ) -> object:
        (out,) = cast(tuple[object], keywords.pop("out", (None,)))
        if method == "reduce":
            result = apply(ROUTINES[REDUCTIONS[ufunc]], *inputs, **{"axis": 0} | keywords)
        elif method == "at" and ufunc in (np.add, np.subtract) and inputs[0] is self:
            self._add_at(inputs[1], apply(UFUNCS[ufunc], 0, inputs[2]))
            return None
        elif method == "__call__":
            where = keywords.pop("where", True)
            result = apply(UFUNCS[ufunc], *inputs, **keywords)
            result = result if where is True else apply(ROUTINES[np.where], where, result, out)
        elif method == "outer":
            a, b = (tensor(unwrapped(part)) for part in inputs)
            result = Array(UFUNCS[ufunc](a[(..., *[None] * b.ndim)], b, **keywords))
        else:
            return NotImplemented
        if out is None:
            return result
        if not isinstance(out, Array):
            self._refuse()
        out[...] = result
        return out

    def __array_function__(
        self, func: object, types: object, args: Sequence[object], kwargs: dict[str, object]
    ) -> object:
        if func is np.interp and args[0] is self:
            return Array(interp(self.values, *args[1:], **kwargs), self.selected)  # type: ignore[arg-type]
        if func is np.piecewise:
            return self._piecewise(*args[1:], **kwargs)  # type: ignore[arg-type]
        return apply(ROUTINES[func], *args, **kwargs) if func in ROUTINES else NotImplemented

    def __getitem__(self, key: object) -> "Array":
        mask, rest = _split_mask(key)
        if mask is not None:
            return Array(self[rest].values.clone(), selected=True)
        keys = _keys(key)
        selected = self.selected or any(part.selected for part in _arrays_in(key))
        if not any(isinstance(part, slice) and (part.step or 1) < 0 for part in keys):
            return Array(self.values[keys], selected)
        return Array(self.values.reshape(-1)[self._places(key)], selected)

    def __setitem__(self, key: object, value: object) -> None:
        mask, rest = _split_mask(key)
        new = tensor(unwrapped(value)).to(self.values.dtype)
        if mask is not None:
            old = self[rest].values
            self[rest] = torch.where(mask[(..., *[None] * (old.ndim - mask.ndim))], new, old)
        elif isinstance(value, Array) and value.selected and not self.selected:
            self._refuse()
        else:  # numpy allows the two sides to overlap
            self.values[_keys(key)] = new.clone()

    def _places(self, key: object) -> Tensor:
        """Return the flat positions that a fixed key picks."""
        return tensor(np.arange(self.values.numel()).reshape(self.values.shape)[key])  # type: ignore[call-overload]

    def _add_at(self, key: object, value: object) -> None:
        places, flat = self._places(key), self.whole().flatten()
        terms = tensor(unwrapped(value)).to(flat.dtype).expand(places.shape)
        self[...] = flat.index_add(0, places.ravel(), terms.ravel()).reshape(self.shape)

    def _piecewise(self, condlist: Sequence[object], funclist: Sequence[object]) -> object:
        values = [piece(self) if callable(piece) else piece for piece in funclist]
        default = values.pop() if len(values) > len(condlist) else 0.0
        return apply(ROUTINES[np.select], list(condlist)[::-1], values[::-1], default)


def _arrays_in(value: object) -> Iterator[Array]:
    if isinstance(value, Array):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _arrays_in(item)


def holds_arrays(value: object) -> bool:
    return next(_arrays_in(value), None) is not None


def unwrapped(value: object) -> object:
    """Put tensors in place of arrays of either kind, within lists and tuples too."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrapped, value))
    if isinstance(value, np.ndarray) and value.ndim:
        return tensor(value)
    return value.values if isinstance(value, Array) else value


def apply(rule: Callable[..., object], *args: object, **keywords: object) -> object:
    """Call a function of tensors on arrays."""

    def wrapped(result: object) -> object:
        if isinstance(result, list | tuple):
            return type(result)(map(wrapped, result))
        return Array(result, selected) if isinstance(result, Tensor) else result

    selected = any(part.selected for part in _arrays_in([args, list(keywords.values())]))
    named = {name: unwrapped(value) for name, value in keywords.items()}
    return wrapped(rule(*map(unwrapped, args), **named))


def _keys(key: object) -> tuple[Tensor | slice | int | None, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    listed = (list, tuple, range, np.ndarray, Array)
    return tuple(tensor(unwrapped(part)) if isinstance(part, listed) else part for part in parts)


def _split_mask(key: object) -> tuple[Tensor | None, object]:
    """Take a computed mask off the front of a key, and put whole slices in its place."""
    first, *rest = key if isinstance(key, tuple) and key else (key,)
    if isinstance(first, Array) and first.values.dtype == torch.bool:
        return first.whole(), (*[slice(None)] * first.ndim, *rest)
    return None, key
