"""What is asked of paths in continuous time, whatever drives them: sets, a horizon and costs."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import Output, UserFunction, far_states, probe_states
from rare_is._util._validation import as_array, check_choice, check_int, check_real, shown, unboxed
from rare_is.problems._base import BaseProblem, stopping_rule
from rare_is.problems._parts import Stopping
from rare_is.sets import Set

COSTS = ("running_cost", "terminal_cost")


class Question(BaseProblem):
    """Base of the dataclasses that have these fields. It checks them, in the order chosen there."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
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

    def _replaced(self, changes: Mapping[str, object]) -> Self:
        known = [field.name for field in dataclasses.fields(self)]
        if unknown := sorted(set(changes) - set(known)):
            raise TypeError(
                f"A {type(self).__name__} has no field {unknown[0]!r}; it has {', '.join(known)}."
            )
        changed = dataclasses.replace(self, **changes)
        changed._set(_stream=self._stream, _entropy=self._entropy)
        return changed

    def __repr__(self) -> str:
        parts = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                parts.append(f"{field.name}={shown(value.tolist())}")
            elif callable(value):
                parts.append(f"{field.name}={getattr(value, '__name__', type(value).__name__)}")
            elif value != field.default:
                parts.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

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
        check_choice("stop_at_target", self.stop_at_target, (True, False))
        self._set(horizon=unboxed(self.horizon))
        endless = isinstance(self.horizon, float) and self.horizon == math.inf
        if self.horizon is not None and not endless:
            self._set(horizon=check_real("horizon", self.horizon, 0))
        if self.max_steps is not None:
            self._set(max_steps=check_int("max_steps", self.max_steps))
        if self.target is None and self.horizon is None:
            raise ValueError(
                "Give a target, a horizon or both; got neither, so no path would ever count."
            )
        if endless and self.target is None and self.avoid is not None:
            raise ValueError(
                "horizon=inf asks for a long-time rate, which takes no avoid. Give a finite "
                "horizon for a survival probability."
            )
        if not self.stop_at_target and (self.target is None or self.horizon is None or endless):
            raise ValueError(
                "stop_at_target=False asks whether a path is in target at the horizon, so it "
                f"needs a target and a finite horizon; got target={self.target}, "
                f"horizon={self.horizon}."
            )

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

    def _check_sets(self, states: Tensor) -> None:
        for name in ("target", "avoid"):
            region = getattr(self, name)
            if region is not None and not isinstance(region, Set):
                raise TypeError(
                    f"{name} must be a set from rare_is.sets; got {shown(region)}. Write "
                    "sets.Box(low=[1.0]) for x >= 1, or wrap a function in sets.Region."
                )
            bound = None if region is None else region._bind(name, states)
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
