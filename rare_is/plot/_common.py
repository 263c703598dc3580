"""What all plots share: axes, legends, styles, and reading the arguments."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from rare_is._functions._user import UserFunction, probe_states
from rare_is._util._validation import import_extra, shown
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.plot._views import Section
from rare_is.problems._base import BaseProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keywords for matplotlib.
Style = dict[str, Any]

REFERENCE: Style = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 3}
#: The most points of one curve that are drawn.
MOST_POINTS = 4000
_SET_COLORS = {"target": "tab:green", "avoid": "tab:red", "walls": "black"}


def axes_of(ax: "Axes | None") -> "Axes":
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {shown(ax)}.")
    return ax


def normalised(style: Style) -> Style:
    """Spell out aliases such as `lw`, so that they override the defaults."""
    matplotlib = import_extra("matplotlib", "plot")
    return matplotlib.cbook.normalize_kwargs(style, import_extra("matplotlib.lines", "plot").Line2D)


def named(model: RareEventEstimator, style: Style, **defaults: object) -> Style:
    return {"label": type(model).__name__, **defaults} | style


def with_legend(ax: "Axes") -> "Axes":
    """Give the axes a legend, in which several calls list each label once."""
    handles, labels = ax.get_legend_handles_labels()
    if labels:
        entries = dict(zip(labels, handles, strict=True))
        ax.legend(entries.values(), entries.keys(), fontsize="small")
    return ax


def problem_of(model: object, name: str = "model") -> BaseProblem:
    if not isinstance(model, RareEventEstimator):
        raise TypeError(
            f"{name} must be a fitted estimator; got {shown(model)}. For a search pass its "
            "best_estimator_, and for a control MonteCarloEstimator(control=...).fit(problem)."
        )
    check_is_fitted(model)
    return model.problem_


def numpy_function(name: str, given: object, starts: np.ndarray) -> Callable[..., np.ndarray]:
    function = UserFunction(given, name, "scalar", probe_states(starts.astype(float)))
    return lambda *arrays: function(*(torch.tensor(a).double() for a in arrays)).detach().numpy()


def shade_sets(ax: "Axes", section: Section) -> None:
    for name, color in _SET_COLORS.items():
        inside = section.inside(name)
        look: Style = {"color": color, "alpha": 0.15, "linewidth": 0, "label": name}
        if not inside.any() or name in ax.get_legend_handles_labels()[1]:
            continue
        if len(section.axes) == 1:
            ax.fill_between(
                section.ticks[0], 0, 1, inside, transform=ax.get_xaxis_transform(), **look
            )
        else:
            ax.contourf(*section.mesh, 1.0 * inside, [0.5, 1.5], colors=color, alpha=look["alpha"])
            ax.fill([], [], **look)
