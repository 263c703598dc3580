"""Regular grids, and positive functions on them that are held as logarithms."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from scipy import ndimage

from rare_is.exact._grid_walls import free_shares
from rare_is.problems._walls import Walls

_BATCH = 4096


@dataclasses.dataclass(frozen=True)
class Grid:
    """The nodes `low + index * spacing`."""

    low: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, box: np.ndarray, spacing: np.ndarray, anchor: np.ndarray) -> "Grid":
        """Return the least grid around `box` (2, d) whose lines pass through `anchor`."""
        first = np.floor((box[0] - anchor) / spacing + 1e-9)
        last = np.ceil((box[1] - anchor) / spacing - 1e-9)
        return cls(anchor + first * spacing, spacing, tuple(int(n) + 1 for n in last - first))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def high(self) -> np.ndarray:
        return self.low + self.spacing * (np.array(self.shape) - 1)

    def places(self) -> np.ndarray:
        """Return the whole-number coordinates of all nodes, of shape (size, d)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def points(self, places: np.ndarray) -> np.ndarray:
        return self.low + places * self.spacing


@dataclasses.dataclass(frozen=True)
class Field:
    """The logarithm of a solution: NaN at nodes where no path runs, `-inf` where it is 0."""

    grid: Grid
    #: Shape (times, *grid.shape). Times are even in a phase from 0 to 1; one means stationary.
    logs: np.ndarray
    #: Values are not interpolated across them.
    walls: Walls | None = None

    def at(self, x: np.ndarray, phase: np.ndarray | float = 0.0) -> np.ndarray:
        """Interpolate at states (n, d). Beyond the grid the value at its edge holds."""
        position, table = (x - self.grid.low) / self.grid.spacing, self.logs
        if np.any(phase) and len(table) > 1:
            position = np.column_stack(
                [np.broadcast_to(phase, len(x)) * (len(table) - 1), position]
            )
        else:
            table = table[0]
        position = np.clip(position, 0, np.array(table.shape) - 1)
        parts = np.split(position, range(_BATCH, len(x), _BATCH))
        return np.concatenate([self._interpolate(table, part) for part in parts])

    def sees(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Tell which of the nodes at `places` (n, k, d) no wall hides from each of the states."""
        if self.walls is None:
            return np.ones(places.shape[:2], bool)
        lines = self.grid.points(places) - x[:, None]
        return free_shares(self.walls, x, lines, self.grid.spacing) == 1

    def slopes(self, moment: int) -> np.ndarray:
        """Return the gradient at one time, of shape (d, *grid.shape), filled in everywhere."""
        logs = np.where(np.isfinite(self.logs[moment]), self.logs[moment], np.nan)
        slopes = []
        for axis, spacing in enumerate(self.grid.spacing):
            steps = np.moveaxis(np.diff(logs, axis=axis, prepend=np.nan, append=np.nan), axis, 0)
            left, right = steps[:-1], steps[1:]
            both = np.where(
                np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2)
            )
            slopes.append(filled(np.moveaxis(both, 0, axis)) / spacing)
        return np.stack(slopes)

    def _interpolate(self, table: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Interpolate by cubics, from the nearest block of nodes that all have a value."""
        (n, rank), d = position.shape, len(self.grid.shape)
        x = self.grid.points(position[:, -d:])
        result, pending = np.full(n, -np.inf), np.arange(n)
        block = np.indices((4,) * rank).reshape(rank, -1).T
        offsets = np.ravel_multi_index(tuple(block.T), table.shape)
        for shift in _shifts(rank):
            if not len(pending):
                return result
            first = np.clip(position[pending].astype(int) - 1 + shift, 0, np.array(table.shape) - 4)
            values = table.ravel()[
                np.ravel_multi_index(tuple(first.T), table.shape)[:, None] + offsets
            ]
            usable = np.isfinite(values).all(1)
            if self.walls is not None:
                usable &= self.sees(x[pending], (first[:, None] + block)[..., -d:]).all(1)
            if usable.any():
                within = position[pending[usable]] - first[usable]
                result[pending[usable]] = _cubic(values[usable].reshape(-1, *[4] * rank), within)
            pending = pending[~usable]
        # In a gap narrower than a block, weigh those corners of the cell that paths can be at.
        first = np.minimum(position[pending].astype(int), np.array(table.shape) - 2)
        corners = first[:, None] + block[(block < 2).all(1)]
        values = table[tuple(np.moveaxis(corners, 2, 0))]
        values = np.where(self.sees(x[pending], corners[..., -d:]), values, np.nan)
        weights = (1 - np.abs(position[pending, None] - corners)).prod(2) * ~np.isnan(values)
        with np.errstate(divide="ignore"):
            terms = np.where(np.isnan(values), -np.inf, values) + np.log(weights)
        result[pending] = np.logaddexp.reduce(terms, 1) - np.log(np.maximum(weights.sum(1), 1e-300))
        return result


def filled(table: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Replace each entry that is not finite by the nearest that is."""
    missing = ~np.isfinite(table)
    if missing.all():
        return np.full_like(table, otherwise)
    if not missing.any():
        return table
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return table[tuple(nearest)]


@functools.cache
def _shifts(rank: int) -> list[np.ndarray]:
    shifts = map(np.array, itertools.product(range(-2, 3), repeat=rank))
    return sorted(shifts, key=lambda shift: shift @ shift)


def _cubic(logs: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Interpolate blocks (n, 4, ..., 4) of logarithms, or their exponentials if smoother.

    A solution is exponential across a barrier, but linear next to a set where it vanishes.
    """
    axes = tuple(range(1, logs.ndim))
    top = logs.max(axes, keepdims=True)
    both = np.stack([logs - top, np.exp(logs - top)])
    roughness = sum(
        np.abs(np.diff(both, 3, axis + 1)).max(tuple(a + 1 for a in axes)) for axis in axes
    )
    for s in within.T:
        a, b, c = s - 1, s - 2, s - 3
        weights = np.stack([-a * b * c / 6, s * b * c / 2, -s * a * c / 2, s * a * b / 6], 1)
        both = np.einsum("kni...,ni->kn...", both, weights)
    assert isinstance(roughness, np.ndarray)
    plain = (both[1] > 0) & (roughness[1] < roughness[0] * np.exp(np.minimum(both[0], 0)))
    return top.ravel() + np.where(plain, np.log(np.where(plain, both[1], 1.0)), both[0])
