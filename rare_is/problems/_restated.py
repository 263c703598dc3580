"""Other questions of the same dynamics, stated on whole states."""

import copy
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is.problems._question import COSTS, Question
from rare_is.sets import Set

Q = TypeVar("Q", bound=Question)


class Halts(Set):
    """A union of bound sets, each of which stops a path by a rule of its own.

    Those in `watched` keep their crossing correction. Those in `marked` are tested at grid times
    only, so a path that goes on from there is a path of the very same chain.
    """

    _is_distance = False

    def __init__(self, watched: Sequence[Set], marked: Sequence[Set]) -> None:
        self.watched, self.marked = tuple(watched), tuple(marked)
        self._is_flat = any(part._is_flat for part in self.watched)

    def _level(self, x: Tensor) -> Tensor:
        return torch.stack([part._level(x) for part in self.watched + self.marked]).amin(0)

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (level, normal), *rest = (part._level_and_normal(x) for part in self.watched + self.marked)
        for other, other_normal in rest:
            normal = torch.where((other < level)[:, None], other_normal, normal)
            level = torch.minimum(level, other)
        return level, normal

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.watched + self.marked))


def restated(
    problem: Q,
    starts: np.ndarray,
    target: Set | None,
    avoid: Set | None,
    running_cost: UserFunction | None = None,
    max_steps: int | None = None,
) -> Q:
    """Return `problem` with other starts (n, d), bound sets and costs, none of them checked.

    With inertia they see velocities too. The result is for engines and fits; not for `replace`.
    """
    other = copy.copy(problem)
    functions = {name: f for name, f in problem._functions.items() if name not in COSTS}
    if running_cost is not None:
        functions["running_cost"] = running_cost
    other._set(x0=starts, _starts=starts, max_steps=max_steps, _functions=functions)
    other._set(target=target, _target=target, avoid=avoid, _avoid=avoid)
    other._set(running_cost=running_cost or 0.0, terminal_cost=0.0)
    if hasattr(problem, "v0"):
        other._set(**dict(zip(("x0", "v0"), np.hsplit(starts, 2), strict=True)))
    return other


def started_at(problem: Q, start: np.ndarray) -> Q:
    """Return `problem` from one other state (d,), unchecked.

    With inertia, positions alone get the problem's own velocities.
    """
    other, velocities = copy.copy(problem), problem._starts[:, len(start) :]
    velocities = velocities if velocities.size else velocities[:1]
    starts = np.hstack([np.tile(start, (len(velocities), 1)), velocities])
    other._set(x0=start, _starts=starts.astype(problem._starts.dtype))
    if hasattr(problem, "v0") and not velocities.size:
        other._set(**dict(zip(("x0", "v0"), np.hsplit(start, 2), strict=True)))
    return other
