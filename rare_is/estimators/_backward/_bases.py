"""Chooses the coordinates and the basis functions of a backward equation's solution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction, probe_states
from rare_is._util._validation import check_int, check_memory, shown
from rare_is.controls._basis import BasisControl
from rare_is.controls._frame import Frame, LevelFeature
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of, stopping_of

#: By the number of coordinates: functions along each, in a full product basis.
_PRODUCT_SIZES = {"gaussian": {1: 20, 2: 11, 3: 5}, "polynomial": {1: 9, 2: 7, 3: 5}}
#: About how many functions all the coordinates of x share, where products are too many.
_ADDITIVE_BUDGET = 120


def given_frame(name: str, function: object, problem: Problem) -> Frame:
    """Return the frame whose coordinates are a user's function, or a list of them."""
    states = probe_states(starts_of(problem))
    listed: Any = function if isinstance(function, list | tuple) else [function]
    if not listed:
        raise ValueError(f"{name} must hold at least one function; got {shown(function)}.")
    wrapped = [UserFunction(entry, name, "columns", states) for entry in listed]
    if any(entry.takes_time for entry in wrapped):
        raise ValueError(f"{name} must be a function of x alone; this one also takes t.")
    return Frame(dynamics_of(problem).noise, states.new_zeros((0, problem.dim)), wrapped)


def choose_frame(problem: Problem, features: object, states: np.ndarray) -> Frame:
    """Return the user's coordinates; or x, with what else the terminal condition depends on."""
    if features is not None:
        return given_frame("features", features, problem)
    regions = [
        region
        for region in (stopping_of(problem).target, stopping_of(problem).avoid)
        if region is not None
    ]
    candidates: list[LevelFeature | UserFunction] = [
        LevelFeature(region) for region in regions if not region._is_flat
    ]
    terminal = functions_of(problem).get("terminal_cost")
    if terminal is not None and not (terminal.opaque or terminal.takes_time):
        candidates.append(terminal)
    x = torch.from_numpy(states)
    kept, known = [], list(x.T)
    with torch.no_grad():
        for candidate in candidates if problem.dim > 1 else ():
            column = candidate(x)
            is_usable = column.isfinite().all() and column.std() > 0
            if is_usable and not any(_is_affine(column, other) for other in known):
                kept.append(candidate)
                known.append(column)
    return Frame(dynamics_of(problem).noise, None, kept)


def _is_affine(a: Tensor, b: Tensor) -> bool:
    return bool(torch.corrcoef(torch.stack([a, b]))[0, 1].abs() > 1 - 1e-6)


def bounds(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the box round coordinates (n, k), opened where they do not vary."""
    low, high = z.amin(0), z.amax(0)
    margin = (high - low <= 1e-6 * (low.abs() + high.abs())) * (1 + high.abs())
    return low - margin, high + margin


def slice_steps(problem: Problem, stride: int | None, n_slices: int) -> tuple[list[int], int]:
    """Return the steps at which to hold coefficients, and a number that divides them all."""
    total = stepping_of(problem).horizon_steps
    if total is None:
        return [0], stride or 1
    if stride is not None:
        return list(range(0, total, stride)), stride
    if not stopping_of(problem).can_fail:
        return slice_steps(problem, math.ceil(total / n_slices), n_slices)
    # Where paths can fail, the value function steepens like 1 / sqrt(T - t).
    unit = max(total // 250, 1)
    shares = 1 - np.linspace(1, 0, n_slices + 1)[:-1] ** 2
    steps = np.unique(np.floor(shares * total / unit).astype(int)) * unit
    return steps.tolist(), unit


def make_basis(
    problem: Problem,
    frame: Frame,
    steps: Sequence[int],
    family: str | None,
    n_basis: int | None,
    width: float = 1.0,
    output: str = "gradient",
) -> BasisControl:
    """Return a zero control. With no `family`, the frame's own functions are the basis."""
    size = None if n_basis is None else check_int("n_basis", n_basis)
    groups = [] if family is None else _groups(frame, _PRODUCT_SIZES[family], size)
    count = BasisControl.count(frame.size, groups)
    check_memory(
        f"A basis of {count} functions at {len(steps)} times",
        8.0 * count * (count + len(steps) * (1 + problem.noise_dim)),
        "Lower n_basis, or give fewer features.",
    )
    return BasisControl(
        frame, steps, stepping_of(problem).dt, family or "gaussian", groups, width, output
    )


def _groups(
    frame: Frame, sizes: dict[int, int], size: int | None
) -> list[tuple[Sequence[Sequence[int]], int]]:
    """Use products of the main coordinates if they are few, and otherwise a sum over them."""
    n_main = frame.n_linear or frame.size
    groups: list[tuple[Sequence[Sequence[int]], int]] = []
    if n_main in sizes:
        groups.append(([range(n_main)], size or sizes[n_main]))
    elif size or _ADDITIVE_BUDGET // n_main >= 3:
        shared = min(_ADDITIVE_BUDGET // n_main, sizes[1])
        groups.append(([[column] for column in range(n_main)], size or shared))
    if frame.size > n_main:
        groups.append(([[column] for column in range(n_main, frame.size)], size or sizes[1]))
    return groups
