"""Diffusions with known answers. Stored problems name the functions here: keep them in place."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._util._placement import constant
from rare_is._util._validation import as_array, check_int, check_real
from rare_is.problems._diffusion import Problem
from rare_is.sets import Ball, Box, HalfSpace, Region


def _problem(changes: dict[str, Any], **fields: Any) -> Problem:
    if {"temperature", "beta", "sigma"} & set(changes):
        fields = {name: value for name, value in fields.items() if name not in ("beta", "sigma")}
    return Problem(**(fields | changes))


def _wells(x: Tensor) -> Tensor:
    return ((x**2 - 1) ** 2).sum(1)


def double_well(beta: float = 4.0, *, dim: int = 1, **changes: object) -> Problem:
    """`E exp(-tau)` for crossing the double well `sum (x_i^2 - 1)^2`, from all -1 to all >= 1.

    From Quer and Ribera Borrell (2024).

    Parameters
    ----------
    beta : float, default=4
    dim : int, default=1
    **changes
        Fields of `Problem` to override, such as `dt` or `crossing`.

    Returns
    -------
    Problem
    """
    ones = np.ones(check_int("dim", dim))
    fields = {"x0": -ones, "target": Box(low=ones), "running_cost": 1.0, "dt": 0.005}
    return _problem(changes, potential=_wells, beta=beta, **fields)


def well_exit(sigma: float = 0.5, *, horizon: float = 1.0, **changes: object) -> Problem:
    """The probability of leaving the left well of `(x^2 - 1)^2` before the horizon.

    From Hartmann et al. (2019), Table I.

    Parameters
    ----------
    sigma : float, default=0.5
    horizon : float, default=1
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    fields = {"x0": [-1.0], "target": Box(low=[0.0]), "horizon": horizon, "dt": 0.001}
    return _problem(changes, potential=_wells, sigma=sigma, **fields)


def _first(x: Tensor) -> Tensor:
    return x[:, 0]


def ornstein_uhlenbeck(horizon: float = 5.0, **changes: object) -> Problem:
    """`E exp(-X_T)` for `dX = -X dt + sqrt(2) dW` from 0.

    The optimal control is `-sqrt(2) exp(t - T)`, and `log Psi = (1 - exp(-2 T)) / 2`.

    Parameters
    ----------
    horizon : float, default=5
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    fields = {"x0": [0.0], "horizon": horizon, "terminal_cost": _first, "dt": 0.05}
    return _problem(changes, drift=torch.neg, sigma=math.sqrt(2), **fields)


def _square(x: Tensor, *, factor: float) -> Tensor:
    return factor * x[:, 0] ** 2


def ornstein_uhlenbeck_rate(s: float = 1.0, **changes: object) -> Problem:
    """The long-time rate of `E exp(-s int X^2 dt)` for `dX = -X dt + dW`.

    It is `(1 - sqrt(1 + 2 s)) / 2`.

    Parameters
    ----------
    s : float, default=1
        Above -1/2.
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    cost = partial(_square, factor=check_real("s", s, -0.5))
    fields = {"x0": [0.0], "horizon": math.inf, "running_cost": cost, "dt": 0.005}
    return _problem(changes, drift=torch.neg, sigma=1.0, **fields)


def shell(
    dim: int = 2,
    *,
    inner: float = 1.0,
    start: float = 1.5,
    outer: float | None = None,
    **changes: object,
) -> Problem:
    """The chance that Brownian motion between two spheres reaches the outer one first.

    Parameters
    ----------
    dim : int, default=2
    inner, start, outer : float
        Radii. `outer` is by default 3 in up to two dimensions, and 2 above.
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    center = np.zeros(check_int("dim", dim))
    outer = (3.0 if dim <= 2 else 2.0) if outer is None else outer
    return _problem(
        changes,
        sigma=1.0,
        x0=start * np.eye(dim)[0],
        target=~Ball(center, outer),
        avoid=Ball(center, inner),
        dt=0.005 if dim <= 2 else 0.001,
    )


def _three_holes(states: Tensor) -> Tensor:
    x, y = states[:, 0], states[:, 1]

    def bump(a: float, b: float) -> Tensor:
        return torch.exp(-((x - a) ** 2) - (y - b) ** 2)

    walls = 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4
    return walls + 3 * bump(0, 1 / 3) - 3 * bump(0, 5 / 3) - 5 * bump(1, 0) - 5 * bump(-1, 0)


def channels(beta: float = 6.67, **changes: object) -> Problem:
    """A committor in the three-hole potential, whose two wells are joined by two routes.

    Parameters
    ----------
    beta : float, default=6.67
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    regions = {"target": HalfSpace([1, 0], 0.9), "avoid": HalfSpace([-1, 0], 0.9)}
    return _problem(changes, potential=_three_holes, beta=beta, x0=[-0.7, 0.0], **regions)


