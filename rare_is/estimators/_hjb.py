"""The grid solver."""

import math
import warnings

import numpy as np
import pandas as pd
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from scipy import ndimage
from sklearn.utils.validation import check_is_fitted

from rare_is._util._calculus import autograd_on
from rare_is._util._types import DeviceLike, DTypeLike, RandomState
from rare_is._util._validation import (
    as_array,
    as_states,
    check_int,
    check_memory,
    check_real,
    shown,
)
from rare_is.controls._frame import Frame
from rare_is.controls._grid import GridControl
from rare_is.engines._audit import leap_notes
from rare_is.engines._base import Options
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._learning import ValueMixin
from rare_is.estimators._shared._waves import progress_bar
from rare_is.exact._grid import filled
from rare_is.exact._grid_chain import TARGET, cost, level, noise, stopping_sets, velocity
from rare_is.exact._grid_limit import Solution, grid_bytes, solve_to_limit
from rare_is.exact._grid_solve import Equation
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import (
    dynamics_of,
    functions_of,
    is_time_dependent,
    starts_of,
    stepping_of,
    stopping_of,
)

#: Defaults by dimension.
_RTOL = (1e-4, 2e-3, 1e-2)
_MAX_CELLS, _MAX_TIMED_CELLS = (16_384, 384, 48), (4096, 288, 48)
#: Without an `rtol`, the error above which a result warns.
_TOLERATED = 0.02
#: The most numbers in a control's table.
_TABLE_SIZE = 1_000_000


