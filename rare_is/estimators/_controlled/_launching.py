"""Learns which first velocities lead to the event: a mixture of Gaussians, by weighted EM."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._launch import launched, log_densities, squared_offsets
from rare_is.estimators._controlled._gauss_newton import efficiency, tempering
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._sampler import Sampler
from rare_is.results._paths import Paths

_MOST_POINTS, _ROUNDS = 2000, 12
#: Batches of one problem that are pooled.
_MEMORY = 6
#: Shares of Maxwell's own distribution, and of twins of the Gaussians that are at least as wide
#: as it. They bound the weights where the fitted ones are too narrow.
_PLAIN, _WIDE = 0.02, 0.15


class Mixture(NamedTuple):
    """See `LaunchedControl`."""

    shares: np.ndarray
    means: np.ndarray
    spreads: np.ndarray


@dataclasses.dataclass
class LaunchingSampler(Sampler):
    """Starts paths from `mixture`, which follows the weights that it is shown."""

    mixture: Mixture | None = None
    batches: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)
    amount: float = math.nan

    def launched(self, control: Control) -> Control:
        assert isinstance(control, DiffusionControl)
        return control if self.mixture is None else launched(control, *self.mixture)

    def draw(self, control: Control, n_paths: int, easing: Easing, **options: object) -> Paths:
        return super().draw(self.launched(control), n_paths, easing, **options)

    def learn(self, velocities: np.ndarray, log_weights: np.ndarray, easing: Easing) -> None:
        """Refit the mixture. `velocities` (n, d) are in units of the true thermal ones."""
        kept = log_weights > -np.inf
        logs = log_weights[kept] * tempering(log_weights, 0.25 if easing.amount else 0.1)
        weights = special.softmax(logs) * efficiency(logs) * len(logs)
        earlier = self.batches[1 - _MEMORY :] if easing.amount == self.amount else []
        self.batches = [*earlier, (velocities[kept] / easing.heat, weights)]
        self.amount = easing.amount
        z, weights = (np.concatenate(column) for column in zip(*self.batches, strict=True))
        found = best_mixture(z, weights, np.random.default_rng(self.n_draws))
        self.mixture = found and _guarded(found._replace(means=found.means * easing.heat))


def best_mixture(z: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture | None:
    """Return the mixture of least Akaike criterion, or None if that is the standard normal.

    The `weights` of the points `z` add up to their effective number.
    """
    n, d = float(weights.sum()), z.shape[1]
    if len(z) > (most := max(_MOST_POINTS, 40 * d)):
        z, n = z[rng.choice(len(z), most, p=weights / n)], 1 / (1 / n + 1 / most)
        weights = np.full(most, n / most)
    best, record = None, 2 - weights @ np.square(z).sum(1) / 2
    for size in (1, 2, 4, 8, 16):
        mixture, likelihood = _fitted(z, weights, size, rng)
        if (merit := likelihood - size * (d + 3)) > record:
            best, record = mixture, merit
        elif size > 1:  # one Gaussian may gain nothing where two do
            break
    return best


def _fitted(
    z: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """Return `size` Gaussians, and their weighted log likelihood."""
    d, chances, gaps = z.shape[1], weights, []
    for _ in range(size):  # seeds far from each other, as in k-means++
        gaps.append(np.square(z - z[rng.choice(len(z), p=chances / chances.sum())]).sum(1))
        chances = weights * (np.min(gaps, 0) + 1e-9)
    members = np.eye(size)[np.argmin(gaps, 0)]
    for _ in range(_ROUNDS if size > 1 else 1):
        members = members * weights[:, None]
        counts = members.sum(0) + 1e-9
        means = members.T @ z / counts[:, None]
        # James and Stein's shrinkage; and a few imagined points of unit spread.
        means *= np.maximum(1 - d / (counts * np.square(means).sum(1) + 1e-9), 1e-6)[:, None]
        squares = [(members * part).sum(0) for part in squared_offsets(z, means)]
        spreads = np.sqrt((np.stack(squares, 1) + 3) / (counts[:, None] * [1, d - 1] + 3))
        logs = log_densities(z, means, spreads) + np.log(counts / counts.sum())
        peaks = logs.max(1)
        members = np.exp(logs - peaks[:, None])
        totals = members.sum(1)
        members /= totals[:, None]
    likelihood = float(weights @ (peaks + np.log(totals)))
    return Mixture(counts / counts.sum(), means, spreads), likelihood


def _guarded(mixture: Mixture) -> Mixture:
    shares, means, spreads = mixture
    # A minor way to start may grow as the problem hardens.
    even = np.sqrt(shares) / np.sqrt(shares).sum()
    return Mixture(
        np.r_[(1 - _PLAIN - _WIDE) * shares, _WIDE * even, _PLAIN],
        np.r_[means, means, 0 * means[:1]],
        np.r_[spreads, np.maximum(spreads, 1), [[1, 1]]],
    )
