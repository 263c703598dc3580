"""Functions and sets of positions, as functions and sets of states that also hold velocities."""

import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is.sets import Set


def padded(jacobian: Tensor) -> Tensor:
    """Add zeros for the velocities to the last axis."""
    return torch.cat([jacobian, torch.zeros_like(jacobian)], -1)


def positions_in(states: Tensor) -> Tensor:
    return states[:, : states.shape[1] // 2]


class LiftedFunction(UserFunction):
    """Takes states (n, 2 d), and hands their positions to `inner`."""

    def __init__(self, inner: UserFunction) -> None:
        vars(self).update(vars(inner))
        self.inner = inner

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        return self.inner(positions_in(x), t)

    def value_and_jacobian(self, x: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor]:
        value, jacobian = self.inner.value_and_jacobian(positions_in(x), t)
        return value, padded(jacobian)

    def drop_translation(self) -> None:
        super().drop_translation()
        self.inner.drop_translation()


class LiftedSet(Set):
    """The states whose positions lie in `inner`, which is bound already."""

    def __init__(self, inner: Set) -> None:
        self.inner, self._is_distance, self._is_flat = inner, inner._is_distance, inner._is_flat

    def _level(self, x: Tensor) -> Tensor:
        return self.inner._level(positions_in(x))

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        level, normal = self.inner._level_and_normal(positions_in(x))
        return level, padded(normal)

    def __repr__(self) -> str:
        return repr(self.inner)
