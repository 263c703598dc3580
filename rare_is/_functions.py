"""Wraps a user's function so that it maps a batch of states to a tensor of a known shape."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from rare_is._calculus import autograd_on, central_differences, value_and_jacobian
from rare_is._lenient import LenientTensor
from rare_is._storage import Stored
from rare_is._validation import shown

Output = Literal["scalar", "vector", "columns", "noise"]

_EXPECTED = {
    "scalar": ("(n,)", "lambda x: (x[:, 0] ** 2 - 1) ** 2 + (x[:, 1:] ** 2).sum(1)"),
    "vector": ("(n, d)", "lambda x: torch.stack([x[:, 1], -x[:, 0]], dim=1)"),
    "columns": ("(n,) or (n, k)", "lambda x: (x[:, :2] - x[:, 2:4]).norm(dim=1)"),
    "noise": ("(n,), (n, d) or (n, d, m) with m <= d", "lambda x: 0.2 * x"),
}


def probe_states(starts: np.ndarray) -> Tensor:
    """Return a few states near `starts` (n, d). Their number is never d, to tell axes apart."""
    dim = starts.shape[1]
    rng = np.random.default_rng(0)
    states = starts[rng.integers(len(starts), size=6 if dim == 5 else 5)]
    scale = np.where(states != 0, np.abs(states), np.abs(states).max() or 1.0)
    return torch.from_numpy(states + 0.02 * scale * rng.standard_normal(states.shape))


def _takes_time(function: Callable[..., Any]) -> bool:
    inspected = function.forward if isinstance(function, torch.nn.Module) else function
    if isinstance(inspected, np.ufunc):
        return False
    try:
        parameters = inspect.signature(inspected).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (
        positional[1].default is inspect.Parameter.empty or positional[1].name in ("t", "time")
    )


def _agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    scale = float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True)


class UserFunction(Stored):
    """A user's `f(x)` or `f(x, t)`, tried on sample states to learn how it must be called.

    Parameters
    ----------
    function : callable
        Written in torch or numpy, for a batch of states.
    name : str
        What error messages call it.
    output : {"scalar", "vector", "columns", "noise"}
        The result is (n,), (n, d), (n, k), or one of (n, 1), (n, d) and (n, d, m).
    states : Tensor of shape (n, d)
        From `probe_states`.

    Attributes
    ----------
    takes_time : bool
    boolean : bool
        It returns booleans; calls give them as 0 and 1.
    opaque : bool
        Autograd cannot see through it, so derivatives are central differences.
    shape : tuple of int
        Shape of the result for one state.
    """

    def __init__(
        self, function: Callable[..., Any], name: str, output: Output, states: Tensor
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of x; got {shown(function)}.")
        self.function, self.name, self.output = function, name, output
        self.takes_time = _takes_time(function)
        failures = []
        for style in ("torch", "lenient", "numpy"):
            for time_column in (False, True)[: 1 + self.takes_time]:
                self.style, self.time_column = style, time_column
                try:
                    with warnings.catch_warnings(action="ignore"), autograd_on():
                        self._probe(states.clone())
                    return
                except Exception as error:  # the user's code may raise anything
                    failures.append(error)
        cause = next((e for e in failures if isinstance(e, _Misread)), failures[0])
        expected, example = _EXPECTED[output]
        reason = cause if isinstance(cause, _Misread) else f"raised {cause!r}"
        raise ValueError(
            f"{name}, called on x of shape (n, d) = {tuple(states.shape)}, {reason}. It must take "
            f"a batch of states, one in each row, and return shape {expected}. For example: "
            f"{example}" + (". The time t is a tensor of shape (n,)." if self.takes_time else "")
        ) from cause

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Evaluate at states (n, d) and times (n,)."""
        if len(x) == 1:  # `.squeeze()` in the user's code would drop a batch axis of length 1
            return self(x.expand(2, -1), None if t is None else t.expand(2))[:1]
        if len(x) == 0:
            return x.new_zeros((0, *self.shape))
        value = self._raw(x, t).to(x.device, x.dtype)
        if value.ndim == 0:
            return value.expand(len(x), *self.shape)
        return value.reshape(len(x), *self.shape)

    def value_and_jacobian(self, x: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the value and its derivative by `x`, which has one more axis of length d."""
        if not self.opaque:
            return value_and_jacobian(lambda y: self(y, t), x)
        return self(x, t), self._differences(x, t)

    def _differences(self, x: Tensor, t: Tensor | None) -> Tensor:
        times = None if t is None else t.repeat_interleave(x.shape[1]).repeat(2)
        precise = x.double() if x.device.type == "cpu" else x
        return central_differences(lambda y: self(y, times), precise).to(x.dtype)

    def _raw(self, x: Tensor, t: Tensor | None) -> Tensor:
        arguments: list[Any] = [x]
        if self.takes_time:
            t = x.new_zeros(len(x)) if t is None else t.to(x.dtype)
            arguments.append(t[:, None] if self.time_column else t)
        if self.style == "numpy":
            with np.errstate(all="ignore"):  # the engines report what is not finite
                value = self.function(
                    *(a.detach().cpu().double().numpy().copy() for a in arguments)
                )
        elif self.style == "lenient" or x.dtype != torch.float64 or x.device.type != "cpu":
            value = self.function(*(a.clone().as_subclass(LenientTensor) for a in arguments))
        else:
            value = self.function(*arguments)
        if isinstance(value, Tensor):
            return value.as_subclass(Tensor) if type(value) is not Tensor else value
        return torch.from_numpy(np.array(value))

    def _probe(self, x: Tensor) -> None:
        n, dim = x.shape
        t = torch.linspace(0.01, 0.1, n, dtype=x.dtype)
        # A leaf that needs gradients rejects both numpy calls and writes into the state.
        raw = self._raw(x.clone().requires_grad_(), t).detach()
        self.boolean = raw.dtype == torch.bool
        self.shape = self._shape(tuple(raw.shape), n, dim)
        value = self(x, t).detach()
        halves = torch.cat([self(x[:2], t[:2]), self(x[2:], t[2:])]).detach()
        if not _agree(halves, value, 1e-5):
            if raw.ndim == 0:
                raise _Misread("returned one number for the whole batch")
            raise _Misread("gave a state a result that depends on the other rows, or on chance")
        self.opaque = self.style == "numpy"
        if not self.opaque and not self.boolean:
            _, slope = value_and_jacobian(lambda y: self(y, t), x)
            rounding = torch.finfo(raw.dtype).eps if raw.is_floating_point() else 0.0
            noise = 1e7 * rounding * float(value.nan_to_num(0, 0, 0).abs().max())
            differences = self._differences(x, t)
            self.opaque = not _agree(slope, differences, 1e-2) and bool(
                ((slope - differences).abs() > noise).any()
            )

    def _shape(self, got: tuple[int, ...], n: int, dim: int) -> tuple[int, ...]:
        rest = got[1:]
        if got[:1] in ((), (n,)):
            if self.output == "scalar" and rest in ((), (1,)):
                return ()
            if self.output == "vector" and (rest == (dim,) or not got or (not rest and dim == 1)):
                return (dim,)
            if self.output == "columns" and got and len(rest) <= 1:
                return rest or (1,)
            matrix = len(rest) == 2 and rest[0] == dim and rest[1] <= dim
            if self.output == "noise" and (rest in ((), (1,), (dim,)) or matrix):
                return rest or (1,)
        raise _Misread(f"returned shape {got}")


class _Misread(Exception):
    """The function ran, but not as a function of each row."""
