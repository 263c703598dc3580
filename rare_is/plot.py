"""Plots of fitted estimators, of their paths, and of sweeps. Needs the extra ``plot``.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords, such as
`label` and `color`, go to matplotlib.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rare_is import _views
from rare_is._functions import UserFunction, probe_states
from rare_is._validation import as_array, check_choice, check_int, import_extra, shown
from rare_is._views import TIME, Section
from rare_is.estimators import _sweep
from rare_is.estimators._base import RareEventEstimator
from rare_is.estimators._learning import as_control
from rare_is.estimators._splitting._estimator import SplittingEstimator
from rare_is.problems._diffusion import Problem
from rare_is.problems._mdp import MDP
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths
from rare_is.results._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "control",
    "learning_curve",
    "paths",
    "rate_function",
    "scgf",
    "tilted_potential",
    "value",
    "weights",
]

_REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 3}
_SET_COLORS = {"target": "tab:green", "avoid": "tab:red"}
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
#: The most points of one path that are drawn.
_PATH_POINTS = 4000


def control(
    model: Any,
    reference: Any = None,
    *,
    t: float | None = None,
    coordinates: Any = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    component: int | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw a fitted control along a line, or over a plane.

    A diffusion shows `u` as a curve or as colours, or the added drift `sigma u` as arrows. A
    chain shows the probability of a move up, and an MDP that of each action.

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
    problem = _problem_of(model)
    if not isinstance(problem, Problem):
        _check_discrete(model, reference, coordinates, limits, at, component)
        if isinstance(problem, MDP):
            return _actions(model, reference, ax, style)
        name = "probability of a move up"
        return _on_states(_views.chance_of_rising, name, model, reference, t, ax, style)
    controls = [model.control_]
    if reference is not None:
        controls.append(as_control("reference", reference, problem))
    section = Section.of(model, coordinates, limits, at, t)
    spatial = [axis for axis in section.axes if axis != TIME]
    if component is None and len(spatial) == 2:
        return _arrows(section, [section.push(each) for each in controls], ax, style)
    if component is None:
        component = spatial[0] if spatial and problem.noise_dim == problem.dim else 0
    if check_int("component", component, 0) >= problem.noise_dim:
        raise ValueError(f"component must be below m={problem.noise_dim}; got {component}.")
    fields = [section.field(u.predict(section.x, section.t)[:, int(component)]) for u in controls]
    name = "control $u$" if problem.noise_dim == 1 else f"control $u_{{{component}}}$"
    return _on_section(section, fields, name, ax, _named(model, style))


def value(
    model: Any,
    reference: Any = None,
    *,
    t: float | None = None,
    coordinates: Any = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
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
    problem = _problem_of(model)
    _check_has_value("model", model)
    if hasattr(reference, "fit"):
        _check_has_value("reference", reference)
    name = "relative cost" if isinstance(problem, MDP) else r"value $-\log \Psi$"
    if not isinstance(problem, Problem):
        _check_discrete(model, reference, coordinates, limits, at)
        return _on_states(_chain_values, name, model, reference, t, ax, style)
    section = Section.of(model, coordinates, limits, at, t)
    rows = [model.predict_value(section.x, section.t)]
    if hasattr(reference, "predict_value"):
        rows.append(reference.predict_value(section.x, section.t))
    elif reference is not None:
        rows.append(_function("reference", reference, problem._starts)(section.x, section.t))
    return _on_section(section, list(map(section.field, rows)), name, ax, _named(model, style))


def tilted_potential(
    model: Any,
    reference: Any = None,
    *,
    t: float | None = None,
    coordinates: Any = None,
    limits: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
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
    problem = _problem_of(model)
    if not isinstance(problem, Problem):
        raise TypeError(f"model must be fitted on a diffusion; got {problem}. Use plot.control.")
    section = Section.of(model, coordinates, limits, at, t)
    if TIME in section.axes:
        raise ValueError("coordinates must not hold 't', along which no force acts. Give t=.")
    fields = [section.potential(model.control_)]
    if reference is not None:
        fields.append(section.potential(as_control("reference", reference, problem)))
    ax = _axes(ax)
    if len(section.axes) == 1:
        ax.plot(*section.ticks, section.potential(), color="0.6", label="original")
    return _on_section(section, fields, "tilted potential", ax, _named(model, style))


def paths(
    source: Any,
    n_paths: int = 10,
    *,
    coordinates: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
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
    n_paths, drawn = check_int("n_paths", n_paths), source
    if not isinstance(source, Paths):
        _problem_of(source, "source")
        # A run of splitting with only a few replicas would not reach the target.
        splits = isinstance(source, SplittingEstimator)
        drawn = source.sample(max(n_paths, 256) if splits else n_paths)
    dim, function = drawn[0].shape[1], None
    if callable(coordinates):
        function, axes = _function("coordinates", coordinates, drawn[0][:1]), [TIME, 0]
    else:
        default = (0, 1) if dim == 2 else 0
        axes = _views.check_coordinates(default if coordinates is None else coordinates, dim)
        axes = [TIME, *axes][-2:]
    ax = _axes(ax)
    style = {"linewidth": 0.8, "alpha": 0.8} | _normalised(style)
    label = style.pop("label", None)
    for index in range(min(n_paths, len(drawn))):
        states, times = drawn[index], drawn.times(index)
        rows = np.linspace(0, len(times) - 1, min(len(times), _PATH_POINTS)).round().astype(int)
        states, times = states[rows], times[rows]
        if function is not None:
            states = function(states, times)[:, None]
        columns = [times if axis == TIME else states[:, axis] for axis in axes]
        faint = {"alpha": 0.3} if drawn.counted.any() and not drawn.counted[index] else {}
        ends = {"marker": "o", "markersize": 3, "markevery": [-1]}
        ax.plot(*columns, **ends | style | faint, label=None if index else label)
    ax.set(xlabel=_views.axis_name(axes[0], dim), ylabel=_views.axis_name(axes[1], dim))
    problem = getattr(source, "problem_", None)
    if function is not None:
        name = getattr(coordinates, "__name__", "<")
        ax.set_ylabel("$f(x)$" if name.startswith("<") else name)
    elif isinstance(problem, MDP):  # its paths jump at every step
        ax.set(xlim=(0, 60), ylabel="state")
    elif isinstance(problem, Problem) and len(set(axes) - {TIME}) == dim:
        ticks = [np.linspace(low, high, 301) for low, high in (ax.get_xlim(), ax.get_ylim())]
        _shade_sets(ax, Section(problem, axes, ticks, problem._starts[0], 0.0))
    return _with_legend(ax)


def learning_curve(
    model: Any,
    column: str | None = None,
    *,
    against: str = "iteration",
    ax: "Axes | None" = None,
    **style: Any,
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
    _problem_of(model)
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
    ax = _axes(ax)
    ax.plot(x, y, **{"marker": "." if len(y) <= 30 else None} | _named(model, style))
    if column.endswith(("error", "loss")) and (y > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if against == "iteration":
        ax.xaxis.get_major_locator().set_params(
            **({"integer": True} if ax.get_xscale() == "linear" else {})
        )
    names = ["time (s)" if name == "time" else name.replace("_", " ") for name in (against, column)]
    ax.set(xlabel=names[0], ylabel=names[1].replace("l2", "$L^2$"))
    return _with_legend(ax)


def weights(
    source: Any,
    n_paths: int = 10_000,
    *,
    kind: str = "histogram",
    ax: "Axes | None" = None,
    **style: Any,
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
    draw, drawn = kinds[check_choice("kind", kind, kinds)], source
    if not isinstance(source, Paths):
        problem = _problem_of(source, "source")
        if problem._is_long_time or isinstance(source, SplittingEstimator):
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
    result, ax = Estimate._from_tally(Tally.of(drawn)), _axes(ax)
    draw(ax, drawn.log_weights - result.log_value, _normalised(style))
    verdict = "" if result.reliable else ": not reliable"
    ax.set_title(
        f"ESS {result.ess:.0f} of {len(drawn)}, tail index {result.tail_index:.2f}{verdict}",
        fontsize="medium",
    )
    return _with_legend(ax)


def scgf(
    sweep: pd.DataFrame, reference: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the scaled cumulant generating function, with bars of two standard errors.

    Parameters
    ----------
    sweep : DataFrame
        From `scgf_sweep`. Rows that are not reliable are crossed.
    reference : DataFrame or callable, optional
        Another sweep, or a function of an array of biases. Drawn dashed.
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes
    """
    table = _checked_sweep("sweep", sweep)
    exact = (
        reference
        if reference is None or callable(reference)
        else _checked_sweep("reference", reference)
    )
    label = "learned: a lower bound" if np.any(table.get("lower_bound", False)) else None
    ax = _curve(table, exact, ("s", "scgf"), ax, {"label": label} | style)
    if "reliable" in table and not table["reliable"].all():
        doubtful = table[~table["reliable"]]
        ax.plot(doubtful["s"], doubtful["scgf"], "x", color="tab:red", label="not reliable")
    ax.set(xlabel="bias $s$", ylabel="SCGF")
    return _with_legend(ax)


