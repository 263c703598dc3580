"""The plot of a fit's progress."""

from typing import TYPE_CHECKING

import numpy as np

from rare_is._util._validation import check_choice
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.plot._common import axes_of, named, problem_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Columns of `history_`, of which the first that a model has is drawn by default.
_CURVES = (
    "l2_error",
    "path_relative_error",
    "cost",
    "return",
    "average_cost",
    "error",
    "log_value",
)


def learning_curve(
    model: RareEventEstimator,
    column: str | None = None,
    *,
    against: str = "iteration",
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw one column of `history_` against another. Errors and losses get a log scale.

    Parameters
    ----------
    model : fitted estimator
    column : str, optional
        By default "l2_error", if the model was fitted with a `reference`; else its own measure
        of progress.
    against : str, default="iteration"
        Such as "time".
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes
    """
    problem_of(model)
    history = model.history_
    if history.empty:
        raise ValueError(
            f"model has no history_ to draw: this {type(model).__name__} learned nothing."
        )
    if "iteration" not in history:
        history = history.assign(iteration=np.arange(len(history)) + 1)
    if column is None:
        column = next(name for name in (*_CURVES, *history) if name in history)
    x = history[check_choice("against", against, list(history))]
    y = history[check_choice("column", column, list(history))]
    ax = axes_of(ax)
    ax.plot(x, y, **named(model, style, marker="." if len(y) <= 30 else None))
    if column.endswith(("error", "loss")) and (y > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if against == "iteration" and ax.get_xscale() == "linear":
        ax.locator_params("x", integer=True)
    names = ["time (s)" if name == "time" else name.replace("_", " ") for name in (against, column)]
    ax.set(xlabel=names[0], ylabel=names[1].replace("l2", "$L^2$"))
    return with_legend(ax)
