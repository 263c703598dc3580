"""Chooses the coordinates of a control for dynamics with inertia.

A control is a slope by the velocities, so each term of its spline holds one.
"""

import numpy as np
import torch

from rare_is.controls._frame import Feature, Frame, LevelFeature
from rare_is.controls._phase import Moving
from rare_is.estimators._controlled._learner import Features
from rare_is.estimators._shared._features import wrapped_features
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, stopping_of


def phase_frame(
    problem: Diffusion, features: Features, kind: str, states: np.ndarray
) -> tuple[Frame, list[list[list[int]]]]:
    """Return the coordinates to learn in, and the groups of terms of a spline in them."""
    noise, d = dynamics_of(problem).noise, problem.noise_dim
    functions: list[Feature] = []
    axes, pairs = None, [[k, d + k] for k in range(d)]
    if features is not None:
        functions = [Moving(function) for function in wrapped_features(features, problem)]
        axes, pairs = torch.zeros((0, 2 * d), dtype=torch.float64), _pairs(functions, 0)
    if kind in ("spline", "gaussian") and len(pairs) > 1:
        raise ValueError(
            f"control={kind!r} is a grid, in one coordinate and its velocity; got {len(pairs)} "
            "coordinates. Use control='auto', or give one feature."
        )
    if features is None and d > 1 and (target := stopping_of(problem).target) is not None:
        functions = [] if target._is_flat else [Moving(LevelFeature(target))]
        pairs = _pairs(functions, 2 * d) + pairs
    return Frame(noise, axes, functions), [group for group in (pairs[:1], pairs[1:]) if group]


def _pairs(functions: list[Feature], first: int) -> list[list[int]]:
    """Return the columns of each value of `Moving` features, and of its velocity."""
    pairs = []
    for function in functions:
        size = function.shape[0] // 2
        pairs += [[first + k, first + size + k] for k in range(size)]
        first += 2 * size
    return pairs
