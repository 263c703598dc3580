"""The estimate of an average over a long time."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from rare_is.results._estimate import Estimate, joint_streams, listed, with_steps_of
from rare_is.results._tally import Moments

#: Rounding error of a rate: no error bar is smaller.
ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class RateEstimate(Estimate):
    """What `estimate` returns for a long-time problem or an MDP: a mean over long paths.

    Attributes
    ----------
    value, stderr : float
        The rate `lim ln Psi(T) / T` (the SCGF), or the average cost, with its standard error.
    log_value, free_energy : float
        The mean return in unit time, and its negative. `log_value` is `ln Psi` in unit time, and
        so equals `value`; for an MDP it is `-value`.
    relative_error : float
        `stderr / abs(value)`.
    lower_bound : bool
        The control was learned, so `value` falls short of the SCGF by the control's rate of
        relative entropy, which `stderr` does not include.
    """

    lower_bound: bool = False
    _is_cost: bool = False
    #: Of the paths' mean returns.
    _moments: Moments = dataclasses.field(default=Moments(), compare=False)

    @classmethod
    def _from_moments(cls, moments: Moments, notes: Iterable[str], **fields: Any) -> Self:
        error = _standard_error(moments)
        relative = error / abs(moments.mean) if moments.mean else math.inf
        return cls(
            log_value=moments.mean,
            relative_error=relative,
            path_relative_error=relative * math.sqrt(moments.n),
            ess=moments.n,
            hit_fraction=1.0,
            n_paths=moments.n,
            variational_bound=-moments.mean,
            variational_stderr=error,
            warnings=tuple(dict.fromkeys(notes)),
            _dof=max(moments.n - 1, 1),
            _moments=moments,
            **fields,
        )

    @property
    def value(self) -> float:
        """The SCGF, or the average cost."""
        return 0.0 - self.log_value if self._is_cost else self.log_value

    @property
    def stderr(self) -> float:
        """The standard error of `value`."""
        return _standard_error(self._moments)

    @property
    def _log_error(self) -> float:
        return self.stderr

    @property
    def _log_unit(self) -> float:
        return max(abs(self.value), self.stderr)

    def _moved(self, log_value: float, error: float) -> Self:
        n = max(self.n_paths, 2)
        moved = super()._moved(log_value, error / abs(log_value) if log_value else math.inf)
        return dataclasses.replace(moved, _moments=Moments(n, log_value, error**2 * n * (n - 1)))

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for the mean that `value` estimates.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        low, high : float
        """
        width = self._quantile(level) * self.stderr
        return self.value - width, self.value + width

    def merge(self, *others: Estimate) -> "RateEstimate":
        """Pool independent estimates of the same rate.

        Parameters
        ----------
        *others : RateEstimate
            Drawn with other values of `random_state`. A list of them works too.

        Returns
        -------
        RateEstimate
        """
        given = listed(self, *others)
        parts = [part for part in given if isinstance(part, RateEstimate)]
        if len(parts) < len(given):
            raise TypeError("A long-time rate can only be merged with other long-time rates.")
        pooled = self._from_moments(
            sum((part._moments for part in parts), Moments()),
            [note for part in parts for note in part.warnings],
            n_steps=sum(part.n_steps for part in parts),
            lower_bound=any(part.lower_bound for part in parts),
            _is_cost=self._is_cost,
            _streams=joint_streams(parts),
        )
        return with_steps_of(parts, pooled)

    def to_series(self) -> pd.Series:
        """Return the fields that apply to a rate, as a pandas Series."""
        names = ["value", "stderr", "lower_bound", "n_paths", "n_steps", "warnings", "reliable"]
        return super().to_series()[names]

    def __repr__(self) -> str:
        name = "average cost" if self._is_cost else "SCGF"
        digits = 2 + int(np.clip(-math.log10(min(self.relative_error, 1)), 1, 10))
        bound = ", a lower bound" if self.lower_bound else ""
        return self._described(f"{name} {self.value:.{digits}g} +- {self.stderr:.2g}{bound}")


def _standard_error(moments: Moments) -> float:
    return max(math.sqrt(moments.variance / max(moments.n, 1)), ROUNDING * (1 + abs(moments.mean)))
