"""The small objects through which other layers see a problem. `_seams` hands them out."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is.problems._noise import Noise
from rare_is.problems._walls import Walls
from rare_is.sets import Set


class Field(Protocol):
    """A function of states (n, d) and times (n,), which default to 0."""

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor: ...


class Stopping(NamedTuple):
    """When a path stops, and whether it counts. Every kind of problem has one."""

    #: In the problem's own time. None unless it is finite.
    horizon: float | None = None
    #: The question is a rate, `lim ln Psi(T) / T`.
    is_long_time: bool = False
    has_target: bool = False
    has_avoid: bool = False
    stop_at_target: bool = True
    #: Ready for the problem's states. A chain has neither: its graph marks the states.
    target: Set | None = None
    avoid: Set | None = None

    @property
    def can_fail(self) -> bool:
        """Some paths may end without counting."""
        return self.has_avoid or (self.has_target and self.horizon is not None)

    @property
    def absorbing(self) -> dict[str, Set]:
        """The sets that stop a path, by name; the later overrules the earlier."""
        sets = {"target": self.target if self.stop_at_target else None, "avoid": self.avoid}
        return {name: region for name, region in sets.items() if region is not None}


class Stepping(NamedTuple):
    """How time is cut into steps."""

    #: The step that is taken; 1 in discrete time.
    dt: float
    #: Steps to a finite horizon.
    horizon_steps: int | None
    max_steps: int
    #: The user chose `max_steps`.
    is_capped: bool


class Costs(NamedTuple):
    """What a path pays. Both return shape (n,), also where the user gave a number."""

    running: Field
    terminal: Field
    #: Those of "running_cost" and "terminal_cost" that are functions.
    functions: Mapping[str, UserFunction]


class Inertia(NamedTuple):
    """Of dynamics whose states are d positions, followed by their velocities."""

    #: Force over mass, at positions (n, d).
    acceleration: Field
    #: A number, or (d,).
    friction: np.ndarray
    #: Thermal velocities (d,): `sqrt(temperature / mass)`.
    speeds: np.ndarray
    temperature: float
    #: Each path draws its first velocities from Maxwell's distribution.
    is_maxwell: bool


class Dynamics(NamedTuple):
    """`dX = velocity dt + noise dW`."""

    velocity: Field
    noise: Noise
    #: The potential over the temperature (n,) and its gradient (n, d), if there is a potential.
    energy: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None
    #: The name of the scheme that steps it.
    scheme: str
    #: The user's functions behind them, by name.
    functions: Mapping[str, UserFunction]
    inertia: Inertia | None = None
    #: A solid set, off which paths reflect.
    walls: Walls | None = None
