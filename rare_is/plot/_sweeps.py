"""Plots of the SCGF and the rate function."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from rare_is._util._validation import as_array, shown
from rare_is.estimators import _sweep
from rare_is.plot._common import REFERENCE, Style, axes_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Reference: TypeAlias = pd.DataFrame | Callable[[np.ndarray], object] | None


def scgf(
    sweep: pd.DataFrame, reference: Reference = None, *, ax: "Axes | None" = None, **style: object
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
    if reference is not None and not callable(reference):
        reference = _checked_sweep("reference", reference)
    label = "learned: a lower bound" if np.any(table.get("lower_bound", False)) else None
    ax = _curve(table, reference, ("s", "scgf"), ax, {"label": label} | style)
    if "reliable" in table and not table["reliable"].all():
        doubtful = table[~table["reliable"]]
        ax.plot(doubtful["s"], doubtful["scgf"], "x", color="tab:red", label="not reliable")
    ax.set(xlabel="bias $s$", ylabel="SCGF")
    return with_legend(ax)


def rate_function(
    sweep: pd.DataFrame, reference: Reference = None, *, ax: "Axes | None" = None, **style: object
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
    if reference is not None and not callable(reference):
        reference = _rates("reference", reference)
    label = "learned: an upper bound" if np.any(table.get("upper_bound", False)) else None
    ax = _curve(table, reference, ("observable", "rate"), ax, {"label": label} | style)
    ax.set(xlabel="observable", ylabel="rate function")
    return with_legend(ax)


def _checked_sweep(name: str, sweep: object) -> pd.DataFrame:
    if not isinstance(sweep, pd.DataFrame) or not {"s", "scgf"} <= set(sweep):
        raise TypeError(
            f"{name} must be a DataFrame with the columns 's' and 'scgf', as from scgf_sweep; got "
            f"{shown(sweep)}."
        )
    return sweep


def _rates(name: str, table: object) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame) and {"observable", "rate"} <= set(table):
        return table
    return _sweep.rate_function(_checked_sweep(name, table))


def _curve(
    table: pd.DataFrame,
    reference: Reference,
    columns: tuple[str, str],
    ax: "Axes | None",
    style: Style,
) -> "Axes":
    ax, (x, y) = axes_of(ax), columns
    table = table.sort_values(x)
    errors = 2 * table["stderr"] if "stderr" in table else None
    ax.errorbar(table[x], table[y], errors, **{"marker": "."} | style)
    if callable(reference):
        points = np.linspace(table[x].min(), table[x].max(), 401)
        values = as_array("reference", reference(points), finite=False)
        ax.plot(points, np.broadcast_to(values, points.shape), label="reference", **REFERENCE)
    elif reference is not None:
        ax.plot(*reference.sort_values(x)[[x, y]].to_numpy().T, label="reference", **REFERENCE)
    return ax
