"""Chooses the coordinates and the splines of a control, and moves its knots to where paths go."""

import functools
import math

import numpy as np
import torch
from scipy.interpolate import BSpline

from rare_is._functions._user import UserFunction
from rare_is.controls._frame import Frame, LevelFeature
from rare_is.controls._framed import FramedControl
from rare_is.controls._spline import SplineControl, Terms
from rare_is.estimators._controlled._coupling import structure
from rare_is.estimators._controlled._learner import Features
from rare_is.estimators._shared._features import wrapped_features
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Paths

#: The most coordinates of one tensor-product spline.
MAX_TENSOR = 3
#: (cells, knots in time) by number of coordinates: without time and with it, coarse and fine.
_TENSOR_SIZES = {
    1: (((12, 1), (32, 1)), ((8, 5), (20, 12))),
    2: (((10, 1), (20, 1)), ((5, 4), (9, 8))),
    3: (((4, 1), (8, 1)), ((2, 3), (4, 6))),
}
#: Coefficients for a sum of one-dimensional splines, coarse and fine.
_ADDITIVE_BUDGET = (400, 1600)
#: And for the splines in pairs of coordinates that may be added to it.
_PAIR_BUDGET = (300, 800)
_MOST_CELLS = 250

#: The corners of a box, and a span of time.
Extent = tuple[np.ndarray, np.ndarray, float]
Coordinate = UserFunction | LevelFeature


def make_frame(
    problem: Diffusion, features: Features, kind: str, states: np.ndarray
) -> tuple[Frame, list[list[list[int]]]]:
    """Return the coordinates to learn in, and the groups of terms of a spline in them.

    `kind` is the estimator's `control`, and `states` a sample of where paths go.
    """
    noise = dynamics_of(problem).noise
    functions, axes, size = [], None, noise.dim
    if features is not None:
        functions, axes = (
            wrapped_features(features, problem),
            torch.zeros((0, size), dtype=torch.float64),
        )
        size = sum(function.shape[0] for function in functions)
    if kind in ("spline", "gaussian") and size > MAX_TENSOR:
        raise ValueError(
            f"control={kind!r} is a grid, in at most {MAX_TENSOR} coordinates; got {size}. "
            "Use control='auto', or give features."
        )
    additive = kind == "additive" or size > MAX_TENSOR
    guides = [] if kind == "gaussian" else _wall(problem)
    pairs: list[list[int]] = []
    if additive and features is None:
        (axes, pairs), guides = structure(problem, states), guides + summaries(problem, states)
    groups = [[[column] for column in range(size)] if additive else [list(range(size))]]
    if pairs and kind == "auto":
        groups.append(pairs)
    if guides:
        groups.append([[size + column] for column in range(len(guides))])
    return Frame(noise, axes, [*functions, *guides]), groups


def _wall(problem: Diffusion) -> list[Coordinate]:
    """Return the log of the distance to `avoid`: near it V is minus that, too steep for a grid."""
    if (avoid := stopping_of(problem).avoid) is None or avoid._is_flat:
        return []
    x = torch.from_numpy(starts_of(problem)[:1])
    level, normal = avoid._level_and_normal(x)
    spread = float(dynamics_of(problem).noise.transposed_times(x, normal).norm())
    one_step = spread * math.sqrt(stepping_of(problem).dt)
    return [LevelFeature(avoid, one_step if one_step > 0 else 0.03 * float(level))]


def summaries(problem: Diffusion, states: np.ndarray) -> list[Coordinate]:
    """Return what single coordinates cannot show: how far the target is, what the end will cost."""
    found: list[Coordinate] = []
    if (target := stopping_of(problem).target) is not None and not target._is_flat:
        found.append(LevelFeature(target))
    cost = functions_of(problem).get("terminal_cost")
    smooth = cost is not None and not (cost.opaque or cost.takes_time or cost.boolean)
    if cost is not None and smooth and cost(torch.from_numpy(states)).isfinite().all():
        found.append(cost)
    return found