def _turned(x: Tensor, rotation: np.ndarray | None) -> Tensor:
    return x if rotation is None else x @ constant(rotation, x)


def _weighted_wells(x: Tensor, *, heights: np.ndarray, rotation: np.ndarray | None) -> Tensor:
    return (_turned(x, rotation) ** 2 - 1) ** 2 @ constant(heights, x)


def _weighted_misses(x: Tensor, *, weights: np.ndarray, rotation: np.ndarray | None) -> Tensor:
    return (_turned(x, rotation) - 1) ** 2 @ constant(weights, x)


def many_wells(
    heights: Sequence[float] = (5, 5, 5, 1, 1, 1, 1, 1, 1, 1),
    weights: Sequence[float] = (3, 3, 3, 1, 1, 1, 1, 1, 1, 1),
    *,
    rotation: ArrayLike | None = None,
    **changes: object,
) -> Problem:
    """A free energy in `sum k_i (x_i^2 - 1)^2`, with terminal cost `sum v_i (x_i - 1)^2`.

    From Nüsken and Richter (2021).

    Parameters
    ----------
    heights, weights : sequence of d floats
        k and v.
    rotation : array-like of shape (d, d), optional
        An orthogonal matrix by which to turn the problem. The answer stays the same.
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    k, v = as_array("heights", heights), as_array("weights", weights)
    if k.ndim != 1 or k.shape != v.shape:
        raise ValueError(
            f"heights and weights must both have shape (d,); got {k.shape}, {v.shape}."
        )
    turn = None if rotation is None else as_array("rotation", rotation)
    if turn is not None and (
        turn.shape != 2 * k.shape or not np.allclose(turn @ turn.T, np.eye(len(k)))
    ):
        raise ValueError(f"rotation must be an orthogonal matrix of shape {2 * k.shape}.")
    return _problem(
        changes,
        potential=partial(_weighted_wells, heights=k, rotation=turn),
        terminal_cost=partial(_weighted_misses, weights=v, rotation=turn),
        x0=-np.ones(len(k)) if turn is None else -turn.sum(1),
        sigma=1.0,
        horizon=1.0,
        dt=0.005,
    )


def _log_quadratic(x: Tensor) -> Tensor:
    return torch.log((1 + (x**2).sum(1)) / 2)


def hjb(dim: int = 100, **changes: object) -> Problem:
    """Free diffusion with terminal cost `ln((1 + |x|^2) / 2)`, from E, Han and Jentzen (2017).

    Parameters
    ----------
    dim : int, default=100
    **changes
        Fields of `Problem` to override. The answer does not depend on `dt`.

    Returns
    -------
    Problem
    """
    fields = {"x0": np.zeros(check_int("dim", dim)), "horizon": 1.0, "dt": 0.05}
    return _problem(changes, sigma=math.sqrt(2), terminal_cost=_log_quadratic, **fields)


def _langevin(x: Tensor, *, friction: float, quartic: float) -> Tensor:
    q, p = x[:, 0], x[:, 1]
    return torch.stack([p, -q - quartic * q**3 - friction * p], 1)


def underdamped(
    beta: float = 8.0,
    *,
    friction: float = 1.0,
    quartic: float = 0.0,
    threshold: float = 1.5,
    horizon: float = 3.0,
    **changes: object,
) -> Problem:
    """The chance that a Langevin oscillator, started at rest, ends beyond a threshold.

    The state is (q, p), the potential `q^2 / 2 + quartic q^4 / 4`, and only p feels noise.

    Parameters
    ----------
    beta : float, default=8
    friction : float, default=1
    quartic : float, default=0
        At 0 the dynamics are linear and the last q is Gaussian.
    threshold : float, default=1.5
    horizon : float, default=3
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    strength = math.sqrt(2 * check_real("friction", friction, 0) / check_real("beta", beta, 0))
    return _problem(
        changes,
        drift=partial(_langevin, friction=friction, quartic=quartic),
        sigma=[[0.0], [strength]],
        x0=[0.0, 0.0],
        target=HalfSpace([1, 0], threshold),
        stop_at_target=False,
        horizon=horizon,
        dt=0.01,
    )


