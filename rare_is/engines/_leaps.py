"""Finds where a potential changes by more than its gradient accounts for: a jump, or infinity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, stopping_of
from rare_is.results._paths import Outcome, Paths, Steps

#: A jump of less than this, in units of the temperature, is let pass.
_SMALLEST = 0.01
#: Each halving of a line cuts the error of the trapezoidal rule by eight, and a jump not at all.
_HALVINGS = 13
#: Paths do not go so far above the highest potential that they were seen at, but lines may: one
#: between two states of a molecule that has turned leads through squashed ones.
_UNREACHED = 10.0
#: The most numbers in the lines that are looked at.
_ENTRIES = 2**14


class Leap(NamedTuple):
    what: str
    x: Tensor


def potential_leap(problem: Diffusion, paths: Paths) -> Leap | None:
    """Search the lines between the states that the paths are known to have visited."""
    dynamics = dynamics_of(problem)
    if (energy := dynamics.energy) is None or paths.steps is None:
        return None
    most = int(np.clip(_ENTRIES // problem.dim, 32, 1024))
    a, b, t = (torch.from_numpy(column) for column in _lines(paths, paths.steps, most))
    if dynamics.walls is not None:
        b = torch.lerp(a, b, 0.999 * dynamics.walls.first_hit(a, b - a)[:, None])
    for region in stopping_of(problem).absorbing.values():  # only the way to a set matters
        for share in (0.98, 0.9, 0.5, 0.0):
            b = torch.where((region._level(b) > 0)[:, None], b, a + share * (b - a))
    if len(a) == 0:
        return None
    ends = [(x, *energy(x, t)) for x in (a, b)]
    for x, value, _ in ends:
        if value.isinf().any():
            return Leap("is infinite", x[value.isinf()][0])
    # Only the first ends count: the second may have been moved along the line, to no path's state.
    ceiling = ends[0][1].nan_to_num(-math.inf).max() + _UNREACHED
    for halving in range(_HALVINGS + 1):
        (a, low, first), (b, high, last) = ends
        missed = (high - low - ((first + last) * (b - a)).sum(1) / 2).nan_to_num(
            0, math.inf, -math.inf
        )
        excess = missed.abs() - 1e-6 * torch.minimum(low.abs(), high.abs()) - _SMALLEST
        excess[torch.minimum(low, high) > ceiling] = 0
        excess, rows = excess.nan_to_num(0).topk(min(len(excess), most // 2))
        rows = rows[excess > 0]
        if len(rows) == 0:
            return None
        if halving < _HALVINGS:
            x, t = (a[rows] + b[rows]) / 2, t[rows]
            middle, t = (x, *energy(x, t)), t.repeat(2)
            left, right = ([column[rows] for column in end] for end in ends)
            ends = [_joined(left, middle), _joined(middle, right)]
    # A smooth peak that is merely sharp is resolved by now, or else no step resolves it either.
    size = float(missed[rows[0]].abs())
    what = "is infinite" if size == math.inf else f"jumps by {size:.3g} times the temperature"
    return Leap(what, a[rows[0]])


def _joined(first: Sequence[Tensor], second: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    x, value, gradient = (torch.cat(pair) for pair in zip(first, second, strict=True))
    return x, value, gradient


def _lines(paths: Paths, steps: Steps, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return about `most` lines that join up along some of the paths, and the time of each."""
    owners = steps.path_index
    chosen = np.flatnonzero((steps.counts > 0) & (paths.outcomes != Outcome.DIVERGED))
    rows = np.flatnonzero(np.isin(owners, chosen[:: 1 + 8 * len(chosen) // most]))
    is_first = np.diff(owners[rows], prepend=-1) != 0
    rows = rows[is_first | (np.arange(len(rows)) % (1 + len(rows) // most) == 0)]
    following, is_last = steps.states[np.roll(rows, -1)], np.diff(owners[rows], append=-1) != 0
    following[is_last] = paths.final_states[owners[rows[is_last]]]
    return steps.states[rows], following, steps.times[rows]
