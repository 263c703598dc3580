"""Turns back a step that runs into a wall."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of
from rare_is.problems._walls import Walls, margin
from rare_is.schemes._halts import final_sets

#: Bounces in one step. A step that needs more is not taken, which keeps the equilibrium.
_BOUNCES = 4


class Move(NamedTuple):
    """A step from `x` to `goal`, both (n, d), under the drift `velocity` from times `t`."""

    x: Tensor
    goal: Tensor
    velocity: Tensor
    t: Tensor
    #: It only tells where to take the drift: one bounce will do, and no set stops it.
    is_guess: bool = False


class Billiard:
    """Follows the straight step, and mirrors it at each wall along the conormal `sigma sigma' n`.

    That is a billiard in the coordinates in which the noise is isotropic. It is reversible in any
    geometry, and no wall is too thin for it.
    """

    def __init__(self, problem: Diffusion, walls: Walls) -> None:
        self.walls, self.noise = walls, dynamics_of(problem).noise
        self.absorbing = final_sets(problem)

    def end(self, move: Move) -> Tensor:
        """Return where the step ends."""
        goal, is_done = self.bounced(move)
        return torch.where(is_done[:, None], goal, move.x)

    def bounced(self, move: Move) -> tuple[Tensor, Tensor]:
        """Return where the step has got to, and whether that is its end."""
        walls, x, goal = self.walls, move.x, move.goal
        stopped = torch.zeros_like(x[:, 0], dtype=torch.bool)
        is_single = walls.is_convex or move.is_guess
        for _ in range(1 if is_single else _BOUNCES):
            line = goal - x
            share = walls.first_hit(x, line)
            near = x + (share - 2 * margin(x)).clamp_min(0)[:, None] * line
            caught, place = (stopped, goal) if move.is_guess else self._caught(x, line, share)
            goal, stopped = torch.where((caught & ~stopped)[:, None], place, goal), stopped | caught
            bounces = ((share < 1) & ~stopped)[:, None]
            at = torch.where(bounces, near, move.x)
            normal = walls._level_and_normal(at)[1]
            depth = ((share - 1) * (line * normal).sum(1)).clamp_min(0)[:, None]
            variance = self.noise.transposed_times(move.x, normal, move.t).square().sum(1, True)
            rebound = _rebound(depth, (move.velocity * normal).sum(1, True), variance)
            goal = torch.where(bounces, goal + rebound * self._conormal(at, move.t, normal), goal)
            x = torch.where(bounces, near, goal)
        is_blocked = walls._level(goal) < 0
        if not is_single:
            is_blocked = is_blocked | (walls.first_hit(x, goal - x) < 1)
        return goal, stopped | ~is_blocked | ~(move.goal.sum(1).abs() < torch.inf)

    def _caught(self, x: Tensor, line: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Tell which lines meet a wall where it belongs to a set that stops paths, and where."""
        caught, place = torch.zeros_like(share, dtype=torch.bool), x
        for side in (2, -2) if self.absorbing else ():
            point = x + (share + side * margin(x)).clamp_min(0)[:, None] * line
            levels = torch.stack([region._level(point) for region in self.absorbing])
            is_in = (share < 1) & (levels <= 0).any(0)
            caught, place = caught | is_in, torch.where(is_in[:, None], point, place)
        return caught, place

    def _conormal(self, x: Tensor, t: Tensor, normal: Tensor) -> Tensor:
        """Return the way back, scaled to rise by 1; the normal itself where no noise leads out."""
        way = normal
        if not self.noise.is_scalar:
            way = self.noise.times(x, self.noise.transposed_times(x, normal, t), t)
            way = torch.where((way * normal).sum(1, True) > 0, way, normal)
        return way / (way * normal).sum(1, True)


class Fold(Billiard):
    """The same in a box with independent noises: each coordinate bounces as often as it must."""

    def __init__(self, problem: Diffusion, walls: Walls, room: np.ndarray) -> None:
        super().__init__(problem, walls)
        self.room = room

    def bounced(self, move: Move) -> tuple[Tensor, Tensor]:
        x, goal, (low, high) = move.x, move.goal, constant(self.room, move.x)
        variance = self.noise.times(x, torch.ones_like(x), move.t).square()
        if np.isfinite(self.room[0]).any():
            goal = goal + _rebound((low - move.goal).clamp_min(0), move.velocity, variance)
        if np.isfinite(self.room[1]).any():
            goal = goal - _rebound((move.goal - high).clamp_min(0), -move.velocity, variance)
        if np.isfinite(self.room).all(0).any():
            turns = (goal - low) / (2 * (high - low))
            folded = low + 2 * (high - low) * (turns - (turns + 0.5).floor()).abs()
            is_out = ((goal < low) | (goal > high)) & (high - low < torch.inf)
            goal = torch.where(is_out, folded, goal)
        goal = torch.minimum(torch.maximum(goal, low), high)
        if move.is_guess or not self.absorbing:
            return goal, torch.ones_like(goal[:, 0], dtype=torch.bool)
        line = move.goal - x
        caught, place = self._caught(x, line, self.walls.first_hit(x, line))
        return torch.where(caught[:, None], place, goal), torch.ones_like(caught)


def _rebound(depth: Tensor, drift: Tensor, variance: Tensor) -> Tensor:
    """Return how far to move a step that ends `depth` inside a wall, under an outward `drift`.

    A solution of the backward equation has `f' = 0` and `f''' = -2 drift f'' / variance` at a wall.
    It therefore takes its value at `-depth` again at `depth / (1 - lean)`, with the `lean` below,
    and not at the mirror image. Going there removes the mirror's error of first order.
    """
    lean = (2 * drift * depth / (3 * variance)).nan_to_num(0).clamp_max(0.5)
    return depth + depth / (1 - lean)


def reflection_of(problem: Diffusion) -> Billiard | None:
    dynamics = dynamics_of(problem)
    if (walls := dynamics.walls) is None:
        return None
    is_diagonal = len(getattr(dynamics.noise.sigma, "shape", ())) == 1
    if (is_diagonal or problem.dim == problem.noise_dim == 1) and (
        room := walls.room()
    ) is not None:
        return Fold(problem, walls, room)
    return Billiard(problem, walls)