def rate_function(
    sweep: pd.DataFrame, reference: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw the rate function, with bars of two standard errors.

    Parameters
    ----------
    sweep : DataFrame
        From `scgf_sweep` or from `rare_is.rate_function`.
    reference : DataFrame or callable, optional
        Another such table, or a function of an array of the observable. Drawn dashed.
    ax : Axes, optional
    **style
        For matplotlib.

    Returns
    -------
    Axes
    """
    table = _rates("sweep", sweep)
    exact = (
        reference if reference is None or callable(reference) else _rates("reference", reference)
    )
    label = "learned: an upper bound" if np.any(table.get("upper_bound", False)) else None
    ax = _curve(table, exact, ("observable", "rate"), ax, {"label": label} | style)
    ax.set(xlabel="observable", ylabel="rate function")
    return _with_legend(ax)


def _axes(ax: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {shown(ax)}.")
    return ax


def _normalised(style: dict[str, Any]) -> dict[str, Any]:
    """Spell out aliases such as `lw`, so that they override the defaults."""
    matplotlib = import_extra("matplotlib", "plot")
    return matplotlib.cbook.normalize_kwargs(style, import_extra("matplotlib.lines", "plot").Line2D)


def _named(model: Any, style: dict[str, Any]) -> dict[str, Any]:
    return {"label": type(model).__name__} | style


def _with_legend(ax: Any) -> Any:
    """Give the axes a legend, in which several calls list each label once."""
    handles, labels = ax.get_legend_handles_labels()
    if labels:
        entries = dict(zip(labels, handles, strict=True))
        ax.legend(entries.values(), entries.keys(), fontsize="small")
    return ax


def _problem_of(model: Any, name: str = "model") -> Any:
    if not isinstance(model, RareEventEstimator):
        raise TypeError(
            f"{name} must be a fitted estimator; got {shown(model)}. For a search pass its "
            "best_estimator_, and for a control MonteCarloEstimator(control=...).fit(problem)."
        )
    check_is_fitted(model)
    return model.problem_


def _check_has_value(name: str, model: Any) -> None:
    if not hasattr(model, "predict_value"):
        raise TypeError(
            f"{name} must have a value function, and {type(model).__name__} learns none. Use "
            "plot.control or plot.tilted_potential."
        )


def _check_discrete(model: Any, reference: Any, *for_diffusions: Any) -> None:
    kind = type(model.problem_)
    if any(argument is not None for argument in for_diffusions):
        raise ValueError(
            f"coordinates, limits, at and component are for diffusions; got a {kind.__name__}. "
            "Leave them out."
        )
    if reference is not None and not isinstance(_problem_of(reference, "reference"), kind):
        raise TypeError(f"reference must be fitted on a {kind.__name__}; got {reference.problem_}.")


def _function(name: str, given: Any, starts: np.ndarray) -> Callable[..., np.ndarray]:
    function = UserFunction(given, name, "scalar", probe_states(starts.astype(float)))
    return lambda *arrays: function(*(torch.tensor(a).double() for a in arrays)).detach().numpy()


def _on_section(
    section: Section, fields: list[np.ndarray], name: str, ax: Any, style: dict[str, Any]
) -> Any:
    """Draw a model's field, and perhaps a reference's, as curves or as contours."""
    ax, (own, *others) = _axes(ax), fields
    if len(section.axes) == 1:
        ax.plot(*section.ticks, own, **style)
        for other in others:
            ax.plot(*section.ticks, other, label="reference", **_REFERENCE)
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
            ax.plot([], [], label="reference", **_REFERENCE)
    return _framed(ax, section)


def _arrows(section: Section, pushes: list[np.ndarray], ax: Any, style: dict[str, Any]) -> Any:
    ax, every = _axes(ax), (slice(2, None, 5),) * 2
    x, y = (values[every] for values in section.mesh)
    spacings = np.array([5 * (ticks[1] - ticks[0]) for ticks in section.ticks])
    arrows = [push[every][..., section.axes] for push in pushes]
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


def _framed(ax: Any, section: Section) -> Any:
    names = [_views.axis_name(axis, section.problem.dim) for axis in section.axes]
    ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    _shade_sets(ax, section)
    return _with_legend(ax)


def _shade_sets(ax: Any, section: Section) -> None:
    for name, color in _SET_COLORS.items():
        inside, look = section.inside(name), {"color": color, "alpha": 0.15, "linewidth": 0}
        if not inside.any() or name in ax.get_legend_handles_labels()[1]:
            continue
        if len(section.axes) == 1:
            full_height = ax.get_xaxis_transform()
            ax.fill_between(*section.ticks, 0, 1, inside, transform=full_height, label=name, **look)
        else:
            ax.contourf(*section.mesh, 1.0 * inside, [0.5, 1.5], colors=color, alpha=look["alpha"])
            ax.fill([], [], label=name, **look)


def _chain_values(model: Any, states: np.ndarray, times: np.ndarray) -> np.ndarray:
    values = model.predict_value(states, times)
    # A long-time value is known only up to a constant.
    return values - values[np.isfinite(values)].mean() if model.problem_._is_long_time else values


def _on_states(
    evaluate: Callable[..., np.ndarray],
    name: str,
    model: Any,
    reference: Any,
    t: Any,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Draw `evaluate(model, states, times)` for a chain or an MDP."""
    if isinstance(model.problem_, MDP):
        states = np.arange(model.problem_.n_states)[:, None]
        times = 0 * states[:, 0]
    else:
        states, times = _views.chain_points(model, t)
    own = evaluate(model, states, times)
    other = None if reference is None else evaluate(reference, states, times)
    ax = _axes(ax)
    if np.ptp(times) == 0:
        ax.plot(states, own, **{"marker": "o" if len(own) <= 40 else None} | _named(model, style))
        if other is not None:
            ax.plot(states, other, label="reference", **_REFERENCE)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="state", ylabel=name)
        return _with_legend(ax)
    look: dict[str, Any] = {"marker": "s", "s": min(1500 / times.max(), 60), "linewidths": 0}
    if other is not None:
        own, name = own - other, f"{name}, less the reference"
        look |= {"cmap": "RdBu_r", "norm": import_extra("matplotlib.colors", "plot").CenteredNorm()}
    ax.figure.colorbar(ax.scatter(times, states, c=own, **look | style), ax=ax, label=name)
    ax.set(xlabel="$t$", ylabel="state")
    return ax


