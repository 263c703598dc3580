"""The question asked of particles with inertia."""

import dataclasses
import math
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._functions._user import probe_states
from rare_is._util._calculus import autograd_on
from rare_is._util._placement import constant
from rare_is._util._validation import as_array, check_real, shown, unboxed
from rare_is.problems._diffusion import Diffusion, Function
from rare_is.problems._lifted import LiftedFunction, LiftedSet
from rare_is.problems._noise import Noise
from rare_is.problems._parts import Inertia
from rare_is.sets import Set

_HEAT_FIELDS = ("temperature", "beta")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LangevinProblem(Diffusion):
    """Langevin dynamics with inertia, and an expectation over its paths.

    ::

        dX = V dt
        dV = (force - grad potential) / mass dt - friction V dt
             + sqrt(2 friction temperature / mass) dW

    The question is that of `Problem`. Functions and sets see positions, of shape (n, d). Controls
    and paths have states of shape (n, 2 d), positions first: `dim` is 2 d, and `noise_dim` is d.
    Steps are those of BAOAB (Leimkuhler and Matthews 2013), of second order.

    Parameters
    ----------
    x0 : array-like of shape (d,) or (n, d)
        The starting positions, or several to draw from uniformly.
    v0 : float or array-like of shape (d,) or (n, d), optional
        The starting velocities; row i goes with row i of `x0`. By default each path draws its own
        from Maxwell's distribution.
    potential : callable, optional
        Returns shape (n,).
    force : callable, optional
        Returns shape (n, d).
    temperature, beta : float, optional
        In units of energy, and its inverse. Give exactly one.
    friction : float or array-like of shape (d,)
        A rate: velocities are forgotten in the time `1 / friction`. Single entries may be 0.
    mass : float or array-like of shape (d,), default=1
    target, avoid, horizon, stop_at_target, running_cost, terminal_cost, dt, max_steps
        As in `Problem`.

    Examples
    --------
    >>> from rare_is import LangevinProblem, sets
    >>> problem = LangevinProblem(
    ...     potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
    ...     beta=8.0, friction=1.0, x0=[-1.0], target=sets.Box(low=[1.0]), horizon=10.0, dt=0.02,
    ... )
    >>> problem.dim, problem.noise_dim
    (2, 1)
    """

    x0: np.ndarray
    v0: ArrayLike | None = None
    potential: Function | None = None
    force: Function | None = None
    temperature: float | None = None
    beta: float | None = None
    friction: ArrayLike
    mass: ArrayLike = 1.0
    target: Set | None = None
    avoid: Set | None = None
    horizon: float | None = None
    stop_at_target: bool = True
    running_cost: float | Function = 0.0
    terminal_cost: float | Function = 0.0
    dt: float | Literal["auto"] = 1e-3
    max_steps: int | None = None

    crossing: ClassVar[str] = "continuous"  # type: ignore[misc]

    def __post_init__(self) -> None:
        with autograd_on():
            # Everything is checked on positions, so that errors speak of what the user wrote.
            self._check_start()
            self._check_times()
            if self.horizon == math.inf and self.target is None:
                raise ValueError(
                    "horizon=inf asks for a long-time rate, which a LangevinProblem lacks. Give a "
                    "finite horizon, or give KLActorCritic a Problem whose states hold velocities."
                )
            self._check_bath()
            self._set(_functions={})
            states = probe_states(
                self._starts, float(self._speeds().max()) * 30 * self._given_step()
            )
            for name, output in (("potential", "scalar"), ("force", "vector")):
                if getattr(self, name) is not None:
                    self._wrap(name, output, states)  # type: ignore[arg-type]
            self._check_costs(states)
            self._check_sets(states)
            self._lift()
            if not self._velocity(torch.from_numpy(self._starts)).isfinite().all():
                raise ValueError(
                    f"The gradient of potential is NaN or infinite at x0={shown(self.x0.tolist())}."
                    " Start elsewhere, or smooth the potential there."
                )

    def replace(self, **changes: object) -> Self:
        """Return a changed copy.

        Parameters
        ----------
        **changes
            New values of fields. One of `temperature` and `beta` displaces the other.

        Returns
        -------
        LangevinProblem
        """
        if any(changes.get(name) is not None for name in _HEAT_FIELDS):
            changes = dict.fromkeys(_HEAT_FIELDS) | changes
        return self._replaced(changes)

    @property
    def _temperature(self) -> float:
        return self.temperature or 1 / (self.beta or math.nan)

    def _speeds(self) -> np.ndarray:
        return np.sqrt(self._temperature / np.asarray(self.mass)) * np.ones(self.x0.shape[-1])

    def _acceleration(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return `(force - grad potential) / mass` at positions (n, d)."""
        total = torch.zeros_like(x)
        for name, function in self._functions.items():
            if not isinstance(function, LiftedFunction):
                continue  # the cost of a restated problem
            if name == "potential":
                total = total - function.inner.value_and_jacobian(x, t)[1]
            elif name == "force":
                total = total + function.inner(x, t)
        return total * constant(1 / np.asarray(self.mass), x)

    def _velocity(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        x, v = x[:, : self.noise_dim], x[:, self.noise_dim :]
        return torch.cat([v, self._acceleration(x, t) - constant(self.friction, v) * v], 1)

    def _energy(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._functions["potential"].value_and_jacobian(x, t)
        return value / self._temperature, gradient / self._temperature

    def _scheme(self) -> str:
        return "baoab"

    def _inertia(self) -> Inertia:
        friction = np.asarray(self.friction)
        return Inertia(
            self._acceleration, friction, self._speeds(), self._temperature, self.v0 is None
        )

    def _check_bath(self) -> None:
        given = [name for name in _HEAT_FIELDS if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(
                f"Give exactly one of temperature and beta; got {' and '.join(given) or 'none'}."
            )
        self._set(**{given[0]: check_real(given[0], getattr(self, given[0]), 0)})
        d = self.dim
        mass, friction = (self._numbers(name, [(), (d,)]) for name in ("mass", "friction"))
        if (mass <= 0).any():
            raise ValueError(f"mass must be positive; got {shown(mass.tolist())}.")
        if (friction < 0).any() or not friction.any():
            raise ValueError(
                "friction must be positive (single coordinates may have 0); got "
                f"{shown(friction.tolist())}."
            )
        sigma = torch.from_numpy(np.sqrt(2 * friction) * self._speeds())
        self._set(_noise=Noise(sigma, 2 * d, d))

    def _numbers(self, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
        """Freeze a field that is a number or an array of one of `shapes`, and return it."""
        given = getattr(self, name)
        array = as_array(name, unboxed(given) if getattr(given, "ndim", 0) == 0 else given)
        if array.shape not in shapes:
            listed = " or ".join(str(shape) for shape in dict.fromkeys(shapes) if shape)
            raise ValueError(
                f"{name} must be a number or have shape {listed}, like x0; got shape {array.shape}."
            )
        array.flags.writeable = False
        self._set(**{name: array if array.ndim else float(array)})
        return array

    def _lift(self) -> None:
        """Turn the starts, functions and sets from positions to states."""
        (n, d), velocities = self._starts.shape, np.zeros(())
        if self.v0 is not None:
            rows = len(v0) if n == 1 and (v0 := as_array("v0", self.v0)).ndim == 2 else n
            velocities = self._numbers("v0", [(), (d,), (rows or 1, d)])
        self._set(
            _starts=np.hstack(np.broadcast_arrays(self._starts, velocities)),
            _functions={name: LiftedFunction(f) for name, f in self._functions.items()},
        )
        for name in ("_target", "_avoid"):
            if (region := getattr(self, name)) is not None:
                self._set(**{name: LiftedSet(region)})
