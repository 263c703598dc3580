import itertools
import math

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence

from rare_is import HJBSolver, Problem, ReinforceControlLearner, catalog, l2_error
from rare_is.estimators._reinforcement import _reinforce_training
from rare_is.estimators._shared._adam import Adam
from tests.references import REFERENCES

PAPER = {
    "baseline": None,
    "reward_to_go": False,
    "control_variate": False,
    "anneal": False,
    "learning_rate_schedule": "constant",
    "max_episode_steps": None,
    "tol": None,
}
LINEAR = Problem(sigma=1.0, x0=[0.0], horizon=1.0, dt=0.1, running_cost=lambda x: 3 * x[:, 0] + 2)


def gradients(n_batches, heat=1.0, **settings):
    """Return estimates of dJ/dc at the constant control c = 0.5."""
    model = ReinforceControlLearner(hidden_layer_sizes=(4,), **settings)
    training = model._start(LINEAR, SeedSequence(0), 1)
    training.easing.amount = 2 * math.log(heat)
    training.network.layers[-1].bias.data.fill_(0.5)
    batches = (
        training.engine.simulate(training.control, 64, SeedSequence(k), record=1, heat=heat)
        for k in range(n_batches)
    )
    return np.array([training.gradient(paths)[-1].item() / 64 for paths in batches])


@pytest.mark.parametrize(
    ("baseline", "reward_to_go", "control_variate"),
    list(itertools.product(["value", "mean", None], [True, False], [True, False])),
)
def test_every_gradient_estimator_is_unbiased(baseline, reward_to_go, control_variate):
    # J(c) = 2 + 3 c sum_k t_k dt + c^2 / (2 heat^2), and the sum is 0.45.
    heat = 1.0 if reward_to_go else 1.5
    found = gradients(
        100, heat, baseline=baseline, reward_to_go=reward_to_go, control_variate=control_variate
    )
    assert abs(found.mean() - (1.35 + 0.5 / heat**2)) < 4 * found.std() / math.sqrt(len(found))


def test_baseline_and_reward_to_go_lower_the_variance():
    assert gradients(60, control_variate=False).var() < gradients(60, **PAPER).var() / 2


def test_defaults_find_the_optimal_control_of_the_double_well():
    problem = catalog.double_well(1.0)
    model = ReinforceControlLearner(random_state=0).fit(problem)
    assert model.n_iter_ < model.max_iter
    assert l2_error(model, HJBSolver().fit(problem), 300) < 0.02


def test_gaussians_cool_down_to_a_rare_crossing():
    problem = catalog.double_well(16.0, crossing="discrete")
    model = ReinforceControlLearner(control="gaussian", batch_size=32, max_iter=80, random_state=0)
    result = model.fit(problem).estimate(2000)
    assert model.history_["heat"].iloc[0] > model.history_["heat"].iloc[-1] == 1
    assert abs(result.value - REFERENCES["well-16"].chain) < 4 * result.stderr
    assert result.path_relative_error < 1


def test_a_time_dependent_control_is_learned():
    model = ReinforceControlLearner(batch_size=64, max_iter=60, random_state=0)
    model.fit(catalog.ornstein_uhlenbeck(horizon=2.0))
    # With no control the error is 0.98.
    assert l2_error(model, lambda x, t: -math.sqrt(2) * torch.exp(t - 2), 200) < 0.05


def test_paths_that_fail_are_steered_away_from():
    model = ReinforceControlLearner(max_iter=40, random_state=0)
    result = model.fit(catalog.shell(1, start=1.2, dt=0.01)).estimate(4000)
    assert result.hit_fraction > 0.6
    assert abs(result.value - 0.1) < 4 * result.stderr + 0.002  # gambler's ruin; 2 % for the step


def test_the_papers_variant_learns_from_single_paths():
    model = ReinforceControlLearner(batch_size=1, learning_rate=1e-3, random_state=0, **PAPER)
    model.fit(LINEAR)
    assert model.n_iter_ == model.max_iter
    assert model.predict([0.0])[0, 0] < -0.3  # the optimum is -2.7


def test_a_large_batch_is_recorded_in_groups(monkeypatch):
    monkeypatch.setattr(_reinforce_training, "_GROUP_SIZE", 2000)
    training = ReinforceControlLearner(batch_size=100)._start(LINEAR, SeedSequence(0), 1)
    sizes, gradient = [], training.gradient
    training.gradient = lambda paths: (sizes.append(len(paths)), gradient(paths))[1]
    assert training.step(0)["n_steps"] == 1000
    assert sum(sizes) == 100
    assert max(sizes) <= 15


def test_a_grid_of_gaussians_is_refused_in_many_dimensions():
    with pytest.raises(ValueError, match="control='network'"):
        ReinforceControlLearner(control="gaussian").fit(catalog.many_wells())


def test_adam_follows_its_published_recursion():
    x = torch.nn.Parameter(torch.tensor([1.0, -2.0], dtype=torch.float64))
    optimizer, expected, mean, square = Adam([x]), np.array([1.0, -2.0]), 0.0, 0.0
    for k in range(1, 20):
        optimizer.step(optimizer.gradient((x**4).sum()), 0.1)
        mean = 0.9 * mean + 0.1 * 4 * expected**3
        square = 0.999 * square + 0.001 * 16 * expected**6
        expected = expected - 0.1 * mean / (1 - 0.9**k) / np.sqrt(square / (1 - 0.999**k))
    np.testing.assert_allclose(x.detach(), expected, rtol=1e-8)
