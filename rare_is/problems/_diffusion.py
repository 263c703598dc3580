"""The question asked of a diffusion."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from rare_is._calculus import autograd_on
from rare_is._functions import Output, UserFunction, far_states, probe_states
from rare_is._validation import as_array, check_choice, check_int, check_real, shown, unboxed
from rare_is.problems._base import BaseProblem
from rare_is.problems._noise import Noise
from rare_is.sets import Set

Function = Callable[..., Any]

_NOISE_FIELDS = ("temperature", "beta", "sigma")
_DEFAULT_MAX_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(BaseProblem):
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
        A function of `x` returns shape (n,), (n, d) or (n, d, m), with `m <= d`.
    target, avoid : Set, optional
        See `rare_is.sets`.
    horizon : float, optional
        The time limit. `math.inf`, with no sets, asks for the rate `lim ln Psi(T) / T`.
    stop_at_target : bool, default=True
        If false, a path counts when it is in `target` at the horizon.
    running_cost, terminal_cost : float or callable, default=0
        A function returns shape (n,).
    dt : float, default=1e-3
        The Euler-Maruyama step. It is shortened where needed to divide `horizon` evenly.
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
    horizon: float | None = None
    stop_at_target: bool = True
    running_cost: float | Function = 0.0
    terminal_cost: float | Function = 0.0
    dt: float = 1e-3
    max_steps: int | None = None
    crossing: str = "continuous"

    # The checked forms of the fields, which the rest of the library uses.
    _starts: np.ndarray = dataclasses.field(init=False)
    _functions: dict[str, UserFunction] = dataclasses.field(init=False)
    _noise: Noise = dataclasses.field(init=False)
    _target: Set | None = dataclasses.field(init=False)
    _avoid: Set | None = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        with autograd_on():
            self._check_start()
            self._check_times()
            self._set(_functions={})
            self._check_noise(probe_states(self._starts))
            # A start at the origin says nothing of the units; the size of a step does.
            sigma = float(self._noise.matrix(torch.from_numpy(self._starts[:1])).detach().norm())
            states = probe_states(self._starts, 30 * sigma * math.sqrt(self.dt) or 1.0)
            self._check_functions(states)
            self._check_sets(states)

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self._starts.shape[1]

    @property
    def noise_dim(self) -> int:
        """The number of Brownian motions, m, which is also the size of a control."""
        return self._noise.noise_dim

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
        known = [field.name for field in dataclasses.fields(self) if field.init]
        if unknown := sorted(set(changes) - set(known)):
            raise TypeError(f"A Problem has no field {unknown[0]!r}; it has {', '.join(known)}.")
        if any(changes.get(name) is not None for name in _NOISE_FIELDS):
            changes = dict.fromkeys(_NOISE_FIELDS) | changes
        changed = dataclasses.replace(self, **changes)
        changed._set(_stream=self._stream, _entropy=self._entropy)
        return changed

    def __repr__(self) -> str:
        parts = []
        for field in (field for field in dataclasses.fields(self) if field.init):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                parts.append(f"{field.name}={shown(value.tolist())}")
            elif callable(value):
                parts.append(f"{field.name}={getattr(value, '__name__', type(value).__name__)}")
            elif value != field.default:
                parts.append(f"{field.name}={value!r}")
        return f"Problem({', '.join(parts)})"

    def _fingerprint(self) -> bytes:
        near, values = probe_states(self._starts), []
        for x in (near, far_states(near)):
            t = torch.linspace(0, 1, len(x), dtype=x.dtype)
            with contextlib.suppress(Exception):  # a function need not be defined far out
                values += [function(x, t) for function in self._functions.values()]
                values += [s._level(x) for s in (self._target, self._avoid) if s is not None]
        digits = [f"{v:.9g}" for value in values for v in value.detach().flatten().tolist()]
        return f"{self!r}{digits}".encode() + self._starts.tobytes()

    @property
    def _is_long_time(self) -> bool:
        return self.horizon == math.inf and self.target is None

    @property
    def _horizon_steps(self) -> int | None:
        """Steps to a finite horizon."""
        if self.horizon is None or self.horizon == math.inf:
            return None
        return math.ceil(self.horizon / self.dt * (1 - 1e-6))

    @property
    def _dt(self) -> float:
        """The step that is taken."""
        steps = self._horizon_steps
        return self.horizon / steps if self.horizon and steps else self.dt

    @property
    def _max_steps(self) -> int:
        return self.max_steps or self._horizon_steps or _DEFAULT_MAX_STEPS

    @property
    def _is_time_dependent(self) -> bool:
        """The optimal control depends on time."""
        functions = self._functions.values()
        return self._horizon_steps is not None or any(f.takes_time for f in functions)

    @property
    def _can_fail(self) -> bool:
        """Some paths may end without counting."""
        timed = self.target is not None and self._horizon_steps is not None
        return timed or self.avoid is not None

    def _velocity(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return `-grad potential + drift`, of shape (n, d)."""
        potential, drift = self._functions.get("potential"), self._functions.get("drift")
        if potential is None:
            return torch.zeros_like(x) if drift is None else drift(x, t)
        _, gradient = potential.value_and_jacobian(x, t)
        return -gradient if drift is None else drift(x, t) - gradient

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
        self._set(dt=check_real("dt", self.dt, 0))
        check_choice("crossing", self.crossing, ("continuous", "discrete"))
        check_choice("stop_at_target", self.stop_at_target, (True, False))
        self._set(horizon=unboxed(self.horizon))
        endless = isinstance(self.horizon, float) and self.horizon == math.inf
        if self.horizon is not None and not endless:
            horizon = check_real("horizon", self.horizon, 0)
            self._set(horizon=horizon)
            if self.dt > horizon * (1 + 1e-6):
                raise ValueError(f"dt={self.dt} is longer than horizon={horizon}; lower dt.")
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
        if not self.stop_at_target and (self.target is None or self._horizon_steps is None):
            raise ValueError(
                "stop_at_target=False asks whether a path is in target at the horizon, so it "
                f"needs a target and a finite horizon; got target={self.target}, "
                f"horizon={self.horizon}."
            )

    def _wrap(self, name: str, output: Output, states: Tensor) -> UserFunction:
        function = UserFunction(getattr(self, name), name, output, states)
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
            if sigma.takes_time:
                raise ValueError("sigma must be a function of x alone; this one also takes t.")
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
        matrix = sigma.ndim == 2 and len(sigma) == dim and 1 <= sigma.shape[1] <= dim
        if sigma.shape not in ((), (dim,)) and not matrix:
            raise ValueError(
                f"sigma must be a number, or have shape ({dim},) or ({dim}, m) with m <= {dim}; "
                f"got shape {sigma.shape}."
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
        for name in ("running_cost", "terminal_cost"):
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
