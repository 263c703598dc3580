"""What the estimators for decision processes share."""

from numpy.random import SeedSequence

from rare_is.engines._chain import check_policy
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._long_run import draw_rate
from rare_is.estimators._shared._waves import Budget
from rare_is.exact._policy_iteration import evaluate
from rare_is.problems._mdp import MDP
from rare_is.results._estimate import Estimate


class MDPEstimator(RareEventEstimator):
    """Base of the estimators of an `MDP`."""

    _problem_types = (MDP,)
    _handles_long_time = True

    def _estimate(
        self, problem: MDP, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate:
        _, relative = evaluate(problem, check_policy(self.control_, problem))
        return draw_rate(
            self._engine(problem, n_jobs),
            self.control_,
            lambda x: -relative[x[:, 0]],
            budget,
            seed,
            lower_bound=False,
            verbose=getattr(self, "verbose", False),
        )

    def _scoring_estimate(self, problem: MDP, seed: SeedSequence) -> Estimate:
        return self._estimate(problem, Budget(), seed, self._n_jobs(None))

    def _score(self, problem: MDP, seed: SeedSequence) -> float:
        return 0.0 - float(evaluate(problem, check_policy(self.control_, problem))[0][0])
