"""BAOAB (Leimkuhler and Matthews 2013): half a push, half a flight, the bath, and back again."""

import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._lifted import padded
from rare_is.problems._noise import Noise
from rare_is.problems._seams import dynamics_of
from rare_is.schemes._halts import final_sets


class Baoab:
    """A state holds positions, velocities and the acceleration. See `Scheme`."""

    order = 2
    stable_limit = 2.0
    roughness = 1.0

    def __init__(self, problem: Diffusion) -> None:
        inertia = dynamics_of(problem).inertia
        assert inertia is not None
        self.inertia, self.n_carried = inertia, problem.noise_dim
        self.scatter: Noise = _Flight(torch.tensor(inertia.speeds), problem.dim, problem.noise_dim)
        self.absorbing = final_sets(problem)

    def start(self, x: Tensor, t: Tensor) -> Tensor:
        return torch.cat([x, self.inertia.acceleration(x[:, : self.n_carried], t)], 1)

    def step(self, state: Tensor, t: Tensor, kick: Tensor, dt: Tensor) -> Tensor:
        d, half = self.n_carried, dt / 2
        x, v = state[:, :d], state[:, d : 2 * d] + half * state[:, 2 * d :]
        # The share of a velocity that is lost; as a difference, it survives single precision.
        lost = -torch.expm1(-dt * constant(self.inertia.friction, x))
        gain = (lost * (2 - lost) / dt).sqrt() * constant(self.inertia.speeds, x)
        bathed = v + (gain * kick - lost * v)
        moved = x + half * (v + bathed)
        asked = moved
        for region in self.absorbing:  # the force need not be defined where paths have stopped
            asked = torch.where((region._level(padded(moved)) > 0)[:, None], asked, x)
        acceleration = self.inertia.acceleration(asked, t + dt)
        return torch.cat([moved, bathed + half * acceleration, acceleration], 1)


class _Flight(Noise):
    """Thermal velocities, which move the positions."""

    def _rows(self) -> slice:
        return slice(0, self.noise_dim)
