"""Sets that a step can jump over: finding out whether there is one, and hitting it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.problems._noise import Noise
from rare_is.sets import Set

#: A set is thin if a path can pass through it within so many standard deviations of a step.
_DEPTHS = (0.03, 0.3, 1.0, 2.0, 3.0)
#: A set of no width, such as `x == 0`, is as wide as this share of a step.
_TOUCH = 1e-4
#: Directions in which the surroundings of a thin place are tried.
_TRIES = 128


def lowest_between(region: Set, a: Tensor, b: Tensor) -> Tensor:
    """Return the lowest level on the lines from `a` to `b`, both of shape (n, d)."""
    line = b - a

    def at(share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level, normal = region._level_and_normal(a + share[:, None] * line)
        return share, level, (normal * line).sum(1)

    left, right = at(torch.zeros_like(a[:, 0])), at(torch.ones_like(a[:, 0]))
    turns = (left[2] < 0) & (right[2] > 0)
    lowest, touch = right[1], _TOUCH * torch.minimum(right[2] - left[2], left[1] + right[1])
    for _ in range(5):  # Newton steps from the lower end find a kink
        share, level, slope = _chosen(left[1] < right[1], left, right)
        share = share - (level / slope).nan_to_num(0, 0, 0)
        is_within = (left[0] < share) & (share < right[0])
        middle = at(torch.where(is_within, share, (left[0] + right[0]) / 2))
        lowest, falls = torch.minimum(lowest, middle[1]), middle[2] < 0
        left = _chosen(falls, middle, left)
        right = _chosen(falls, right, middle)
    (s0, _, g0), (s1, _, g1) = left, right  # where the slope vanishes: exact in a parabola
    share = s0 + (s1 - s0) * (g0 / (g0 - g1)).nan_to_num(0, 0, 0).clamp(0, 1)
    lowest = torch.minimum(lowest, region._level(a + share[:, None] * line))
    return torch.where(turns, lowest - touch, lowest)


def _chosen(
    which: Tensor, first: tuple[Tensor, ...], second: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    share, level, slope = (torch.where(which, a, b) for a, b in zip(first, second, strict=True))
    return share, level, slope


def onto_boundary(
    region: Set, x: Tensor, growth: float = 0.0, noise: Noise | None = None, rounds: int = 6
) -> Tensor:
    """Move states to just within the level `growth`, by Newton steps that constant `noise` bends.

    A state that gets no nearer stays.
    """
    level, normal = region._level_and_normal(x)
    close, stride = 0.5e-9 * (level - growth).abs(), torch.ones_like(level)
    aim = growth - 2 * close
    for _ in range(rounds):
        way = normal
        if noise is not None and noise.constant is not None and not noise.is_scalar:
            way = noise.times(x, noise.transposed_times(x, normal))
        move = (way * (stride * (level - aim) / (way * normal).sum(1))[:, None]).nan_to_num(0, 0, 0)
        new_level, new_normal = region._level_and_normal(x - move)
        better = (new_level - aim).abs() < (level - aim).abs()
        x, level = x - move * better[:, None], torch.where(better, new_level, level)
        normal = torch.where(better[:, None], new_normal, normal)
        stride = torch.where(better, 1.0, stride / 8)
        if not ((stride > 1e-3) & ((level - aim).abs() > close) & move.any(1)).any():
            break
    return x.detach()


def is_cornered(region: Set, states: Tensor) -> bool:
    """Tell whether the normal jumps where the set is nearest to some of the states."""
    outside = states[region._level(states) > 0]
    x = onto_boundary(region, outside, rounds=20)
    nudges = torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(x.shape)))
    nudges = 1e-4 * nudges * (outside - x).abs().mean(0)
    one, other = (region._level_and_normal(x + nudge)[1] for nudge in (nudges, -nudges))
    is_near = region._level(x) < 1e-3 * region._level(outside)
    return bool(((torch.cosine_similarity(one, other, eps=0) < 0.9) & is_near).any())


class Shape(NamedTuple):
    """What a set is like on the scale of a step."""

    #: A step can pass through it.
    is_thin: bool = False
    #: Where it is thin, it is no sheet either: a step can pass round it.
    is_small: bool = False


def shape_near(region: Set, states: Tensor, scatter: Noise, size: float) -> Shape:
    """Inspect the set where it is nearest to `states`, for steps of `size` times `scatter`."""
    level = region._level(states)
    outside = states[level > 0]
    if region._is_flat:
        x = states[level <= 0]
        if len(x) == 0 or len(outside) == 0:
            return Shape()
        ways = size * scatter.matrix(outside[:1])[0].T[:8]
        gaps = [_leaves(region, x, way) & _leaves(region, x, -way) for way in ways]
        return Shape(*[bool(torch.stack(gaps).any(0).double().mean() > 0.5)] * 2)
    x = onto_boundary(region, outside, rounds=30)
    arrived = region._level(x) <= 1e-6 * level[level > 0]
    if not arrived.any():
        return Shape()
    # The noise and the normal are taken from just outside, where both are defined.
    x, near = x[arrived], torch.lerp(x, outside, 1e-3)[arrived]
    along = scatter.transposed_times(near, region._level_and_normal(near)[1])
    kick = (-along / along.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    inward = size * scatter.times(near, kick)
    is_thin = _leaves(region, x, inward, 0.01 * size * along.norm(dim=1)) & (kick != 0).any(1)
    if not is_thin.any():
        return Shape()
    x, near, kick, inward = (
        column[is_thin][:16].repeat(_TRIES, 1) for column in (x, near, kick, inward)
    )
    side = torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(kick.shape)))
    # The tip of a wedge does not count: there is room behind it.
    far = x + 6 * size * scatter.times(near, side / side.norm(dim=1, keepdim=True))
    is_thin = _leaves(region, far, inward).view(_TRIES, -1).all(0).repeat(_TRIES)
    if not is_thin.any():
        return Shape()
    # A sheet still stands in the way one step to the side.
    side = side - kick * (side * kick).sum(1, True)
    side = (side / side.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0) * (kick.shape[1] > 1)
    beside = x + size * scatter.times(near, side)
    missed = lowest_between(region, beside - 2 * inward, beside + 2 * inward) > 0
    return Shape(True, bool(missed[is_thin].double().mean() > 0.7))


def _leaves(region: Set, x: Tensor, way: Tensor, margin: Tensor | float = 0.0) -> Tensor:
    """Tell where the set ends within `_DEPTHS` times `way`."""
    return torch.stack([region._level(x + depth * way) > margin for depth in _DEPTHS]).any(0)
