"""Plots of the control, the value and the tilted potential."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rare_is._util._validation import check_int, import_extra
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._given import as_control
from rare_is.plot import _views
from rare_is.plot._common import (
    REFERENCE,
    Style,
    axes_of,
    named,
    numpy_function,
    problem_of,
    shade_sets,
    with_legend,
)
from rare_is.plot._discrete import action_bars, chain_values, check_discrete, on_states
from rare_is.plot._jumps import along_counts
from rare_is.plot._views import TIME, Coordinates, Section
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import inertia_of, starts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Reference = RareEventEstimator | Callable[..., object] | None


def control(
    model: RareEventEstimator,
    reference: Reference = None,
    *,
    t: float | None = None,
    coordinates: Coordinates = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    component: int | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw a fitted control along a line, or over a plane.

    A diffusion shows `u` as a curve or as colours, or the added drift `sigma u` as arrows. A
    chain shows the probability of a move up, and an MDP that of each action. A jump process
    shows the factor on each rate, along the one species in `coordinates`.

    Parameters
    ----------
    model : fitted estimator
    reference : fitted estimator, control or callable, optional
        Drawn in black. Chains and MDPs take only an estimator.
    t : float, optional
        The time; by default 0. A chain with a horizon by default shows all times, and then
        its difference from `reference`.
    coordinates : int, "t", or a pair of these, optional
        The axes, for a diffusion. By default the first two coordinates, or the only one.
    limits : array-like of shape (2,) or (2, 2), optional
        `(low, high)` of the axes, for a diffusion. By default the range of the model's paths.
    at : array-like of shape (d,), optional
        Gives the coordinates that are not axes; by default `x0`.
    component : int, optional
        The entry of `u` to draw. By default that of the axis, and arrows in a plane of two
        coordinates.
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from rare_is import HJBSolver, catalog, plot
    >>> plot.control(HJBSolver().fit(catalog.double_well())).get_ylabel()
    'control $u$'
    """
    problem = problem_of(model)
    if isinstance(problem, JumpProblem):
        given = {"t": t, "coordinates": coordinates, "limits": limits, "at": at}
        return along_counts(
            model, reference, "control", {**given, "component": component}, ax, style
        )
    if not isinstance(problem, Diffusion):
        reference = check_discrete(model, reference, coordinates, limits, at, component)
        if isinstance(problem, MDP):
            return action_bars(model, reference, ax, style)
        name = "probability of a move up"
        return on_states(_views.chance_of_rising, name, model, reference, t, ax, style)
    controls = [model.control_]
    if reference is not None:
        controls.append(as_control("reference", reference, problem))
    section = Section.of(model, coordinates, limits, at, t)
    spatial = section.spatial
    if component is None and inertia_of(problem):
        component = spatial[0] % problem.noise_dim if spatial else 0
    if component is None and len(spatial) == 2:
        return _arrows(section, [section.push(each) for each in controls], ax, style)
    if component is None:
        component = spatial[0] if spatial and problem.noise_dim == problem.dim else 0
    if check_int("component", component, 0) >= problem.noise_dim:
        raise ValueError(f"component must be below m={problem.noise_dim}; got {component}.")
    fields = [section.field(u.predict(section.x, section.t)[:, int(component)]) for u in controls]
    name = "control $u$" if problem.noise_dim == 1 else f"control $u_{{{component}}}$"
    return _on_section(section, fields, name, ax, named(model, style))


