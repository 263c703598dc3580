"""A control that also tilts the Maxwell velocities that paths start with."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from rare_is.controls._base import DiffusionControl, HasValue


def log_densities(z: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return those of K Gaussians at points (n, d), as (n, K) and up to a common constant.

    `spreads` (K, 2) are standard deviations along each of the `means` (K, d), and across it.
    """
    along, across = squared_offsets(z, means)
    volumes = np.log(spreads) @ [1, z.shape[1] - 1]
    return -(along / spreads[:, 0] ** 2 + across / spreads[:, 1] ** 2) / 2 - volumes


def squared_offsets(z: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared distances (n, K) from each mean, along it and across it."""
    reach = z @ _axes(means).T
    across = np.maximum(np.square(z).sum(1)[:, None] - reach**2, 0)
    return (reach - np.linalg.norm(means, axis=1)) ** 2, across


def _axes(means: np.ndarray) -> np.ndarray:
    ways = np.where(means.any(1, keepdims=True), means, 1.0)
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


class LaunchedControl(DiffusionControl):
    """`control`, with first velocities from a mixture of Gaussians, in units of thermal ones.

    Parameters
    ----------
    control : DiffusionControl
    shares, means, spreads : Tensor of shape (K,), (K, d) and (K, 2)
        See `log_densities`.
    """

    shares: Tensor
    means: Tensor
    spreads: Tensor

    def __init__(
        self, control: DiffusionControl, shares: Tensor, means: Tensor, spreads: Tensor
    ) -> None:
        super().__init__(control.dim, control.noise_dim)
        if (means.shape, spreads.shape) != ((len(shares), self.noise_dim), (len(shares), 2)):
            raise ValueError(f"means has shape {tuple(means.shape)}, which fits no mixture here")
        self.control = control
        for name, value in (("shares", shares), ("means", means), ("spreads", spreads)):
            self.register_buffer(name, value)

    def launch(
        self, n: int, rng: np.random.Generator, heat: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return velocities (n, d), and the log of their Maxwell density over the mixture's."""
        shares, means, spreads = (
            value.numpy(force=True).astype(float) for value in self._mixture().values()
        )
        # Heat widens the Gaussians, and leaves them where they are.
        shares, means = shares / shares.sum(), means / heat
        k, normal = rng.choice(len(shares), n, p=shares), rng.standard_normal((n, self.noise_dim))
        axes, (along, across) = _axes(means)[k], spreads[k].T[:, :, None]
        z = means[k] + across * normal + (along - across) * axes * (axes * normal).sum(1)[:, None]
        drawn = special.logsumexp(log_densities(z, means, spreads), axis=1, b=shares)
        return heat * z, -np.square(z).sum(1) / 2 - drawn

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.control(x, t)

    def _mixture(self) -> dict[str, Tensor]:
        return {"shares": self.shares, "means": self.means, "spreads": self.spreads}

    def _arguments(self) -> dict[str, object]:
        return {"control": self.control, **self._mixture()}


class LaunchedValueControl(LaunchedControl):
    """The same, of a control that has a value function."""

    def _value(self, x: Tensor, t: Tensor) -> Tensor:
        assert isinstance(self.control, HasValue)
        return self.control._value(x, t)


def launched(control: DiffusionControl, *mixture: np.ndarray) -> LaunchedControl:
    kind = LaunchedValueControl if isinstance(control, HasValue) else LaunchedControl
    return kind(control, *(torch.tensor(part, device="cpu") for part in mixture))
