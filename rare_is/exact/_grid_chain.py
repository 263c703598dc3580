"""The jump process on a grid that stands for a diffusion, its sets and its costs."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from rare_is.exact._grid import Field, Grid
from rare_is.exact._grid_stencil import fitted_rates, split_diffusion
from rare_is.exact._grid_walls import free_shares, off_faces
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import costs_of, dynamics_of, functions_of, starts_of, stopping_of
from rare_is.problems._walls import Walls
from rare_is.sets import Set

#: Where an arm may end, other than at a node or beyond wall `2 * axis + side` of the grid.
NODE, TARGET, AVOID, SOLID = -1, -2, -3, -4
#: Points at which an arm is searched for a set thinner than a cell.
_PROBES = 16
_CELL_POINTS = 32


@dataclasses.dataclass
class Coefficients:
    """The equation at one time, over the n free nodes."""

    #: Between nodes.
    rates: sparse.csr_array
    #: The running cost, plus the rate of entering a set.
    loss: np.ndarray
    #: Shape (n, 2 d + 1): rates through each wall, and to where the functions are not finite.
    leaks: np.ndarray
    #: For each arm that ends in the target: its node, and the log of its rate times its payoff.
    paying: np.ndarray
    log_income: np.ndarray

    def income(self, log_scale: float) -> np.ndarray:
        return np.bincount(self.paying, np.exp(self.log_income - log_scale), len(self.loss))


class GridChain:
    """Each free node has pairs of opposite arms. An arm that meets a set is cut short there,
    which keeps curved boundaries second order (Shortley and Weller 1938)."""

    def __init__(self, problem: Problem, grid: Grid, sets: dict[int, Set] | None = None) -> None:
        self.problem, self.grid, self.walls = problem, grid, dynamics_of(problem).walls
        sets = stopping_sets(problem) if sets is None else sets
        places = grid.places()
        points = grid.points(places)
        sigma = noise(problem, points) / grid.spacing[:, None]
        checksum = velocity(problem, points).sum(1) + sigma.sum((1, 2))
        self.free = np.isfinite(checksum + cost(problem, "running_cost", points))
        for region in sets.values():
            self.free &= ~self._inside(region, points)
        if self.walls is not None:
            self.free &= level(self.walls, off_faces(self.walls, points, grid.spacing)) > 0
        self.places, self.points, sigma = places[self.free], points[self.free], sigma[self.free]
        diffusion = sigma @ sigma.transpose(0, 2, 1) / 2
        vectors, self.weights, shares, self.is_blurred = split_diffusion(
            diffusion, 0.5 / max(grid.shape)
        )
        signs = np.array([[1], [-1]])
        self.shares = shares[:, :, None] * signs / grid.spacing
        self.arms = vectors[:, :, None] * signs * grid.spacing
        self._connect(self.places[:, None, None] + vectors[:, :, None] * signs)
        self.lengths = np.ones(self.ends.shape)
        self.is_square = np.zeros(self.ends.shape, bool)
        if self.walls is not None:
            self._block(self.walls)
        for kind, region in sets.items():
            self._cut(kind, region)

    def coefficients(self, t: float = 0.0, *, timed: bool = False) -> Coefficients:
        """Return the equation at time `t`. `timed` says that it is to be stepped in time."""
        problem, n, d = self.problem, len(self.points), self.problem.dim
        reach = self.arms * self.lengths[..., None]
        middles = self.points[:, None, None] + reach / 2
        drift = velocity(problem, middles.reshape(-1, d), t).reshape(middles.shape)
        broken = ~np.isfinite(drift).all(3)
        speeds = np.where(broken, 0.0, np.einsum("nksd,nksd->nks", drift, self.shares))
        # Nothing flows through a solid wall. A node's cell reaches up to one that is square to it.
        solid = self.ends == SOLID
        lengths = np.where(solid, np.where(self.is_square, 2 * self.lengths, 1.0), self.lengths)
        rates = np.where(solid, 0.0, fitted_rates(self.weights, speeds, lengths))
        if getattr(functions_of(problem).get("running_cost"), "takes_time", False):
            running = cost(problem, "running_cost", self.points, t)
        else:
            running = self._steady_costs.copy()
        if not np.isfinite(running).all():
            raise ValueError(f"running_cost is not finite at t={t:g}. Make it return numbers.")
        cut = ((self.lengths < 1) & ~solid).any((1, 2))
        if timed and cut.any() and not cut.all():
            # A node very near a set would dictate the time step. It only follows its
            # neighbours, so slowing its clock costs no order of accuracy.
            totals = rates.sum((1, 2))
            pace = np.minimum(totals[~cut].max() / totals[cut], 1.0)
            rates[cut] *= pace[:, None, None]
            running[cut] *= pace
        ends = np.where(broken & (self.ends == NODE), 2 * d, self.ends)
        nodes = np.broadcast_to(np.arange(n)[:, None, None], ends.shape)
        inner, outer, paid = ends == NODE, ends >= 0, ends == TARGET
        leaks = np.bincount(nodes[outer] * (2 * d + 1) + ends[outer], rates[outer], n * (2 * d + 1))
        payoffs = log_payoff(problem, self.points[nodes[paid]] + reach[paid], t)
        return Coefficients(
            sparse.csr_array((rates[inner], (nodes[inner], self.neighbours[inner])), (n, n)),
            running + (rates * (ends < NODE)).sum((1, 2)),
            leaks.reshape(n, -1).astype(float),
            nodes[paid],
            np.log(np.maximum(rates[paid], 1e-300)) + payoffs,
        )

    def final_logs(self, t: float) -> np.ndarray:
        """Return log Psi at the horizon, averaged over each cell since it may jump; or NaN."""
        problem = self.problem
        total = np.full(len(self.points), -np.inf)
        if problem.target is not None and problem.stop_at_target:
            return total
        centre = log_payoff(problem, self.points, t, strict=False)
        for points in self._throughout_cells():
            logs = log_payoff(problem, points, t, strict=False)
            logs = np.where(np.isnan(logs), centre, logs)
            if (target := stopping_of(problem).target) is not None:
                logs[level(target, points) > 0] = -np.inf
            total = np.logaddexp(total, logs)
        return total - np.log(_CELL_POINTS)

    @functools.cached_property
    def _steady_costs(self) -> np.ndarray:
        """The running cost, averaged over each cell since it may jump."""
        centre = cost(self.problem, "running_cost", self.points)
        if not callable(self.problem.running_cost):
            return centre
        samples = (cost(self.problem, "running_cost", x) for x in self._throughout_cells())
        mean = sum(samples, np.zeros_like(centre)) / _CELL_POINTS
        return np.where(np.isfinite(mean), mean, centre)

    def _throughout_cells(self) -> Iterator[np.ndarray]:
        """Yield the nodes shifted by a symmetric lattice, which is even in each coordinate."""
        factors = np.array([1, 13, 7][: self.problem.dim])
        odd = (2 * np.arange(_CELL_POINTS)[:, None] + 1) * factors % (2 * _CELL_POINTS)
        for offset in odd / (2 * _CELL_POINTS) - 0.5:
            yield self.points + offset * self.grid.spacing

    def reached(self) -> np.ndarray:
        """Tell which free nodes are joined to a start."""
        n, inner = len(self.points), self.ends == NODE
        links = (np.ones(inner.sum()), (np.nonzero(inner)[0], self.neighbours[inner]))
        _, labels = csgraph.connected_components(sparse.csr_array(links, (n, n)), directed=False)
        position = (starts_of(self.problem) - self.grid.low) / self.grid.spacing
        d = self.problem.dim
        corners = position.astype(int)[:, None] + np.indices((2,) * d).reshape(d, -1).T
        flat = np.ravel_multi_index(tuple(corners.reshape(-1, d).T), self.grid.shape, mode="clip")
        is_seen = self.field(np.zeros((1, n))).sees(starts_of(self.problem), corners).ravel()
        near = (np.cumsum(self.free) - 1)[flat[self.free[flat] & is_seen]]
        return np.isin(labels, labels[near]) if len(near) else np.ones(n, bool)

    def faces(self, axis: int) -> np.ndarray:
        """Return where sets have flat sides across `axis`, the widest first."""
        along = (self.ends < NODE) & (self.arms[..., axis] != 0)
        met = (self.points[:, None, None, axis] + self.arms[..., axis] * self.lengths)[along]
        keys = np.round(met / self.grid.spacing[axis], 6)
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        # A round set is met at equal places too, by symmetry, but only so many times.
        return met[first[order][counts[order] > (0, 2, 8)[self.problem.dim - 1]]]

    def field(self, logs: np.ndarray) -> Field:
        """Put values (times, n) of the free nodes on the whole grid."""
        table = np.full((len(logs), self.grid.size), np.nan)
        table[:, self.free] = logs
        return Field(self.grid, table.reshape(-1, *self.grid.shape), self.walls)

    def _block(self, walls: Walls) -> None:
        """End arms at solid walls, which become staircases unless they lie across an axis."""
        self.lengths = free_shares(walls, self.points, self.arms, self.grid.spacing)
        index = np.nonzero(self.lengths < 1)
        self.ends[index], arms = SOLID, self.arms[index]
        points = self.points[index[0]] + (self.lengths[index][:, None] - 1e-6) * arms
        normals = walls._level_and_normal(torch.from_numpy(points))[1].numpy()
        is_across = np.abs((normals * arms).sum(1)) > (1 - 1e-12) * np.linalg.norm(arms, axis=1)
        self.is_square[index] = is_across & (self.arms.shape[1] == self.problem.dim)

    def _connect(self, places: np.ndarray) -> None:
        shape, d = self.grid.shape, self.problem.dim
        flat = np.ravel_multi_index(tuple(np.moveaxis(places, 3, 0)), shape, mode="clip")
        self.neighbours = (np.cumsum(self.free) - 1)[flat]
        self.ends = np.where(self.free[flat], NODE, 2 * d)
        for axis in range(d):
            self.ends[places[..., axis] < 0] = 2 * axis
            self.ends[places[..., axis] >= shape[axis]] = 2 * axis + 1

    def _inside(self, region: Set, points: np.ndarray) -> np.ndarray:
        # A node that rounding has moved off a flat side still belongs to it.
        slack = 1e-10 * self.grid.spacing.min() if region._is_distance else 0.0
        flat = points.reshape(-1, points.shape[-1])
        return (level(region, flat) <= slack).reshape(points.shape[:-1])

    def _cut(self, kind: int, region: Set) -> None:
        heights, normals = region._level_and_normal(torch.from_numpy(self.points))
        change = np.einsum("nksd,nd->nks", self.arms, np.nan_to_num(normals.numpy()))
        near = heights.numpy()[:, None, None] + 1.5 * change < 0
        near |= self._inside(region, self.points[:, None, None] + self.arms)
        index = np.nonzero(near)
        origins, arms = self.points[index[0]], self.arms[index]
        # One more probe, just past where the level's tangent vanishes, finds any flat wall.
        tangent = heights.numpy()[index[0]] / np.maximum(-change[index], 1e-300)
        even = np.tile(np.arange(1, _PROBES + 1) / _PROBES, (len(arms), 1))
        shares = np.sort(np.column_stack([even, np.fmin(tangent + 1e-9, 1)]), 1)
        inside = self._inside(region, origins[:, None] + shares[..., None] * arms[:, None])
        first = np.arange(len(arms)), inside.argmax(1)
        high, width = shares[first], np.diff(shares, prepend=0)[first]
        for _ in range(26):
            width /= 2
            high -= width * self._inside(region, origins + (high - width)[:, None] * arms)
        met = inside.any(1) & (high <= self.lengths[index] + 1e-6 * (self.ends[index] == SOLID))
        index = tuple(part[met] for part in index)
        self.lengths[index], self.ends[index] = high[met], kind


def stopping_sets(problem: Problem) -> dict[int, Set]:
    """Return the sets that end a path. Where they overlap, the later one holds."""
    kinds = {"target": TARGET, "avoid": AVOID}
    return {kinds[name]: region for name, region in stopping_of(problem).absorbing.items()}


def level(region: Set, points: np.ndarray) -> np.ndarray:
    return region._level(torch.from_numpy(points)).numpy()


def noise(problem: Problem, points: np.ndarray) -> np.ndarray:
    return dynamics_of(problem).noise.matrix(torch.from_numpy(points)).numpy()


def velocity(problem: Problem, points: np.ndarray, t: float = 0.0) -> np.ndarray:
    x = torch.from_numpy(points)
    return dynamics_of(problem).velocity(x, x.new_full((len(x),), t)).numpy() if len(x) else points


def cost(
    problem: Problem, name: str, points: np.ndarray, t: np.ndarray | float = 0.0
) -> np.ndarray:
    x = torch.from_numpy(points)
    paid = getattr(costs_of(problem), name.removesuffix("_cost"))
    return paid(x, x.new_tensor(t).expand(len(x))).numpy().copy()


def log_payoff(problem: Problem, points: np.ndarray, t: float, strict: bool = True) -> np.ndarray:
    """Return minus the terminal cost; NaN where that is no weight, unless `strict` raises."""
    logs = -cost(problem, "terminal_cost", points, t)
    bad = ~(logs < np.inf)
    if strict and bad.any():
        raise ValueError(
            f"terminal_cost is NaN or -inf at x={points[bad][0].round(4).tolist()}, on the edge of "
            "target. Make it return numbers there."
        )
    return np.where(bad, np.nan, logs)
