"""What `plot` shows of a fitted model: lines and planes of states, and numbers on them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import sparse
from scipy.sparse.linalg import spsolve

from rare_is._util._validation import as_array, as_states, check_int, check_real, shown
from rare_is.controls._base import Control
from rare_is.controls._chain import ChainControl
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import (
    chain_of,
    dynamics_of,
    inertia_of,
    starts_of,
    stepping_of,
    stopping_of,
)
from rare_is.results._paths import Outcome, Steps

TIME = "t"
#: The number of a coordinate, or `TIME`.
Axis = int | str
Coordinates = Axis | Sequence[Axis] | None
#: Points along each axis of a line, and of a plane.
_RESOLUTION = (401, 81)
#: Paths that find where a model goes are cut after so many steps, unless there is a horizon.
_LONGEST = 20_000


def check_coordinates(given: object, dim: int, problem: BaseProblem | None = None) -> list[Axis]:
    """Return one or two distinct axes, each the number of a coordinate or `TIME`."""
    axes = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    names = list(getattr(problem, "species", None) or ())
    axes = [names.index(a) if isinstance(a, str) and a in names else a for a in axes]
    known: list[object] = [*range(dim), TIME]
    if (
        len(axes) not in (1, 2)
        or not all(isinstance(axis, int | np.integer | str) and axis in known for axis in axes)
        or len(set(axes)) < len(axes)
    ):
        raise ValueError(
            f"coordinates must be one axis or a pair of different ones, each a number from 0 to "
            f"{dim - 1} or 't'; got {shown(given)}."
        )
    return [TIME if axis == TIME else known.index(axis) for axis in axes]


def n_positions(problem: BaseProblem | None, dim: int) -> int:
    """Return how many of the `dim` coordinates of a state are no velocities."""
    return dim // 2 if problem is not None and inertia_of(problem) else dim


def axis_name(axis: Axis, dim: int, problem: BaseProblem | None = None) -> str:
    """Return the label of an axis."""
    if isinstance(axis, int) and (names := getattr(problem, "species", None)):
        return names[axis]
    d = n_positions(problem, dim)
    if isinstance(axis, int) and d < dim:
        return axis_name(axis % d, d).replace("x", "xv"[axis // d])
    return "$t$" if axis == TIME else "$x$" if dim == 1 else f"$x_{{{axis}}}$"


def visits(model: RareEventEstimator, n_paths: int, n_records: int) -> tuple[Steps, np.ndarray]:
    """Return some `n_records` steps of each path under the model's control, and their ends."""
    problem, control = model.problem_, model.control_
    engine, seed = model._engine(problem, model._n_jobs(None)), SeedSequence(0)
    stepping = stepping_of(problem)
    limit = stepping.max_steps if stopping_of(problem).horizon else _LONGEST
    limit = stepping.horizon_steps or min(stepping.max_steps, limit)
    trial = engine.simulate(control, 8, seed, max_steps=limit)
    every = max(int(trial.n_steps.mean()) // n_records, 1)
    paths = engine.simulate(control, n_paths, seed, max_steps=limit, record=every)
    assert paths.steps is not None
    sound = paths.outcomes != Outcome.DIVERGED
    rows = sound[paths.steps.path_index]
    steps = Steps(paths.steps.counts[sound], paths.steps.states[rows], paths.steps.times[rows])
    return steps, paths.final_states[sound]


@dataclasses.dataclass
class Section:
    """A regular grid on a line or a plane through the states and times of a diffusion."""

    problem: Diffusion
    axes: list[Axis]
    ticks: list[np.ndarray]
    #: The state and the time wherever an axis does not set them.
    anchor: np.ndarray
    time: float

    def __post_init__(self) -> None:
        self.mesh = np.meshgrid(*self.ticks, indexing="ij")
        self.shape = self.mesh[0].shape
        self.x = np.tile(self.anchor, (self.mesh[0].size, 1))
        self.t = np.full(len(self.x), self.time)
        for axis, values in zip(self.axes, self.mesh, strict=True):
            (self.t if isinstance(axis, str) else self.x[:, axis])[:] = values.ravel()

    @classmethod
    def of(
        cls,
        model: RareEventEstimator,
        coordinates: Coordinates,
        limits: object,
        at: object,
        t: object,
    ) -> "Section":
        """Check the arguments of a plot; without limits, span the model's own paths."""
        problem = model.problem_
        # With inertia, the plane of the first position and its velocity.
        default = (
            [0, problem.noise_dim] if inertia_of(problem) else list(range(min(problem.dim, 2)))
        )
        axes = check_coordinates(default if coordinates is None else coordinates, problem.dim)
        anchor = (
            starts_of(problem).mean(0)[None] if at is None else as_states("at", at, problem.dim)
        )
        if len(anchor) != 1:
            raise ValueError(f"at must be one state; got {len(anchor)}.")
        time = 0.0 if t is None else check_real("t", t, 0, problem.horizon or np.inf, closed=True)
        bounds = _visited_range(model, axes) if limits is None else _check_limits(limits, len(axes))
        ticks = [np.linspace(low, high, _RESOLUTION[len(axes) - 1]) for low, high in bounds]
        return cls(problem, axes, ticks, anchor[0], time)

    @property
    def spatial(self) -> list[int]:
        return [axis for axis in self.axes if isinstance(axis, int)]

    def inside(self, name: str) -> np.ndarray:
        """Tell which points lie in the "target", in "avoid" or in "walls"."""
        owner = dynamics_of(self.problem) if name == "walls" else stopping_of(self.problem)
        region = getattr(owner, name)
        if region is None:
            return np.zeros(self.shape, bool)
        with torch.no_grad():
            return (region._level(torch.from_numpy(self.x)) <= 0).numpy().reshape(self.shape)

    def field(self, values: np.ndarray) -> np.ndarray:
        """Lay out a row for each point as the grid, with NaN where infinite or paths stop."""
        stopped = self.inside("avoid") | (self.inside("target") & self.problem.stop_at_target)
        field = np.where(np.isfinite(values), values, np.nan).reshape(self.shape + values.shape[1:])
        field[stopped | self.inside("walls")] = np.nan
        return field

    def push(self, control: Control) -> np.ndarray:
        """Return the drift `sigma u` that a control adds, of shape (*shape, d)."""
        x, u, t = map(torch.from_numpy, (self.x, control.predict(self.x, self.t), self.t))
        with torch.no_grad():
            return self.field(dynamics_of(self.problem).noise.times(x, u, t).numpy())

    def potential(self, control: Control | None = None) -> np.ndarray:
        """Return the potential whose force along the axes is nearest to the controlled drift.

        It is 0 at the point nearest to the anchor.
        """
        states, times = torch.from_numpy(self.x), torch.from_numpy(self.t)
        drift = dynamics_of(self.problem).velocity(states, times).detach().numpy()
        force = self.field(drift) + (0 if control is None else self.push(control))
        force = force.reshape(len(self.x), -1)[:, self.spatial]
        known, index = np.isfinite(force).all(1), np.arange(len(force)).reshape(self.shape)
        if not known.any():
            return np.full(self.shape, np.nan)
        unit, blocks, slopes = sparse.eye_array(len(force), format="csr"), [], []
        for axis, ticks in enumerate(self.ticks):
            low, high = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
            low, high = (ends[known[low] & known[high]] for ends in (low, high))
            # An edge along the rim stands for half a cell.
            on_rim = np.isin(low, index.take([0, -1], 1 - axis) if index.ndim == 2 else [])
            weights = np.where(on_rim, 0.5**0.5, 1.0)
            blocks.append((unit[high] - unit[low]) * (weights / (ticks[1] - ticks[0]))[:, None])
            slopes.append(-(force[low, axis] + force[high, axis]) / 2 * weights)
        gradient = sparse.vstack(blocks)
        normal = gradient.T @ gradient
        # The ridge settles the free constant of each connected part.
        normal += 1e-13 * (normal.diagonal().max() or 1.0) * unit
        heights = spsolve(normal.tocsc(), gradient.T @ np.concatenate(slopes))
        distances = np.where(known, np.square(self.x - self.anchor).sum(1), np.inf)
        return np.where(known, heights - heights[distances.argmin()], np.nan).reshape(self.shape)


def _check_limits(limits: object, n_axes: int) -> np.ndarray:
    bounds = np.atleast_2d(as_array("limits", limits))
    if bounds.shape not in ((1, 2), (n_axes, 2)) or (bounds[:, 0] >= bounds[:, 1]).any():
        raise ValueError(
            f"limits must be (low, high) with low < high, or such a pair for each of the {n_axes} "
            f"axes; got {shown(limits)}."
        )
    return np.broadcast_to(bounds, (n_axes, 2))


def _visited_range(model: RareEventEstimator, axes: list[Axis]) -> np.ndarray:
    problem, (steps, ends) = model.problem_, visits(model, 64, 100)
    states, bounds = np.concatenate([starts_of(problem), steps.states, ends]), []
    stepping = stepping_of(problem)
    for axis in axes:
        if isinstance(axis, str):
            dt, n_steps = stepping.dt, stepping.horizon_steps or 1
            bounds.append((0.0, max((n_steps - 1) * dt or steps.times.max(initial=0), dt)))
        else:
            low, high = states[:, axis].min(), states[:, axis].max()
            padding = 0.05 * (high - low) or 1.0
            bounds.append((low - padding, high + padding))
    return np.array(bounds)


def chain_points(model: RareEventEstimator, t: object) -> tuple[np.ndarray, np.ndarray]:
    """Return states (n, 1) and times (n,) of a chain at which its control is defined."""
    problem, horizon = model.problem_, stepping_of(model.problem_).horizon_steps
    if problem.dim > 1:
        raise ValueError(
            f"model is fitted on a chain whose states have {problem.dim} entries, and only one can "
            "be drawn. Use plot.paths with coordinates=, or model.predict."
        )
    if horizon is None and (chain := chain_of(problem)).states:
        states = np.flatnonzero(~chain.stops(np.arange(chain.states.n)[:, None]))
        return states[:, None], 0 * states
    steps, _ = visits(model, 1000, 10**6) if horizon else visits(model, 16, _LONGEST)
    points = np.column_stack([steps.states[:, 0], steps.times * (horizon is not None)])
    points = np.unique(points.astype(np.int64), axis=0)
    if t is not None and horizon is not None:
        points = points[points[:, 1] == check_int("t", t, 0)]
        if not len(points):
            raise ValueError(f"t must be a step that paths make, below {horizon}; got {shown(t)}.")
    return points[:, :1], points[:, 1]


def chance_of_rising(
    model: RareEventEstimator, states: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the probability, under a chain's control, of a move to a higher state."""
    chain, control = chain_of(model.problem_), model.control_
    assert isinstance(control, ChainControl)
    moves = chain.moves_from(states, times, thorough=hasattr(control, "states"))
    jumps = moves.successors[:, :, 0] - states
    if chain.states and (last := chain.states.n - 1) > 2:
        jumps = np.where(np.abs(jumps) == last, -jumps, jumps)  # a ring closes
    return (np.exp(control._log_policy(states, times, moves)) * (jumps > 0)).sum(1)
