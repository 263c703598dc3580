"""What REINFORCE and TD3 have in common."""

import math
import pickle

import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning

from rare_is import (
    ChainProblem,
    HJBSolver,
    Problem,
    ReinforceControlLearner,
    TD3ControlLearner,
    catalog,
    l2_error,
    load_control,
    sets,
)
from rare_is.exceptions import SimulationError
from tests.references import REFERENCES

LEARNERS = [ReinforceControlLearner, TD3ControlLearner]
WELL = catalog.double_well(1.0, crossing="discrete")
WELL_CHAIN, WELL_4_CHAIN, WELL_16_CHAIN, EXIT_75_CHAIN = (
    REFERENCES[name].chain for name in ("well-1", "well-4", "well-16", "exit-75")
)
GRID = np.linspace(-1.5, 0.9, 7)


def tiny(learner, **settings):
    sizes = {"batch_size": 16, "max_iter": 2, "hidden_layer_sizes": (8,), "random_state": 0}
    if learner is TD3ControlLearner:
        sizes |= {"n_envs": 8, "gradient_steps": 6, "keep_best": False}
    return learner(**sizes | settings)


def assert_agrees(model, truth, n_paths=4000):
    result = model.estimate(n_paths)
    assert abs(result.value - truth) < 4 * result.stderr
    return result


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_rough_control_is_unbiased_and_can_be_stored(learner, tmp_path):
    state = torch.get_rng_state()
    with torch.no_grad():
        model = tiny(learner, reference=lambda x: 0 * x).fit(WELL)
    assert torch.equal(state, torch.get_rng_state())
    assert model.engine_ == "fused"
    assert model.n_iter_ == len(model.history_) == 2
    assert (model.history_["l2_error"] > 0).all()
    result = assert_agrees(model, WELL_CHAIN)
    assert pickle.loads(pickle.dumps(model)).estimate(4000).value == result.value
    model.control_.save(tmp_path / "control")
    np.testing.assert_array_equal(
        load_control(tmp_path / "control").predict(GRID), model.predict(GRID)
    )


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_resumed_run_equals_an_unbroken_one(learner, tmp_path):
    tiny(learner, checkpoint=tmp_path / "run").fit(WELL)
    resumed = tiny(learner, checkpoint=tmp_path / "run", max_iter=4, n_jobs=2).fit(WELL)
    unbroken = tiny(learner, max_iter=4).fit(WELL)
    assert np.ptp(unbroken.predict(GRID)) > 0
    np.testing.assert_array_equal(resumed.predict(GRID), unbroken.predict(GRID))


@pytest.mark.parametrize("learner", LEARNERS)
def test_init_and_warm_start_go_on_from_a_control_and_leave_it_alone(learner):
    first = tiny(ReinforceControlLearner, max_iter=8).fit(WELL)
    before = first.predict(GRID)
    model = tiny(learner, init=first, learning_rate=1e-7).fit(WELL)
    np.testing.assert_allclose(model.predict(GRID), before, atol=1e-4)
    control, size = model.control_, len(model.control_.state_dict())
    kept = control.predict(GRID)
    model.set_params(warm_start=True, learning_rate=0.01).fit(WELL)
    assert 1e-4 < np.abs(model.predict(GRID) - kept).max() < 1
    assert len(model.control_.state_dict()) == size
    np.testing.assert_array_equal(control.predict(GRID), kept)
    np.testing.assert_array_equal(first.predict(GRID), before)


@pytest.mark.parametrize("learner", LEARNERS)
def test_divergence_is_reported_and_the_last_good_control_kept(learner):
    model = tiny(learner, learning_rate=1e4, max_iter=20)
    with pytest.warns(ConvergenceWarning, match="diverged.*Lower learning_rate"):
        model.fit(WELL)
    assert_agrees(model, WELL_CHAIN)


