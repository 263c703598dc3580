"""Tells whether a path entered a set during a step."""

from typing import NamedTuple

import torch
from torch import Tensor

from rare_is.problems._noise import Noise
from rare_is.problems._walls import Walls
from rare_is.schemes._thin import lowest_between, onto_boundary
from rare_is.sets import Set

#: -zeta(1/2) / sqrt(2 pi): how far, in steps' standard deviations, a walk overshoots a boundary.
#: Moving the boundary in by as much removes the sqrt(dt) error (Gobet and Menozzi 2010).
OVERSHOOT = 0.5825971579390106


class Stride(NamedTuple):
    """One step of n paths."""

    before: Tensor
    #: The same as `before` for a path that has stopped, where the noise need not be defined.
    after: Tensor
    t: Tensor
    #: The standard deviation of dW.
    spread: Tensor
    #: Standard normal numbers (n, `Crossing.n_normals`) that the step has not used.
    spare: Tensor
    walls: Walls | None

    def towards(self, x: Tensor, goal: Tensor) -> Tensor:
        """Return how near to `goal` a path gets from `x`: nothing behind a wall is in reach."""
        return goal if self.walls is None else self.walls.furthest(x, goal)


class Crossing:
    """Looks at grid times only; and in a thin set, at the straight line between them."""

    n_normals = 0

    def __init__(self, region: Set, noise: Noise, is_thin: bool) -> None:
        self.region, self.noise, self.is_thin = region, noise, is_thin

    def entered(self, stride: Stride, level: Tensor, growth: Tensor) -> Tensor | None:
        """Tell which paths came within `growth` of the set unseen; `level` is that at the end."""
        if not self.is_thin:
            return None
        return lowest_between(self.region, stride.before, stride.after) <= growth

    def point(self, x: Tensor, growth: float) -> Tensor:
        """Return where paths entered, given the ends `x` of their last steps."""
        return x

    def _directions(self, x: Tensor, t: Tensor, normal: Tensor) -> list[Tensor]:
        """Return unit kicks (n, m), of which one leads most directly into the set."""
        along = self.noise.transposed_times(x, normal, t)
        kicks = [(-along / along.square().sum(1, True).sqrt()).nan_to_num(0, 0, 0)]
        if self.region._is_flat:  # with no normal, try each Brownian motion both ways
            axes = torch.eye(self.noise.noise_dim, dtype=x.dtype, device=x.device)
            kicks += [axis.expand(len(x), -1) for axis in (*axes, *-axes)]
        return kicks

    def _variance(self, x: Tensor, t: Tensor) -> Tensor:
        """Return `|sigma' n| ** 2`, for a level that is a distance."""
        if self.noise.is_scalar:
            return self.noise.times(x, torch.ones_like(x[:, :1]))[:, 0].square()
        normal = self.region._level_and_normal(x)[1]
        return self.noise.transposed_times(x, normal, t).square().sum(1)


class Shifted(Crossing):
    """Moves the boundary towards the path by the mean overshoot. Of first order."""

    def entered(self, stride: Stride, level: Tensor, growth: Tensor) -> Tensor:
        region, x, t, reach = self.region, stride.after, stride.t, OVERSHOOT * stride.spread
        if region._is_distance and stride.walls is None:
            return level - reach * self._variance(x, t).sqrt() <= growth
        # A level need not be linear even over one step, so look at the shifted points themselves.
        kicks = self._directions(x, t, region._level_and_normal(x)[1])
        points = [stride.towards(x, x + self.noise.times(x, reach * kick, t)) for kick in kicks]
        return _any([region._level(point) <= growth for point in points])


class Bridge(Crossing):
    """Draws how far the Brownian bridge between the two ends goes. Of second order."""

    n_normals = 2

    def entered(self, stride: Stride, level: Tensor, growth: Tensor) -> Tensor:
        region, x, t = self.region, stride.before, stride.t
        # The variance of dW, times twice an exponential number.
        draw = stride.spread**2 * stride.spare.square().sum(1)
        if region._is_distance and not self.is_thin and stride.walls is None:
            product = (region._level(x) - growth) * (level - growth)
            return 4 * product <= self._variance(x, t) * draw
        found, moved = [], stride.after - x
        for kick in self._directions(x, t, normal := region._level_and_normal(x)[1]):
            way = self.noise.times(x, kick, t)
            # How far the step went that way, as a plane along the boundary or across `way` sees it.
            gauge = way if region._is_flat else normal
            gone = ((gauge * moved).sum(1) / (gauge * way).sum(1)).nan_to_num(0, 0, 0)
            furthest = x + moved / 2 + way * ((gone * gone + draw).sqrt() / 2)[:, None]
            furthest = stride.towards(x, furthest)
            lowest = lowest_between(region, x, furthest) if self.is_thin else None
            found.append((region._level(furthest) if lowest is None else lowest) <= growth)
        return _any(found)

    def point(self, x: Tensor, growth: float) -> Tensor:
        return onto_boundary(self.region, x, growth, self.noise)


def _any(tests: list[Tensor]) -> Tensor:
    return torch.stack(tests).any(0) if len(tests) > 1 else tests[0]
