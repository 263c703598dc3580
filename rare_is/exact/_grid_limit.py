"""Refines a grid, extrapolates to cells of size zero, and estimates the error that is left."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize

from rare_is.exact._grid import Field, Grid
from rare_is.exact._grid_chain import GridChain
from rare_is.exact._grid_domain import Domain, find_domain
from rare_is.exact._grid_solve import Equation, solve

#: By dimension: cells along an axis, and intervals of time, for each unit of refinement.
_UNIT_CELLS, _UNIT_INTERVALS = (64, 12, 6), (8, 4, 4)
#: By dimension: the refinement before which nothing is trusted, lest a feature be missed.
_LEAST_REFINEMENT = (8, 12, 6)
_MOST_INTERVALS = 256


@dataclasses.dataclass(frozen=True)
class Solution:
    """The two finest solutions, and what follows from all of them."""

    domain: Domain
    coarse: Field
    fine: Field
    #: The limit is `fine + gain * (fine - coarse)`.
    gain: float
    log_value: float
    #: Relative error from the size of the cells.
    error: float
    #: The noise is singular across the axes, and was changed to fit the grid.
    is_blurred: bool
    #: One row for each grid.
    history: list[dict[str, float]]

    def at(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the extrapolated logarithm at states (n, d) and times (n,)."""
        phase = self.domain.equation.phase(t)
        fine, coarse = self.fine.at(x, phase), self.coarse.at(x, phase)
        with np.errstate(invalid="ignore"):
            return fine + self.gain * np.nan_to_num(fine - coarse, nan=0, posinf=0, neginf=0)


def grid_bytes(dim: int, n_cells: int, timed: bool) -> float:
    """Return roughly the memory that the finest grid takes."""
    n_nodes = float(n_cells + 3) ** dim
    if timed:
        return n_nodes * (500 * dim + 40 * min(n_cells, _MOST_INTERVALS))
    return n_nodes * (500 * dim + (0, 1000, 250 * n_cells)[dim - 1])


def solve_to_limit(
    equation: Equation,
    box: np.ndarray | None,
    rtol: float,
    max_cells: int,
    report: Callable[[dict[str, float]], None],
) -> Solution:
    """Solve on ever finer grids, until the error is below `rtol` or `max_cells` is reached."""
    with torch.no_grad(), np.errstate(all="ignore"):
        domain = find_domain(equation, box, rtol / 100)
        equation, d = domain.equation, equation.problem.dim
        unit = min(_UNIT_CELLS[d - 1], max_cells // 6)
        refinements, logs, limits = [], [], []
        fields: list[Any] = []
        history: list[dict[str, float]] = []
        for refinement in _refinements(max_cells // unit):
            chain = GridChain(equation.problem, _aligned(domain, unit, refinement))
            n_intervals = _UNIT_INTERVALS[d - 1] * refinement
            n_intervals = n_intervals if equation.is_varying else min(n_intervals, _MOST_INTERVALS)
            fields = [*fields[-1:], solve(equation, chain, domain.absorbing, n_intervals)]
            refinements.append(refinement)
            logs.append(equation.log_mean(fields[-1]))
            gain = _gain(refinements[-3:], logs[-3:])
            limits.append(logs[-1] + gain * (logs[-1] - logs[-2]) if gain else logs[-1])
            # Blurred noise takes ever longer arms, whose error need not show in the differences.
            error = math.inf if chain.is_blurred else _error(logs, limits, gain)
            row = {"n_cells": unit * refinement, "n_nodes": len(chain.points)}
            history.append(
                row | {"grid_log_value": logs[-1], "log_value": limits[-1], "error": error}
            )
            report(history[-1])
            if error <= rtol and refinement >= _LEAST_REFINEMENT[d - 1]:
                break
    return Solution(
        domain, fields[0], fields[1], gain, limits[-1], error, chain.is_blurred, history
    )


def _refinements(most: int) -> Iterator[int]:
    """Yield 2, 3, 4, 6, 8, 12, ...: whole multiples, so that aligned lines stay aligned."""
    size = 2
    while size <= most:
        yield size
        size = size * 3 // 2 if size & (size - 1) == 0 else size * 4 // 3


def _aligned(domain: Domain, unit: int, refinement: int) -> Grid:
    """Lay grid lines on flat sides of the sets, so that corners err alike on every grid."""
    spacing, anchor = (domain.box[1] - domain.box[0]) / unit, domain.box[0].copy()
    for axis, faces in enumerate(domain.faces):
        if len(faces):
            anchor[axis] = faces[0]
        if len(faces) > 1 and (gap := abs(faces[1] - faces[0])) > 0.75 * spacing[axis]:
            spacing[axis] = gap / round(gap / spacing[axis])
    return Grid.covering(domain.box, spacing / refinement, anchor)


def _gain(refinements: list[int], logs: list[float]) -> float:
    """Return Richardson's factor for the order, from 1 to 2, that three values show; or 0."""
    if len(logs) < 3 or not np.isfinite(logs).all():
        return 0.0
    earlier, later = np.diff(logs)
    if earlier * later <= 0:
        return 0.0
    sizes = refinements[-1] / np.array(refinements)

    def excess(order: float) -> float:
        first, second = np.diff(sizes**order)
        return first / second - earlier / later

    order = 2.0 if excess(2) <= 0 else 1.0 if excess(1) >= 0 else optimize.brentq(excess, 1, 2)
    return float(1 / (sizes[1] ** order - 1))


def _error(logs: list[float], limits: list[float], gain: float) -> float:
    if len(logs) < 4 or not np.isfinite(logs[-4:]).all():
        return math.inf
    changes = np.abs(np.diff(logs[-3:]))
    if not gain:
        return float(changes.sum())
    # Two limits may agree by chance, so part of the correction always counts as error.
    moves = np.abs(np.diff(limits[-3:]))
    return float(max(moves[1], moves[0] / 4, 0.05 * gain * changes[1]))
