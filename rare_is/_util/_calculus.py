"""Derivatives of row-wise functions, whatever autograd mode the caller is in."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

_IS_NESTED = contextvars.ContextVar("is_nested", default=False)


@contextlib.contextmanager
def autograd_on() -> Iterator[None]:
    """Enable autograd, also inside `torch.no_grad()` and `torch.inference_mode()`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@contextlib.contextmanager
def differentiable() -> Iterator[None]:
    """Let autograd see through `value_and_jacobian`, to differentiate a force."""
    token = _IS_NESTED.set(True)
    try:
        with autograd_on():
            yield
    finally:
        _IS_NESTED.reset(token)


def value_and_jacobian(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return `f(x)`, of shape (n,) or (n, k), and its derivative, (n, d) or (n, k, d)."""
    keep = _IS_NESTED.get() and x.requires_grad
    with autograd_on():
        leaf = x if keep else (x.clone() if x.is_inference() else x.detach()).requires_grad_()
        value = f(leaf)
        if not value.requires_grad:
            return value, x.new_zeros((*value.shape, x.shape[1]))
        columns = value.unbind(1) if value.ndim == 2 else (value,)
        rows = [
            torch.autograd.grad(column.sum(), leaf, None, True, keep, materialize_grads=True)[0]
            for column in columns
        ]
    jacobian = torch.stack(rows, 1) if value.ndim == 2 else rows[0]
    # A subclass of Tensor that `f` used inside would slow down all that follows.
    jacobian = jacobian if type(jacobian) is Tensor else jacobian.as_subclass(Tensor)
    return value if keep else value.detach(), jacobian


def central_differences(
    f: Callable[[Tensor], Tensor], x: Tensor, length: float = 0.01, rounding: float = 0.0
) -> Tensor:
    """Return the derivative of `f`, shaped as by `value_and_jacobian`, from one call to `f`.

    `length` is a typical size of x, for steps near 0. `rounding` is the relative error of `f`, if
    that is less precise than `x`.
    """
    n, d = x.shape
    share = max(torch.finfo(x.dtype).eps, rounding) ** (1 / 3)
    step = share * (x.abs() + 0.1 * (x.abs().amax(1, True) + length))
    shifts = torch.diag_embed(step)
    points = torch.stack([x[:, None] + shifts, x[:, None] - shifts])
    values = f(points.reshape(-1, d))
    above, below = values.reshape(2, n, d, -1)
    slopes = (above - below) / (2 * step[..., None])
    return slopes.transpose(1, 2) if values.ndim == 2 else slopes[..., 0]
