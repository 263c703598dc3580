"""The question asked of a diffusion."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import Output, UserFunction, probe_states
from rare_is._util._calculus import autograd_on
from rare_is._util._validation import as_array, check_choice, check_real, shown, unboxed
from rare_is.problems._noise import Noise
from rare_is.problems._parts import Inertia, Stepping
from rare_is.problems._question import Question
from rare_is.problems._walls import WalledFunction, Walls
from rare_is.sets import Set

Function = Callable[..., Any]

_NOISE_FIELDS = ("temperature", "beta", "sigma")


class Diffusion(Question):
    """A question about paths that Brownian motions drive, in steps of `dt`."""

    dt: float | Literal["auto"]
    crossing: str
    _noise: Noise
    #: The step that a fit chose for `dt="auto"`.
    _step: float | None = None
    _walls: Walls | None = None

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions, m, which is also the size of a control."""
        return self._noise.noise_dim

    def replace(self, **changes: object) -> Self:
        """Return a changed copy."""
        return self._replaced(changes)

    def _velocity(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def _energy(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _scheme(self) -> str:
        raise NotImplementedError

    def _inertia(self) -> Inertia | None:
        return None

    def _given_step(self) -> float:
        """Return `dt`; for "auto" the step that was chosen, or until then a guess."""
        if self.dt != "auto":
            return self.dt
        horizon = self.horizon if self.horizon and self.horizon < math.inf else 1.0
        return self._step or 1e-3 * horizon

    def _at_step(self, dt: float) -> Self:
        """Return a copy with a numeric `dt`, whose paths are cut at the same time."""
        twin, cap = copy.copy(self), self.max_steps
        cap = cap and max(round(cap * self._stepping().dt / dt), 1)
        twin._set(dt=min(dt, self.horizon or math.inf), _step=None, max_steps=cap)
        return twin

    def _replaced(self, changes: Mapping[str, object]) -> Self:
        changed = super()._replaced(changes)
        changed._set(_step=self._step if changed.dt == "auto" else None)  # until a fit chooses anew
        return changed

    def _fingerprint(self) -> bytes:
        return self._at_step(self._step)._fingerprint() if self._step else super()._fingerprint()

    def _stepping(self) -> Stepping:
        dt, steps = self._given_step(), None
        if (horizon := self._stopping().horizon) is not None:
            steps = math.ceil(horizon / dt * (1 - 1e-6))
            dt = horizon / steps
        return self._steps_of(dt, steps)

    def _check_times(self) -> None:
        check_choice("crossing", self.crossing, ("continuous", "discrete"))
        super()._check_times()
        if isinstance(self.dt, str):
            if self.dt != "auto":
                raise ValueError(f'dt must be a number > 0, or "auto"; got {shown(self.dt)}.')
            if self.crossing == "discrete":
                raise ValueError(
                    'dt="auto" asks for continuous time, and crossing="discrete" for the times of '
                    "a grid. Give a number as dt, or leave out crossing."
                )
            return
        self._set(dt=check_real("dt", self.dt, 0))
        if self.horizon is not None and self.dt > self.horizon * (1 + 1e-6):
            raise ValueError(f"dt={self.dt} is longer than horizon={self.horizon}; lower dt.")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(Diffusion):
    """A diffusion, and an expectation over its paths.

    ::

        dX  = (-grad potential + drift) dt + sigma dW
        Psi = E[exp(-int_0^tau running_cost dt - terminal_cost(X_tau)) * 1{the path counts}]

    `tau` is the first of entering `target`, entering `avoid` and reaching `horizon`. With a
    `target`, a path counts if it stops there; without one, if it does not stop in `avoid`.

    Functions take a batch of states `x` of shape (n, d), as `f(x)` or `f(x, t)`. Those
    written in torch are compiled; those written in numpy run on the slower engine.

    Parameters
    ----------
    x0 : array-like of shape (d,) or (n, d)
        The start, or starts to draw from uniformly.
    potential : callable, optional
        Returns shape (n,).
    drift : callable, optional
        Returns shape (n, d).
    temperature, beta : float, optional
        `sigma = sqrt(2 temperature) = sqrt(2 / beta)`. Give exactly one of the three.
    sigma : float, array-like of shape (d,) or (d, m), or callable, optional
        A function returns shape (n,), (n, d) or (n, d, m).
    target, avoid : Set, optional
        See `rare_is.sets`.
    walls : Set, optional
        A solid set, off which paths reflect: `sets.Box(high=[0])` keeps `x > 0`. It is built from
        half-spaces, boxes and balls.
    horizon : float, optional
        The time limit. `math.inf`, with no sets, asks for the rate `lim ln Psi(T) / T`.
    stop_at_target : bool, default=True
        If false, a path counts when it is in `target` at the horizon.
    running_cost, terminal_cost : float or callable, default=0
        A function returns shape (n,).
    dt : float or "auto", default=1e-3
        With "auto" the library chooses the steps, estimates the continuous-time answer, and covers
        the step's error in the error bar. A number asks about the chain with that time step, which
        is shortened where needed to divide `horizon` evenly.
    scheme : {"euler", "second_order"}, optional
        The Euler-Maruyama step, the default for a numeric `dt`; or Heun's, with crossings drawn
        from the Brownian bridge and trapezoidal costs.
    max_steps : int, optional
        Cap on a path's length. By default the steps to `horizon`, or a million without one.
    crossing : {"continuous", "discrete"}, default="continuous"
        Whether to correct for crossings of a boundary between grid times.

    Examples
    --------
    >>> from rare_is import Problem, sets
    >>> problem = Problem(
    ...     potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
    ...     beta=4.0, x0=[-1.0], target=sets.Box(low=[1.0]), running_cost=1.0, dt=0.005,
    ... )
    >>> problem.replace(beta=8.0).beta
    8.0
    """

    x0: Any
    potential: Function | None = None
    drift: Function | None = None
    temperature: float | None = None
    beta: float | None = None
    sigma: Any = None
    target: Set | None = None
    avoid: Set | None = None
    walls: Set | None = None
    horizon: float | None = None
    stop_at_target: bool = True
    running_cost: float | Function = 0.0
    terminal_cost: float | Function = 0.0
    dt: float | Literal["auto"] = 1e-3
    scheme: str | None = None
    max_steps: int | None = None
    crossing: str = "continuous"

    def __post_init__(self) -> None:
        with autograd_on():
            self._check_start()
            self._check_times()
            check_choice("scheme", self.scheme, ("euler", "second_order", None))
            self._set(_functions={})
            if self.walls is not None:
                self._set(_walls=Walls(self.walls, self._starts))
            self._check_noise(self._probes())
            # A start at the origin says nothing of the units; the size of a step does.
            sigma = float(self._noise.size(torch.from_numpy(self._starts[:1])))
            states = self._probes(30 * sigma * math.sqrt(self._given_step()) or 1.0)
            self._check_functions(states)
            self._check_costs(states)
            self._check_sets(states)

    def replace(self, **changes: Any) -> Self:
        """Return a changed copy.

        Parameters
        ----------
        **changes
            New values of fields. One of `temperature`, `beta` and `sigma` displaces the others.

        Returns
        -------
        Problem
        """
        if any(changes.get(name) is not None for name in _NOISE_FIELDS):
            changes = dict.fromkeys(_NOISE_FIELDS) | changes
        return self._replaced(changes)

    def _velocity(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return `-grad potential + drift`, of shape (n, d)."""
        potential, drift = self._functions.get("potential"), self._functions.get("drift")
        if potential is None:
            return torch.zeros_like(x) if drift is None else drift(x, t)
        _, gradient = potential.value_and_jacobian(x, t)
        return -gradient if drift is None else drift(x, t) - gradient

    def _energy(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._functions["potential"].value_and_jacobian(x, t)
        start = torch.from_numpy(self._starts[:1])
        # Noise that grows from nothing has no temperature to go by at first.
        temperature = float(self._noise.size(start)) ** 2 / (2 * self.dim) or 1.0
        return value / temperature, gradient / temperature

    def _scheme(self) -> str:
        return self.scheme or ("second_order" if self.dt == "auto" else "euler")

    def _at_step(self, dt: float) -> Self:
        twin = super()._at_step(dt)
        twin._set(scheme=self._scheme())
        return twin

    def _probes(self, length: float = 1.0) -> Tensor:
        states = probe_states(self._starts, length)
        return states if self._walls is None else self._walls.outside(states)

    def _wrap(self, name: str, output: Output, states: Tensor) -> UserFunction:
        function = super()._wrap(name, output, states)
        if self._walls is not None:
            self._functions[name] = WalledFunction(function, self._walls)
        return self._functions[name]

    def _check_noise(self, states: Tensor) -> None:
        given = [name for name in _NOISE_FIELDS if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(
                "Give exactly one of temperature, beta and sigma; got "
                f"{' and '.join(given) or 'none'}."
            )
        sigma: Tensor | UserFunction
        if callable(self.sigma):
            sigma = self._wrap("sigma", "noise", states)
        elif self.sigma is not None:
            sigma = torch.tensor(np.atleast_1d(self._constant_sigma()))
        else:
            value = check_real(given[0], getattr(self, given[0]), 0)
            self._set(**{given[0]: value})
            variance = 2 / value if given == ["beta"] else 2 * value
            sigma = torch.tensor([math.sqrt(variance)], dtype=torch.float64, device="cpu")
        noise_dim = sigma.shape[1] if len(sigma.shape) == 2 else self.dim
        self._set(_noise=Noise(sigma, self.dim, noise_dim))

    def _constant_sigma(self) -> np.ndarray:
        given = unboxed(self.sigma) if getattr(self.sigma, "ndim", 0) == 0 else self.sigma
        sigma, dim = as_array("sigma", given), self.dim
        matrix = sigma.ndim == 2 and len(sigma) == dim and sigma.size > 0
        if sigma.shape not in ((), (dim,)) and not matrix:
            raise ValueError(
                f"sigma must be a number, or have shape ({dim},) or ({dim}, m); got shape "
                f"{sigma.shape}."
            )
        if not sigma.any() or (not matrix and (sigma < 0).any()):
            raise ValueError(
                "sigma must be positive (single coordinates may have 0); got "
                f"{shown(sigma.tolist())}."
            )
        sigma.flags.writeable = False
        self._set(sigma=sigma if sigma.ndim else float(sigma))
        return sigma

    def _check_functions(self, states: Tensor) -> None:
        if self.potential is not None:
            self._wrap("potential", "scalar", states)
        if self.drift is not None:
            self._wrap("drift", "vector", states)
        if not self._velocity(torch.from_numpy(self._starts)).isfinite().all():
            raise ValueError(
                f"The gradient of potential is NaN or infinite at x0={shown(self.x0.tolist())}. "
                "Start elsewhere, or smooth the potential there."
            )
