"""A control with noise on its actions, which an engine can still compile."""

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import DiffusionControl

_CELLS = 4096


class ExploringControl(DiffusionControl):
    """`clip(policy(x, t) + noise, -bound, bound)`.

    Controls are functions of the state, so the noise is read from a table of random numbers, at
    a place set by the state's low digits. Steps are hundreds of cells long, so each finds a new
    number; and the noise of an action is independent of the Brownian step that follows it.
    """

    table: Tensor
    bound: Tensor
    density: Tensor

    def __init__(self, policy: DiffusionControl) -> None:
        super().__init__(policy.dim, policy.noise_dim)
        self.policy = policy
        self.register_buffer("table", torch.zeros(_CELLS + self.noise_dim, dtype=torch.float32))
        self.register_buffer("bound", torch.tensor(torch.inf, dtype=torch.float32))
        self.register_buffer("density", torch.ones(self.dim, dtype=torch.float32))

    def place(self, widths: np.ndarray) -> None:
        """Scale the cells to the range of each coordinate."""
        # Powers of two round nothing, so compiled and eager code find the same cell.
        self.density.copy_(torch.as_tensor(2 ** np.round(np.log2(2**18 / widths))))

    def explore(self, noise: np.ndarray | float, bound: float = np.inf) -> None:
        """Set the table's entries, and the largest action."""
        self.table.copy_(torch.as_tensor(noise))
        self.bound.fill_(bound)

    def _cast(self, x: Tensor, t: Tensor | float | None) -> tuple[Tensor, Tensor]:
        return self.policy._cast(x, t)

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        cell = ((x * self.density).floor() % _CELLS).sum(1, keepdim=True) % _CELLS
        cell = torch.where(cell > 0, cell, 0.0).clamp_max(_CELLS - 1).long()  # also for NaN
        noise = self.table[cell + torch.arange(self.noise_dim, device=x.device)]
        return torch.minimum(torch.maximum(self.policy(x, t) + noise, -self.bound), self.bound)

    def _arguments(self) -> dict[str, object]:
        return {"policy": self.policy}
