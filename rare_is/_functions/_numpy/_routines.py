"""numpy's common functions, in torch, with numpy's arguments. Any other argument is an error."""

import functools
import math
import string
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

from rare_is._functions._numpy._convert import floating, promoted, tensor, torch_dtype
from rare_is._functions._numpy._ufuncs import UFUNCS, Rule

Axes = int | Sequence[int] | None


def _axes(a: Tensor, axis: Axes) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())


def _reduction(reduce: Rule, convert: Callable[[object], Tensor] = tensor) -> Rule:
    def rule(
        a: object, axis: Axes = None, *, dtype: DTypeLike | None = None, keepdims: bool = False
    ) -> Tensor:
        values = convert(a) if dtype is None else tensor(a).to(torch_dtype(dtype))
        return reduce(values, _axes(values, axis), keepdims)

    return rule


def _product(a: Tensor, axes: Sequence[int], keepdims: bool) -> Tensor:
    """Multiply entry by entry: torch's own gradient branches on whether one is 0."""
    for axis in sorted((axis % a.ndim for axis in axes), reverse=True):
        a = functools.reduce(UFUNCS[np.multiply], a.unbind(axis))
        a = a.unsqueeze(axis) if keepdims else a
    return a


def _variance(a: object, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Tensor:
    values = floating(a)
    return values.var(_axes(values, axis), correction=ddof, keepdim=keepdims)


def _average(a: object, axis: int | None = None, weights: object = None) -> Tensor:
    values = floating(a)
    shares = torch.ones_like(values) if weights is None else floating(weights)
    if shares.ndim < values.ndim and axis is not None:
        values, axis = values.movedim(axis, -1), -1
    return (values * shares).sum(axis) / shares.sum(axis)


def _norm(x: object, ord: float | None = None, axis: Axes = None, keepdims: bool = False) -> Tensor:
    values = floating(x)
    axes = _axes(values, axis)
    if ord is not None and len(axes) == 2:
        return torch.linalg.matrix_norm(values, ord, axes, keepdims)
    if ord in (None, 2):
        return UFUNCS[np.sqrt](UFUNCS[np.square](values).sum(axes, keepdims))
    return torch.linalg.vector_norm(values, ord, axes, keepdims)


def _dot(a: object, b: object) -> Tensor:
    a, b = promoted(a, b)
    if not (a.ndim and b.ndim):
        return a * b
    return a @ b if b.ndim <= 2 else torch.tensordot(a, b, ([-1], [-2]))


def _tensordot(a: object, b: object, axes: int | Sequence[Axes] = 2) -> Tensor:
    a, b = promoted(a, b)
    pair = axes if isinstance(axes, int) else [_axes(a, axis) for axis in axes]
    return torch.tensordot(a, b, pair)


def _einsum(subscripts: str, *operands: object, optimize: object = False) -> Tensor:
    if not set(subscripts) <= set(string.ascii_letters + ",.-> "):
        raise TypeError("einsum takes its subscripts as a string")
    return torch.einsum(subscripts, *promoted(*operands))


def _cross(a: object, b: object, *, axis: int = -1) -> Tensor:
    a, b = torch.broadcast_tensors(*promoted(a, b))
    return torch.linalg.cross(a, b, dim=axis)


def _clip(a: object, a_min: object = None, a_max: object = None, **bounds: object) -> Tensor:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(f"clip does not take {list(bounds)}")
    values, *given = promoted(a, *(bound for bound in (low, high) if bound is not None))
    return values.clamp(None if low is None else given[0], None if high is None else given[-1])


def _where(condition: object, a: object, b: object) -> Tensor:
    a, b = promoted(a, b)
    return torch.where(tensor(condition).bool(), a, b)


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: object = 0
) -> object:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _polyval(p: object, x: object) -> Tensor:
    *terms, values = promoted(*tensor(p).unbind(), x)
    total = terms[0] + torch.zeros_like(values)
    for term in terms[1:]:
        total = UFUNCS[np.multiply](total, values) + term
    return total


