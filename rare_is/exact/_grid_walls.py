"""What the nodes of a grid can see past a problem's solid walls."""

import numpy as np
import torch

from rare_is.problems._walls import Walls

#: Shares of a cell: by which a point on a face is moved off it, and by which a line may fall short.
_NUDGE, _SLACK = 1e-8, 1e-5


def off_faces(walls: Walls, points: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Move the points that lie on faces, up to rounding, just outside them."""
    x, gap = torch.from_numpy(points), _NUDGE * spacing.min()
    for _ in range(len(spacing)):
        level, normal = walls._level_and_normal(x)
        x = x + torch.where((level.abs() < gap / 4)[:, None], gap * normal, 0.0)
    return x.numpy()


def free_shares(
    walls: Walls, points: np.ndarray, lines: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """Return how much of the lines (n, ..., d) from each of n points is free; 1 for all of it."""
    shares, x = np.ones(lines.shape[:-1]), off_faces(walls, points, spacing)
    reach = np.linalg.norm(lines, axis=-1).max(initial=0)
    near = np.flatnonzero(walls._level(torch.from_numpy(x)).numpy() <= reach)
    if len(near):
        origins = np.repeat(x[near], shares[0].size, 0)
        found = walls.first_hit(
            *map(torch.from_numpy, (origins, lines[near].reshape(origins.shape)))
        )
        shares[near] = found.numpy().reshape(shares[near].shape)
    return np.where(shares > 1 - _SLACK, 1.0, shares)