class HJBSolver(ValueMixin, RareEventEstimator):
    """Solves the Hamilton-Jacobi-Bellman equation on a grid, in one to three dimensions.

    The equation is linear in `Psi = exp(-V)`. It is solved by a scheme that keeps Psi positive
    and its relative error small however rare the event, on ever finer grids, and extrapolated.
    `value_` is the limit of continuous time: it does not depend on `dt` or `crossing`. If its
    estimated error is too large, `fit` gives a `ReliabilityWarning`.

    Parameters
    ----------
    rtol : float, optional
        The relative error to reach, and above which to warn. By default it aims for 1e-4, 2e-3
        and 1e-2 in one, two and three dimensions, and warns above 0.02.
    max_cells : int, optional
        The most cells along an axis. By default 16 384, 384 and 48 in one, two and three
        dimensions; 4096, 288 and 48 if the solution depends on time.
    domain : array-like of shape (2, d), optional
        The lowest and the highest corner of the grid. By default the box grows until paths
        from `x0` that leave it no longer matter. Set it to evaluate far from those paths.
    engine, device, dtype, n_jobs, verbose, random_state
        For `estimate`, `sample` and `score`, as in `MonteCarloEstimator`. `fit` runs on the CPU
        and draws nothing.

    Attributes
    ----------
    value_, log_value_ : float
        Psi at `x0`, averaged over the starts, and its logarithm.
    discretization_error_, domain_error_ : float
        Estimates of the relative error of `value_`, from the cells and from the box.
    domain_ : ndarray of shape (2, d)
    problem_ : Problem
    control_ : Control
        The optimal control. Where it is infinite, at `avoid` and at a horizon that the target
        must be reached by, it is limited to what a step of `dt` can follow.
    history_ : DataFrame
        For each grid: `n_cells`, `n_nodes`, its own `grid_log_value`, the extrapolated
        `log_value`, and the estimated `error`.
    n_iter_ : int
        The number of grids.
    engine_ : str

    Examples
    --------
    >>> from rare_is import HJBSolver, catalog
    >>> model = HJBSolver().fit(catalog.double_well(beta=32.0))
    >>> f"{model.value_:.3e}"
    '1.767e-15'
    """

    value_: float
    log_value_: float
    discretization_error_: float
    domain_error_: float
    domain_: np.ndarray
    _solution_: Solution

    def __init__(
        self,
        *,
        rtol: float | None = None,
        max_cells: int | None = None,
        domain: ArrayLike | None = None,
        engine: str = "auto",
        device: DeviceLike = "cpu",
        dtype: DTypeLike = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.rtol = rtol
        self.max_cells = max_cells
        self.domain = domain
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def predict_value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the value function `-log Psi`, for paths that start at `X` at time `t`.

        Parameters
        ----------
        X : array-like of shape (n, d)
            States outside `domain_` warn, unless they lie in a set.
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
            Infinite where no path counts.
        """
        check_is_fitted(self)
        return self.control_._in_batches(self._value, X, t)  # type: ignore[operator]

    def mean_hitting_time(self, X: ArrayLike | None = None) -> float | np.ndarray:
        """Solve for the mean time that the uncontrolled diffusion takes to enter a set.

        The sets are `target` and `avoid`. Costs and the horizon play no part. This is a
        solution of its own, with the accuracy and the warnings of `fit`.

        Parameters
        ----------
        X : array-like of shape (n, d), optional
            By default the time is averaged over `x0`.

        Returns
        -------
        float, or ndarray of shape (n,) if `X` is given
        """
        check_is_fitted(self)
        problem = self.problem_
        sets = [region for region in (problem.target, problem.avoid) if region is not None]
        if not sets or any(f.takes_time for f in dynamics_of(problem).functions.values()):
            raise ValueError(
                "A mean hitting time needs a target or avoid, and dynamics that do not depend on "
                "time. Otherwise average final_times of MonteCarloEstimator's sample()."
            )
        region = sets[0] | sets[-1]
        x = starts_of(problem) if X is None else as_states("X", X, problem.dim)
        times, outside = np.zeros(len(x)), ~region.contains(x)
        if outside.any():
            plain = {"avoid": None, "horizon": None, "running_cost": 0.0, "terminal_cost": 0.0}
            plain = problem.replace(x0=x[outside], target=region, stop_at_target=True, **plain)
            with autograd_on():
                solution = self._solve(Equation(plain, mean_time=True))
            times[outside] = np.exp(solution.at(x[outside], times[outside]))
        return float(times.mean()) if X is None else times

    def _check_problem(self, problem: BaseProblem) -> None:
        super()._check_problem(problem)
        assert isinstance(problem, Problem)
        if problem.dim > 3:
            raise ValueError(
                f"HJBSolver needs a grid, whose memory limits it to 3 dimensions; the problem has "
                f"{problem.dim}. Use ControlledISEstimator."
            )
        if getattr(functions_of(problem).get("sigma"), "takes_time", False):
            raise ValueError("HJBSolver cannot take a sigma of t. Use ControlledISEstimator.")

    def _fit(self, problem: Problem, seed: SeedSequence, n_jobs: int | None) -> dict[str, object]:
        engine, stepping = self._engine(problem, n_jobs), stepping_of(problem)
        duration = stopping_of(problem).horizon
        if duration is None and is_time_dependent(problem):
            duration = min(100, stepping.max_steps) * stepping.dt
        solution = self._solve(Equation(problem, duration=duration))
        control = _control_of(solution)
        engine.prepare(control, Options())
        if "potential" in functions_of(problem):  # the grid, too, knows it by its gradient alone
            paths = engine.simulate(control, 32, seed, trail=True, max_steps=100_000)
            for note in leap_notes(problem, paths):
                warnings.warn(note, ReliabilityWarning, stacklevel=3)
        with np.errstate(over="ignore"):
            value = float(np.exp(solution.log_value))
        return {
            "value_": value,
            "log_value_": solution.log_value,
            "discretization_error_": solution.error,
            "domain_error_": float(solution.domain.errors.sum()),
            "domain_": solution.domain.box,
            "_solution_": solution,
            "control_": control,
            "history_": pd.DataFrame(solution.history),
            "n_iter_": len(solution.history),
            "engine_": engine.name,
        }

    def _solve(self, equation: Equation) -> Solution:
        d, timed = equation.problem.dim, equation.duration is not None
        rtol = _RTOL[d - 1] if self.rtol is None else check_real("rtol", self.rtol, 0, 1)
        max_cells = (_MAX_TIMED_CELLS if timed else _MAX_CELLS)[d - 1]
        if self.max_cells is not None:
            max_cells = check_int("max_cells", self.max_cells, 18)
        check_memory(
            f"A grid of max_cells={max_cells} in {d} dimensions",
            grid_bytes(d, max_cells, timed),
            "Lower max_cells, or use ControlledISEstimator.",
        )
        box = self._box(equation.problem)
        with progress_bar(self.verbose, "solve", None, "grid") as bar:

            def report(row: dict[str, float]) -> None:
                bar.set_postfix_str(f"log value {row['log_value']:.6g} +- {row['error']:.1g}")
                bar.update()

            try:
                solution = solve_to_limit(equation, box, rtol, max_cells, report)
            except OverflowError:
                raise ValueError(
                    "Psi is infinite: the negative running_cost gains weight faster than paths "
                    "stop. Raise running_cost, or give a horizon."
                ) from None
        if not math.isfinite(solution.log_value):
            raise ValueError(
                "Psi is 0 or infinite on the grid: no path can reach the target, the target is "
                "smaller than a cell, a function is NaN on the way to it, or Psi is beyond 1e-280 "
                "or 1e280. Check the sets, functions and noise, set domain or max_cells, or use "
                "ControlledISEstimator."
            )
        if equation.mean_time and equation.problem.walls is not None and solution.log_value > 600:
            raise ValueError(
                "The mean hitting time is infinite: walls shut the sets off, or leave a gap "
                "narrower than a cell. Check walls, or raise max_cells."
            )
        if equation.mean_time and box is None and solution.domain.absorbing.any():
            raise ValueError(
                "The mean hitting time is infinite, or beyond any grid: paths wander far from the "
                "sets. Confine them with a potential or with avoid."
            )
        for doubt in _doubts(solution, _TOLERATED if self.rtol is None else rtol):
            warnings.warn(doubt, ReliabilityWarning, stacklevel=3 if equation.mean_time else 4)
        return solution

    def _box(self, problem: Problem) -> np.ndarray | None:
        if self.domain is None:
            return None
        box = as_array("domain", self.domain)
        box = box[:, None] if box.ndim == 1 else box
        starts = starts_of(problem)
        if box.shape != (2, problem.dim) or not ((box[0] < starts) & (starts < box[1])).all():
            raise ValueError(
                f"domain must be the lowest and the highest corner, of shape (2, {problem.dim}), "
                f"of a box around the starts; got {shown(self.domain)}."
            )
        return box

    def _value(self, states: torch.Tensor, times: torch.Tensor) -> torch.Tensor:
        problem, x, t = self.problem_, states.numpy(), times.numpy()
        equation = self._solution_.domain.equation
        ended = t >= (problem.horizon or math.inf)
        counts = ended.copy()
        if (target := stopping_of(problem).target) is not None:
            counts &= level(target, x) <= 0
        for kind, region in stopping_sets(problem).items():
            inside = level(region, x) <= 0
            ended, counts = ended | inside, np.where(inside, kind == TARGET, counts)
        values = np.full(len(x), np.inf)
        values[counts] = cost(problem, "terminal_cost", x[counts], t[counts])
        if (walls := dynamics_of(problem).walls) is not None:
            ended |= level(walls, x) < 0
        values[~ended] = -self._solution_.at(x[~ended], t[~ended])
        beyond = ((x < self.domain_[0]) | (x > self.domain_[1])).any(1)
        if equation.is_cut_off:
            beyond |= t > (equation.duration or 0) / 2
        if (beyond & ~ended).any():
            warnings.warn(
                f"{(beyond & ~ended).sum()} states lie beyond the grid, domain_="
                f"{self.domain_.round(3).tolist()}, or its span of time, and their values are only "
                "those of its edge. Fit with a wider domain, or with these states as x0.",
                ReliabilityWarning,
                stacklevel=2,
            )
        return torch.from_numpy(values)


def _doubts(solution: Solution, tolerated: float) -> list[str]:
    """Return a message for each source of error that is too large."""
    *walls, undefined, cut_off = solution.domain.errors
    sources = [
        (
            math.inf if solution.is_blurred else 0.0,
            "sigma is singular in a direction that is no axis, which a grid can only approximate",
            "Change coordinates so that the noise acts along axes, or rely on estimate().",
        ),
        (
            0.0 if solution.is_blurred else solution.error,
            f"A grid of {solution.history[-1]['n_cells']} cells along each axis is too coarse",
            "Raise max_cells, narrow domain, or call estimate(), which has no error from the grid.",
        ),
        (
            sum(walls),
            f"Paths leave the box {solution.domain.box.round(3).tolist()}",
            "Widen domain; if paths can wander off for good, give a horizon or avoid.",
        ),
        (
            undefined,
            "Paths reach states where a function of the problem is not finite",
            "Make it finite wherever paths can go.",
        ),
        (cut_off, "Paths outlast the span of time", "Raise max_steps, or give a horizon."),
    ]
    doubts = []
    for error, cause, cure in sources:
        if not error <= tolerated:
            size = f"{100 * error:.2g} %" if error < 0.9 else "any factor"
            doubts.append(f"{cause}: the result may be off by {size}. {cure}")
    return doubts


def _control_of(solution: Solution) -> GridControl:
    """Tabulate the force and the value of the finest grid."""
    equation, field = solution.domain.equation, solution.fine
    problem, grid, n_times = equation.problem, field.grid, len(field.logs)
    tables = np.empty((problem.dim + 1, *field.logs.shape))
    for moment in range(n_times):
        # At a horizon that decides whether a path counts, the value has no slope.
        last = moment == n_times - 1 and equation.clock == "horizon"
        tables[:-1, moment] = field.slopes(moment - last)
        tables[-1, moment] = -filled(field.logs[moment - last])
    if stopping_of(problem).can_fail:
        tables[:-1] *= _restraint(solution, tables[:-1])
    shape = np.array(field.logs.shape)
    room = _TABLE_SIZE / tables.size
    if room < 1:
        shrink = room ** (1 / np.count_nonzero(shape > 1))
        shape = np.where(shape > 1, np.maximum(shape * shrink, 2), 1).astype(int)
        zoom = shape / field.logs.shape
        tables = np.stack([ndimage.zoom(table, zoom, order=1, mode="nearest") for table in tables])
    control = GridControl(Frame(dynamics_of(problem).noise), equation.clock, shape.tolist())
    control.place(grid.low, grid.high, equation.duration or 1.0)
    control.table.copy_(torch.from_numpy(np.moveaxis(tables, 0, -1).ravel()))
    return control


def _restraint(solution: Solution, forces: np.ndarray) -> np.ndarray:
    """Return factors that tame the control where Psi vanishes.

    There it is infinite, and a finite step under it would have weights of infinite variance.
    Turning the drift round, or what the start itself calls for, stays untouched.
    """
    problem, grid = solution.domain.equation.problem, solution.fine.grid
    points = grid.points(grid.places())
    with torch.no_grad(), np.errstate(all="ignore"):
        sigma = np.nan_to_num(noise(problem, points))
        speeds = np.linalg.norm(velocity(problem, points), axis=1)
        against = np.nan_to_num(2 * speeds / np.linalg.norm(sigma, axis=(1, 2)))
        flat = forces.reshape(problem.dim, -1, grid.size)
        sizes = np.linalg.norm(np.einsum("ndm,dtn->tnm", sigma, flat), axis=2)
        nearest = np.rint((starts_of(problem) - grid.low) / grid.spacing).astype(int)
        at_start = sizes[0, np.ravel_multi_index(tuple(nearest.T), grid.shape, mode="clip")].min()
        allowed = against + max(1.5 / math.sqrt(stepping_of(problem).dt), at_start)
        return np.minimum(allowed / sizes, 1.0).reshape(forces.shape[1:])