def interp(
    x: object,
    xp: ArrayLike,
    fp: ArrayLike,
    left: object = None,
    right: object = None,
    period: float | None = None,
) -> Tensor:
    """As `np.interp`. The nodes and their values must be arrays, not tensors."""
    at, nodes, values = floating(x), np.asarray(xp, float), np.asarray(fp, float)
    if period is not None:
        at, (nodes, order) = at % period, np.unique(nodes % period, return_index=True)
        nodes = np.r_[nodes[-1] - period, nodes, nodes[0] + period]
        values = values[np.r_[order[-1], order, order[0]]]
    inside, gaps = at.clamp(nodes[0], nodes[-1]), np.diff(nodes)
    if np.ptp(gaps) < 1e-12 * gaps.mean():
        position = (inside.detach() - nodes[0]) * (1 / gaps.mean())
        cell = torch.where(position > 0, position, 0).clamp_max(len(gaps) - 1).long()
    else:
        cell = torch.bucketize(inside.detach().contiguous(), tensor(nodes[1:-1]), right=True)
    slopes = np.divide(np.diff(values), gaps, out=np.zeros_like(gaps), where=gaps != 0)
    result = tensor(values)[cell] + tensor(slopes)[cell] * (inside - tensor(nodes)[cell])
    result = result if left is None else _where(at < nodes[0], left, result)
    return result if right is None else _where(at > nodes[-1], right, result)


def _rearranged(function: Callable[..., np.ndarray]) -> Rule:
    """Let numpy itself say where entries go, for a function that only moves them."""

    def rule(a: object, *args: object, **keywords: object) -> Tensor:
        values = tensor(a)
        places = function(np.arange(values.numel()).reshape(values.shape), *args, **keywords)
        return values.reshape(-1)[tensor(places)]

    return rule


def _pad(array: object, pad_width: ArrayLike, mode: str = "constant", **more: object) -> Tensor:
    values = tensor(array)
    if mode in ("edge", "wrap", "reflect", "symmetric") and not more:
        return _rearranged(np.pad)(values, pad_width, mode)
    widths = np.broadcast_to(pad_width, (values.ndim, 2))[::-1].ravel().tolist()
    return torch.nn.functional.pad(values, widths, mode, more.pop("constant_values", 0), **more)  # type: ignore[arg-type]


def _split(function: Callable[..., list[np.ndarray]], default: int) -> Callable[..., list[Tensor]]:
    def rule(ary: Tensor, indices_or_sections: ArrayLike, axis: int = default) -> list[Tensor]:
        parts = function(np.arange(ary.shape[axis]), indices_or_sections)
        return list(ary.split([len(part) for part in parts], axis))

    return rule


def _diff(a: Tensor, n: int = 1, axis: int = -1, **ends: object) -> Tensor:
    parts = promoted(ends.pop("prepend", a), a, ends.pop("append", a))
    shape = a.narrow(axis, 0, 1).shape
    kept = [p if p.ndim else p.expand(shape) for k, p in enumerate(parts) if k == 1 or p is not a]
    return torch.cat(kept, axis).diff(n, axis)


def _filled(value: object) -> Rule:
    return lambda a, dtype=None, *, shape=None: _full_like(a, value, dtype, shape=shape)


def _full_like(
    a: Tensor, fill_value: object, dtype: DTypeLike | None = None, *, shape: Axes = None
) -> Tensor:
    filling = tensor(fill_value).to(a.dtype if dtype is None else torch_dtype(dtype))
    return filling.expand(a.shape if shape is None else np.atleast_1d(shape).tolist()).clone()


def _joining(join: Rule) -> Rule:
    return lambda arrays, *args, **keywords: join(promoted(*arrays), *args, **keywords)


def _at_least(ndim: int) -> Rule:
    return lambda a: a.reshape(*[1] * (ndim - a.ndim), *a.shape) if a.ndim < ndim else a


def _logsumexp(a: object, axis: Axes = None, b: object = None, keepdims: bool = False) -> Tensor:
    terms = floating(a) if b is None else floating(a) + floating(b).log()
    return terms.logsumexp(_axes(terms, axis), keepdims)


