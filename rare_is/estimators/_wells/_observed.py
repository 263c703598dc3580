"""Finds the directions that have a bearing on when a diffusion stops."""

import contextlib

import numpy as np
import torch
from torch import Tensor

from rare_is._util._calculus import central_differences
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import drawn_starts, dynamics_of, stepping_of, stopping_of
from rare_is.schemes._choice import scheme_of
from rare_is.schemes._thin import onto_boundary

_MOST_DIMENSIONS, _N_STATES = 64, 192
#: A slope has left a subspace if this share of it lies outside; differences err by less.
_TOLERANCE = 1e-7


def observed_axes(problem: Diffusion) -> np.ndarray | None:
    """Return axes (k, d) whose coordinates move by themselves and decide the sets; None for all.

    They span the sets' normals, and are closed under the drift's Jacobian. What they leave out,
    such as a free centre of mass, never has to settle.
    """
    dynamics, regions = dynamics_of(problem), list(stopping_of(problem).absorbing.values())
    regions += [] if dynamics.walls is None else [dynamics.walls]
    is_hidden = dynamics.noise.constant is None or any(region._is_flat for region in regions)
    if is_hidden or not 1 < problem.noise_dim <= _MOST_DIMENSIONS:
        return None
    with contextlib.suppress(Exception):  # the functions need not be defined so far out
        x = _probes(problem)
        units = x.quantile(0.75, 0) - x.quantile(0.25, 0)
        units = torch.where(units > 0, units, units.max())
        slopes = central_differences(lambda z: dynamics.velocity(z * units) / units, x / units)
        slopes = (slopes / slopes.norm(dim=(1, 2), keepdim=True)).nan_to_num(0, 0, 0)
        normals = torch.cat([region._level_and_normal(x)[1] * units for region in regions])
        rows = (normals / normals.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
        basis = rows[:0]
        while len(basis) < problem.dim:
            rest = rows - rows @ basis.T @ basis
            _, sizes, directions = torch.linalg.svd(rest, full_matrices=False)
            if not len(new := directions[sizes > _TOLERANCE]):
                return _tidy((basis / units).numpy()) if len(basis) else None
            basis = torch.linalg.qr(torch.cat([basis, new]).T)[0].T
            rows = (new @ slopes).flatten(0, 1)
    return None


def _tidy(axes: np.ndarray) -> np.ndarray:
    return axes / np.abs(axes).max(1, keepdims=True)


def _probes(problem: Diffusion) -> Tensor:
    """Return states on the way to the target, and ever further from it on all sides."""
    rng, target = np.random.default_rng(0), stopping_of(problem).target
    assert target is not None
    scheme, x = scheme_of(problem), torch.from_numpy(drawn_starts(problem, _N_STATES, rng))
    kicks = torch.from_numpy(rng.standard_normal((_N_STATES, problem.noise_dim)))
    ways = scheme.scatter.times(x, kicks) * stepping_of(problem).dt ** scheme.roughness
    way = onto_boundary(target, x + ways, rounds=12) - x
    reach = (way.norm(dim=1) / ways.norm(dim=1)).median().clamp_min(1.0)
    sizes = reach * torch.logspace(-1.5, 1.5, _N_STATES, dtype=x.dtype)[:, None]
    return x + way * torch.from_numpy(rng.random((_N_STATES, 1))) + ways * sizes
