"""A spring that pulls paths with inertia to a given distance from a set."""

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.controls._base import DiffusionControl
from rare_is.estimators._wells._chart import evaluated
from rare_is.problems._lifted import padded, positions_in
from rare_is.problems._parts import Inertia
from rare_is.sets import Set


def depths(region: Set, states: np.ndarray) -> np.ndarray:
    """Return the level of `region` at the positions of `states`, whatever their velocities."""
    return evaluated(lambda x: region._level(padded(positions_in(x))), states)


class Umbrella(DiffusionControl):
    """Adds a spring on the level of `region` to the potential.

    It acts half-way through a step, where the bath does. So paths sample Boltzmann's law of the
    sum, to second order in the step.
    """

    #: The level at which it rests; and its stiffness over the temperature, above and below that.
    spring: Tensor

    def __init__(self, region: Set, inertia: Inertia, dt: float) -> None:
        super().__init__(2 * len(inertia.speeds), len(inertia.speeds))
        self.region, self.inertia, self.dt = region, inertia, dt
        self.gains = inertia.speeds / np.sqrt(2 * inertia.friction)
        self.register_buffer("spring", torch.zeros(3, dtype=torch.float64))

    def set(self, center: float, above: float, below: float) -> None:
        self.spring.copy_(torch.tensor([center, above, below], dtype=torch.float64))

    def energies(self, levels: np.ndarray) -> np.ndarray:
        """Return its potential over the temperature."""
        center, above, below = self.spring.tolist()
        return np.where(levels > center, above, below) / 2 * (levels - center) ** 2

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        positions, velocities = x.chunk(2, 1)
        level, normal = self.region._level_and_normal(padded(positions + self.dt / 2 * velocities))
        gap = level - self.spring[0]
        pull = gap * torch.where(gap > 0, self.spring[1], self.spring[2])
        return -pull[:, None] * positions_in(normal).nan_to_num(0, 0, 0) * constant(self.gains, x)

    def _arguments(self) -> dict[str, object]:
        return {"region": self.region, "inertia": self.inertia, "dt": self.dt}
