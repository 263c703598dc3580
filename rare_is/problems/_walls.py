"""Solid sets: where a straight line first meets them, and functions that never see inside."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is._util._placement import constant
from rare_is._util._validation import shown
from rare_is.sets import Ball, Box, HalfSpace, Set, _Combined, _Complement

Convex = HalfSpace | Box | Ball

#: The most pieces into which an intersection of unions may fall.
_MOST_PIECES = 64


class _Piece(NamedTuple):
    """What lies in all of the `solids` and in none of the `holes`."""

    solids: tuple[Convex, ...]
    holes: tuple[Convex, ...]


def _pieces(region: Set, is_turned: bool = False) -> list[_Piece]:
    """Return pieces whose union is the set, or its complement."""
    if isinstance(region, Convex):
        return [_Piece((), (region,)) if is_turned else _Piece((region,), ())]
    if isinstance(region, _Complement):
        return _pieces(region.inner, not is_turned)
    if not isinstance(region, _Combined):
        raise ValueError(
            f"walls holds {region!r}, whose surface is not known well enough to reflect off. Build "
            "walls from HalfSpace, Box and Ball with |, & and ~, or use a steep potential."
        )
    left, right = _pieces(region.left, is_turned), _pieces(region.right, is_turned)
    if (region.operator == "|") != is_turned:
        return left + right
    if len(left) * len(right) > max(_MOST_PIECES, len(left), len(right)):
        raise ValueError(
            f"walls intersects unions into {len(left) * len(right)} pieces; the limit is "
            f"{_MOST_PIECES}. Write it as a union of the pieces that are not empty."
        )
    return [_Piece(a[0] + b[0], a[1] + b[1]) for a, b in itertools.product(left, right)]


def _span(shape: Convex, x: Tensor, line: Tensor, is_closed: bool) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest s at which `x + s line` is in `shape`."""
    if isinstance(shape, Ball):
        x = x - constant(shape.center, x)
        a, b = line.square().sum(1) + torch.finfo(x.dtype).tiny ** 0.5, (x * line).sum(1)
        square = b * b - a * (x.square().sum(1) - shape.radius**2)
        root = square.clamp_min(0).sqrt()
        return torch.where(square > 0, (-b - root) / a, math.inf), (root - b) / a
    if isinstance(shape, HalfSpace):
        normal = constant(shape.normal, x)
        depths, rates = (x @ normal - shape.offset)[:, None], (line @ normal)[:, None]
    else:
        bounds = np.concatenate([np.broadcast_to(b, x.shape[1]) for b in (shape.low, -shape.high)])
        faces = np.flatnonzero(np.isfinite(bounds))
        columns = constant(faces % x.shape[1], x)
        signs = constant(np.where(faces < x.shape[1], 1.0, -1.0), x)
        depths, rates = x[:, columns] * signs - constant(bounds[faces], x), line[:, columns] * signs
    roots, is_within = -depths / rates, depths >= 0 if is_closed else depths > 0
    never = torch.where((rates == 0) & ~is_within, math.inf, -math.inf)
    first = torch.where(rates > 0, roots, never.to(x.dtype))
    return first.amax(1), torch.where(rates < 0, roots, math.inf).amin(1)


def margin(x: Tensor) -> float:
    """Return the share of a line that outweighs rounding in the precision of `x`."""
    return 1e-9 if x.dtype == torch.float64 else 3e-4


