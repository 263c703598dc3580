"""Chooses the coordinates of a control for dynamics with inertia.

A control is a slope by the velocities, so each term of its spline must depend on one.
"""

import numpy as np
import torch

from rare_is.controls._frame import Feature, Frame
from rare_is.controls._phase import Energy, Moving
from rare_is.engines._audit import relaxation_rates
from rare_is.estimators._controlled._basis import MAX_TENSOR, summaries
from rare_is.estimators._controlled._learner import Features
from rare_is.estimators._shared._features import wrapped_features
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of


def phase_frame(
    problem: Diffusion, features: Features, kind: str, states: np.ndarray
) -> tuple[Frame, list[list[list[int]]]]:
    """Return the coordinates to learn in, and the groups of terms of a spline in them.

    `kind` is the estimator's `control`, and `states` a sample of where paths go.
    """
    dynamics, d = dynamics_of(problem), problem.noise_dim
    noise, inertia = dynamics.noise, dynamics.inertia
    assert inertia is not None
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
    if features is not None or d == 1:
        return Frame(noise, axes, functions), [pairs]
    groups, size = [pairs], 2 * d
    if d <= MAX_TENSOR and kind == "auto":
        # Routes part in the space of the positions that states are heading for.
        x = torch.from_numpy(states[:: 1 + len(states) // 64])
        rate = float(relaxation_rates(problem, x, x.new_zeros(len(x))).median())
        ahead = np.hstack([np.eye(d), np.eye(d) / (rate + inertia.friction / 2 + 1e-300)])
        axes, size = torch.from_numpy(np.vstack([np.eye(2 * d), ahead])), 3 * d
        groups.insert(0, [list(range(2 * d, size))])
    elif guides := summaries(problem, states):
        functions = [Moving(guide) for guide in guides]
        groups.append(_pairs(functions, size))
        size += 2 * len(functions)
    potential = dynamics.functions.get("potential")
    if potential is not None and not potential.takes_time:
        functions.append(Energy(potential, inertia.speeds, inertia.temperature))
        groups.append([[size]])
    return Frame(noise, axes, functions), groups


def _pairs(functions: list[Feature], first: int) -> list[list[int]]:
    """Return the columns of each value of `Moving` features, and of its velocity."""
    pairs = []
    for function in functions:
        size = function.shape[0] // 2
        pairs += [[first + k, first + size + k] for k in range(size)]
        first += 2 * size
    return pairs
