"""Simulated paths."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rare_is._storage import Stored


class Outcome(enum.IntEnum):
    """Why a path stopped: the values in `Paths.outcomes`."""

    #: It entered the target, or was in it at the horizon.
    TARGET = 1
    #: It entered `avoid`, or broke a hard constraint.
    AVOID = 2
    #: It reached the horizon.
    HORIZON = 3
    #: It was cut at `max_steps`, or by `max_time`.
    TRUNCATED = 4
    #: It blew up, or met a NaN.
    DIVERGED = 5


class _Table(Stored):
    """Arrays of one length, some of which may be absent."""

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {}
        for name, first in vars(parts[0]).items():
            column = [getattr(part, name) for part in parts]
            if isinstance(first, _Table):
                joined[name] = first._concatenate(column)
            else:
                joined[name] = np.concatenate(column) if isinstance(first, np.ndarray) else first
        return cls(**joined)

    def _indexed(self, rows: np.ndarray, **given: np.ndarray) -> Self:
        fields = vars(self) | given
        arrays = (k for k, v in fields.items() if isinstance(v, np.ndarray) and k not in given)
        return type(self)(**fields | {name: fields[name][rows] for name in arrays})


@dataclasses.dataclass(eq=False, repr=False)
class Steps(_Table):
    """The recorded steps of all paths, path after path and in order of time.

    Attributes
    ----------
    counts : ndarray of shape (n_paths,)
        How many of the N rows belong to each path.
    states : ndarray of shape (N, d)
        The state before each step.
    times : ndarray of shape (N,)
        The time before each step.
    controls : ndarray of shape (N, m), or None
        The control during the step. None for chains and jump processes.
    increments : ndarray of shape (N, m), or None
        The Brownian increment dW of the step. None for chains and jump processes.
    costs : ndarray of shape (N,), or None
        The running cost gathered before the step.
    """

    counts: np.ndarray
    states: np.ndarray
    times: np.ndarray
    controls: np.ndarray | None = None
    increments: np.ndarray | None = None
    costs: np.ndarray | None = None
    _log_ratios: np.ndarray | None = None
    _scores: np.ndarray | None = None
    #: Of a jump process: how many jumps came before each row.
    _numbers: np.ndarray | None = None

    @property
    def path_index(self) -> np.ndarray:
        """The path that each row belongs to, of shape (N,)."""
        return np.repeat(np.arange(len(self.counts)), self.counts)


@dataclasses.dataclass(eq=False, repr=False)
class Paths(_Table):
    """Paths drawn under a control, with the weights that undo it.

    `paths[i]` is path i, from its start to its last state. The mean of `exp(log_weights)`
    estimates Psi.

    Attributes
    ----------
    log_weights : ndarray of shape (n,)
        `log_likelihood_ratios - costs` for a path that counts, otherwise `-inf`.
    log_likelihood_ratios : ndarray of shape (n,)
        Log of the path's probability without the control over that with it.
    costs : ndarray of shape (n,)
        Running cost, plus terminal cost if the path counts.
    outcomes : ndarray of shape (n,)
        Values of `Outcome`.
    n_steps : ndarray of shape (n,)
        For a jump process, the number of jumps.
    final_states : ndarray of shape (n, d)
    final_times : ndarray of shape (n,)
    steps : Steps
    """

    log_weights: np.ndarray
    log_likelihood_ratios: np.ndarray
    costs: np.ndarray
    outcomes: np.ndarray
    n_steps: np.ndarray
    final_states: np.ndarray
    final_times: np.ndarray
    steps: Steps | None = None
    #: For each path, `int phi_k . dW` over the control's coefficients k.
    _gradients: np.ndarray | None = None
    #: First velocities that were drawn at random, in units of thermal ones.
    _launches: np.ndarray | None = None
    #: Of a jump process: when each path reached its last state, in which it may have waited on.
    _arrivals: np.ndarray | None = None
    #: Under a mixture: the part that each path followed, and (n, parts) the log of each part's
    #: density over the mixture's.
    _parts: np.ndarray | None = None
    _ratios: np.ndarray | None = None

    @property
    def counted(self) -> np.ndarray:
        """Which paths count, as booleans of shape (n,)."""
        return self.log_weights > -np.inf

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, index: int) -> np.ndarray:
        rows, steps = self._rows(index)
        return np.concatenate([steps.states[rows], self.final_states[index][None]])

    def times(self, index: int) -> np.ndarray:
        """Return the times of the states in `paths[index]`, of shape (n_steps[index] + 1,)."""
        rows, steps = self._rows(index)
        last = self.final_times if self._arrivals is None else self._arrivals
        return np.append(steps.times[rows], last[index])

    def _take(self, rows: np.ndarray) -> Self:
        """Return the paths with these numbers, in this order."""
        taken = self._indexed(rows)
        if self.steps is not None:
            counts = self.steps.counts
            gaps = (counts.cumsum() - counts)[rows] - (counts[rows].cumsum() - counts[rows])
            places = np.arange(counts[rows].sum()) + np.repeat(gaps, counts[rows])
            taken.steps = self.steps._indexed(places, counts=counts[rows])
        return taken

    def _rows(self, index: int) -> tuple[slice, Steps]:
        if self.steps is None:
            raise ValueError("These paths were not recorded; get them from sample().")
        length = self.steps.counts[index]
        start = int(self.steps.counts[:index].sum())
        return slice(start, start + length), self.steps

    def __repr__(self) -> str:
        return (
            f"Paths({len(self)} paths, {self.counted.sum()} count, "
            f"{self.n_steps.mean():.4g} steps on average)"
        )