def _actions(model: Any, reference: Any, ax: Any, style: dict[str, Any]) -> Any:
    ax, states = _axes(ax), np.arange(model.problem_.n_states)
    width = 0.8 / model.problem_.n_actions
    places = states[:, None] - 0.4 + width * (np.arange(model.problem_.n_actions) + 0.5)
    for action, chances in enumerate(model.predict(states).T):
        ax.bar(places[:, action], chances, width, **{"label": f"action {action}"} | style)
    if reference is not None:
        chances = reference.predict(states).ravel()
        ax.plot(places.ravel(), chances, "k_", markersize=12, label="reference")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="state", ylabel="probability of the action")
    return _with_legend(ax)


def _histogram(ax: Any, logs: np.ndarray, style: dict[str, Any]) -> None:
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


def _tail(ax: Any, logs: np.ndarray, style: dict[str, Any]) -> None:
    counted = np.sort(logs[logs > -np.inf])[::-1]
    sizes = np.exp(counted[: len(counted) // 2 + 1])
    shares = np.arange(1, len(sizes) + 1) / len(logs)
    ax.loglog(sizes, shares, **{"label": "weights", "marker": ".", "markevery": slice(30)} | style)
    knee = len(sizes) // 5
    ends = np.array([sizes[knee], min(sizes[0], sizes[knee] * math.sqrt(knee + 1))])
    ax.loglog(ends, shares[knee] * (ends / ends[0]) ** -2, label="infinite variance", **_REFERENCE)
    ax.set(xlabel="weight / mean", ylabel="share of paths above")


def _running_mean(ax: Any, logs: np.ndarray, style: dict[str, Any]) -> None:
    counts, ratios = np.arange(1, len(logs) + 1), np.exp(logs)
    means = ratios.cumsum() / counts
    variances = np.maximum(np.square(ratios).cumsum() / counts - means**2, 0)
    bands = 1.96 * np.sqrt(variances / np.maximum(counts - 1, 1))
    rows = slice(len(logs) // 100, None, 1 + len(logs) // _PATH_POINTS)
    (line,) = ax.plot(counts[rows], means[rows], **style)
    edges = (means - bands)[rows], (means + bands)[rows]
    ax.fill_between(counts[rows], *edges, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(1.0, **_REFERENCE)
    ax.set(xlabel="paths", ylabel="mean so far / final mean")


def _checked_sweep(name: str, sweep: Any) -> pd.DataFrame:
    if not isinstance(sweep, pd.DataFrame) or not {"s", "scgf"} <= set(sweep):
        raise TypeError(
            f"{name} must be a DataFrame with the columns 's' and 'scgf', as from scgf_sweep; got "
            f"{shown(sweep)}."
        )
    return sweep


def _rates(name: str, table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame) and {"observable", "rate"} <= set(table):
        return table
    return _sweep.rate_function(_checked_sweep(name, table))


def _curve(
    table: pd.DataFrame, reference: Any, columns: tuple[str, str], ax: Any, style: dict[str, Any]
) -> Any:
    ax, (x, y) = _axes(ax), columns
    table = table.sort_values(x)
    errors = 2 * table["stderr"] if "stderr" in table else None
    ax.errorbar(table[x], table[y], errors, **{"marker": "."} | style)
    if callable(reference):
        points = np.linspace(table[x].min(), table[x].max(), 401)
        reference = pd.DataFrame(
            {x: points, y: as_array("reference", reference(points), finite=False)}
        )
    if reference is not None:
        reference = reference.sort_values(x)
        ax.plot(reference[x], reference[y], label="reference", **_REFERENCE)
    return ax
