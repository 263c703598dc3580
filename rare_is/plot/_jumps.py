"""Draws the control and the value of a jump process, along one coordinate."""

from typing import TYPE_CHECKING

import numpy as np

from rare_is._util._validation import check_int, check_real
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.plot import _views
from rare_is.plot._common import REFERENCE, Style, axes_of, named, problem_of, with_legend
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import lattice_of, stopping_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def along_counts(
    model: RareEventEstimator,
    reference: object,
    what: str,
    arguments: dict[str, object],
    ax: "Axes | None",
    style: Style,
) -> "Axes":
    """Draw "control" or "value", averaged over the states that paths visit at each count."""
    problem = model.problem_
    assert isinstance(problem, JumpProblem)
    if arguments["limits"] is not None or arguments["at"] is not None:
        raise ValueError("limits and at are for diffusions; got a JumpProblem. Leave them out.")
    if reference is not None and not isinstance(problem_of(reference, "reference"), JumpProblem):
        raise TypeError("reference must be fitted on a JumpProblem.")
    lattice, given = lattice_of(problem), arguments["coordinates"]
    axes = _views.check_coordinates(0 if given is None else given, problem.dim, problem)
    if len(axes) > 1 or not isinstance(axis := axes[0], int):
        raise ValueError(f"coordinates must be one species for a JumpProblem; got {given!r}.")
    end = stopping_of(problem).horizon or np.inf
    t = check_real("t", arguments["t"] or 0, 0, end, closed=True)
    states = _views.visits(model, 64, 200)[0].states
    counts, groups = np.unique(states[:, axis], return_inverse=True)

    def means(rows: np.ndarray) -> np.ndarray:
        known = np.isfinite(rows)
        return np.bincount(groups, np.where(known, rows, 0)) / np.bincount(groups, known)

    labels = lattice.reactions or [f"jump {j}" for j in range(len(lattice.jumps))]
    component = arguments.get("component")
    jumps = (
        list(range(len(labels))) if component is None else [check_int("component", component, 0)]
    )
    if jumps[-1] >= len(labels):
        raise ValueError(f"component must be below r={len(labels)}; got {component}.")
    ax = axes_of(ax)
    for each in [model, *[reference] * (reference is not None)]:
        assert isinstance(each, RareEventEstimator)
        with np.errstate(all="ignore"):
            if what == "value":
                curves = {"": means(getattr(each, "predict_value")(states, t))}  # noqa: B009
            else:
                logs = np.log(each.predict(states, t) / lattice.rates_at(states))
                curves = {labels[j]: np.exp(means(logs[:, j])) for j in jumps}
        for k, (label, curve) in enumerate(curves.items()):
            look = named(model, ({"label": label} if label else {}) | style)
            shown = REFERENCE | ({"label": None} if k else {})
            ax.plot(counts, curve, **(look if each is model else shown))
    ax.set_xlabel(_views.axis_name(axis, problem.dim, problem))
    if what == "value":
        ax.set_ylabel(r"value $-\log \Psi$")
    else:
        ax.set(ylabel="controlled over original rate", yscale="log")
    return with_legend(ax)
