"""Controls made of dense layers: networks, and Gaussian bases with one linear layer."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._util._validation import check_choice, check_int, shown
from rare_is.controls._frame import Frame
from rare_is.controls._framed import FramedControl
from rare_is.controls._spline import _outer

ACTIVATIONS = {"tanh": torch.tanh, "relu": torch.relu, "silu": torch.nn.functional.silu}


def check_hidden(name: str, sizes: object) -> tuple[int, ...]:
    """Return the widths of hidden layers, given one width or a sequence of them."""
    listed = sizes if isinstance(sizes, list | tuple | np.ndarray) else [sizes]
    try:
        return tuple(check_int(name, size) for size in listed)
    except ValueError:
        raise ValueError(f"{name} must be widths such as (32, 32); got {shown(sizes)}.") from None


def dense_layers(sizes: Sequence[int], generator: torch.Generator | None) -> torch.nn.ModuleList:
    """Return float32 layers, the last of them zero, without drawing from torch's global stream."""
    generator = generator or torch.Generator().manual_seed(0)
    layers = torch.nn.ModuleList()
    for n_in, n_out in itertools.pairwise(sizes):
        layer = torch.nn.Linear(n_in, n_out, device="meta")
        scale = 0.0 if len(layers) == len(sizes) - 2 else 1.0
        weight = torch.randn((n_out, n_in), generator=generator, dtype=torch.float32)
        bias = torch.randn(n_out, generator=generator, dtype=torch.float32)
        layer.weight = torch.nn.Parameter(weight * (scale / math.sqrt(n_in)))
        layer.bias = torch.nn.Parameter(bias * (scale / 2))
        layers.append(layer)
    return layers


class NetworkControl(FramedControl):
    """A multilayer perceptron of the coordinates and time. It starts at zero.

    Parameters
    ----------
    frame, clock
        See `FramedControl`. The box is mapped to [-2, 2] in each coordinate.
    hidden : sequence of int
    activation : {"tanh", "relu", "silu"}
    output : {"control", "force"}
        The layers give u itself, or a force in the frame's coordinates.
    generator : torch.Generator, optional
        For the first weights.
    """

    def __init__(
        self,
        frame: Frame,
        clock: str = "none",
        hidden: Sequence[int] = (32, 32),
        activation: str = "tanh",
        output: str = "control",
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(frame, clock)
        self.hidden, self.output = tuple(hidden), output
        self.activation = check_choice("activation", activation, ACTIVATIONS)
        n_out = frame.size if output == "force" else self.noise_dim
        self.layers = dense_layers([self._n_inputs(), *self.hidden, n_out], generator)

    def _n_inputs(self) -> int:
        return self.frame.size + (self.clock != "none")

    def _inputs(self, z: Tensor, t: Tensor) -> Tensor:
        scaled = (z - self.low) * (4 / (self.high - self.low)) - 2
        if self.clock != "none":
            scaled = torch.cat([scaled, 4 * self._phase(t)[:, None] - 2], 1)
        return scaled

    def _evaluate(self, x: Tensor, t: Tensor, taps: list[Tensor] | None = None) -> Tensor:
        """`taps` receives the input and the output of each layer."""
        z, jacobian = self.frame.linearise(x) if self.output == "force" else (self.frame(x), x)
        signal = self._inputs(z, t).to(x.dtype)
        for depth, layer in enumerate(self.layers):
            entering = ACTIVATIONS[self.activation](signal) if depth else signal
            signal = layer(entering)
            if taps is not None:
                taps += [entering, signal]
        if self.output == "control":
            return signal
        return self.frame.pull(x, t, jacobian, signal * (4 / (self.high - self.low)).to(x.dtype))

    def _arguments(self) -> dict[str, object]:
        names = ("frame", "clock", "hidden", "activation", "output")
        return {name: getattr(self, name) for name in names}


class RadialControl(NetworkControl):
    """A weighted sum of Gaussians whose centres form a regular grid over the box.

    Parameters
    ----------
    frame, clock, output
        See `NetworkControl`.
    n_centers : int
        Along each coordinate, and along time.
    width : float
        The Gaussians' standard deviation, in grid spacings.
    """

    def __init__(
        self,
        frame: Frame,
        clock: str = "none",
        n_centers: int = 16,
        width: float = 1.0,
        output: str = "control",
    ) -> None:
        self.n_centers, self.width = n_centers, width
        super().__init__(frame, clock, hidden=(), output=output)

    def _n_inputs(self) -> int:
        return self.n_centers ** super()._n_inputs()

    def _inputs(self, z: Tensor, t: Tensor) -> Tensor:
        # Beyond the box the control keeps the value at its edge.
        position = (super()._inputs(z, t).clamp(-2, 2) + 2) * ((self.n_centers - 1) / 4)
        centers = torch.arange(self.n_centers, dtype=position.dtype, device=position.device)
        bumps = torch.exp((position[:, :, None] - centers).square() * (-0.5 / self.width**2))
        return _outer(bumps[:, None].unbind(2))[:, 0]

    def _arguments(self) -> dict[str, object]:
        names = ("frame", "clock", "n_centers", "width", "output")
        return {name: getattr(self, name) for name in names}
