"""Turns a route into a control that leads paths along it."""

import contextlib
import math

import numpy as np
import torch
from scipy import linalg

from rare_is.controls._route import N_ANCHORS, RouteControl
from rare_is.exact._action._ending import Wall, ending_of
from rare_is.exact._action._landscape import Landscape
from rare_is.exact._action._search import Route
from rare_is.exact._action._tube import Tube
from rare_is.problems._seams import stepping_of

#: The most of steps times d ** 3, and the most dimensions, for which there is linear feedback.
_MOST_WORK, _MOST_DIMENSIONS = 2e8, 128
#: Rows of the control's tables: the fewest, the most, and the most entries of one table.
_FEWEST_ROWS, _MOST_ROWS, _MOST_ENTRIES = 96, 1024, 2**17
#: The Kullback-Leibler divergence that the feedback may lose by being of low rank.
_LOSS = 0.01
_MOST_RANK = 8


def keeps_time(land: Landscape, route: Route) -> bool:
    """Tell whether paths must follow the route on time, and cannot wait or hurry at will."""
    if not land.is_free or land.is_forced:
        return True
    if route.duration < 0.95 * (land.stopping.horizon or math.inf):
        return False
    rows = np.column_stack([route.states[:-1], route.controls, route.times[:-1]])
    slopes, h = land.field.values(rows), route.duration / len(rows)
    adjoints = (route.adjoints[1:] + route.adjoints[:-1]) / 2
    energy = (adjoints * slopes[:, :-2]).sum(1) + slopes[:, -2] + (route.controls**2).sum(1) / 2
    return bool(-np.median(energy) * h * len(rows) > 1)  # what more time would save


def guide_of(land: Landscape, route: Route) -> tuple[RouteControl, float]:
    """Return the control whose paths are the route's fluctuations, and the `Ending`'s weight."""
    steps, spread = len(route.controls), land.spread
    is_timed, h = keeps_time(land, route), route.duration / steps
    tube, wall, log_weight = _tube(land, route, is_timed)
    rows = np.column_stack([route.states[:-1], route.controls, route.times[:-1]])
    paid = h * (land.field.values(rows)[:, -2] + np.square(route.controls).sum(1) / 2)
    tables = {"centers": route.states, "pushes": route.controls, "slopes": route.adjoints}
    normals = route.adjoints / (route.multiplier or 1.0) * spread
    offsets, matrices = np.zeros(steps + 1), np.zeros((2, steps, 0, 0))
    if tube is not None:
        tables["centers"] = route.states + tube.shifts * spread
        tables["pushes"] = route.controls + tube.kicks / math.sqrt(h)
        tables["slopes"] = route.adjoints + np.r_[tube.slopes, tube.slopes[-1:]] / spread
        paid, matrices = paid + tube.entropies, np.stack([tube.curvatures, 0 * tube.curvatures])
        if wall is not None and is_timed:
            normals[-1], offsets[-1], bend = wall.normal, wall.offset, wall.bend
            for k in range(steps - 1, -1, -1):
                offsets[k] = offsets[k + 1] + (bend * tube.scatters[k]).sum() / 2
                normals[k] = normals[k + 1] @ tube.moves[k]
                bend = matrices[1, k] = tube.moves[k].T @ bend @ tube.moves[k]
    price = wall.price if wall is not None and is_timed else 0.0
    basis, shares = _low_rank(land, route, matrices * [[[[1]]], [[[price]]]], tube)
    ending = land.at_end(tables["centers"][-1:], route.duration)[1, 0]
    tables["values"] = np.r_[paid[::-1].cumsum()[::-1], 0] + np.nan_to_num(ending, posinf=0)
    tables |= {"normals": normals / spread, "offsets": offsets}
    tables |= {"gains": shares[0], "bends": shares[1] / (price or 1.0)}

    places = _places(land, route, is_timed)
    tables = {name: _at(table, places, steps) for name, table in tables.items()}
    # The unit of the wall's level is its standard deviation over the time that is left.
    x, normals, t = (
        torch.from_numpy(a) for a in (tables["centers"], tables["normals"], places * h)
    )
    variances = land.noise.transposed_times(x, normals, t).square().sum(1).numpy()
    left = (variances * np.diff(places, append=steps) * h)[::-1].cumsum()[::-1]
    if not price:
        left = np.maximum(left, 0.05 * left[0])
    sizes = np.sqrt(np.maximum(left, 1e-12 * left[0])) if left[0] > 0 else np.ones(len(left))
    tables["depths"] = price * sizes
    for name in ("normals", "offsets", "bends"):
        tables[name] = (tables[name].T / sizes).T
    control = RouteControl(
        land.noise, len(places), len(basis), is_timed, bool(price), _is_bent(shares)
    )
    anchors = tables["centers"][np.linspace(0, len(places) - 1, N_ANCHORS).round().astype(int)]
    basis = basis / spread / spread[:, None]
    control.fill(tables, basis, route.duration, anchors, spread)
    # Where paths stop at will, the times at which they may do so count too.
    return control, math.nan if land.is_free else log_weight


