"""What is asked of paths in continuous time, whatever drives them: sets, a horizon and costs."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import Output, UserFunction, far_states, probe_states
from rare_is._util._validation import as_array, check_real, shown, unboxed
from rare_is.problems._base import BaseProblem, stopping_rule
from rare_is.problems._parts import Stopping
from rare_is.sets import Set

COSTS = ("running_cost", "terminal_cost")


class Question(BaseProblem):
    """Base of the dataclasses that have these fields. It checks them, in the order chosen there."""

    x0: np.ndarray
    target: Set | None
    avoid: Set | None
    horizon: float | None
    stop_at_target: bool
    running_cost: float | Callable[..., object]
    terminal_cost: float | Callable[..., object]
    max_steps: int | None

    # Their checked forms.
    _functions: dict[str, UserFunction]
    _target: Set | None
    _avoid: Set | None

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self._starts.shape[1]

    def _fingerprint(self) -> bytes:
        near, values = probe_states(self._starts), []
        for x in (near, far_states(near)):
            t = torch.linspace(0, 1, len(x), dtype=x.dtype)
            with contextlib.suppress(Exception):  # a function need not be defined far out
                values += [function(x, t) for function in self._functions.values()]
                values += [s._level(x) for s in (self._target, self._avoid) if s is not None]
        digits = [f"{v:.9g}" for value in values for v in value.detach().flatten().tolist()]
        return f"{self!r}{digits}".encode() + self._starts.tobytes()

    def _stopping(self) -> Stopping:
        rule = stopping_rule(self.horizon, self.target, self.avoid, self.stop_at_target)
        return rule._replace(target=self._target, avoid=self._avoid)

    def _is_time_dependent(self) -> bool:
        return super()._is_time_dependent() or any(f.takes_time for f in self._functions.values())

    def _cost(self, name: str, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return "running_cost" or "terminal_cost", of shape (n,)."""
        if name in self._functions:
            return self._functions[name](x, t)
        return x.new_full((len(x),), getattr(self, name))

    def _check_start(self) -> None:
        x0 = np.atleast_1d(as_array("x0", self.x0))
        if x0.ndim > 2 or x0.size == 0:
            raise ValueError(f"x0 must have shape (d,) or (n, d); got shape {x0.shape}.")
        starts = np.atleast_2d(x0).copy()
        x0.flags.writeable = False
        self._set(x0=x0, _starts=starts)

    def _check_times(self) -> None:
        self._set(horizon=unboxed(self.horizon))
        endless = isinstance(self.horizon, float) and self.horizon == math.inf
        if self.horizon is not None and not endless:
            self._set(horizon=check_real("horizon", self.horizon, 0))
        self._check_ends("Give a finite horizon for a survival probability.")

    def _wrap(self, name: str, output: Output, states: Tensor) -> UserFunction:
        function = UserFunction(getattr(self, name), name, output, states, name != "potential")
        value = function(torch.from_numpy(self._starts))
        # An infinite terminal cost is a weight of zero, and a path need not end at its start.
        if name != "terminal_cost" and not value.isfinite().all():
            raise ValueError(
                f"{name} returns NaN or infinity at x0={shown(self.x0.tolist())}. Start "
                "elsewhere, or make it finite there."
            )
        if name == "terminal_cost" and value.isnan().all() and function(states).isnan().all():
            raise ValueError("terminal_cost returns NaN at and around x0. Make it return numbers.")
        self._functions[name] = function
        return function

    def _check_costs(self, states: Tensor) -> None:
        for name in COSTS:
            if callable(getattr(self, name)):
                self._wrap(name, "scalar", states)
            else:
                self._set(**{name: check_real(name, getattr(self, name))})

    def _coordinate_names(self) -> tuple[str, ...] | None:
        return None

    def _check_sets(self, states: Tensor) -> None:
        for name in ("target", "avoid"):
            region = getattr(self, name)
            if region is not None and not isinstance(region, Set):
                raise TypeError(
                    f"{name} must be a set from rare_is.sets; got {shown(region)}. Write "
                    "sets.Box(low=[1.0]) for x >= 1, or wrap a function in sets.Region."
                )
            named = None if region is None else region._named(name, self._coordinate_names())
            bound = None if named is None else named._bind(name, states)
            self._set(**{f"_{name}": bound})
            if bound is None:
                continue
            level = bound._level(torch.from_numpy(self._starts))
            if level.isnan().any():
                raise ValueError(f"{name} returns NaN at x0. Make it return numbers there.")
            if (name == "avoid" or self.stop_at_target) and (level <= 0).any():
                start = self._starts[int(level.argmin())].tolist()
                raise ValueError(
                    f"x0={shown(start)} is already inside {name}={region!r}, so a path would stop "
                    "at once. Move the start or the set."
                )
