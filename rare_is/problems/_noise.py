"""The noise coefficient sigma in all its forms, behind two products."""

from collections.abc import Callable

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
        returns that shape for each row of `x`, at times that default to 0. If m is below d, a
        diagonal of shape (m,) drives the last m coordinates: the velocities.
    dim, noise_dim : int
        d and m.
    """

    constant: Tensor | None

    def __init__(
        self, sigma: Tensor | Callable[[Tensor, Tensor | None], Tensor], dim: int, noise_dim: int
    ):
        super().__init__()
        self.dim, self.noise_dim = dim, noise_dim
        self.register_buffer("constant", sigma if isinstance(sigma, Tensor) else None)
        self.function = None if isinstance(sigma, Tensor) else sigma

    @property
    def sigma(self) -> Tensor | Callable[[Tensor, Tensor | None], Tensor]:
        """As it was given."""
        return self.get_buffer("constant") if self.function is None else self.function

    @property
    def is_scalar(self) -> bool:
        """Sigma is one number, the same everywhere."""
        return self.constant is not None and self.constant.shape == (1,) and self._is_square

    @property
    def _is_square(self) -> bool:
        return self.dim == self.noise_dim

    def times(self, x: Tensor, v: Tensor, t: Tensor | None = None) -> Tensor:
        """Return sigma(x, t) v: (n, m) to (n, d)."""
        sigma = self._at(x, t)
        return self._placed(sigma * v) if sigma.ndim == 2 else _product(sigma, v)

    def transposed_times(self, x: Tensor, g: Tensor, t: Tensor | None = None) -> Tensor:
        """Return sigma(x, t)' g: (n, d) to (n, m)."""
        sigma = self._at(x, t)
        if sigma.ndim == 2:
            return sigma * (g if self._is_square else g[:, self._rows()])
        return _product(sigma.transpose(1, 2), g)

    def matrix(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return sigma(x, t) in full, of shape (n, d, m)."""
        sigma = self._at(x, t)
        if sigma.ndim == 2:
            sigma = self._placed(torch.diag_embed(sigma.expand(-1, self.noise_dim)))
        return sigma.expand(len(x), -1, -1)

    def size(self, x: Tensor) -> Tensor:
        """Return the Frobenius norm of sigma at one state (1, d) and time 0."""
        sigma = self._at(x, None).detach()
        return (sigma.expand(-1, self.noise_dim) if sigma.ndim == 2 else sigma).norm()

    def _rows(self) -> slice:
        """Return the coordinates that a diagonal drives."""
        return slice(self.dim - self.noise_dim, self.dim)

    def _placed(self, values: Tensor) -> Tensor:
        """Fill up the second axis from m to d."""
        if self._is_square:
            return values
        rows = self._rows()
        sizes = rows.start, self.dim - rows.stop
        before, after = (values.new_zeros((len(values), k, *values.shape[2:])) for k in sizes)
        return torch.cat([before, values, after], 1)

    def _at(self, x: Tensor, t: Tensor | None) -> Tensor:
        if self.function is not None:
            return self.function(x, t)
        assert self.constant is not None
        if self.constant.device.type == "cpu" != x.device.type:
            return constant(self.constant.numpy(), x)[None]
        return self.constant.to(x.device, x.dtype)[None]

    def _arguments(self) -> dict[str, object]:
        return {"sigma": self.sigma, "dim": self.dim, "noise_dim": self.noise_dim}


def _product(matrices: Tensor, vectors: Tensor) -> Tensor:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices * vectors[:, None]).sum(2)
