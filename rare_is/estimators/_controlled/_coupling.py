"""Reads from the forces and costs which coordinates act together."""

import numpy as np
import torch
from torch import Tensor

from rare_is._util._calculus import central_differences, value_and_jacobian
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, functions_of

_MOST_DIMENSIONS, _N_STATES, _MOST_PAIRS = 200, 24, 4


def structure(problem: Diffusion, states: np.ndarray) -> tuple[Tensor | None, list[list[int]]]:
    """Return the axes for a sum of splines, None for x itself, and the pairs of them to join."""
    if states.shape[1] > _MOST_DIMENSIONS:
        return None, []
    rng = np.random.default_rng(0)
    x = torch.from_numpy(states[rng.integers(len(states), size=_N_STATES)])
    fields = [dynamics_of(problem).velocity] + [
        lambda y, cost=cost: value_and_jacobian(cost, y)[1]
        for name, cost in functions_of(problem).items()
        if name.endswith("cost") and not (cost.opaque or cost.boolean)
    ]
    slopes = torch.stack([central_differences(field, x) for field in fields]).nan_to_num(0, 0, 0)
    slopes = slopes + slopes.mT
    unit = slopes / slopes.norm(dim=(2, 3), keepdim=True).clamp_min(1e-6)
    # Matrices that commute, or have the same blocks, share the axes of a generic combination.
    mixture = torch.einsum("fn,fnij->ij", torch.from_numpy(rng.random(unit.shape[:2])), unit)
    axes = torch.linalg.eigh(mixture)[1].T.contiguous()
    given, turned = _pairs(slopes), _pairs(axes @ slopes @ axes.T)
    if _left_out(axes @ unit @ axes.T, turned) < 0.2 * _left_out(unit, given) - 1e-6:
        return axes, turned
    return None, given


def _left_out(slopes: Tensor, pairs: list[list[int]]) -> float:
    """Return the coupling that lies outside `pairs`."""
    across = slopes.square().sum((0, 1)).triu(1)
    return float(across.sum() - sum(across[i, j] for i, j in pairs))


def _pairs(slopes: Tensor) -> list[list[int]]:
    """Return the few pairs that hold most of the nonlinear coupling, if there are such.

    Routes that part and meet again lie in such a plane, and a sum would keep only one of them.
    `slopes` has shape (fields, states, d, d).
    """
    sizes = slopes.square().sum((2, 3)).mean(1).clamp_min(1e-12)
    bending = (slopes.var(1) / sizes[:, None, None]).sum(0)
    across = bending.triu(1)
    strengths, places = across.ravel().topk(min(_MOST_PAIRS, across.numel()))
    if strengths.sum() < 0.5 * across.sum():
        return []
    strong = strengths > 0.002 * bending.sum() + 1e-6
    return [list(divmod(place, len(across))) for place in places[strong].tolist()]