@pytest.mark.parametrize("learner", LEARNERS)
def test_the_torch_engine_serves_a_problem_with_fewer_noises_than_coordinates(learner):
    # The second coordinate is the integral of the first; its Euler sum is Gaussian.
    problem = Problem(
        drift=lambda x: torch.stack([0 * x[:, 0], x[:, 0]], 1),
        sigma=[[1.0], [0.0]],
        x0=[0.0, 0.0],
        horizon=1.0,
        dt=0.1,
        terminal_cost=lambda x: x[:, 1],
    )
    model = tiny(learner, engine="torch").fit(problem)
    assert model.predict([[0.0, 0.0]], t=0.5).shape == (1, 1)
    assert_agrees(model, math.exp(0.1**3 * sum(k**2 for k in range(10)) / 2))


@pytest.mark.parametrize("learner", LEARNERS)
def test_unsuited_problems_name_another_method(learner):
    with pytest.raises(ValueError, match="KLActorCritic"):
        learner().fit(catalog.ornstein_uhlenbeck_rate())
    with pytest.raises(TypeError, match="DoobSolver"):
        learner().fit(ChainProblem.from_matrix([[0.5, 0.5], [0.5, 0.5]], x0=0, horizon=3))
    far = Problem(sigma=1.0, x0=[0.0], target=sets.Box(low=[1e3]), horizon=0.01)
    with pytest.raises(SimulationError, match="ControlledISEstimator"):
        learner(random_state=0).fit(far)


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_fit_that_ends_before_reaching_the_target_says_so(learner):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        tiny(learner, max_iter=1, learning_rate=1e-6).fit(catalog.double_well(16.0))


@pytest.mark.parametrize(
    ("learner", "name", "value"),
    [
        *[(learner, "learning_rate", 0) for learner in LEARNERS],
        *[(learner, "max_episode_steps", "long") for learner in LEARNERS],
        *[(learner, "hidden_layer_sizes", (0,)) for learner in LEARNERS],
        *[(learner, "learning_rate_schedule", "cosine") for learner in LEARNERS],
        (ReinforceControlLearner, "control", "spline"),
        (ReinforceControlLearner, "baseline", "median"),
        (ReinforceControlLearner, "batch_size", 1),
        (ReinforceControlLearner, "reward_to_go", "yes"),
        (TD3ControlLearner, "critic", "twin"),
        (TD3ControlLearner, "polyak", 1.0),
        (TD3ControlLearner, "n_steps", "many"),
        (TD3ControlLearner, "exploration_noise", 0.0),
        (TD3ControlLearner, "max_action", -1),
        (TD3ControlLearner, "buffer_size", 10**12),
    ],
)
def test_bad_hyperparameters_are_named(learner, name, value):
    with pytest.raises(ValueError, match=name):
        learner(**{name: value}).fit(WELL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "beta", "limit", "n_needed"),
    [
        (ReinforceControlLearner, 1.0, 0.02, 5),
        (ReinforceControlLearner, 4.0, 0.1, 5),
        (TD3ControlLearner, 1.0, 0.1, 4),
        (TD3ControlLearner, 4.0, 0.3, 4),
    ],
)
def test_l2_error_over_five_seeds(learner, beta, limit, n_needed):
    problem = catalog.double_well(beta)
    reference = HJBSolver().fit(problem)
    errors = [l2_error(learner(random_state=seed).fit(problem), reference) for seed in range(5)]
    assert sum(error <= limit for error in errors) >= n_needed, errors


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (catalog.double_well(4.0, crossing="discrete"), WELL_4_CHAIN),
        (catalog.double_well(16.0, crossing="discrete"), WELL_16_CHAIN),
        (catalog.well_exit(0.75, crossing="discrete"), EXIT_75_CHAIN),
    ],
    ids=["well-4", "well-16", "exit-75"],
)
def test_defaults_on_rarer_events(learner, problem, truth):
    result = assert_agrees(learner(random_state=0).fit(problem), truth, 20_000)
    assert result.path_relative_error < 1.5
