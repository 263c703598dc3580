"""A mean first-passage time with its error bar."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from rare_is.results._estimate import Estimate, listed


class Stay(NamedTuple):
    """What a passage spends in one well."""

    center: tuple[float, ...]
    #: Of the mean time of the passage.
    share: float
    visits: float


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class PassageEstimate(Estimate):
    """An estimate of the mean time until a path first enters the target.

    It has the fields of `Estimate`, whose `value` is then that time. `n_paths` counts plain paths
    and escapes from wells alike.

    Attributes
    ----------
    rate, rate_stderr : float
        `1 / value`, and its standard error.
    cores : DataFrame
        A row for each well: its `center`, the mean `time` that a passage spends there, the `share`
        that this is of `value`, the mean number of `visits`, and the mean time of one, `stay`. A
        visit lasts until a path comes to the core of another well. Plain simulation needs no cores.
    """

    _stays: tuple[Stay, ...] = ()

    @classmethod
    def _of(cls, result: Estimate, stays: tuple[Stay, ...] = ()) -> "PassageEstimate":
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Estimate)}
        return cls(**fields, _stays=stays)

    @property
    def rate(self) -> float:
        """The inverse of the mean time."""
        with np.errstate(over="ignore"):
            return float(np.exp(-self.log_value))

    @property
    def rate_stderr(self) -> float:
        """The standard error of `rate`."""
        return self.rate * self.relative_error if self.relative_error < math.inf else math.inf

    @property
    def cores(self) -> pd.DataFrame:
        """The wells, and the time spent in each."""
        table = pd.DataFrame(list(self._stays), columns=list(Stay._fields))
        table.insert(1, "time", table["share"] * self.value)
        return table.assign(stay=table["time"] / table["visits"]).rename_axis("core")

    def merge(self, *others: Estimate) -> "PassageEstimate":
        """Pool independent estimates of the same mean time; see `Estimate.merge`.

        Parameters
        ----------
        *others : PassageEstimate

        Returns
        -------
        PassageEstimate
            With the `cores` of the one that has the most paths.
        """
        given = listed(self, *others)
        parts = [part for part in given if isinstance(part, PassageEstimate)]
        if len(parts) < len(given):
            raise TypeError("A mean passage time can only be merged with other passage times.")
        largest = max(parts, key=lambda part: part.n_paths)
        if exact := [part for part in parts if not part.n_paths]:
            return exact[0]
        return PassageEstimate._of(Estimate.merge(*parts), largest._stays)

    def to_series(self) -> pd.Series:
        """Return the fields as a pandas Series, for a row of a table."""
        row = super().to_series().drop(["free_energy", "variational_bound", "variational_stderr"])
        rates = pd.Series({"rate": self.rate, "rate_stderr": self.rate_stderr}, dtype=object)
        return pd.concat([row[:2], rates, row[2:]])
