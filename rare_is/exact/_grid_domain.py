"""Finds a box outside which nothing matters, and measures what a given box leaves out."""

import dataclasses
import math

import numpy as np
import torch

from rare_is.exact._grid import Grid
from rare_is.exact._grid_chain import TARGET, GridChain, noise, stopping_sets, velocity
from rare_is.exact._grid_solve import Equation, survey
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import starts_of, stepping_of, stopping_of
from rare_is.sets import Set

#: Cells along an axis of the trial grids, and how far a box may outgrow the first, by dimension.
_TRIAL_CELLS, _MOST_GROWTH = (256, 48, 16), (1000, 60, 20)
#: How far a box that holds part of the target grows in search of a way to it. Any further, and
#: the start, the target and what parts them would share a cell.
_MOST_DETOUR = 4
_TRIAL_INTERVALS, _ROUNDS = 16, 60


@dataclasses.dataclass(frozen=True)
class Domain:
    """A box (2, d) for an equation, with the treatment of its walls."""

    equation: Equation
    box: np.ndarray
    #: For each wall, and last for nodes where the functions are not finite.
    absorbing: np.ndarray
    #: Bounds on the relative error from each wall, undefined functions, and a cut-off in time.
    errors: np.ndarray
    #: For each axis, where the sets have flat sides.
    faces: list[np.ndarray]


def find_domain(equation: Equation, box: np.ndarray | None, tolerance: float) -> Domain:
    """Push out each wall until it changes the value by less than `tolerance`.

    A given `box` is only measured.
    """
    problem, d, fixed = equation.problem, equation.problem.dim, box is not None
    box = _first_box(problem) if box is None else box
    first_width = box[1] - box[0]
    stepping = stepping_of(problem)
    for attempt in range(_ROUNDS):
        width = box[1] - box[0]
        chain = GridChain(problem, Grid.covering(box, width / _TRIAL_CELLS[d - 1], box[0]))
        escapes = _escapes(equation, chain)
        value, gains = survey(equation, chain, escapes, _TRIAL_INTERVALS)
        errors = (
            np.exp(np.minimum(gains - value, 50)) if value > -np.inf else np.full(len(gains), 1e20)
        )
        is_shut_off = value == -np.inf and (chain.ends == TARGET).any()
        widest = (_MOST_DETOUR if is_shut_off else _MOST_GROWTH[d - 1]) * first_width
        grow = (errors[: 2 * d] > tolerance).reshape(d, 2).T & (width < widest) & (not fixed)
        longest = stepping.max_steps * stepping.dt
        prolong = equation.is_cut_off and errors[-1] > tolerance and equation.duration != longest
        if not (grow.any() or prolong) or attempt == _ROUNDS - 1:
            break
        box = box + grow * [[-1], [1]] * width * (0.2 if value > -np.inf else 0.5)
        if prolong and equation.duration:
            equation = dataclasses.replace(equation, duration=min(1.5 * equation.duration, longest))
    # A wall that matters gives a lower bound if it absorbs; any other distorts least by reflecting.
    absorbing = escapes | np.append(errors[: 2 * d] > max(tolerance, 0.01), False)
    if not fixed:
        box = _fitted(box, chain)
    if (target := stopping_of(problem).target) is not None and not problem.stop_at_target:
        chain = GridChain(problem, chain.grid, stopping_sets(problem) | {TARGET: target})
    return Domain(equation, box, absorbing, errors, [chain.faces(axis) for axis in range(d)])


def _first_box(problem: Problem) -> np.ndarray:
    """Return a box around the starts and the nearest part of the target."""
    starts, target, dt = starts_of(problem), stopping_of(problem).target, stepping_of(problem).dt
    points = starts if target is None else np.vstack([starts, _nearest(target, starts)])
    spreads = np.linalg.norm(noise(problem, starts), axis=2).max(0)
    spreads = np.where(spreads > 0, spreads, spreads.max() or 1.0)
    # Measured in the time that the noise takes to cover it, a length is the same on all axes.
    reach = max(0.25 * (np.ptp(points, axis=0) / spreads).max(), 5 * math.sqrt(dt))
    return np.stack([points.min(0) - reach * spreads, points.max(0) + reach * spreads])


def _nearest(region: Set, starts: np.ndarray) -> np.ndarray:
    """Return points of a set's boundary found by Newton's method, perhaps none."""
    x = torch.from_numpy(starts[:: max(len(starts) // 16, 1)])
    first = region._level(x).abs()
    for _ in range(40):
        height, normal = region._level_and_normal(x)
        step = height[:, None] * normal / normal.square().sum(1, keepdim=True)
        x = x - step.nan_to_num(0, 0, 0)
    # On a level that is no distance, the method may also land on some remote part.
    return x[region._level(x).abs() < 1e-3 * first].numpy()


def _escapes(equation: Equation, chain: GridChain) -> np.ndarray:
    """Tell for each wall whether the drift leads away from it, however far out one looks."""
    grid, d = chain.grid, equation.problem.dim
    found = np.zeros(2 * d + 1, bool)
    rows = chain.reached() | (not equation.mean_time)
    for wall in range(2 * d if equation.duration is None else 0):
        axis, sign = wall // 2, 2 * (wall % 2) - 1
        points = chain.points[(chain.ends == wall).any((1, 2)) & rows]
        step = sign * (grid.high - grid.low) * (np.arange(d) == axis)
        further = np.concatenate([points + far * step for far in (0, 0.5, 2, 8, 64)])
        outwards = sign * velocity(equation.problem, further)[:, axis] > 0
        found[wall] = len(points) > 0 and outwards.all()
    return found


def _fitted(box: np.ndarray, chain: GridChain) -> np.ndarray:
    """Trim what sets shut off. In one dimension nodes are cheap, so widen the open sides."""
    problem, margin = chain.problem, 1.01 * chain.grid.spacing
    reached, d = chain.reached(), problem.dim
    points = np.vstack([chain.points[reached], starts_of(problem)])
    needed = np.stack([points.min(0) - margin, points.max(0) + margin])
    touched = np.isin(np.arange(2 * d), chain.ends[reached]).reshape(d, 2).T
    wider = box + (d == 1) * np.array([[-0.3], [0.3]]) * (needed[1] - needed[0])
    return np.where(touched, wider, needed)
