"""Heun's step: of second order, unless the noise depends on the state."""

import math

import torch
from torch import Tensor

from rare_is.problems._diffusion import Diffusion
from rare_is.schemes._euler import Euler
from rare_is.schemes._halts import final_sets
from rare_is.schemes._reflection import Move


class Heun(Euler):
    """Averages the drift over both ends of an Euler step. See `Scheme`."""

    order = 2

    def __init__(self, problem: Diffusion) -> None:
        super().__init__(problem)
        self.absorbing = final_sets(problem)

    def step(self, state: Tensor, t: Tensor, kick: Tensor, dt: Tensor) -> Tensor:
        # The noise is that at the start, as Ito has it, but at the middle of the step's time.
        kicked, first = state + self.scatter.times(state, kick, t + dt / 2), self.velocity(state, t)
        guess = self._end(Move(state, kicked + first * dt, first, t, is_guess=True))
        guess = torch.where(guess.abs() < math.inf, guess, state)
        for region in self.absorbing:  # the drift need not be defined where paths have stopped
            guess = torch.where((region._level(guess) > 0)[:, None], guess, state)
        goal = kicked + (first + self.velocity(guess, t + dt)) * (dt / 2)
        return self._end(Move(state, goal, first, t + dt / 2))