def _scaled(x: Tensor, *, factor: float) -> Tensor:
    return factor * x


def geometric_barrier(
    barrier: float = 3.0,
    *,
    growth: float = 0.05,
    volatility: float = 0.2,
    horizon: float = 1.0,
    **changes: object,
) -> Problem:
    """The chance that `dX = growth X dt + volatility X dW` rises from 1 to a barrier in time.

    Parameters
    ----------
    barrier : float, default=3
    growth : float, default=0.05
    volatility : float, default=0.2
    horizon : float, default=1
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    return _problem(
        changes,
        drift=partial(_scaled, factor=growth),
        sigma=partial(_scaled, factor=volatility),
        x0=[1.0],
        target=Box(low=[barrier]),
        horizon=horizon,
    )


def _maier_stein(states: Tensor, *, gamma: float) -> Tensor:
    x, y = states[:, 0], states[:, 1]
    return torch.stack([x - x**3 - gamma * x * y**2, -(1 + x**2) * y], 1)


def maier_stein(beta: float = 20.0, *, gamma: float = 10.0, **changes: object) -> Problem:
    """`E exp(-tau)` for leaving a basin of the field of Maier and Stein (1993).

    The drift is a gradient only at `gamma=1`; above 4 there are two mirrored routes.

    Parameters
    ----------
    beta : float, default=20
    gamma : float, default=10
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    fields = {"x0": [-1.0, 0.0], "target": HalfSpace([1, 0], 0.0), "running_cost": 1.0, "dt": 0.002}
    return _problem(changes, drift=partial(_maier_stein, gamma=gamma), beta=beta, **fields)


def dimer_bond(x: Tensor) -> Tensor:
    """The bond length in `solvated_dimer`: its collective variable, for `features=`.

    Parameters
    ----------
    x : Tensor of shape (n, d)

    Returns
    -------
    Tensor of shape (n,)
    """
    return torch.linalg.vector_norm(x[:, :2] - x[:, 2:4], dim=1)


def _dimer_energy(x: Tensor, *, height: float) -> Tensor:
    positions = x.reshape(len(x), -1, 2)
    first, second = torch.triu_indices(positions.shape[1], positions.shape[1], 1, device=x.device)
    squares = (positions[:, first[1:]] - positions[:, second[1:]]).square().sum(2)
    repulsion = 5 * (1 - squares).clamp_min(0).square().sum(1)
    trap = 0.25 * x.square().sum(1)
    return height * (1 - 4 * (dimer_bond(x) - 1.5) ** 2) ** 2 + repulsion + trap


def _short_of(x: Tensor, *, length: float) -> Tensor:
    return length - dimer_bond(x)


def solvated_dimer(
    n_particles: int = 16, *, beta: float = 2.0, height: float = 6.0, **changes: object
) -> Problem:
    """`E exp(-tau)` for a dimer to open from length 1 to 2, among soft discs in a planar trap.

    The first two particles are the dimer, bound by a double well. All other pairs repel.

    Parameters
    ----------
    n_particles : int, default=16
        The problem has twice as many coordinates.
    beta : float, default=2
    height : float, default=6
        The bond's barrier.
    **changes
        Fields of `Problem` to override.

    Returns
    -------
    Problem
    """
    side = math.isqrt(check_int("n_particles", n_particles, 3)) + 1
    sites = np.array([(i + 0.5, j) for j in range(-side, side) for i in range(-side, side)])
    nearest = sites[np.argsort(np.linalg.norm(sites, axis=1), kind="stable")[:n_particles]]
    return _problem(
        changes,
        potential=partial(_dimer_energy, height=height),
        x0=nearest.ravel(),
        target=Region(partial(_short_of, length=2.0)),
        beta=beta,
        running_cost=1.0,
        dt=0.001,
    )
