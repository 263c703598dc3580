"""The noise coefficient sigma in all its forms, behind two products."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rare_is._storage import Stored
from rare_is._util._placement import constant


class Noise(Stored, torch.nn.Module):
    """Multiplies by sigma or its transpose.

    Parameters
    ----------
    sigma : Tensor or callable
        For one state: shape (1,) for a scalar, (d,) for a diagonal, or (d, m). A callable
        returns that shape for each row of `x`.
    dim, noise_dim : int
        d and m.
    """

    constant: Tensor | None

    def __init__(self, sigma: Tensor | Callable[[Tensor], Tensor], dim: int, noise_dim: int):
        super().__init__()
        self.dim, self.noise_dim = dim, noise_dim
        self.register_buffer("constant", sigma if isinstance(sigma, Tensor) else None)
        self.function = None if isinstance(sigma, Tensor) else sigma

    @property
    def is_scalar(self) -> bool:
        """Sigma is one number, the same everywhere."""
        return self.constant is not None and self.constant.shape == (1,)

    def times(self, x: Tensor, v: Tensor) -> Tensor:
        """Return sigma(x) v: (n, m) to (n, d)."""
        sigma = self._at(x)
        return sigma * v if sigma.ndim == 2 else _product(sigma, v)

    def transposed_times(self, x: Tensor, g: Tensor) -> Tensor:
        """Return sigma(x)' g: (n, d) to (n, m)."""
        sigma = self._at(x)
        return sigma * g if sigma.ndim == 2 else _product(sigma.transpose(1, 2), g)

    def matrix(self, x: Tensor) -> Tensor:
        """Return sigma(x) in full, of shape (n, d, m)."""
        sigma = self._at(x)
        if sigma.ndim == 2:
            sigma = torch.diag_embed(sigma.expand(-1, self.dim))
        return sigma.expand(len(x), -1, -1)

    def _at(self, x: Tensor) -> Tensor:
        if self.function is not None:
            return self.function(x)
        assert self.constant is not None
        if self.constant.device.type == "cpu" != x.device.type:
            return constant(self.constant.numpy(), x)[None]
        return self.constant.to(x.device, x.dtype)[None]

    def _arguments(self) -> dict[str, Any]:
        sigma = self.constant if self.function is None else self.function
        return {"sigma": sigma, "dim": self.dim, "noise_dim": self.noise_dim}


def _product(matrices: Tensor, vectors: Tensor) -> Tensor:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices * vectors[:, None]).sum(2)
