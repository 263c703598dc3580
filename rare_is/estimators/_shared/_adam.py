"""The optimiser of the small networks that learners train."""

import math
from collections.abc import Iterable

import torch


class Adam:
    """Adam (Kingma and Ba 2015) on one flat vector.

    `torch.optim` takes as long to import as a whole fit, and several times longer for a step.
    """

    def __init__(self, parameters: Iterable[torch.Tensor], last_layer_gain: float = 1.0) -> None:
        self.parameters = list(parameters)
        self.sizes = [parameter.numel() for parameter in self.parameters]
        self.mean, self.square = self.parameters[0].new_zeros((2, sum(self.sizes))).unbind()
        self.gains = torch.ones_like(self.mean)
        self.gains[-sum(self.sizes[-2:]) :] = last_layer_gain
        self.count = 0

    def gradient(self, loss: torch.Tensor) -> torch.Tensor:
        """Return the flat gradient of `loss`."""
        return torch.cat([part.reshape(-1) for part in torch.autograd.grad(loss, self.parameters)])

    @torch.no_grad()
    def step(self, gradient: torch.Tensor, rate: float, memory: float = 0.999) -> None:
        """Descend. `memory` is the decay of the mean square, Adam's beta_2."""
        self.count += 1
        self.mean.lerp_(gradient, 0.1)
        self.square.lerp_(gradient.square(), 1 - memory)
        rate *= math.sqrt(1 - memory**self.count) / (1 - 0.9**self.count)
        moves = self.gains * self.mean / self.square.sqrt().add_(1e-12)
        for parameter, move in zip(self.parameters, moves.split(self.sizes), strict=True):
            parameter.sub_(move.view_as(parameter), alpha=rate)
