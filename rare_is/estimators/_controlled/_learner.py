"""What the Gauss-Newton fit asks of the thing that it trains."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rare_is.controls._base import Control
from rare_is.results._paths import Paths

#: Draws recorded paths of the present problem, under the present control.
Survey = Callable[[], Paths]
Features = Callable[..., object] | Sequence[Callable[..., object]] | None


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked hyperparameters."""

    control: str
    features: Features
    n_knots: int | None
    hidden: tuple[int, ...]
    loss: str
    n_paths: int | None
    damping: float
    max_kl: float
    anneal: bool


class Design(NamedTuple):
    """A batch of n paths, as the regression on K coefficients sees it."""

    #: Of each path's log probability under the control, (n, K). They are overwritten.
    gradients: np.ndarray
    #: Multiplies the estimator's `damping`.
    damping: float
    #: Added to the log weights, to favour some paths.
    bonus: np.ndarray | float = 0.0
    #: (K, K), of unit trace, and the coefficients (K,) that it smooths. None is a ridge.
    penalty: np.ndarray | None = None
    current: np.ndarray | None = None


class Learner(Protocol):
    """A control, and the coefficients of it that are in training. It pickles."""

    @property
    def control(self) -> Control:
        """What the engine runs."""

    @property
    def size(self) -> int:
        """The number of coefficients, K."""

    @property
    def needs(self) -> Mapping[str, object]:
        """The engine's options for the paths that `design` gets."""

    @property
    def is_linear(self) -> bool:
        """Whether the control is linear in its coefficients, so that long steps hold."""

    @property
    def is_coarse(self) -> bool:
        """Whether it only serves the eased problems, and must be refined on the true one."""

    def batch_size(self, mean_length: float, efficiency: float) -> int:
        """Return the paths for one step, given their mean number of steps and `ess / n`."""

    def design(self, paths: Paths, log_weights: np.ndarray, efficiency: float) -> Design:
        """Return the gradients of `paths`, and how to regularise a regression on them."""

    def apply(self, change: np.ndarray) -> None:
        """Add `change`, of shape (K,), to the coefficients."""

    def relocate(self, survey: Survey) -> None:
        """Move the basis to where paths now go, and keep the control as it is."""

    def refined(self, survey: Survey, most: float) -> "Learner | None":
        """Return a finer learner of this control, if there is one of at most `most` coefficients.

        This learner stays as it is, to fall back on.
        """

    def extended(self, survey: Survey) -> "Learner | None":
        """Return a learner of another kind on top of this control, if one could do better."""

    def finished(self, survey: Survey) -> Control:
        """Return a copy of the control, for the user."""
