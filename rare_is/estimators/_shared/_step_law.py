"""How an answer depends on the time step, as runs at a few steps tell, and where to run next.

The error at the relative step r is a sum of powers of r. Their orders and sizes are uncertain, so
each of a list of laws is fitted, and the fits are averaged by their evidence. The error bar of the
limit thus holds the noise, the next term, and any doubt about the order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

#: By leading order: the powers of r, each with its typical size beside the first.
_LAWS = {
    2.0: {2.0: 1.0, 3.0: 0.2},
    1.5: {2.0: 1.0, 1.0: 0.15},  # second order, but for a trace of the first
    1.0: {1.0: 1.0, 2.0: 0.3},
    0.85: {1.0: 1.0, 0.7: 0.7, 1.5: 0.3},  # near r log r, as where the noise dies at a boundary
    0.7: {2 / 3: 1.0, 4 / 3: 0.5},  # at a corner
    0.5: {0.5: 1.0, 1.0: 0.3},
}
#: The prior of each law, by the order that is expected.
_PRIORS = {
    2.0: (0.70, 0.20, 0.07, 0.01, 0.01, 0.01),
    1.5: (0.30, 0.20, 0.25, 0.15, 0.05, 0.05),
    1.0: (0.03, 0.03, 0.80, 0.08, 0.03, 0.03),
    0.7: (0.02, 0.03, 0.10, 0.15, 0.50, 0.20),
    0.5: (0.01, 0.01, 0.02, 0.01, 0.05, 0.90),
}
#: No law is exact: at each step it may be off by this share of its first term.
_SLACK = 0.015
#: Typical sizes of the first term at r = 1, all equally likely.
_SIZES = np.geomspace(3e-4, 3.0, 9)
_SHARES = 32


class Law(NamedTuple):
    """The posterior of the limit, which comes first, and of the mean at each step."""

    mean: np.ndarray
    covariance: np.ndarray
    #: By how much the limit follows the run at each step.
    weights: np.ndarray
    #: The chance of so poor a fit, under the law that fits best.
    fit: float

    @property
    def error(self) -> float:
        return float(self.covariance[0, 0]) ** 0.5


def fit_law(steps: np.ndarray, runs: Mapping[int, tuple[float, float]], order: float) -> Law:
    """Fit runs, given by their place in `steps` as a value and its standard error."""
    seen, r = 1 + np.array(list(runs)), np.append(0.0, steps)
    y, errors = np.array(list(runs.values())).T
    shift, n = y[-1], len(y)
    y, errors = y - shift, np.maximum(errors, 1e-7)
    means, covariances, gains, evidences, misfits = [], [], [], [], []
    for prior, law in zip(_PRIORS[order], _LAWS.values(), strict=True):
        for size in _SIZES:
            # The limit has a flat prior, and the coefficients standard normal ones.
            powers = [size * share * r**power for power, share in law.items()]
            terms = np.column_stack([np.ones_like(r), *powers, _SLACK * np.diag(powers[0])[:, 1:]])
            design = np.vstack([terms[seen] / errors[:, None], np.eye(terms.shape[1])[1:]])
            q, triangle = np.linalg.qr(design)
            spread = terms @ np.linalg.inv(triangle)
            gain = spread @ q[:n].T / errors
            scaled = np.append(y / errors, np.zeros(len(design) - n))
            misfits.append(float(np.square(scaled - q @ (q.T @ scaled)).sum()))
            log_volume = np.log(np.abs(np.diag(triangle))).sum()
            evidences.append(np.log(prior) - misfits[-1] / 2 - log_volume)
            means.append(gain @ y)
            gains.append(gain[0])
            covariances.append(spread @ spread.T)
    chances = special.softmax(evidences)
    mean = chances @ np.array(means)
    gaps = np.array(means) - mean
    covariance = np.tensordot(chances, np.array(covariances), 1) + (gaps.T * chances) @ gaps
    weights = np.zeros(len(steps))
    weights[seen - 1] = chances @ np.array(gains)
    fit = float(special.chdtrc(max(n - 1, 1), min(misfits)))
    return Law(mean + shift, covariance, weights, fit)


def allot(
    law: Law, prices: np.ndarray, work: float, goal: float, aim: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Share out up to `work` among the steps, until the limit's error falls to `goal`.

    A run's squared error is its step's price over its work. Returns the work for each step, and
    the error to expect. With `aim`, the error is that of `aim @ law.mean`.
    """
    covariance, shares = law.covariance.copy(), np.zeros(len(prices))
    aim = np.eye(len(covariance))[0] if aim is None else aim
    portion = work / _SHARES
    for _ in range(_SHARES):
        if aim @ covariance @ aim <= goal**2:
            break
        totals = np.diag(covariance)[1:] + prices / portion
        best = int(np.argmax((aim @ covariance)[1:] ** 2 / totals))
        covariance -= np.outer(covariance[best + 1], covariance[best + 1]) / totals[best]
        shares[best] += portion
    return shares, max(float(aim @ covariance @ aim), 0.0) ** 0.5
