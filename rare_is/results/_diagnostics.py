"""Reasons to distrust a tally. docs/judging.md explains them and what they cannot see."""

import math

import numpy as np
from scipy import special

from rare_is.results._tally import TAIL_SIZE, Tally

MIN_ESS = 100
#: Above this tail index the mean converges too slowly for an error bar (Vehtari et al. 2024).
MAX_TAIL_INDEX = 0.7
#: Chance that batches of well-behaved weights are called inconsistent.
FALSE_ALARM = 1e-4

_REFIT = (
    "Fit for longer or with more paths (max_iter, n_paths), or cross-check with SplittingEstimator."
)


def tail_index(tally: Tally) -> float:
    """Fit a generalised Pareto law to the largest weights and return its shape.

    The estimator is that of Zhang and Stephens (2009), on the tail size of Vehtari et al.
    (2024). A tail too short or too flat to fit has index 0.
    """
    size = int(min(tally.n_counted / 5, 3 * math.sqrt(tally.n_counted), TAIL_SIZE - 1))
    if size < 10:
        return 0.0
    top = np.exp(np.sort(tally.largest)[-size - 1 :] - tally.shift)
    excess = top[1:] - top[0]
    excess = excess[excess > 1e-9 * top[0]]
    if len(excess) < 10 or excess[0] > 0.999 * excess[-1]:
        return 0.0
    quartile = max(excess[len(excess) // 4], 1e-200)
    n_grid = 30 + int(math.sqrt(len(excess)))
    spread = 1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))
    theta = 1 / excess[-1] + spread / (3 * quartile)
    theta = theta[theta != 0]
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    profile = len(excess) * (np.log(-theta / shapes) - shapes - 1)
    return float(np.log1p(-(special.softmax(profile) @ theta) * excess).mean())


def _tail_limit(tally: Tally) -> float:
    """Return the highest tail index at which the error bar can be trusted."""
    # A few larger weights beside a tight bulk look like a heavy tail, and yet carry no variance.
    largest_share = (1 - tally.weights.mean) ** 2 / max(tally.weights.squares, 1e-300)
    if tally.path_relative_error < 1 and largest_share < 0.1:
        return math.inf
    # The bound of Vehtari et al. (2024) for small samples, applied to the effective size.
    return min(1 - 1 / math.log10(tally.ess), MAX_TAIL_INDEX)


def may_be_lone_weight(tally: Tally) -> bool:
    """Tell whether a tail that looks heavy may be one large weight among even ones."""
    is_even = tally.ess >= MIN_ESS and tally.path_relative_error < 1
    return is_even and tail_index(tally) > _tail_limit(tally)


def inconsistent(chi_square: float, n_groups: int) -> bool:
    """Tell whether groups scatter more than their error bars allow."""
    return n_groups > 1 and bool(special.chdtrc(n_groups - 1, chi_square) < FALSE_ALARM)


def _batches_disagree(tally: Tally) -> bool:
    """Tell whether one batch lies far outside the scatter of the others."""
    if tally.batch_sizes.min() < 30:
        return False
    means = tally.batch_sums / tally.batch_sizes
    worst = np.argmax(np.abs(means - np.median(means)))
    others = np.delete(means, worst)
    # One path more or less in a batch is no disagreement, however steady the rest are.
    scatter = max(others.std(ddof=1), others.mean() / tally.batch_sizes.min())
    limit = -special.stdtrit(len(others) - 1, FALSE_ALARM / len(means) / 2)
    return bool(abs(means[worst] - others.mean()) > limit * scatter)


def diagnose(tally: Tally, tail: float) -> list[str]:
    """Return a message for each reason to distrust the tally, whose tail index is `tail`."""
    n, found = tally.n_paths, []
    if tally.n_diverged:
        found.append(
            f"{tally.n_diverged} of {n} paths blew up or met a NaN, and were given no weight. "
            "Lower dt, and check that the functions are finite wherever paths go."
        )
    # A cut path could at most have kept the weight it had, if costs are not negative.
    log_missing = tally.log_truncated - math.log(n)
    log_error = tally.log_value + math.log(min(max(tally.relative_error, 1e-300), 1))
    if tally.n_truncated and log_missing >= log_error + math.log(0.2):
        found.append(
            f"{tally.n_truncated} of {n} paths were truncated with weight enough to matter, so "
            "the value may be too low. Raise max_steps (and max_time, if set), or give a horizon."
        )
    if not tally.n_counted:
        found.append(
            f"None of {n} paths counted: the target is too rare for this control, or no path can "
            "reach it. Check the sets and the noise, or fit a control that makes it common."
        )
    elif tally.ess < MIN_ESS:
        found.append(
            f"The effective sample size is {tally.ess:.3g}, below {MIN_ESS}: too few paths carry "
            "the weight for an error bar. Draw more paths, or fit a better control."
        )
    elif tail > (limit := _tail_limit(tally)):
        found.append(
            f"The weights have a heavy tail (Pareto index {tail:.2f}, above {limit:.2f}), so "
            f"the value may be too low and its error bar too small. {_REFIT}"
        )
    elif _batches_disagree(tally):
        found.append(f"Batches of paths disagree by more than their scatter allows. {_REFIT}")
    return found