class Walls(Set):
    """A set that paths cannot enter. They may start on its surface.

    Parameters
    ----------
    region : Set
    starts : ndarray of shape (n, d)
    """

    def __init__(self, region: object, starts: np.ndarray) -> None:
        if not isinstance(region, Set):
            raise TypeError(
                f"walls must be a set from rare_is.sets; got {shown(region)}. The set is solid: "
                "write sets.Box(high=[0]) to keep x > 0."
            )
        _pieces(region)
        self.region, self.anchor = region._bind("walls", torch.from_numpy(starts)), starts[0]
        depths = -self._level(torch.from_numpy(starts)).numpy()
        for start in starts[depths > 1e-12 * np.abs(starts).max(1)]:
            raise ValueError(
                f"x0={shown(start.tolist())} is inside walls={region!r}. The set is solid: to keep "
                "paths in a set, give its complement, ~set."
            )

    @functools.cached_property
    def pieces(self) -> list[_Piece]:
        return _pieces(self.region)

    def __getstate__(self) -> dict[str, object]:
        return {"region": self.region, "anchor": self.anchor}

    def _level(self, x: Tensor) -> Tensor:
        return self.region._level(x)

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.region._level_and_normal(x)

    def __repr__(self) -> str:
        return repr(self.region)

    @property
    def is_convex(self) -> bool:
        """A line that has bounced off it never meets it again."""
        return len(self.pieces) == 1 and all(isinstance(h, HalfSpace) for h in self.pieces[0].holes)

    @property
    def is_flat(self) -> bool:
        """It is a half-space, or a union of such."""
        shapes = [(*piece.solids, *piece.holes) for piece in self.pieces]
        return self.room() is not None or all(
            len(each) == 1 and isinstance(each[0], HalfSpace) for each in shapes
        )

    def room(self) -> np.ndarray | None:
        """Return the corners (2, d) of the free space, if that is a box."""
        d, rooms = len(self.anchor), []
        for solids, holes in self.pieces:
            shape, *others = (*solids, *holes)
            box = np.array([[-np.inf], [np.inf]]).repeat(d, 1)
            if isinstance(shape, Box):
                box[0], box[1] = shape.low, shape.high
            elif isinstance(shape, HalfSpace) and len(axes := np.flatnonzero(shape.normal)) == 1:
                slope = shape.normal[axes[0]]
                box[int(slope < 0), axes[0]] = shape.offset / slope
            n_faces = np.isfinite(box).sum()
            if others or not n_faces or (solids and n_faces > 1):
                return None
            rooms.append(np.where(np.isfinite(box[::-1]), box[::-1], -box[::-1]) if solids else box)
        return np.stack([np.max(rooms, 0)[0], np.min(rooms, 0)[1]])

    def first_hit(self, x: Tensor, line: Tensor) -> Tensor:
        """Return the share of each line (n, d) from `x` that is free, up to 1."""
        first, least = torch.ones_like(x[:, 0]), margin(x)
        for solids, holes in self.pieces:
            share, last = torch.full_like(first, least), torch.ones_like(first)
            for low, high in (_span(shape, x, line, False) for shape in solids):
                share, last = torch.maximum(share, low), torch.minimum(last, high)
            # Holes that touch or overlap are passed in whatever order they come.
            for low, high in [_span(shape, x, line, True) for shape in holes] * len(holes):
                share = torch.where((low <= share + least) & (share < high), high, share)
            first = torch.where(share <= last, torch.minimum(first, share), first)
        return first

    def furthest(self, x: Tensor, goal: Tensor) -> Tensor:
        """Return `goal`, or the point just within the first wall on the way from `x` to it."""
        share = self.first_hit(x, goal - x) + margin(x)
        return torch.where((share < 1)[:, None], x + share[:, None] * (goal - x), goal)

    def outside(self, x: Tensor) -> Tensor:
        """Replace states within the walls by their mirror images, or else by a start."""
        level, normal = self._level_and_normal(x.detach())
        x = x - torch.where((level < 0)[:, None], 2 * level[:, None] * normal, 0.0)
        return torch.where((self._level(x.detach()) < 0)[:, None], constant(self.anchor, x), x)


class WalledFunction(UserFunction):
    """Asks `inner` about states outside the walls alone."""

    def __init__(self, inner: UserFunction, walls: Walls) -> None:
        vars(self).update(vars(inner))
        self.inner, self.walls = inner, walls

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        return self.inner(self.walls.outside(x), t)

    def value_and_jacobian(self, x: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor]:
        x = self.walls.outside(x)
        if self.opaque:  # differences, too, must stay outside
            return super().value_and_jacobian(x, t)
        return self.inner.value_and_jacobian(x, t)
