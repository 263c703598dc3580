"""Sums over paths in log space, in memory that does not grow with their number."""

import dataclasses
import math
from typing import Self

import numpy as np

from rare_is.results._paths import Outcome, Paths

#: How many of the largest weights are kept for the tail fit.
TAIL_SIZE = 2000
#: Paths are dealt into this many batches, whose means are compared.
N_BATCHES = 16


@dataclasses.dataclass(frozen=True)
class Moments:
    """Count, mean and sum of squared deviations; merging them loses no precision."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        if len(values) == 0:
            return cls()
        mean = float(values.mean())
        return cls(len(values), mean, float(np.square(values - mean).sum()))

    def scaled(self, factor: float) -> "Moments":
        return Moments(self.n, self.mean * factor, self.squares * factor**2)

    def __add__(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        if self.n == 0 or other.n == 0:
            return self if self.n else other
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.n * other.n / n
        return Moments(n, self.mean + gap * other.n / n, squares)

    @property
    def variance(self) -> float:
        return self.squares / (self.n - 1) if self.n > 1 else math.inf


@dataclasses.dataclass(frozen=True)
class Tally:
    """All that an `Estimate` needs to know of its paths. Add tallies to pool them."""

    #: Weights are held divided by exp(shift), the largest of them.
    shift: float = -math.inf
    weights: Moments = Moments()
    batch_sums: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(N_BATCHES))
    batch_sizes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(N_BATCHES))
    #: Over the paths that count.
    log_weights: Moments = Moments()
    largest: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    n_steps: int = 0
    n_truncated: int = 0
    n_diverged: int = 0
    #: Log of the summed weights that truncated paths had when they were cut.
    log_truncated: float = -math.inf

    @classmethod
    def of_log_weights(cls, log_weights: np.ndarray) -> Self:
        counted = log_weights[log_weights > -np.inf]
        shift = float(counted.max(initial=-np.inf))
        weights = np.exp(log_weights - shift) if len(counted) else np.zeros(len(log_weights))
        batch = np.arange(len(weights)) % N_BATCHES
        return cls(
            shift=shift,
            weights=Moments.of(weights),
            batch_sums=np.bincount(batch, weights, N_BATCHES),
            batch_sizes=np.bincount(batch, minlength=N_BATCHES),
            log_weights=Moments.of(counted),
            largest=_largest(counted),
        )

    @classmethod
    def of(cls, paths: Paths) -> Self:
        cut = paths.outcomes == Outcome.TRUNCATED
        pending = paths.log_likelihood_ratios[cut] - paths.costs[cut]
        return dataclasses.replace(
            cls.of_log_weights(paths.log_weights),
            n_steps=int(paths.n_steps.sum()),
            n_truncated=int(cut.sum()),
            n_diverged=int((paths.outcomes == Outcome.DIVERGED).sum()),
            log_truncated=float(np.logaddexp.reduce(pending, initial=-np.inf)),
        )

    def __add__(self, other: "Tally") -> "Tally":
        shift = max(self.shift, other.shift)
        own, theirs = (math.exp(t.shift - shift) if t.n_counted else 0.0 for t in (self, other))
        return Tally(
            shift=shift,
            weights=self.weights.scaled(own) + other.weights.scaled(theirs),
            batch_sums=self.batch_sums * own + other.batch_sums * theirs,
            batch_sizes=self.batch_sizes + other.batch_sizes,
            log_weights=self.log_weights + other.log_weights,
            largest=_largest(np.concatenate([self.largest, other.largest])),
            n_steps=self.n_steps + other.n_steps,
            n_truncated=self.n_truncated + other.n_truncated,
            n_diverged=self.n_diverged + other.n_diverged,
            log_truncated=float(np.logaddexp(self.log_truncated, other.log_truncated)),
        )

    @property
    def n_paths(self) -> int:
        return self.weights.n

    @property
    def n_counted(self) -> int:
        return self.log_weights.n

    @property
    def log_value(self) -> float:
        return self.shift + math.log(self.weights.mean) if self.n_counted else -math.inf

    @property
    def path_relative_error(self) -> float:
        return math.sqrt(self.weights.variance) / self.weights.mean if self.n_counted else math.inf

    @property
    def relative_error(self) -> float:
        return self.path_relative_error / math.sqrt(max(self.n_paths, 1))

    @property
    def ess(self) -> float:
        if not self.n_counted:
            return 0.0
        n, mean = self.n_paths, self.weights.mean
        return n / (1 + self.weights.squares / (n * mean**2))


def _largest(values: np.ndarray) -> np.ndarray:
    if len(values) <= TAIL_SIZE:
        return values
    return np.partition(values, -TAIL_SIZE)[-TAIL_SIZE:].copy()
