"""The plots of sampled paths and of routes."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rare_is._util._validation import check_int
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._splitting._estimator import SplittingEstimator
from rare_is.plot import _views
from rare_is.plot._common import (
    MOST_POINTS,
    Style,
    axes_of,
    normalised,
    numpy_function,
    problem_of,
    shade_sets,
    with_legend,
)
from rare_is.plot._views import TIME, Axis, Coordinates, Section
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import starts_of
from rare_is.results._paths import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paths(
    source: RareEventEstimator | Paths,
    n_paths: int = 10,
    *,
    coordinates: Coordinates | Callable[..., object] = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw paths against time or in a plane, with a dot at each end; fainter if one fails.

    Parameters
    ----------
    source : fitted estimator or Paths
        An estimator is sampled, and also shows its sets where they fit on the axes.
    n_paths : int, default=10
    coordinates : int, pair of int or "t", or callable, optional
        One coordinate, or a function `f(x)` of shape (n,), is drawn against time. By default
        the plane if there are two coordinates, and otherwise the first against time.
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes
    """
    n_paths = check_int("n_paths", n_paths)
    if isinstance(source, Paths):
        problem, drawn = None, source
    else:
        problem = problem_of(source, "source")
        # A run of splitting with only a few replicas would not reach the target.
        splits = isinstance(source, SplittingEstimator)
        drawn = source.sample(max(n_paths, 256) if splits else n_paths)
    style = {"linewidth": 0.8, "alpha": 0.8} | normalised(style)
    label, curves = style.pop("label", None), []
    for index in range(min(n_paths, len(drawn))):
        faint = {"alpha": 0.3} if drawn.counted.any() and not drawn.counted[index] else {}
        look = style | faint | {"label": None if index else label}
        curves.append((drawn[index], drawn.times(index), look))
    return _draw(curves, problem, coordinates, ax)


def routes(
    model: RareEventEstimator,
    n_routes: int = 8,
    *,
    coordinates: Coordinates | Callable[..., object] = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw the least-action paths of `model.routes_`; the larger a share, the thicker.

    Parameters
    ----------
    model : fitted estimator
        Of a diffusion.
    n_routes : int, default=8
        Those with the largest shares are drawn, down to a millionth of the first.
    coordinates, ax, **style
        As in `paths`.

    Returns
    -------
    Axes
    """
    problem, n_routes = problem_of(model), check_int("n_routes", n_routes)
    table = model.routes_.fillna({"share": 0.0}).nlargest(n_routes, "share")
    if table.empty:
        raise ValueError(
            "model has no routes: the search needs a diffusion with a target or a cost function, "
            "and gives up on stiff or costly ones. Draw plot.paths(model) instead."
        )
    curves, table = [], table[table["share"] >= 1e-6 * table["share"].max()]
    for number, share, path, times in table[["share", "path", "times"]].itertuples():
        look = {"linewidth": 0.8 + 3 * share, "label": f"route {number}: {100 * share:.3g} %"}
        curves.append((path, times, look | normalised(style)))
    return _draw(curves, problem, coordinates, ax)


def _draw(
    curves: list[tuple[np.ndarray, np.ndarray, Style]],
    problem: BaseProblem | None,
    coordinates: Coordinates | Callable[..., object],
    ax: "Axes | None",
) -> "Axes":
    """Draw states at their times, each curve in its style, among the problem's sets."""
    dim, function = curves[0][0].shape[1], None
    d = _views.n_positions(problem, dim)
    axes: list[Axis] = [TIME, 0]
    if callable(coordinates):
        function = numpy_function("coordinates", coordinates, curves[0][0][:1])
    else:
        default = (0, 1) if 2 in (dim, d) else 0
        axes = _views.check_coordinates(
            default if coordinates is None else coordinates, dim, problem
        )
        axes = [TIME, *axes][-2:]
    ax = axes_of(ax)
    for states, times, style in curves:
        rows = np.linspace(0, len(times) - 1, min(len(times), MOST_POINTS)).round().astype(int)
        states, times = states[rows], times[rows]
        if function is not None:
            states = function(states, times)[:, None]
        columns = [times if isinstance(axis, str) else states[:, axis] for axis in axes]
        ends = {"marker": "o", "markersize": 3, "markevery": [-1]}
        if isinstance(problem, JumpProblem) and axes[0] == TIME:
            ends["drawstyle"] = "steps-post"
        ax.plot(*columns, **ends | style)
    ax.set(
        xlabel=_views.axis_name(axes[0], dim, problem),
        ylabel=_views.axis_name(axes[1], dim, problem),
    )
    if function is not None:
        name = getattr(coordinates, "__name__", "<")
        ax.set_ylabel("$f(x)$" if name.startswith("<") else name)
    elif isinstance(problem, MDP):  # its paths jump at every step
        ax.set(xlim=(0, 60), ylabel="state")
    elif isinstance(problem, Diffusion) and set(axes) >= set(range(d)):
        ticks = [np.linspace(low, high, 301) for low, high in (ax.get_xlim(), ax.get_ylim())]
        shade_sets(ax, Section(problem, axes, ticks, starts_of(problem)[0], 0.0))
    return with_legend(ax)