def make_spline(
    frame: Frame, clock: str, groups: list[list[list[int]]], fine: bool, n_knots: int | None
) -> SplineControl:
    """Return a zero spline control: a coarse one to anneal with, or a fine one."""
    (main, *others), timed = groups, clock != "none"
    if len(main) == 1:
        n_cells, n_times = _TENSOR_SIZES[len(main[0])][timed][fine]
    else:
        each = _ADDITIVE_BUDGET[fine] / len(main)
        n_times = int(np.clip(math.sqrt(each / 2), 2, 8)) if timed else 1
        side = (each / n_times) ** (1 / len(main[0]))
        n_cells = int(np.clip(side - 2, 1, 24 if fine else 10))
    if n_knots is not None:
        n_cells = n_knots - 1 if fine else min(n_cells, n_knots - 1)
    sized = [Terms(main, n_cells)]
    for terms in others:
        n_cells = (5, 10)[fine]
        if len(terms[0]) == 2:
            side = math.sqrt(_PAIR_BUDGET[fine] / len(terms) / n_times)
            n_cells = int(np.clip(side - 2, 1, 2 * n_cells))
        sized.append(Terms(terms, n_cells))
    return SplineControl(frame, clock, sized, n_times)


def finer(control: SplineControl) -> SplineControl | None:
    """Return a zero spline with a denser grid, or None for a sum or for too many cells."""
    (main, n_cells), *guides = control.groups
    n_cells = round(n_cells * 2.5 ** (1 / len(main[0])))
    if len(main) > 1 or n_cells > _MOST_CELLS:
        return None
    return SplineControl(control.frame, control.clock, [(main, n_cells), *guides], control.n_times)


def extent(control: FramedControl, problem: BaseProblem, paths: Paths) -> Extent:
    """Return the box and the span of time in which the counting paths move."""
    steps = paths.steps
    assert steps is not None
    kept = paths.counted if paths.counted.sum() >= 10 else np.ones(len(paths), bool)
    bounds = []
    for states, tail in (
        (steps.states[kept[steps.path_index]], 5e-4),
        (paths.final_states[kept], 0.02),
    ):
        with torch.no_grad():
            z = control.frame(control._cast(torch.from_numpy(states), None)[0]).cpu().numpy()
        bounds.append(np.quantile(np.nan_to_num(z, posinf=0, neginf=0), [tail, 1 - tail], axis=0))
    low, high = np.minimum(bounds[0][0], bounds[1][0]), np.maximum(bounds[0][1], bounds[1][1])
    flat = high - low <= 1e-5 * np.abs(high)  # a coordinate that never moves
    duration = stopping_of(problem).horizon or np.quantile(paths.final_times[kept], 0.99)
    margin = flat * (1 + np.abs(high))
    return low - margin, high + margin, float(duration or 1.0)


def transfer(source: SplineControl, target: SplineControl, box: Extent) -> None:
    """Put `target` on `box`, and make it as like `source` as it can be. They may be one object."""
    low, high = source.low.numpy().copy(), source.high.numpy().copy()
    duration, old = float(source.duration), source.coefficients.detach().numpy().copy()
    tables = {
        tuple(term): table
        for start, terms, shape in source.blocks()
        for term, table in zip(
            terms, old[start : start + math.prod(shape)].reshape(shape), strict=True
        )
    }
    phases = np.linspace(0, 1, target.n_times)
    if target.clock == "even":
        phases = phases * box[2] / duration
    knots = np.linspace(0, 1, source.n_times)
    in_time = np.stack([np.interp(phases, knots, row) for row in np.eye(source.n_times)], 1)
    moved = []
    for _, terms, shape in target.blocks():
        points = np.linspace(0, 1, 4 * shape[2])
        for term in terms:
            table = np.tensordot(in_time, tables[tuple(term)], 1)
            for axis, c in enumerate(term, 1):
                there = (box[0][c] + points * (box[1][c] - box[0][c]) - low[c]) / (high[c] - low[c])
                matrix = _interpolator(shape[2]) @ _design(there, table.shape[axis])
                table = np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)
            moved.append(table.ravel())
    target.place(*box)
    target.coefficients.detach().copy_(torch.from_numpy(np.concatenate(moved)))


@functools.cache
def _splines(size: int) -> BSpline:
    return BSpline(np.arange(-2, size + 1) / (size - 2), np.eye(size), 2)


def _design(points: np.ndarray, size: int) -> np.ndarray:
    """Evaluate the B-splines on [0, 1], continued as straight lines beyond."""
    inside = points.clip(0, 1)
    return _splines(size)(inside) + _splines(size)(inside, 1) * (points - inside)[:, None]


@functools.cache
def _interpolator(size: int) -> np.ndarray:
    return np.linalg.pinv(_design(np.linspace(0, 1, 4 * size), size))
