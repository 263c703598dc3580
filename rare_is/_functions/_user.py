"""Wraps a user's function so that it maps a batch of states to a tensor of a known shape."""

import contextlib
import copy
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._numpy._call import OnTensors
from rare_is._functions._tensors import DetachedTensor, Escape, LenientTensor, WatchedTensor
from rare_is._functions._time import time_slot
from rare_is._jit._graph import TraceError
from rare_is._storage import Stored
from rare_is._util._calculus import autograd_on, central_differences, value_and_jacobian
from rare_is._util._placement import constant
from rare_is._util._quiet import quiet
from rare_is._util._validation import shown

Output = Literal["scalar", "vector", "columns", "noise"]

_EXPECTED = {
    "scalar": ("(n,)", "lambda x: (x[:, 0] ** 2 - 1) ** 2 + (x[:, 1:] ** 2).sum(1)"),
    "vector": ("(n, d)", "lambda x: torch.stack([x[:, 1], -x[:, 0]], dim=1)"),
    "columns": ("(n,) or (n, k)", "lambda x: (x[:, :2] - x[:, 2:4]).norm(dim=1)"),
    "noise": ("(n,), (n, d) or (n, d, m)", "lambda x: 0.2 * x"),
}

#: Ways to hand states to a function, the fastest first: as they are; as a `LenientTensor`; in
#: single precision, for TorchScript; as a tensor that numpy takes for an array; as a numpy array;
#: as a tensor cut off from autograd; as a leaf that the function may differentiate by.
_STYLES = ("torch", "lenient", "single", "array", "numpy", "detached", "leaf")
#: In many dimensions, autograd is checked along so many directions.
_WAYS = 8


def probe_states(starts: np.ndarray, length: float = 1.0) -> Tensor:
    """Return a few states near `starts` (n, d). Their number is never d, to tell axes apart.

    `length` is the size of a typical state, for starts that are all zero.
    """
    dim = starts.shape[1]
    rng = np.random.default_rng(0)
    states = starts[rng.integers(len(starts), size=6 if dim == 5 else 5)]
    scale = np.where(states != 0, np.abs(states), np.abs(states).max() or length)
    return torch.from_numpy(states + 0.02 * scale * rng.standard_normal(states.shape))


def far_states(states: Tensor) -> Tensor:
    """Return states ever further from `states`, on both sides, to meet a function's branches."""
    distances = np.array([0.3, 1, 3, 10, 30, 100])[:, None] * float(states.abs().max())
    shifts = torch.from_numpy(
        distances * np.random.default_rng(1).standard_normal((6, states.shape[1]))
    )
    return torch.cat([states[:1] + shifts, states[:1] - shifts])


def _agree(a: Tensor, b: Tensor, tolerance: float) -> bool:
    scale = float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True)


def _needs_torch(x: Tensor) -> bool:
    """Tell whether numpy itself, which is quicker, would lose a gradient, a trace or the device."""
    followed = torch._C._len_torch_dispatch_stack() or (x.requires_grad and torch.is_grad_enabled())
    return bool(followed) or x.device.type != "cpu" or x.dtype != torch.float64


