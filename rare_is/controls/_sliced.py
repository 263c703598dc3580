"""Controls with their own coefficients at each of a list of times."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.controls._frame import Frame
from rare_is.controls._network import ACTIVATIONS, dense_layers


class SlicedControl(DiffusionControl):
    """A control that uses the slice of its parameters nearest in time.

    Each slice has its own box of coordinates. Slices lie end to end in flat tensors, which is
    the form that the fused engine can index.

    Parameters
    ----------
    frame : Frame
    steps : sequence of int
        The Euler step of each slice, rising from 0. With one slice, time does not enter.
    dt : float
    """

    low: Tensor
    high: Tensor
    positions: Tensor

    def __init__(self, frame: Frame, steps: Sequence[int], dt: float) -> None:
        super().__init__(frame.noise.dim, frame.noise.noise_dim)
        self.frame, self.steps, self.dt = frame, [int(step) for step in steps], dt
        size = len(self.steps) * frame.size
        self.register_buffer("low", torch.full((size,), -1.0, dtype=torch.float64))
        self.register_buffer("high", torch.full((size,), 1.0, dtype=torch.float64))
        self.register_buffer("positions", torch.empty(self.steps[-1] + 1, dtype=torch.float64))
        places = np.interp(np.arange(len(self.positions)), self.steps, np.arange(len(self.steps)))
        self.positions.copy_(torch.from_numpy(places))

    def slices(self, flat: Tensor) -> Tensor:
        """Return a view of a flat parameter or buffer with one row for each slice."""
        return flat.detach().view(len(self.steps), -1)

    def place(self, low: Tensor, high: Tensor, index: int | slice = slice(None)) -> None:
        """Set the box, of shapes (k,), of one slice or of all."""
        self.slices(self.low)[index] = low
        self.slices(self.high)[index] = high

    def _position(self, t: Tensor) -> Tensor:
        """Map times to fractional slice numbers."""
        # The quarter keeps whole and half steps away from where rounding would decide.
        return self.positions[(t / self.dt + 0.25).floor().clamp(0, self.steps[-1]).long()]

    def _nearest(self, t: Tensor) -> Tensor:
        return (self._position(t) + 0.4999).floor()

    def _rows(self, flat: Tensor, index: Tensor) -> Tensor:
        """Return slice `index[i]` of `flat` in row i; or the only slice, as a single row."""
        if len(self.steps) == 1:
            return flat[None]
        width = len(flat) // len(self.steps)
        first = index.clamp(0, len(self.steps) - 1).long() * width  # so that it needs no check
        return flat[first[:, None] + torch.arange(width, device=flat.device)]

    def _unit(self, z: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates with their box mapped to [-1, 1], and the factor applied."""
        low, high = self._rows(self.low, index), self._rows(self.high, index)
        scale = 2 / (high - low)
        return (z - low) * scale - 1, scale


class StepNetworksControl(SlicedControl):
    """One multilayer perceptron for each slice, as in E, Han and Jentzen (2017). It starts at 0.

    Parameters
    ----------
    frame, steps, dt
        See `SlicedControl`.
    hidden, activation, generator
        See `NetworkControl`. The layers give a force in the frame's coordinates.
    """

    def __init__(
        self,
        frame: Frame,
        steps: Sequence[int],
        dt: float,
        hidden: Sequence[int],
        activation: str = "tanh",
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(frame, steps, dt)
        self.hidden, self.activation = tuple(hidden), activation
        self.sizes = [frame.size, *self.hidden, frame.size]
        layers = dense_layers(self.sizes, generator)
        first = torch.nn.utils.parameters_to_vector(layers.parameters()).detach()
        self.weights = torch.nn.Parameter(first.double().repeat(len(self.steps)))

    @staticmethod
    def slice_size(n_coordinates: int, hidden: Sequence[int]) -> int:
        """Return the number of weights in one network."""
        pairs = itertools.pairwise([n_coordinates, *hidden, n_coordinates])
        return sum(math.prod(pair) + pair[1] for pair in pairs)

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        z, jacobian = self.frame.linearise(x)
        index = self._nearest(t)
        unit, scale = self._unit(z, index)
        shapes = list(itertools.pairwise(self.sizes))
        lengths = [length for n_in, n_out in shapes for length in (n_in * n_out, n_out)]
        parts = self._rows(self.weights, index).split(lengths, 1)
        signal = 2 * unit
        for depth, (n_in, n_out) in enumerate(shapes):
            entering = ACTIVATIONS[self.activation](signal) if depth else signal
            matrix = parts[2 * depth].reshape(-1, n_out, n_in)
            signal = (matrix * entering[:, None]).sum(2) + parts[2 * depth + 1]
        return self.frame.pull(x, t, jacobian, 2 * scale * signal)

    def _arguments(self) -> dict[str, object]:
        names = ("frame", "steps", "dt", "hidden", "activation")
        return {name: getattr(self, name) for name in names}
