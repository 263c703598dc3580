"""The exact solver for decision processes."""

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rare_is._util._types import RandomState
from rare_is.controls._chain import ActionTable
from rare_is.engines._chain import check_policy
from rare_is.estimators._policy._base import MDPEstimator
from rare_is.exact._policy_iteration import evaluate, improve
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import states_of


class PolicyIterationSolver(MDPEstimator):
    """Finds the best policy of an `MDP` exactly, by Howard's policy iteration.

    Each state gets its own action: the problem's `features` are ignored.

    Parameters
    ----------
    n_jobs : int, optional
        Workers for `estimate` and `sample`.
    random_state : int or numpy generator, optional
        For the same two; `fit` draws nothing.

    Attributes
    ----------
    average_cost_ : float
        The least average cost.
    history_ : DataFrame
        The "average_cost" of each policy on the way.
    problem_, control_, n_iter_, engine_

    Examples
    --------
    >>> from rare_is import PolicyIterationSolver, catalog
    >>> PolicyIterationSolver().fit(catalog.two_state()).average_cost_
    0.75
    """

    def __init__(self, *, n_jobs: int | None = None, random_state: RandomState = None) -> None:
        self.n_jobs = n_jobs
        self.random_state = random_state

    def predict_value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the relative cost of starting in states `X`, up to a constant.

        Parameters
        ----------
        X : array-like of int, of shape (n,)
        t : ignored

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        _, relative = evaluate(self.problem_, check_policy(self.control_, self.problem_))
        return relative[states_of(self.problem_).numbers("X", X)]

    def _fit(self, problem: MDP, seed: SeedSequence, n_jobs: int | None) -> dict[str, object]:
        policies, costs = zip(*improve(problem), strict=True)
        history = pd.DataFrame({"iteration": np.arange(len(costs)) + 1, "average_cost": costs})
        return {
            "control_": ActionTable(policies[-1], states_of(problem).labels),
            "average_cost_": costs[-1],
            "history_": history,
            "n_iter_": len(costs),
            "engine_": "fused",
        }
