"""The base of controls that live in a box of coordinates and a span of time."""

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.controls._frame import Frame


class FramedControl(DiffusionControl):
    """A control on `low <= z <= high` and `0 <= t <= duration`.

    Parameters
    ----------
    frame : Frame
    clock : {"none", "even", "horizon"}
        How time enters: not at all, linearly, or as `1 - sqrt(1 - t / duration)`, which
        resolves the steepening of a control near its horizon.
    """

    low: Tensor
    high: Tensor
    duration: Tensor

    def __init__(self, frame: Frame, clock: str) -> None:
        super().__init__(frame.noise.dim, frame.noise.noise_dim)
        self.frame, self.clock = frame, clock
        self.register_buffer("low", torch.full((frame.size,), -1.0, dtype=torch.float64))
        self.register_buffer("high", torch.full((frame.size,), 1.0, dtype=torch.float64))
        self.register_buffer("duration", torch.ones((), dtype=torch.float64))

    def place(self, low: np.ndarray, high: np.ndarray, duration: float = 1.0) -> None:
        """Set the box, of shapes (k,), and the span of time."""
        self.low.copy_(torch.as_tensor(low))
        self.high.copy_(torch.as_tensor(high))
        self.duration.fill_(duration)

    def _phase(self, t: Tensor) -> Tensor:
        """Map times to [0, 1]."""
        share = (t / self.duration).clamp(0, 1)
        return 1 - (1 - share).sqrt() if self.clock == "horizon" else share
