"""Plots that show whether importance weights can be trusted."""

import math
from typing import TYPE_CHECKING

import numpy as np

from rare_is._util._validation import check_choice, check_int
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._splitting._estimator import SplittingEstimator
from rare_is.plot._common import (
    MOST_POINTS,
    REFERENCE,
    Style,
    axes_of,
    normalised,
    problem_of,
    with_legend,
)
from rare_is.problems._seams import stopping_of
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths
from rare_is.results._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weights(
    source: RareEventEstimator | Paths,
    n_paths: int = 10_000,
    *,
    kind: str = "histogram",
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw the importance weights, with their diagnostics in the title.

    Parameters
    ----------
    source : fitted estimator or Paths
    n_paths : int, default=10_000
        How many to draw from an estimator. Their steps are not stored.
    kind : {"histogram", "tail", "running"}, default="histogram"
        "histogram" shows where the paths lie and where the estimate comes from, which should
        overlap. "tail" shows the share of weights above each size, which should fall faster
        than the line of infinite variance. "running" shows the mean so far and its 95 % band,
        which should not jump.
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes
    """
    kinds = {"histogram": _histogram, "tail": _tail, "running": _running_mean}
    draw = kinds[check_choice("kind", kind, kinds)]
    if isinstance(source, Paths):
        drawn = source
    else:
        problem = problem_of(source, "source")
        if stopping_of(problem).is_long_time or isinstance(source, SplittingEstimator):
            raise ValueError(
                "source must average the weights of independent paths, which splitting, MDPs and "
                "long-time problems do not. Read the warnings of its estimate() instead."
            )
        engine = source._engine(problem, source._n_jobs(None))
        seed = source._seed("plot", problem, source._stream_)
        drawn = engine.simulate(source.control_, check_int("n_paths", n_paths, 2), seed)
    if not drawn.counted.any():
        raise ValueError(
            f"None of the {len(drawn)} paths of source counts, so there are no weights to draw. "
            "Raise n_paths, or fit a control that makes the event common."
        )
    result, ax = Estimate._from_tally(Tally.of(drawn)), axes_of(ax)
    draw(ax, drawn.log_weights - result.log_value, normalised(style))
    verdict = "" if result.reliable else ": not reliable"
    ax.set_title(
        f"ESS {result.ess:.0f} of {len(drawn)}, tail index {result.tail_index:.2f}{verdict}",
        fontsize="medium",
    )
    return with_legend(ax)


def _histogram(ax: "Axes", logs: np.ndarray, style: Style) -> None:
    """`logs` are the log weights less that of their mean, here and below."""
    n, logs = len(logs), logs[logs > -np.inf]
    low, high = np.quantile(logs, [0.001, 1.0])
    bins = np.linspace(low - 1e-6, high + 1e-6, 51) / math.log(10)
    decades, share = np.maximum(logs, low) / math.log(10), np.full(len(logs), 1 / n)
    label = "paths" if len(logs) == n else f"paths ({100 * len(logs) / n:.3g} % count)"
    ax.hist(decades, bins, weights=share, **{"label": label, "alpha": 0.6} | style)
    outline = {"histtype": "step", "color": "black", "label": "the estimate"}
    ax.hist(decades, bins, weights=share * np.exp(logs), **outline)
    ax.set(xlabel=r"$\log_{10}$(weight / mean)", ylabel="share")


def _tail(ax: "Axes", logs: np.ndarray, style: Style) -> None:
    counted = np.sort(logs[logs > -np.inf])[::-1]
    sizes = np.exp(counted[: len(counted) // 2 + 1])
    shares = np.arange(1, len(sizes) + 1) / len(logs)
    ax.loglog(sizes, shares, **{"label": "weights", "marker": ".", "markevery": slice(30)} | style)
    knee = len(sizes) // 5
    ends = np.array([sizes[knee], min(sizes[0], sizes[knee] * math.sqrt(knee + 1))])
    ax.loglog(ends, shares[knee] * (ends / ends[0]) ** -2, label="infinite variance", **REFERENCE)
    ax.set(xlabel="weight / mean", ylabel="share of paths above")


def _running_mean(ax: "Axes", logs: np.ndarray, style: Style) -> None:
    counts, ratios = np.arange(1, len(logs) + 1), np.exp(logs)
    means = ratios.cumsum() / counts
    variances = np.maximum(np.square(ratios).cumsum() / counts - means**2, 0)
    bands = 1.96 * np.sqrt(variances / np.maximum(counts - 1, 1))
    rows = slice(len(logs) // 100, None, 1 + len(logs) // MOST_POINTS)
    (line,) = ax.plot(counts[rows], means[rows], **style)
    edges = (means - bands)[rows], (means + bands)[rows]
    ax.fill_between(counts[rows], *edges, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(1.0, **REFERENCE)
    ax.set(xlabel="paths", ylabel="mean so far / final mean")
