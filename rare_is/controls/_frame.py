"""The coordinates z(x) in which a control is learned."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from rare_is._storage import Stored
from rare_is.problems._noise import Noise
from rare_is.sets import Set


class Feature(Protocol):
    """A function of states (n, d) that gives one coordinate, or a few."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, x: Tensor) -> Tensor: ...

    def value_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


class Frame(Stored, torch.nn.Module):
    """Linear coordinates followed by nonlinear ones.

    An optimal control is `-sigma' grad V`. If V depends on x through z alone, that is
    `sigma' J' F` with `J = dz/dx` and a force `F = -dV/dz`, and only F has to be learned.

    Parameters
    ----------
    noise : Noise
    axes : Tensor of shape (k, d), or None
        Rows are the linear coordinates; None stands for x itself.
    functions : sequence of Feature
    """

    axes: Tensor | None

    def __init__(self, noise: Noise, axes: Tensor | None = None, functions: Sequence[Feature] = ()):
        super().__init__()
        # Its own, so that `.to` leaves the problem's.
        self.noise = Noise(noise.sigma, noise.dim, noise.noise_dim)
        if axes is not None and axes.shape[1:] != (noise.dim,):
            raise ValueError(f"axes has shape {tuple(axes.shape)}, and not (k, {noise.dim})")
        self.register_buffer("axes", axes)
        self.functions = list(functions)
        self.n_linear = noise.dim if axes is None else len(axes)
        self.size = self.n_linear + sum((function.shape or (1,))[0] for function in functions)

    def forward(self, x: Tensor) -> Tensor:
        """Return z, of shape (n, k)."""
        values = [function(x).reshape(len(x), -1) for function in self.functions]
        return torch.cat([self._linear(x), *values], 1)

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return z, and the rows of J that belong to the functions."""
        values, rows = [self._linear(x)], [x.new_zeros((len(x), 0, x.shape[1]))]
        for function in self.functions:
            value, jacobian = function.value_and_jacobian(x)
            width = (function.shape or (1,))[0]
            values.append(value.reshape(len(x), width))
            # A norm has no gradient at 0, and any finite control keeps the weights exact.
            rows.append(jacobian.reshape(len(x), width, x.shape[1]).nan_to_num(0, 0, 0))
        return torch.cat(values, 1), torch.cat(rows, 1)

    def push(self, x: Tensor, t: Tensor | None, jacobian: Tensor, v: Tensor) -> Tensor:
        """Return `J sigma v`: (n, m) to (n, k)."""
        moved = self.noise.times(x, v, t)
        return torch.cat([self._linear(moved), (jacobian * moved[:, None]).sum(2)], 1)

    def pull(self, x: Tensor, t: Tensor | None, jacobian: Tensor, force: Tensor) -> Tensor:
        """Return `sigma' J' force`: (n, k) to (n, m)."""
        linear, rest = force[:, : self.n_linear], force[:, self.n_linear :]
        total = linear if self.axes is None else linear @ self.axes.to(linear.dtype)
        if self.functions:
            total = total + (jacobian * rest[:, :, None]).sum(1)
        return self.noise.transposed_times(x, total, t)

    def _linear(self, x: Tensor) -> Tensor:
        return x if self.axes is None else x @ self.axes.T.to(x.dtype)

    def _arguments(self) -> dict[str, object]:
        return {"noise": self.noise, "axes": self.axes, "functions": self.functions}


class LevelFeature:
    """A set's level function as a coordinate; with a `floor`, `log(level + floor)`."""

    shape = ()
    takes_time = False

    def __init__(self, region: Set, floor: float | None = None) -> None:
        self.region, self.floor = region, floor

    def __call__(self, x: Tensor) -> Tensor:
        level = self.region._level(x)
        return level if self.floor is None else torch.log(level.clamp_min(0) + self.floor)

    def value_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        level, normal = self.region._level_and_normal(x)
        if self.floor is None:
            return level, normal
        raised = level.clamp_min(0) + self.floor
        return torch.log(raised), normal * torch.where(level > 0, 1 / raised, 0.0)[:, None]
