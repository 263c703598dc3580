"""The base of all controls, and of those for diffusions."""

import abc
import itertools
import os
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._storage import Stored
from rare_is._util._validation import as_array, as_states
from rare_is.controls._saving import save_control

#: The most states that are evaluated at once, and the most numbers in them.
_BATCH, _BATCH_ENTRIES = 16_384, 2**17


@runtime_checkable
class HasValue(Protocol):
    """A control that derives from a value function, `-log Psi`."""

    def _value(self, x: Tensor, t: Tensor) -> Tensor: ...


class Control(Stored, torch.nn.Module, abc.ABC):
    """What a fit learns. It is a `torch.nn.Module`, and pickles and saves without its estimator.

    Controls come from `model.control_`, `load_control` and `FunctionControl`.
    """

    @abc.abstractmethod
    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the control.

        Parameters
        ----------
        X : array-like of shape (n, d)
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n, m)
            `u` in `dX = (b + sigma u) dt + sigma dW`; for a chain or an MDP, the probabilities
            of moves or actions; for a jump process, the controlled rates.
        """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rare_is.load_control`. It holds numbers and text, and no code.

        Parameters
        ----------
        path : str or path-like
            Used as given. An existing file is replaced only once the new one is complete.
        """
        save_control(self, path)

    @abc.abstractmethod
    def _arguments(self) -> dict[str, object]:
        """Return the keywords that rebuild this control, up to its `state_dict`."""


class FeedbackControl(Control):
    """A control whose `forward(x, t)` takes states of `dim` numbers, and times."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        return self._in_batches(self.forward, X, t)

    def _in_batches(
        self, function: Callable[[Tensor, Tensor], Tensor], X: ArrayLike, t: ArrayLike | None
    ) -> np.ndarray:
        """Apply `function(x, t)` to what a user passed, and return numpy."""
        states = as_states("X", X, self.dim)
        times = as_array("t", 0.0 if t is None else t).reshape(-1)
        if len(states) == 1:
            states = states.repeat(len(times), axis=0)
        if len(times) not in (1, len(states)):
            raise ValueError(
                f"t must be one time, or one for each of {len(states)} states; got {len(times)}."
            )
        x, size = torch.from_numpy(states), min(_BATCH, 1 + _BATCH_ENTRIES // self.dim)
        batches = zip(x.split(size), x.new_tensor(times).expand(len(x)).split(size), strict=True)
        with torch.no_grad():
            return torch.cat([function(*batch).cpu().double() for batch in batches]).numpy()

    def _cast(self, x: Tensor, t: Tensor | float | None) -> tuple[Tensor, Tensor]:
        """Return states, and one time for each, in this control's dtype and on its device."""
        like = next(itertools.chain(self.parameters(), self.buffers()), None)
        if like is not None:
            x = x.to(like.device, like.dtype)
        elif not x.is_floating_point():
            x = x.double()
        times = torch.as_tensor(0.0 if t is None else t, dtype=x.dtype, device=x.device)
        return x, times.reshape(-1).expand(len(x))


class DiffusionControl(FeedbackControl):
    """A feedback `u(x, t)`. Subclasses write `_evaluate` in plain torch; engines compile it.

    Numbers that change after construction must live in parameters or buffers, and change in
    place: those are the inputs of the compiled code, and all else is baked in.
    """

    def __init__(self, dim: int, noise_dim: int) -> None:
        super().__init__(dim)
        self.noise_dim = noise_dim

    @abc.abstractmethod
    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        """Map states (n, d) and times (n,), in the control's dtype, to (n, m)."""

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return `u`, of shape (n, m), at states (n, d) and a time or times (n,)."""
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"x must have shape (n, {self.dim}); got shape {tuple(x.shape)}.")
        u = self._evaluate(*self._cast(x, t))
        return u.to(x.device, x.dtype if x.is_floating_point() else u.dtype)
