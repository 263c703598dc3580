"""The exact dynamics of a chain's rare trajectories."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from rare_is._util._types import RandomState
from rare_is._util._validation import check_int, check_real
from rare_is.controls._chain import ChainTable
from rare_is.controls._jump import JumpTable
from rare_is.estimators._doob_jumps import NOTICEABLE, USELESS, fit_jumps
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.exact._doob import solve
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import chain_of
from rare_is.results._rate import ROUNDING


class DoobSolver(DoobEstimator):
    """Solves a chain whose states can be listed, exactly (Rose, Mair and Garrahan 2021).

    It uses backward recursion under a horizon, a linear solve for first passage, and the Perron
    eigenpair for a long time. All three are sparse and work in log space. Under the resulting
    dynamics, the Doob transform, all paths from one start have the same weight.

    For a `JumpProblem` it solves the master equation. It lists the states that paths reach, and
    goes on listing where most is cut off, until that is below `tol`.

    Parameters
    ----------
    tol : float, default=1e-10
        The error allowed in `log_value_`, where the method iterates.
    max_iter : int, default=500
        The most Newton steps.
    max_states : int, default=500_000
        The most states of a `JumpProblem` to list.
    n_jobs : int, optional
        Workers for `estimate`, `sample` and `score`.
    random_state : int or numpy generator, optional
        For the same three; `fit` draws nothing.

    Attributes
    ----------
    value_, log_value_ : float
        Psi and its logarithm. For a long-time problem both are the rate `scgf_`.
    value_bounds_ : tuple of float
        For a `JumpProblem`, Psi if no path counts that leaves the listed states, and if all do.
        With negative costs the second is an estimate.
    n_states_ : int
        For a `JumpProblem`, the states that were listed. `predict_value` is NaN at others.
    scgf_ : float
        For a long-time problem, `lim ln Psi(T) / T`.
    scgf_bounds_ : tuple of float
        Collatz-Wielandt bounds, which enclose the exact rate.
    scgf_stderr_ : float
        Half their distance.
    scgf_is_lower_bound_ : bool
        False.
    control_ : Control
        For a chain it also has `transition_matrix(t)`, which is sparse, and `states`.
    problem_, history_, n_iter_, engine_

    Examples
    --------
    >>> from rare_is import DoobSolver, catalog
    >>> round(DoobSolver().fit(catalog.excursion()).log_value_, 6)
    -6.462702
    >>> round(DoobSolver().fit(catalog.ring(s=-0.25)).scgf_, 7)
    0.0438563
    """

    _problem_types = (ChainProblem, JumpProblem)
    _is_learned = False
    control_: ChainTable | JumpTable

    def __init__(
        self,
        *,
        tol: float = 1e-10,
        max_iter: int = 500,
        max_states: int = 500_000,
        n_jobs: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.max_states = max_states
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _check_problem(self, problem: BaseProblem) -> None:
        if isinstance(problem, Problem):
            raise TypeError(
                "DoobSolver cannot fit a diffusion Problem; use HJBSolver, ControlledISEstimator "
                "or KLActorCritic."
            )
        super()._check_problem(problem)

    def _fit(
        self, problem: ChainProblem | JumpProblem, seed: SeedSequence, n_jobs: int | None
    ) -> dict[str, Any]:
        tol, max_iter = check_real("tol", self.tol, 0), check_int("max_iter", self.max_iter)
        if isinstance(problem, JumpProblem):
            return fit_jumps(problem, tol, max_iter, check_int("max_states", self.max_states))
        graph = chain_of(problem).require_listed("DoobSolver")
        values, log_policy, rows = solve(graph, tol, max_iter)
        last, history = rows[-1], pd.DataFrame(rows)
        history.insert(0, "iteration", history.index + 1)
        if not last["error"] <= max(tol, NOTICEABLE):
            cure = f"Raise max_iter={max_iter}." if len(rows) == max_iter else "Give a horizon."
            message = f"DoobSolver could only bound its error by {last['error']:.2g}. {cure}"
            if not last["error"] <= max(tol, USELESS):
                raise SimulationError(message)
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        fitted: dict[str, Any]
        if graph.is_long_time:
            rate = (last["low"] + last["high"]) / 2
            fitted = dict.fromkeys(("scgf_", "value_", "log_value_"), rate) | {
                "scgf_bounds_": (last["low"] - ROUNDING, last["high"] + ROUNDING),
                "scgf_stderr_": last["error"] + ROUNDING,
                "scgf_is_lower_bound_": False,
            }
        else:
            chances = 1 / len(graph.starts) if graph.chances is None else graph.chances
            log_value = special.logsumexp(values[0, graph.starts] + np.log(chances))
            with np.errstate(over="ignore"):
                fitted = {"log_value_": float(log_value), "value_": float(np.exp(log_value))}
        return fitted | {
            "control_": ChainTable.on(graph, log_policy, values),
            "history_": history,
            "n_iter_": len(rows),
            "engine_": "fused",
        }

    def _log_psi(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        if isinstance(control := self.control_, JumpTable):
            return -control._in_batches(control._value, X, t)
        return control._value(X, t)