def value(
    model: RareEventEstimator,
    reference: Reference = None,
    *,
    t: float | None = None,
    coordinates: Coordinates = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw the value function `-log Psi` of a model that has `predict_value`.

    Parameters
    ----------
    model : fitted estimator
    reference : fitted estimator or callable, optional
        Drawn dashed. A function `f(x)` or `f(x, t)` returns shape (n,), and is for diffusions.
    t, coordinates, limits, at, ax, **style
        As in `control`.

    Returns
    -------
    Axes
    """
    problem = problem_of(model)
    _check_has_value("model", model)
    if hasattr(reference, "fit"):
        _check_has_value("reference", reference)
    name = "relative cost" if isinstance(problem, MDP) else r"value $-\log \Psi$"
    if isinstance(problem, JumpProblem):
        given = {"t": t, "coordinates": coordinates, "limits": limits, "at": at}
        return along_counts(model, reference, "value", dict(given), ax, style)
    if not isinstance(problem, Diffusion):
        reference = check_discrete(model, reference, coordinates, limits, at)
        return on_states(chain_values, name, model, reference, t, ax, style)
    section = Section.of(model, coordinates, limits, at, t)
    rows = [model.predict_value(section.x, section.t)]
    if reference is not None and hasattr(reference, "predict_value"):
        rows.append(reference.predict_value(section.x, section.t))
    elif reference is not None:
        rows.append(
            numpy_function("reference", reference, starts_of(problem))(section.x, section.t)
        )
    return _on_section(section, list(map(section.field, rows)), name, ax, named(model, style))


def tilted_potential(
    model: RareEventEstimator,
    reference: Reference = None,
    *,
    t: float | None = None,
    coordinates: Coordinates = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw the landscape in which controlled paths move; along a line, the original one too.

    This is the potential of the drift `b + sigma u`, set to 0 at `at`. For the optimal control
    and a scalar sigma it is `potential + sigma^2 value`. Where the drift is no gradient, it is
    the potential whose force is nearest in the mean square.

    Parameters
    ----------
    model : fitted estimator
        Of a diffusion.
    reference, t, coordinates, limits, at, ax, **style
        As in `control`, but time cannot be an axis.

    Returns
    -------
    Axes
    """
    problem = problem_of(model)
    if not isinstance(problem, Diffusion):
        raise TypeError(f"model must be fitted on a diffusion; got {problem}. Use plot.control.")
    if inertia_of(problem):
        raise TypeError(
            "With inertia a control depends on velocities, and so tilts no potential. Use "
            "plot.control or plot.value."
        )
    section = Section.of(model, coordinates, limits, at, t)
    if TIME in section.axes:
        raise ValueError("coordinates must not hold 't', along which no force acts. Give t=.")
    fields = [section.potential(model.control_)]
    if reference is not None:
        fields.append(section.potential(as_control("reference", reference, problem)))
    ax = axes_of(ax)
    if len(section.axes) == 1:
        ax.plot(*section.ticks, section.potential(), color="0.6", label="original")
    return _on_section(section, fields, "tilted potential", ax, named(model, style))


def _check_has_value(name: str, model: object) -> None:
    if not hasattr(model, "predict_value"):
        raise TypeError(
            f"{name} must have a value function, and {type(model).__name__} learns none. Use "
            "plot.control or plot.tilted_potential."
        )


def _on_section(
    section: Section, fields: list[np.ndarray], name: str, ax: "Axes | None", style: Style
) -> "Axes":
    """Draw a model's field, and perhaps a reference's, as curves or as contours."""
    ax, (own, *others) = axes_of(ax), fields
    if len(section.axes) == 1:
        ax.plot(*section.ticks, own, **style)
        for other in others:
            ax.plot(*section.ticks, other, label="reference", **REFERENCE)
        ax.set_ylabel(name)
    elif np.isfinite(own).any():
        # The corners, where no path goes, would otherwise take most of the colours.
        low, high = np.nanquantile(own, [0.01, 0.9])
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(12)
        defaults = {"levels": locator.tick_values(low, max(high, low + 1e-9)), "extend": "both"}
        style = {key: setting for key, setting in style.items() if key != "label"}
        filled = ax.contourf(*section.mesh, own, **defaults | style)
        ax.figure.colorbar(filled, ax=ax, label=name)
        for other in others:
            lines = {"colors": "black", "linestyles": "--", "linewidths": 0.8}
            ax.contour(*section.mesh, other, levels=filled.levels, **lines)
            ax.plot([], [], label="reference", **REFERENCE)
    return _framed(ax, section)


def _arrows(section: Section, pushes: list[np.ndarray], ax: "Axes | None", style: Style) -> "Axes":
    ax, every = axes_of(ax), (slice(2, None, 5),) * 2
    x, y = (values[every] for values in section.mesh)
    spacings = np.array([5 * (ticks[1] - ticks[0]) for ticks in section.ticks])
    arrows = [push[every][..., section.spatial] for push in pushes]
    lengths = [np.linalg.norm(each / spacings, axis=2) for each in arrows]
    scale = float(np.quantile(np.nan_to_num(lengths[-1]), 0.9)) or 1.0
    styles = [
        {"color": "tab:blue", "label": r"added drift $\sigma u$", "width": 0.005} | style,
        {"color": "black", "label": "reference", "width": 0.002},
    ]
    for each, length, look in zip(arrows, lengths, styles, strict=False):
        # Arrows are capped at the spacing, and their direction is that of the motion.
        capped = each / np.maximum(length / scale, 1)[..., None]
        units = {"angles": "xy", "scale_units": "xy", "scale": 1.1 * scale}
        ax.quiver(x, y, capped[..., 0], capped[..., 1], **units | look)
    return _framed(ax, section)


def _framed(ax: "Axes", section: Section) -> "Axes":
    names = [_views.axis_name(axis, section.problem.dim, section.problem) for axis in section.axes]
    ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    shade_sets(ax, section)
    return with_legend(ax)
