"""What the estimators that take long-time problems share, with their value functions."""

import abc
import copy
import dataclasses
import warnings

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rare_is.engines._seeds import child
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._long_run import draw_rate
from rare_is.estimators._shared._waves import Budget
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._seams import stopping_of
from rare_is.results._estimate import Estimate
from rare_is.results._rate import RateEstimate


class DoobEstimator(RareEventEstimator):
    """Base of the estimators that find or learn the Doob transform, with its value function."""

    _handles_long_time = True
    #: A long-time estimate falls short by the control's relative entropy.
    _is_learned = True
    #: The paths from which a fit reads its long-time rate.
    _rate_budget = Budget()

    scgf_: float
    scgf_stderr_: float
    scgf_is_lower_bound_: bool

    def predict_value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the value function `-log Psi`, for paths that start at `X` at time `t`.

        Parameters
        ----------
        X : array-like of shape (n, d)
        t : number or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
            For a long-time problem it is known only up to a constant.
        """
        check_is_fitted(self)
        return 0.0 - self._log_psi(X, t)

    @abc.abstractmethod
    def _log_psi(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Return `log Psi` from states `X`."""

    def _rate(
        self,
        problem: BaseProblem,
        budget: Budget,
        seed: SeedSequence,
        n_jobs: int | None,
        verbose: bool = False,
    ) -> RateEstimate:
        engine = self._engine(problem, n_jobs)
        bound = self._is_learned
        return draw_rate(
            engine, self.control_, self._log_psi, budget, seed, lower_bound=bound, verbose=verbose
        )

    def _with_rate(
        self,
        problem: BaseProblem,
        fitted: dict[str, object],
        seed: SeedSequence,
        n_jobs: int | None,
    ) -> dict[str, object]:
        """Add the long-time rate, if that is asked, to what a learner has fitted."""
        if not stopping_of(problem).is_long_time:
            return fitted
        trained = copy.copy(self)
        trained._commit({"problem_": problem, **fitted})
        rate = trained._rate(problem, self._rate_budget, child(seed, "rate"), n_jobs)
        if not rate.reliable:
            warnings.warn(" ".join(rate.warnings), ReliabilityWarning, stacklevel=4)
        return fitted | {
            "scgf_": rate.value,
            "scgf_stderr_": rate.stderr,
            "scgf_is_lower_bound_": True,
            "_settled_": rate.reliable,
        }

    def _estimate(
        self, problem: BaseProblem, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate:
        if stopping_of(problem).is_long_time:
            return self._rate(problem, budget, seed, n_jobs, getattr(self, "verbose", False))
        result = super()._estimate(problem, budget, seed, n_jobs)
        if not isinstance(problem, ChainProblem):
            return result
        # A table can be exact on all the paths drawn and wrong on a rare one, so weights that
        # are almost equal say no more than equal ones: one path in n may differ.
        error = max(result.relative_error, 1 / result.n_paths)
        return dataclasses.replace(result, relative_error=error)

    def _score(self, problem: BaseProblem, seed: SeedSequence) -> float:
        if stopping_of(problem).is_long_time:
            return self._rate(problem, Budget(), seed, self._n_jobs(None)).value
        return super()._score(problem, seed)

    def _scoring_estimate(self, problem: BaseProblem, seed: SeedSequence) -> Estimate:
        if stopping_of(problem).is_long_time:
            return self._rate(problem, Budget(), seed, self._n_jobs(None))
        return super()._scoring_estimate(problem, seed)
