"""The Gaussian fluctuations about a route, by a Riccati equation."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rare_is.exact._action._landscape import Landscape
from rare_is.exact._action._search import Route

#: The step of the differences that give second derivatives, in standard deviations.
_STEP = 1e-2
#: Paths may spread this many times as wide as plain ones. Beyond, the expansion means nothing.
_WIDEST = 30.0


class Tube(NamedTuple):
    """A Gaussian law of paths. Lengths are in units of the landscape's `spread`."""

    #: The mean path and the mean noise, less the route's: (steps + 1, d) and (steps, m).
    shifts: np.ndarray
    kicks: np.ndarray
    #: The slope and the curvature of the value function that each step feels.
    slopes: np.ndarray
    curvatures: np.ndarray
    #: The mean of a step's deviation as a matrix (steps, d, d) on the one before, and what is
    #: added to the covariance.
    moves: np.ndarray
    scatters: np.ndarray
    #: What each step's fluctuations add to the value function.
    entropies: np.ndarray
    #: Of the last state.
    covariance: np.ndarray


class Expansion:
    """The steps along a route to first order, and their Hamiltonian to second."""

    def __init__(self, land: Landscape, route: Route) -> None:
        self.route, spread, d, m = route, land.spread, land.dim, land.noise_dim
        steps = len(route.controls)
        h = route.duration / steps
        lead = max(h - land.dt, 0.0) / 2
        middle = route.states[:-1] + lead / h * np.diff(route.states, axis=0)
        rows = np.column_stack([middle, route.controls, route.times[:-1] + lead])
        units = np.tile(np.eye(d, d + 2) / spread[:, None], (steps, 1))
        jacobians = _finite(land.field(rows.repeat(d, 0), units)[1]).reshape(steps, d, -1)
        flow, noise = jacobians[..., :d] * spread, jacobians[..., d:-1]
        self.ahead = np.eye(d) + lead * flow
        self.A, self.B = np.eye(d) + h * flow @ self.ahead, math.sqrt(h) * self.ahead @ noise
        weights = np.column_stack([route.adjoints[1:], np.ones(steps), np.zeros(steps)])
        shifts = _STEP * np.eye(d, d + m + 1) * spread[:, None]
        above, below = (
            land.field((rows[:, None] + shift).reshape(steps * d, -1), weights.repeat(d, 0))[1]
            for shift in (shifts, -shifts)
        )
        bends = _finite(above - below).reshape(steps, d, -1) / (2 * _STEP)
        self.H, self.N = h * bends[..., :d] * spread, math.sqrt(h) * bends[..., d:-1]
        self.H = (self.H + self.H.transpose(0, 2, 1)) / 2

    def tube(self, slope: np.ndarray, curvature: np.ndarray, trust: float, slack: bool) -> Tube:
        """Return the law under a further cost at the end, with that slope and curvature.

        Negative curvature counts by `trust`, or by less if the paths would spread without bound.
        With `slack`, the route is not taken for a minimum.
        """
        for share in (trust, 0.6 * trust, 0.3 * trust) if trust else ():
            try:
                tube = self._solve(slope, _softened(curvature, share), share, slack)
            except linalg.LinAlgError:
                continue
            if np.diag(tube.covariance).max() < _WIDEST**2:
                return tube
        return self._solve(slope, _softened(curvature, 0.0), 0.0, slack)

    def _solve(self, r: np.ndarray, P: np.ndarray, trust: float, slack: bool) -> Tube:
        steps, d, m = self.B.shape
        H = self.H if trust == 1 else _softened(self.H, trust)
        slopes, kicks, entropies = np.empty((steps, d)), np.empty((steps, m)), np.empty(steps)
        curvatures, moves, scatters = np.empty((3, steps, d, d))
        gains, unit = np.empty((steps, m, d)), np.eye(m)
        for k in range(steps - 1, -1, -1):
            A, B, PB = self.A[k], self.B[k], P @ self.B[k]
            factor, failed = linalg.lapack.dpotrf(unit + B.T @ PB)
            if failed:
                raise linalg.LinAlgError("the route is no minimum of this expansion")
            mixed = PB.T @ A + trust * self.N[k].T
            sides = np.column_stack([mixed, B.T, B.T @ r + slack * self.route.slack[k]])
            solved = linalg.lapack.dpotrs(factor, sides)[0]
            gains[k], kicks[k], scatters[k] = -solved[:, :d], -solved[:, -1], B @ solved[:, d:-1]
            moves[k], entropies[k] = A + B @ gains[k], np.log(factor.diagonal()).sum()
            curvatures[k], slopes[k] = P @ moves[k], r + PB @ kicks[k]
            r, P = A.T @ r + mixed.T @ kicks[k], H[k] + A.T @ P @ A + mixed.T @ gains[k]
            P = (P + P.T) / 2
        shifts, covariance = np.zeros((steps + 1, d)), np.zeros((d, d))
        for k in range(steps):
            shifts[k + 1] = moves[k] @ shifts[k] + self.B[k] @ kicks[k]
            covariance = moves[k] @ covariance @ moves[k].T + scatters[k]
        kicks += np.einsum("kmd,kd->km", gains, shifts[:-1])
        slopes += np.einsum("kij,kj->ki", curvatures, shifts[:-1])
        curvatures = self.ahead.transpose(0, 2, 1) @ curvatures
        if not np.isfinite(covariance.sum() + curvatures.sum() + shifts.sum()):
            raise linalg.LinAlgError("the fluctuations overflow")
        return Tube(shifts, kicks, slopes, curvatures, moves, scatters, entropies, covariance)


def end_derivatives(land: Landscape, route: Route, which: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the curvature at a route's end: of the level (0) or the cost (1)."""
    d = land.dim
    shifts = _STEP * np.eye(d, d + 1) * land.spread[:, None]
    rows = np.r_[route.states[-1], route.duration] + np.concatenate([shifts, -shifts])
    slopes = _finite(land.end(rows, np.eye(2)[[which] * len(rows)])[1][:, :d]) * land.spread
    bend = (slopes[:d] - slopes[d:]) / (2 * _STEP)
    return slopes.mean(0), (bend + bend.T) / 2


def _softened(matrices: np.ndarray, trust: float) -> np.ndarray:
    """Multiply the negative eigenvalues by `trust`."""
    if trust == 1 or not matrices.any():
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values < 0, trust * values, values)
    return vectors * values[..., None, :] @ vectors.swapaxes(-1, -2)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)
