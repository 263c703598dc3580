"""The ladder to the first hits, and the stop where Psi is infinite, which all learners share."""

import math

import numpy as np
import pytest
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning

from rare_is import (
    ControlledISEstimator,
    DeepBSDESolver,
    KLActorCritic,
    LSMCSolver,
    Problem,
    ReinforceControlLearner,
    TD3ControlLearner,
    catalog,
    sets,
)
from rare_is.engines._choice import make_engine
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._endless import check_finite
from rare_is.estimators._shared._iterative import Diverged
from tests.references import REFERENCES, z_score

LEARNERS = [ControlledISEstimator, LSMCSolver, DeepBSDESolver, KLActorCritic]
LEARNERS += [ReinforceControlLearner, TD3ControlLearner]
STRIP = Problem(sigma=1.0, x0=[0.0], target=~sets.Ball([0.0], 1.0), dt=0.005)
#: `E exp(c tau)` for leaving the strip is finite below this c.
CRITICAL = math.pi**2 / 8


@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("learner", LEARNERS)
def test_an_infinite_answer_stops_the_fit_at_once(learner):
    with pytest.warns(ConvergenceWarning, match="Psi may be infinite"):
        model = learner(random_state=0).fit(catalog.double_well().replace(running_cost=-1.0))
    assert model.n_iter_ == 0


@pytest.mark.parametrize(
    "problem",
    [
        STRIP.replace(running_cost=-0.8 * CRITICAL),
        STRIP.replace(running_cost=lambda x: x[:, 0] - 0.5, terminal_cost=-50.0),
        STRIP.replace(running_cost=-2 * CRITICAL, max_steps=1000),
        # Weights grow by exp(40) on the way, and yet every path arrives.
        STRIP.replace(drift=lambda x: 5 + 0 * x, target=sets.Box(low=[200.0]), running_cost=-1.0),
    ],
)
def test_a_finite_answer_with_a_negative_cost_is_let_through(problem):
    assert check_finite(make_engine(problem), SeedSequence(0)) is None


@pytest.mark.parametrize("cost", [-1.3 * CRITICAL, lambda x: 4 * (x[:, 0] ** 2 - 1)])
def test_a_cost_beyond_the_critical_one_is_not(cost):
    with pytest.raises(Diverged, match="Psi may be infinite"):
        check_finite(make_engine(STRIP.replace(running_cost=cost)), SeedSequence(0))


def test_single_paths_are_pooled_before_they_are_judged():
    easing = Easing(amount=3.0)
    assert [easing.follow(np.zeros(1)) for _ in range(32)] == [False] * 31 + [True]
    assert easing.amount < 3


def test_a_problem_is_not_hardened_while_paths_fail():
    easing = Easing(amount=3.0)
    assert not any(easing.follow(np.r_[0.0, np.full(63, -np.inf)]) for _ in range(50))


@pytest.mark.slow
def test_the_actor_critic_solves_a_rare_exit_with_its_defaults():
    problem, value, _ = REFERENCES["exit-50"].task()
    estimate = KLActorCritic(random_state=0).fit(problem).estimate(10_000)
    assert z_score(estimate, value) < 4
    assert estimate.path_relative_error < 1.5  # plain paths have 63
