"""A number with its error bar, and whether to trust them."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from rare_is._storage import Stored
from rare_is._util._display import html_table
from rare_is._util._validation import check_real, shown
from rare_is.results._diagnostics import diagnose, inconsistent, tail_index
from rare_is.results._tally import Tally

#: What a notebook shows of a result, as far as it has them.
_DISPLAYED = (
    *("value", "stderr", "rate", "log_value", "relative_error", "lower_bound", "bias"),
    *("dt", "time_step_error", "n_paths", "reliable"),
)

_Pooled = TypeVar("_Pooled", bound="Estimate")


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Stored):
    """An estimate of Psi. `log_value` and `relative_error` hold even where `value` underflows.

    Attributes
    ----------
    value, stderr : float
        The estimate and its standard error. When no path counts they are 0 and infinity.
    log_value, free_energy : float
        `log(value)` and its negative; `relative_error` is their standard error.
    relative_error : float
        `stderr / value`.
    path_relative_error : float
        Standard deviation over mean of one path's weight.
    ess : float
        Effective sample size, `sum(w) ** 2 / sum(w ** 2)`.
    hit_fraction : float
        Share of the paths that count.
    n_paths, n_steps, n_truncated : int
        Paths drawn, their steps in all, and paths cut before they ended.
    tail_index : float
        Pareto index of the largest weights. Their variance is finite below 0.5.
    variational_bound, variational_stderr : float
        An estimate of an upper bound on `free_energy`, with its standard error: minus the mean
        log weight of the paths that count, minus the log of their share. It is (19) of Hartmann
        et al.; its bias is a relative entropy, and vanishes only under the optimal control.
    dt : float or None
        The finest time step that ran, if paths move in steps of time.
    time_step_error, time_step_stderr : float or None
        `value` minus the continuous-time answer, as measured, and the standard error of that; None
        if it was not measured. Where that error has been removed it is 0, and `stderr` covers it.
    bias, bias_stderr : float or None
        With `extrapolate=True`, the time-step error that was removed from `value`.
    reliable : bool
        True when there are no `warnings`.
    warnings : tuple of str
        Each reason for distrust, with what to try.
    """

    log_value: float
    relative_error: float
    path_relative_error: float
    ess: float
    hit_fraction: float
    n_paths: int
    n_steps: int
    n_truncated: int = 0
    tail_index: float = 0.0
    variational_bound: float = math.inf
    variational_stderr: float = math.inf
    dt: float | None = None
    time_step_error: float | None = None
    time_step_stderr: float | None = None
    bias: float | None = None
    bias_stderr: float | None = None
    warnings: tuple[str, ...] = ()

    #: Degrees of freedom of the error bar.
    _dof: float = dataclasses.field(default=math.inf, compare=False)
    #: Names of the random streams drawn from, so that no path is merged twice.
    _streams: frozenset[str] = dataclasses.field(default=frozenset(), compare=False)
    #: Present when the estimate is a plain mean of weights.
    _tally: Tally | None = dataclasses.field(default=None, compare=False)
    #: The warnings that do not follow from the tally.
    _notes: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def _from_tally(
        cls, tally: Tally, notes: Iterable[str] = (), _streams: frozenset[str] = frozenset()
    ) -> Self:
        n, logs, tail = tally.n_paths, tally.log_weights, tail_index(tally)
        notes = tuple(dict.fromkeys(notes))
        # Equal weights do not rule out one path in n that differs.
        error = tally.relative_error if tally.relative_error > 1e-12 else 1 / n
        bound = bound_error = math.inf
        if logs.n:
            bound = -logs.mean - math.log(logs.n / n)
            bound_error = math.sqrt((logs.variance + 1 - logs.n / n) / logs.n)
        return cls(
            log_value=tally.log_value,
            relative_error=error,
            path_relative_error=tally.path_relative_error,
            ess=tally.ess,
            hit_fraction=tally.n_counted / n,
            n_paths=n,
            n_steps=tally.n_steps,
            n_truncated=tally.n_truncated,
            tail_index=tail,
            variational_bound=bound,
            variational_stderr=bound_error,
            warnings=(*notes, *diagnose(tally, tail)),
            _tally=tally,
            _notes=notes,
            _streams=_streams,
        )

    @property
    def value(self) -> float:
        """The estimate of Psi."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_value))

    @property
    def stderr(self) -> float:
        """The standard error of `value`."""
        return self.value * self.relative_error if self.relative_error < math.inf else math.inf

    @property
    def free_energy(self) -> float:
        """`-log(value)`."""
        return -self.log_value

    @property
    def reliable(self) -> bool:
        """Whether every diagnostic passed."""
        return not self.warnings

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for Psi. Only with `dt="auto"` does it cover the time step.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        low, high : float
        """
        width = self._quantile(level) * self.relative_error
        if self.relative_error == math.inf:
            return 0.0, math.inf
        return (self.value * (1 - width) if width < 1 else 0.0), self.value * (1 + width)

    @property
    def _log_error(self) -> float:
        """The standard error of `log_value`."""
        return self.relative_error

    @property
    def _log_unit(self) -> float:
        """The change of `log_value` that changes `value` by about its own size."""
        return 1.0

    def _moved(self, log_value: float, error: float) -> Self:
        """Return a copy with another `log_value`, whose standard error is `error`."""
        return dataclasses.replace(self, log_value=log_value, relative_error=error, _tally=None)

    def _quantile(self, level: float) -> float:
        """Return how many standard errors a confidence interval reaches to each side."""
        upper = (1 + check_real("level", level, 0, 1)) / 2
        return float(special.stdtrit(min(self._dof, 1e9), upper))

    def merge(self, *others: "Estimate") -> "Estimate":
        """Pool independent estimates of the same problem, as if their paths were one sample.

        Each is weighted by its number of paths, which keeps the result unbiased. If they
        disagree beyond their error bars, the result is not `reliable`.

        Parameters
        ----------
        *others : Estimate
            Drawn with other values of `random_state`. A list of them works too. To pool a list
            `runs`, write `Estimate.merge(*runs)` or `Estimate.merge(runs)`.

        Returns
        -------
        Estimate
        """
        parts = listed(self, *others)
        if not parts or not all(isinstance(part, Estimate) for part in parts):
            raise TypeError(f"merge takes Estimate objects; got {shown(parts)}.")
        streams = joint_streams(parts)
        if len({part.bias is None for part in parts}) > 1:
            raise ValueError("Cannot merge estimates drawn with and without extrapolate=True.")
        notes = _disagreement(parts)
        tallies = [part._tally for part in parts if part._tally is not None]
        if len(tallies) < len(parts):
            return with_steps_of(parts, _weighted_mean(parts, notes, streams))
        notes += [note for part in parts for note in part._notes]
        pooled = Estimate._from_tally(sum(tallies[1:], tallies[0]), notes, _streams=streams)
        return with_steps_of(parts, pooled)

    def to_series(self) -> pd.Series:
        """Return the fields as a pandas Series, for a row of a table."""
        fields = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        names = ["value", "stderr", "free_energy", *fields, "reliable"]
        return pd.Series({name: getattr(self, name) for name in names})

    def _repr_html_(self) -> str:
        fields = self.to_series().dropna()
        rows = {
            str(name): f"{value:.6g}" if isinstance(value, float) else str(value)
            for name, value in fields[fields.index.isin(_DISPLAYED)].items()
        }
        if self.warnings:
            rows["warnings"] = " ".join(self.warnings)
        return html_table(type(self).__name__, rows)

    def __repr__(self) -> str:
        if self.log_value == -math.inf:
            head = "no path counted"
        elif abs(self.log_value) > 690:
            head = f"log_value {self.log_value:.4f} +- {self.relative_error:.2g}"
        else:
            digits = 2 + math.ceil(-math.log10(min(max(self.relative_error, 1e-12), 1)))
            percent = 100 * self.relative_error
            head = f"{self.value:#.{digits}g} +- {self.stderr:.2g} ({percent:.2g} %)"
        bias = "" if self.bias is None else f", bias removed {self.bias:.2g}"
        return self._described(head + bias)

    def _described(self, head: str) -> str:
        if abs(self.time_step_error or 0) > self.stderr:
            head += f", time step error {self.time_step_error:+.2g} +- {self.time_step_stderr:.1g}"
        verdict = "reliable" if self.reliable else "NOT RELIABLE, see .warnings"
        return f"{type(self).__name__}({head}, {self.n_paths} paths, {verdict})"


def listed(*given: Estimate) -> list[Estimate]:
    """Return the arguments of `merge`, with lists among them unpacked."""
    groups = (part if isinstance(part, list | tuple) else [part] for part in given)
    return [part for group in groups for part in group]


def joint_streams(parts: Sequence[Estimate]) -> frozenset[str]:
    """Return the random streams behind `parts`, and refuse any that two of them share."""
    streams = frozenset().union(*(part._streams for part in parts))
    if len(streams) < sum(len(part._streams) for part in parts):
        raise ValueError(
            "These estimates share random numbers, so pooling them would shrink the error bar "
            "for nothing. Draw each with its own estimate(random_state=...)."
        )
    return streams


def with_steps_of(parts: Sequence[Estimate], pooled: _Pooled) -> _Pooled:
    """Return `pooled` with what its parts say of the time step."""
    fields: dict[str, Any] = {"dt": min((part.dt for part in parts if part.dt), default=None)}
    known = [
        (p.time_step_error, p.time_step_stderr or 0.0)
        for p in parts
        if p.time_step_error is not None
    ]
    if known:
        errors, stderrs = np.array(known).T
        stderr = float(np.linalg.norm(stderrs)) / len(known)
        fields |= {"time_step_error": float(errors.mean()), "time_step_stderr": stderr}
    return dataclasses.replace(pooled, **fields)


def _disagreement(parts: list[Estimate]) -> list[str]:
    usable = [part for part in parts if part.relative_error < 0.3]
    if not usable:
        return []
    logs = np.array([part.log_value for part in usable])
    precisions = np.array([max(part.relative_error, 1e-12) ** -2 for part in usable])
    chi_square = precisions @ (logs - np.average(logs, weights=precisions)) ** 2
    if not inconsistent(float(chi_square), len(usable)):
        return []
    return [
        "The merged estimates disagree beyond their error bars. Check that they are of one "
        "problem; if so, the control behind the lowest probably misses a route."
    ]


def _weighted_mean(parts: list[Estimate], notes: list[str], streams: frozenset[str]) -> Estimate:
    """Pool estimates that are not plain means of weights, such as those of splitting."""

    def column(name: str) -> np.ndarray:
        return np.array([getattr(part, name) for part in parts], dtype=float)

    n_paths = sum(part.n_paths for part in parts)
    shares = column("n_paths") / n_paths
    log_value = float(special.logsumexp(column("log_value"), b=shares))
    error = math.inf
    if np.isfinite(column("relative_error")).all():
        masses = shares * np.exp(column("log_value") - log_value)
        error = float(np.linalg.norm(masses * column("relative_error")))
    extrapolated = parts[0].bias is not None
    return Estimate(
        log_value=log_value,
        relative_error=error,
        path_relative_error=error * math.sqrt(n_paths),
        ess=float(column("ess").sum()),
        hit_fraction=float(shares @ column("hit_fraction")),
        n_paths=n_paths,
        n_steps=sum(part.n_steps for part in parts),
        n_truncated=sum(part.n_truncated for part in parts),
        tail_index=float(column("tail_index").max()),
        variational_bound=float(shares @ column("variational_bound")),
        variational_stderr=float(np.linalg.norm(shares * column("variational_stderr"))),
        bias=float(shares @ column("bias")) if extrapolated else None,
        bias_stderr=float(np.linalg.norm(shares * column("bias_stderr"))) if extrapolated else None,
        warnings=tuple(dict.fromkeys([*notes, *(w for part in parts for w in part.warnings)])),
        _dof=float(column("_dof").sum()),
        _streams=streams,
    )