class UserFunction(Stored):
    """A user's `f(x)`, `f(x, t)` or `f(t)`, tried on sample states to learn how it must be called.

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
    of_time : bool, default=False
        A function of the time alone would make sense here.

    Attributes
    ----------
    takes_time : bool
    boolean : bool
        It returns booleans; calls give them as 0 and 1.
    opaque : bool
        Neither autograd nor a trace can see through it, so derivatives are central differences.
    shape : tuple of int
        Shape of the result for one state.
    """

    takes_states = True
    time_keyword: str | None = None
    #: A state at which the function runs. It stands in for those that are not finite.
    anchor: np.ndarray | None = None

    def __init__(
        self,
        function: object,
        name: str,
        output: Output,
        states: Tensor,
        of_time: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of x; got {shown(function)}.")
        self.function, self.name, self.output = function, name, output
        self.takes_time, self.time_keyword, lone = time_slot(function, name)
        self.length, self.anchor = float(states.abs().max()), states[0].numpy(force=True).copy()
        if lone is None or not self._reads_as_time(lone, states, of_time):
            self._find_style(states)

    def _reads_as_time(self, argument: str, states: Tensor, allowed: bool) -> bool:
        """Become a function of the time alone, if that is what `f(t)` stands for."""
        of_time, of_states = copy.copy(self), copy.copy(self)
        of_time.takes_time, of_time.takes_states = True, False
        if not of_time._runs(states):
            return False
        if of_states._runs(states):
            if of_time.time_column and of_time._raw(states.clone(), None).numel() == len(states):
                return False  # it picks or sums columns, which only states have
            if self.output != "noise" and (argument == "t" or not allowed):  # sigma(t) is usual
                warnings.warn(
                    f"The argument {argument!r} of {self.name} could be the time or the states, "
                    f"and gets the {'time' if allowed else 'states'}. For the states, call it x; "
                    "a function of time is f(x, t).",
                    stacklevel=3,
                )
        if allowed:
            vars(self).update(vars(of_time))
        return allowed

    def _runs(self, states: Tensor) -> bool:
        with contextlib.suppress(ValueError):
            self._find_style(states)
            return True
        return False

    def _find_style(self, states: Tensor) -> None:
        failures: dict[str, Exception] = {}
        # A function may be defined only up to a horizon, whose size is not known here.
        durations = (0.1, 1e-5, 1e-10, 1e-20) if self.takes_time else (0.1,)
        columns = (False, True)[: 1 + self.takes_time]
        for duration, style, time_column in itertools.product(durations, _STYLES, columns):
            self.style, self.time_column, self.opaque = style, time_column, False
            try:
                with quiet(), autograd_on():
                    self._probe(states, duration)
                return
            except Exception as error:  # the user's code may raise anything
                failures.setdefault(style, error)
        uses_numpy = "numpy" in str(failures["torch"])
        cause = next(
            (error for error in failures.values() if isinstance(error, _Misread)),
            failures["numpy" if uses_numpy else "torch"],
        )
        expected, example = _EXPECTED[self.output]
        reason = cause if isinstance(cause, _Misread) else f"raised {cause!r}"
        hint = ". The time t is a tensor of shape (n,)." if self.takes_time else ""
        if getattr(self.function, "training", False):
            hint += " (A module with dropout or batch norm needs .eval().)"
        raise ValueError(
            f"{self.name}, called on x of shape (n, d) = {tuple(states.shape)}, {reason}. It must "
            f"take a batch of states, one in each row, and return shape {expected}. For example: "
            f"{example}{hint}"
        ) from cause

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Evaluate at states (n, d) and times (n,)."""
        if len(x) == 1:  # `.squeeze()` in the user's code would drop a batch axis of length 1
            return self(x.expand(2, -1), None if t is None else t.expand(2))[:1]
        if len(x) == 0:
            return x.new_zeros((0, *self.shape))
        x, lost = self._finite_copy(x)
        # The result is copied too, since it may be a buffer that the function uses again.
        value = self._raw(x, t).to(x.device, x.dtype, copy=True)
        if value.ndim == 0:
            value = value.expand(len(x), *self.shape)
        elif self.output == "vector" and not self.takes_states:  # one number may serve them all
            value = value.reshape(len(x), -1).expand(-1, *self.shape)
        value = value.reshape(len(x), *self.shape)
        if lost is None:
            return value
        return value * torch.where(lost, torch.nan, 1.0).reshape(-1, *[1] * len(self.shape))

    def value_and_jacobian(self, x: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the value and its derivative by `x`, which has one more axis of length d."""
        if not self.opaque:
            return value_and_jacobian(lambda y: self(y, t), x)
        return self(x, t), self._differences(x, t)

    def _finite_copy(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return states that the function may keep or overwrite, and which were not finite."""
        x = x.clone()
        # Unseen by a trace: compiled code runs none of the user's, so it need not pay for this.
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            values = x.detach()
            if values.device.type == "cpu" and math.isfinite(values.sum()):
                return x, None
            lost = ~values.isfinite().all(1)
            anchor = constant(self.length if self.anchor is None else self.anchor, values)
            values.copy_(torch.where(lost[:, None], anchor, values))
        return x, None if torch._C._len_torch_dispatch_stack() else lost

    def _differences(
        self, x: Tensor, t: Tensor | None, stretch: float = 1.0, ways: Tensor | None = None
    ) -> Tensor:
        """Return the derivative by each coordinate, or along each of `ways` (k, d)."""
        k = x.shape[1] if ways is None else len(ways)
        times = None if t is None else t.repeat_interleave(k).repeat(2)
        precise = x.double() if x.device.type == "cpu" else x

        def moved(y: Tensor) -> Tensor:
            if ways is not None:
                y = (precise - origin @ ways).repeat_interleave(k, 0).repeat(2, 1) + y @ ways
            return self(y, times)

        origin = precise if ways is None else precise.abs().mean(1, True).expand(-1, k)
        with torch.no_grad():
            slopes = central_differences(moved, origin, self.length, self.rounding * stretch**3)
        return slopes.to(x.dtype)

    def _arguments(self, x: Tensor, t: Tensor | None) -> list[Tensor]:
        if not self.takes_time:
            return [x]
        t = x.new_zeros(len(x)) if t is None else t.to(x.dtype, copy=True)
        return [x] * self.takes_states + [t[:, None] if self.time_column else t]

    @property
    def in_torch(self) -> Callable[..., Tensor]:
        """The user's function, or its translation if it is written in numpy and has one."""
        return OnTensors(self.function) if self.style == "array" else self.function

    def drop_translation(self) -> None:
        """From now on let numpy itself compute a function that is written in it."""
        if self.style == "array":
            self.style, self.opaque = "numpy", True

    def _call(self, *arguments: object) -> object:
        function = self.in_torch if isinstance(arguments[0], Tensor) else self.function
        if self.time_keyword is None:
            return function(*arguments)
        return function(arguments[0], **{self.time_keyword: arguments[1]})

    def _raw(self, x: Tensor, t: Tensor | None) -> Tensor:
        if self.opaque and torch._C._len_torch_dispatch_stack():
            # A trace would take its values on the sample states for constants.
            raise TraceError(
                f"{self.name} uses numpy in a way that cannot be traced, or hides its gradient"
            )
        arguments = self._arguments(x, t)
        if self.style == "array" and any(map(_needs_torch, arguments)):
            value = self._call(*arguments)
        elif self.style in ("array", "numpy"):
            with np.errstate(all="ignore"):  # the engines report what is not finite
                value = self._call(*(a.numpy(force=True).astype(float) for a in arguments))
        elif self.style == "detached":
            copies = (a.detach().cpu().double() for a in arguments)
            value = self._call(*(a.as_subclass(DetachedTensor) for a in copies))
        elif self.style == "single":
            value = self._call(*(a.float() for a in arguments))
        elif self.style == "leaf":
            with autograd_on():
                leaf = arguments[0].detach().clone().requires_grad_()
                value = self._call(leaf, *(a.clone() for a in arguments[1:]))
                value = value.detach() if isinstance(value, Tensor) else value
        elif self.style == "lenient" or x.dtype != torch.float64 or x.device.type != "cpu":
            value = self._call(*(a.as_subclass(LenientTensor) for a in arguments))
        else:
            value = self._call(*arguments)
        if isinstance(value, Tensor):
            return value.as_subclass(Tensor) if type(value) is not Tensor else value
        if value is None:
            raise _Misread("returned None")
        return torch.from_numpy(np.array(value))

    def _probe(self, x: Tensor, duration: float) -> None:
        n, dim = x.shape
        t = torch.linspace(0.1 * duration, duration, n, dtype=x.dtype)
        # A tensor that needs gradients rejects numpy calls.
        raw = self._raw(x.detach().requires_grad_().clone(), t.clone().requires_grad_()).detach()
        if raw.is_complex():
            raise _Misread("returned complex numbers")
        if raw.ndim == 0 and not self._is_constant():
            raise _Misread("returned one number for the whole batch")
        self.boolean = raw.dtype == torch.bool
        self.rounding = torch.finfo(raw.dtype if raw.is_floating_point() else x.dtype).eps
        self.shape = self._shape(tuple(raw.shape), n, dim)
        with torch.no_grad():  # as the engines call it
            value = self(x, t)
            others = [torch.cat([self(x[:2], t[:2]), self(x[2:], t[2:])])]
            wide = torch.cat([far_states(x), x])
            wide_t = torch.cat([torch.linspace(0, 100 * duration, len(wide) - n, dtype=x.dtype), t])
            try:
                others.append(self(wide, wide_t)[-n:])
            except Exception:  # it need not be defined where paths never go
                wide, wide_t = x, t
        if not all(_agree(other, value, 1e-5) for other in others):
            raise _Misread("gave a state a result that depends on the other rows, or on chance")
        if self.style == "array":
            return self._check_translation(wide, wide_t, n)
        self.opaque = (
            self.style in ("numpy", "detached")
            or self._escapes(x, t)
            or self._hides_gradient(wide, wide_t)
        )

    def _check_translation(self, x: Tensor, t: Tensor, n_near: int) -> None:
        """Raise unless the function gives on tensors the values and slopes that it has in numpy."""
        found, expected = self(x.detach().requires_grad_(), t), self(x, t)
        tolerance = max(1e-9, 100 * self.rounding)
        if not all(_agree(a, b, tolerance) for a, b in zip(found.detach(), expected, strict=True)):
            raise TraceError("its values on tensors are not numpy's")
        if self.boolean:
            return
        slope = value_and_jacobian(lambda y: self(y, t).reshape(len(x), -1).sum(1), x)[1]
        lost = slope.isnan().any(1) & expected.isfinite().reshape(len(x), -1).all(1)
        if lost[-n_near:].any() or self._hides_gradient(x, t):
            raise TraceError("its gradient on tensors is not that of its values")

    def _is_constant(self) -> bool:
        """Tell whether the function returns without looking at its arguments."""
        with contextlib.suppress(Exception):
            self._call(*[object()] * (self.takes_states + self.takes_time))
            return True
        return False

    def _escapes(self, x: Tensor, t: Tensor) -> bool:
        try:
            self._call(*(a.clone().as_subclass(WatchedTensor) for a in self._arguments(x, t)))
        except Exception as error:
            return isinstance(error, Escape)
        return False

    def _hides_gradient(self, x: Tensor, t: Tensor) -> bool:
        """Tell whether autograd misses a slope that differences at two step sizes agree on."""
        if self.boolean or self.output in ("vector", "noise"):
            return False
        # Functions of counts have their kinks at whole numbers.
        x, t = (values[(x != x.round()).any(1)] for values in (x, t))
        if not len(x):
            return False
        _, slope = value_and_jacobian(lambda y: self(y, t), x)
        blind, ways = slope.flatten(1).eq(0).all(1), None
        if (d := x.shape[1]) > 4 * _WAYS:  # coordinates move in groups, with random signs
            signs = np.random.default_rng(0).choice([-1.0, 1.0], d)
            ways = constant((np.arange(d) % _WAYS == np.arange(_WAYS)[:, None]) * signs, x)
            slope = slope @ ways.T
        try:
            fine, coarse = (self._differences(x, t, stretch, ways) for stretch in (1.0, 2.7))
        except Exception:  # a step may leave the function's domain
            return False
        miss, doubt, size = (
            a.abs().flatten(1).amax(1) for a in (slope - fine, coarse - fine, fine)
        )
        # Rounding can make both differences zero, or equal, where the value dwarfs its changes.
        resolved = (
            size * self.length > self.rounding**0.5 * self(x, t).abs().reshape(len(x), -1)[:, 0]
        )
        return bool(((miss > 0.01 * size + 20 * doubt) & (resolved | blind)).any())

    def _shape(self, got: tuple[int, ...], n: int, dim: int) -> tuple[int, ...]:
        rest = got[1:]
        if got[:1] in ((), (n,)):
            if self.output == "scalar" and rest in ((), (1,)):
                return ()
            for_all = not got or (rest in ((), (1,)) and (dim == 1 or not self.takes_states))
            if self.output == "vector" and (rest == (dim,) or for_all):
                return (dim,)
            if self.output == "columns" and got and len(rest) <= 1:
                return rest or (1,)
            matrix = len(rest) == 2 and rest[0] == dim and rest[1] >= 1
            if self.output == "noise" and (rest in ((), (1,), (dim,)) or matrix):
                return rest or (1,)
        raise _Misread(f"returned shape {got}")


class _Misread(Exception):
    """The function ran, but not as a function of each row."""