def _is_bent(shares: np.ndarray) -> bool:
    return bool(shares[1].any())


def _tube(land: Landscape, route: Route, is_timed: bool) -> tuple[Tube | None, Wall | None, float]:
    if land.dim <= _MOST_DIMENSIONS and len(route.controls) * land.dim**3 <= _MOST_WORK:
        with contextlib.suppress(linalg.LinAlgError):
            # A path that may linger has a soft mode, which the expansion would blow up.
            return ending_of(land, route, 1.0 if is_timed else 0.0)
    nothing = np.zeros(0)
    wall = Wall(route.multiplier, 0.0, nothing, nothing) if route.multiplier else None
    return None, wall, math.nan


def _low_rank(
    land: Landscape, route: Route, matrices: np.ndarray, tube: Tube | None
) -> tuple[np.ndarray, np.ndarray]:
    """Write (2, steps, d, d) as shares (2, steps, rank) of a few matrices, which compile well."""
    steps, d = matrices.shape[1], land.dim
    if tube is None or not matrices.any():
        return np.zeros((0, d, d)), np.zeros((2, steps, 0))
    # An error matters by the noise that it acts through, and by how far paths stray then.
    variance, weights = np.zeros((d, d)), np.empty(steps)
    for k in range(steps):
        variance = tube.moves[k] @ variance @ tube.moves[k].T + tube.scatters[k]
        weights[k] = math.sqrt(abs(np.trace(tube.scatters[k]) * np.trace(variance)) / 2) / d
    rows = (matrices * weights[:, None, None]).reshape(2 * steps, d * d)
    gram = rows @ rows.T if len(rows) < d * d else rows.T @ rows
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
    needed = int((values[::-1].cumsum() > _LOSS).sum())
    # Few ranks, so that routes share their compiled code.
    rank = min(
        4 if needed <= 4 and d <= 8 else 2 ** math.ceil(math.log2(needed or 1)),
        _MOST_RANK,
        len(values),
    )
    rank *= needed > 0 or d <= 3
    basis = vectors[:, :rank].T @ rows if len(rows) < d * d else vectors[:, :rank].T
    basis = basis / np.linalg.norm(basis, axis=1, keepdims=True).clip(1e-300)
    return basis.reshape(rank, d, d), matrices.reshape(2, steps, d * d) @ basis.T


def _places(land: Landscape, route: Route, is_timed: bool) -> np.ndarray:
    """Return where the tables' rows lie, in steps of the route: even in time, or in length."""
    steps = len(route.controls)
    if not is_timed:
        lengths = np.linalg.norm(np.diff(route.states, axis=0) / land.spread, axis=1).cumsum()
        wanted = np.linspace(0, lengths[-1], _FEWEST_ROWS, endpoint=False)
        return np.interp(wanted, np.r_[0, lengths], np.arange(steps + 1))
    n_rows = max(round(route.duration / stepping_of(land.problem).dt), 1)
    most = int(np.clip(_MOST_ENTRIES / land.dim, _FEWEST_ROWS, _MOST_ROWS))
    n_rows = min(n_rows * math.ceil(_FEWEST_ROWS / n_rows), most)
    return np.arange(n_rows) * steps / n_rows


def _at(table: np.ndarray, places: np.ndarray, steps: int) -> np.ndarray:
    """Interpolate a table that has a row for each state, or for each step."""
    before = places.astype(int).clip(0, steps - 1)
    after = np.minimum(before + 1, len(table) - 1)
    return table[before] + ((table[after] - table[before]).T * (places - before)).T
