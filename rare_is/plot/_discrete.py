"""Draws the control and the value of a chain or a decision process."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from rare_is._util._validation import import_extra
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.plot import _views
from rare_is.plot._common import (
    REFERENCE,
    Style,
    axes_of,
    named,
    problem_of,
    with_legend,
)
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import stopping_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_discrete(
    model: RareEventEstimator, reference: object, *for_diffusions: object
) -> RareEventEstimator | None:
    kind = type(model.problem_)
    if any(argument is not None for argument in for_diffusions):
        raise ValueError(
            f"coordinates, limits, at and component are for diffusions; got a {kind.__name__}. "
            "Leave them out."
        )
    if reference is not None and not isinstance(other := problem_of(reference, "reference"), kind):
        raise TypeError(f"reference must be fitted on a {kind.__name__}; got {other}.")
    return cast(RareEventEstimator | None, reference)


def chain_values(model: DoobEstimator, states: np.ndarray, times: np.ndarray) -> np.ndarray:
    values = model.predict_value(states, times)
    # A long-time value is known only up to a constant.
    return (
        values - values[np.isfinite(values)].mean()
        if stopping_of(model.problem_).is_long_time
        else values
    )


def on_states(
    evaluate: Callable[..., np.ndarray],
    name: str,
    model: RareEventEstimator,
    reference: RareEventEstimator | None,
    t: object,
    ax: "Axes | None",
    style: Style,
) -> "Axes":
    """Draw `evaluate(model, states, times)` for a chain or an MDP."""
    if isinstance(model.problem_, MDP):
        states = np.arange(model.problem_.n_states)[:, None]
        times = 0 * states[:, 0]
    else:
        states, times = _views.chain_points(model, t)
    own = evaluate(model, states, times)
    other = None if reference is None else evaluate(reference, states, times)
    ax = axes_of(ax)
    if np.ptp(times) == 0:
        ax.plot(states, own, **named(model, style, marker="o" if len(own) <= 40 else None))
        if other is not None:
            ax.plot(states, other, label="reference", **REFERENCE)
        ax.locator_params("x", integer=True)
        ax.set(xlabel="state", ylabel=name)
        return with_legend(ax)
    look: Style = {"marker": "s", "s": min(1500 / times.max(), 60), "linewidths": 0}
    if other is not None:
        own, name = own - other, f"{name}, less the reference"
        look |= {"cmap": "RdBu_r", "norm": import_extra("matplotlib.colors", "plot").CenteredNorm()}
    ax.figure.colorbar(ax.scatter(times, states, c=own, **look | style), ax=ax, label=name)
    ax.set(xlabel="$t$", ylabel="state")
    return ax


def action_bars(
    model: RareEventEstimator,
    reference: RareEventEstimator | None,
    ax: "Axes | None",
    style: Style,
) -> "Axes":
    ax, states = axes_of(ax), np.arange(model.problem_.n_states)
    width = 0.8 / model.problem_.n_actions
    places = states[:, None] - 0.4 + width * (np.arange(model.problem_.n_actions) + 0.5)
    for action, chances in enumerate(model.predict(states[:, None]).T):
        ax.bar(places[:, action], chances, width, **{"label": f"action {action}"} | style)
    if reference is not None:
        chances = reference.predict(states[:, None]).ravel()
        ax.plot(places.ravel(), chances, "k_", markersize=12, label="reference")
    ax.locator_params("x", integer=True)
    ax.set(xlabel="state", ylabel="probability of the action")
    return with_legend(ax)
