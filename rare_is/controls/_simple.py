"""Controls that learn nothing: none, a user's function, and the sum of two."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from rare_is._functions._user import UserFunction, probe_states
from rare_is._util._validation import check_int
from rare_is.controls._base import DiffusionControl


class ZeroControl(DiffusionControl):
    """No control: the original dynamics."""

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return x.new_zeros((len(x), self.noise_dim))

    def _arguments(self) -> dict[str, object]:
        return {"dim": self.dim, "noise_dim": self.noise_dim}


class FunctionControl(DiffusionControl):
    """A control of your own: a formula, or a policy trained elsewhere.

    Parameters
    ----------
    function : callable
        `u(x)` or `u(x, t)`, from states of shape (n, d) to shape (n, m), in torch or numpy.
    dim : int
        d.
    noise_dim : int, optional
        m; by default d.

    Examples
    --------
    >>> from rare_is import FunctionControl
    >>> FunctionControl(lambda x: 1.0 - x, dim=1).predict([[0.25]])
    array([[0.75]])
    """

    def __init__(self, function: Callable[..., object], dim: int, noise_dim: int | None = None):
        dim = check_int("dim", dim)
        super().__init__(dim, dim if noise_dim is None else check_int("noise_dim", noise_dim))
        states = probe_states(torch.ones((1, dim), dtype=torch.float64).numpy())
        self.function = UserFunction(function, "function", "columns", states, of_time=True)
        if self.function.shape != (self.noise_dim,):
            raise ValueError(
                f"function must return shape (n, {self.noise_dim}), one entry for each Brownian "
                f"motion; got (n, {self.function.shape[0]}). Set noise_dim if m differs from d."
            )

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.function(x, t)

    def _arguments(self) -> dict[str, object]:
        return {"function": self.function, "dim": self.dim, "noise_dim": self.noise_dim}


class SumControl(DiffusionControl):
    """A fixed control plus a correction, which alone is trained."""

    def __init__(self, base: DiffusionControl, correction: DiffusionControl) -> None:
        super().__init__(correction.dim, correction.noise_dim)
        self.base, self.correction = base, correction

    @property
    def coefficients(self) -> Tensor:
        return cast(Tensor, self.correction.coefficients)

    def _cast(self, x: Tensor, t: Tensor | float | None) -> tuple[Tensor, Tensor]:
        return self.correction._cast(x, t)

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.base(x, t) + self.correction(x, t)

    def _sensitivity(self, x: Tensor, t: Tensor, increment: Tensor) -> tuple[Tensor, ...]:
        correction: Any = self.correction
        u, terms, index = correction._sensitivity(x, t, increment)
        with torch.no_grad():
            return u + self.base(x, t), terms, index

    def _arguments(self) -> dict[str, object]:
        return {"base": self.base, "correction": self.correction}
