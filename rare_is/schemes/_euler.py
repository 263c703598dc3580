"""The Euler-Maruyama step."""

from torch import Tensor

from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of
from rare_is.schemes._reflection import Move, reflection_of


class Euler:
    """See `Scheme`."""

    order = 1
    n_carried = 0
    stable_limit = 2.0
    roughness = 0.5

    def __init__(self, problem: Diffusion) -> None:
        dynamics = dynamics_of(problem)
        self.velocity, self.scatter = dynamics.velocity, dynamics.noise
        self.reflection = reflection_of(problem)

    def start(self, x: Tensor, t: Tensor) -> Tensor:
        return x

    def step(self, state: Tensor, t: Tensor, kick: Tensor, dt: Tensor) -> Tensor:
        velocity = self.velocity(state, t)
        goal = state + velocity * dt + self.scatter.times(state, kick, t)
        return self._end(Move(state, goal, velocity, t))

    def _end(self, move: Move) -> Tensor:
        return move.goal if self.reflection is None else self.reflection.end(move)
