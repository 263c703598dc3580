"""Finds a problem's own units of length and time, from a few rough paths."""

import math
from typing import NamedTuple

import numpy as np
import torch

from rare_is._jit._program import BLOCK
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, starts_of, stepping_of, stopping_of

_N_STEPS = 16
#: The step, times the spectral radius of the drift's Jacobian. It leaves room for steeper places.
_RESOLUTION = 0.5
#: The paths have this much more noise, to see some of what routes will see.
_HEAT = 1.5


class Scales(NamedTuple):
    """What the search must know before it can cut time into steps."""

    #: The longest step that resolves the drift.
    step: float
    #: A time after which nothing new is to be expected; infinite if there is no telling.
    time: float
    #: States (2 BLOCK, d) where the functions are defined, and how far each coordinate strays.
    states: np.ndarray
    lengths: np.ndarray


def scales_of(problem: Diffusion) -> Scales:
    """Step with a quickly growing step, and one round of power iteration in each."""
    dynamics, stopping, rng = dynamics_of(problem), stopping_of(problem), np.random.default_rng(0)
    n, dt, horizon = 2 * BLOCK, stepping_of(problem).dt, stopping.horizon or math.inf
    start = starts_of(problem)[rng.integers(len(starts_of(problem)), size=n)]
    x, way, spread = start.copy(), rng.standard_normal(start.shape), np.zeros(start.shape[1])
    t, h, time, growths, rate = 0.0, dt, math.inf, [], 0.0
    for count in range(_N_STEPS):
        times = torch.full((2 * n,), min(t, horizon), dtype=torch.float64)
        normal = torch.from_numpy(rng.standard_normal((n, problem.noise_dim)))
        kick = dynamics.noise.times(torch.from_numpy(x), normal, times[:n]).numpy()
        lengths = _lengths(np.maximum(spread, kick.std(0) * math.sqrt(h)), x)
        way *= 1e-3 / np.maximum(np.abs(way / lengths).max(1, keepdims=True), 1e-300)
        drift = dynamics.velocity(torch.from_numpy(np.concatenate([x, x + way])), times).numpy()
        turned = np.nan_to_num(drift[n:] - drift[:n], posinf=0, neginf=0)
        growths.append(np.abs(turned / lengths).max(1) * 1e3)
        way = np.where(turned.any(1, keepdims=True), turned, rng.standard_normal(x.shape) * lengths)
        # Over an even number of rounds, the units of positions and velocities cancel.
        if count % 2:
            rate = float(np.quantile(np.prod(growths[-4:], 0) ** (1 / len(growths[-4:])), 0.8))
        moved = x + drift[:n] * h + _HEAT * math.sqrt(h) * kick
        is_sound = np.isfinite(moved).all(1)
        for name, region in stopping.absorbing.items():
            level = region._level(torch.from_numpy(np.where(is_sound[:, None], moved, x)))
            is_sound &= (is_outside := (level > 0).numpy())
            if name == "target" and is_outside.mean() < 0.8:
                time = min(time, 20 * (t + h))
        x, t = np.where(is_sound[:, None], moved, x), t + h
        spread = (x - start).std(0) / _HEAT
        # Once a steady drift has left the noise far behind, no path comes back.
        if rate * t < 0.1 and (np.abs((x - start).mean(0)) > 20 * _lengths(spread, x)).any():
            time = min(time, t)
        if count >= 3:
            if t >= min(time / 20, horizon):
                break
            h = min(4 * h, max(_RESOLUTION / max(rate, 1e-300), dt), horizon - t)
    return Scales(_RESOLUTION / max(rate, 1e-300), time, x, _lengths(spread, x))


def _lengths(spread: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A coordinate that the noise has not reached goes by its size, or by the others."""
    size = np.abs(x).max(0)
    is_moved = spread > 1e-9 * size
    return np.where(is_moved, spread, np.where(size > 0, 0.1 * size, spread.max() or 1.0))