_BY_NAME: dict[str, Callable[..., object]] = {
    "sum": _reduction(torch.sum),
    "prod": _reduction(_product),
    "mean": _reduction(torch.mean, floating),
    **dict.fromkeys(("max", "amax"), _reduction(torch.amax)),
    **dict.fromkeys(("min", "amin"), _reduction(torch.amin)),
    "all": _reduction(torch.all),
    "any": _reduction(torch.any),
    "ptp": _reduction(lambda a, *how: a.amax(*how) - a.amin(*how)),
    "count_nonzero": _reduction(lambda a, *how: (a != 0).sum(*how)),
    "nansum": _reduction(lambda a, *how: torch.where(a.isnan(), 0, a).sum(*how)),
    "argmax": lambda a, axis, *, keepdims=False: (a + 0).argmax(axis, keepdims),
    "argmin": lambda a, axis, *, keepdims=False: (a + 0).argmin(axis, keepdims),
    "cumsum": lambda a, axis: a.cumsum(axis),
    "cumprod": lambda a, axis: a.cumprod(axis),
    "sort": lambda a, axis=-1: a.sort(axis).values,
    "var": _variance,
    "std": lambda *args, **keywords: UFUNCS[np.sqrt](_variance(*args, **keywords)),
    "average": _average,
    "diff": _diff,
    # Products.
    "dot": _dot,
    "inner": lambda a, b: torch.inner(*promoted(a, b)),
    "tensordot": _tensordot,
    "einsum": _einsum,
    "cross": _cross,
    "trace": lambda a, offset=0, axis1=0, axis2=1: a.diagonal(offset, axis1, axis2).sum(-1),
    # Entry by entry.
    "where": _where,
    "select": _select,
    "clip": _clip,
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: a.round(decimals=decimals)),
    "sinc": lambda x: torch.where(x == 0, 1, UFUNCS[np.divide]((math.pi * x).sin(), math.pi * x)),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: floating(a).isclose(floating(b), rtol, atol),
    "nan_to_num": lambda x, *, nan=0.0, posinf=None, neginf=None: x.nan_to_num(nan, posinf, neginf),
    "polyval": _polyval,
    "searchsorted": lambda a, v, side="left": torch.searchsorted(
        *(part.detach().contiguous() for part in promoted(a, v)), side=side
    ),
    "digitize": lambda x, bins, right=False: torch.bucketize(
        *(part.detach().contiguous() for part in promoted(x, bins)), right=not right
    ),
    "real": lambda val: val,
    # Making and joining.
    **dict.fromkeys(("zeros_like", "empty_like"), _filled(0)),
    "ones_like": _filled(1),
    "full_like": _full_like,
    "copy": torch.clone,
    "astype": lambda x, dtype, copy=True: x.to(torch_dtype(dtype), copy=copy),
    **{
        name: _joining(getattr(torch, name))
        for name in ("stack", "concatenate", "column_stack", "hstack", "vstack", "dstack")
    },
    "append": lambda arr, values, axis: torch.cat(promoted(arr, values), axis),
    "split": _split(np.split, 0),
    "array_split": _split(np.array_split, 0),
    "hsplit": _split(np.split, 1),
    # Shapes and moves.
    "shape": lambda a: tuple(a.shape),
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: a.numel() if axis is None else a.shape[axis],
    "reshape": lambda a, shape: a.reshape(np.atleast_1d(shape).tolist()),
    "ravel": torch.ravel,
    "transpose": lambda a, axes=None: a.permute(tuple(axes or range(a.ndim)[::-1])),
    "swapaxes": torch.swapaxes,
    "moveaxis": torch.moveaxis,
    "squeeze": lambda a, axis=None: a.squeeze(_axes(a, axis)),
    "expand_dims": lambda a, axis: a.reshape(np.expand_dims(np.empty(a.shape, []), axis).shape),
    "atleast_1d": _at_least(1),
    "atleast_2d": _at_least(2),
    "broadcast_to": lambda array, shape: array.expand(np.atleast_1d(shape).tolist()),
    "broadcast_arrays": lambda *args: torch.broadcast_tensors(*map(tensor, args)),
    "diagonal": lambda a, offset=0, axis1=0, axis2=1: a.diagonal(offset, axis1, axis2),
    "triu": lambda m, k=0: m.triu(k),
    "tril": lambda m, k=0: m.tril(k),
    "roll": lambda a, shift, axis: a.roll(shift, axis),
    "flip": lambda m, axis=None: m.flip(_axes(m, axis)),
    "fliplr": torch.fliplr,
    "tile": lambda A, reps: A.tile(np.atleast_1d(reps).tolist()),
    "outer": lambda a, b: torch.outer(*(part.ravel() for part in promoted(a, b))),
    "take": lambda a, indices, axis=None: (a.ravel() if axis is None else a)[
        (*[slice(None)] * ((axis or 0) % a.ndim), tensor(indices))
    ],
    "take_along_axis": lambda arr, indices, axis: torch.gather(
        arr, axis, indices % arr.shape[axis]
    ),
    "pad": _pad,
    **{name: _rearranged(getattr(np, name)) for name in ("repeat", "delete")},
}
#: By the function that each stands for.
ROUTINES: dict[object, Callable[..., object]] = {
    **{getattr(np, name): rule for name, rule in _BY_NAME.items()},
    np.linalg.norm: _norm,
    np.linalg.det: torch.linalg.det,
    scipy.special.logsumexp: _logsumexp,
    scipy.special.softmax: lambda x, axis: x.softmax(axis),
    scipy.special.log_softmax: lambda x, axis: x.log_softmax(axis),
}
#: What `ufunc.reduce` is.
REDUCTIONS: dict[object, object] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
    np.logical_and: np.all,
    np.logical_or: np.any,
    np.logaddexp: scipy.special.logsumexp,
}
