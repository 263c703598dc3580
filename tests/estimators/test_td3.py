import math

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from rare_is import HJBSolver, Outcome, Problem, TD3ControlLearner, catalog, l2_error, sets
from rare_is.controls._exploring import ExploringControl
from rare_is.controls._simple import FunctionControl
from rare_is.engines._choice import make_engine
from rare_is.estimators._reinforcement._critics import _with_later_errors
from rare_is.estimators._reinforcement._replay import ReplayBuffer, Segments

WELL = catalog.double_well(1.0)
# The best action is -1 throughout, and -log Psi is x - (1 - t) / 2.
DRIFT = Problem(sigma=1.0, x0=[0.0], horizon=1.0, dt=0.2, terminal_cost=lambda x: x[:, 0])


@pytest.fixture(scope="module")
def model():
    return TD3ControlLearner(max_iter=12, random_state=0).fit(WELL)


def test_defaults_approach_the_optimal_control_and_value(model):
    assert l2_error(model, HJBSolver().fit(WELL), 300) < 0.1
    assert model.predict_value([-1.0])[0] == pytest.approx(-math.log(0.1640165), rel=0.2)


def test_the_best_actor_is_the_one_kept(model):
    costs = model.history_["cost"]
    assert costs[model.best_iteration_ - 1] == pytest.approx(costs.min(), abs=0.01)
    last = TD3ControlLearner(max_iter=model.best_iteration_, keep_best=False, random_state=0)
    np.testing.assert_array_equal(last.fit(WELL).predict([-1, 0]), model.predict([-1, 0]))


def test_the_advantage_is_of_order_dt_and_peaks_near_the_actor(model):
    own, states = model.predict([-0.5])[0, 0], np.full(3, -0.5)
    found = model.predict_advantage(states, own + np.array([-3, 0, 3]))
    assert found[1] == pytest.approx(0, abs=1e-8)  # the actor is in single precision
    assert (found[0] + found[2]) / 2 == pytest.approx(-4.5 * WELL.dt, rel=0.2)
    assert max(found[0], found[2]) < 0
    np.testing.assert_allclose(
        model.predict_q(states, own), -model.predict_value(states), rtol=1e-6
    )


def test_q_checks_its_arguments(model):
    with pytest.raises(ValueError, match="actions must be one action"):
        model.predict_q([0.0, 0.1, 0.2], [1.0, 2.0])
    with pytest.raises(NotFittedError):
        TD3ControlLearner().predict_q([0.0], [0.0])


@pytest.mark.parametrize(
    "settings",
    [
        {"n_critics": 1, "policy_delay": 1, "target_noise": 0},
        {
            "critic": "plain",
            "n_steps": 1,
            "exploration_noise": 1.0,
            "target_noise": 0.2,
            "target_noise_clip": 0.5,
            "max_action": 3.0,
            "learning_starts": 1000,
            "learning_rate_schedule": "constant",
        },
        {"critic": "plain", "n_steps": 3},
    ],
    ids=["ddpg", "paper", "plain with lookahead"],
)
def test_variants_solve_a_linear_problem(settings):
    sizes = {"hidden_layer_sizes": (16,), "batch_size": 256, "n_envs": 512, "max_iter": 8}
    model = TD3ControlLearner(random_state=0, **sizes, **settings).fit(DRIFT)
    assert l2_error(model, lambda x: 0 * x - 1) < 0.15  # 1 with no control
    assert model.predict_value([0.0])[0] == pytest.approx(-0.5, abs=0.25)


def test_the_actor_is_held_at_a_bound_that_its_critic_would_lead_it_past():
    sizes = {"hidden_layer_sizes": (16,), "batch_size": 256, "n_envs": 256, "max_iter": 3}
    model = TD3ControlLearner(max_action=0.4, keep_best=False, random_state=0, **sizes).fit(DRIFT)
    assert -0.6 < model.predict([0.0])[0, 0] < -0.2


def test_a_fit_that_never_beats_doing_nothing_says_so():
    model = TD3ControlLearner(learning_starts=10**6, max_iter=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert model.fit(DRIFT).best_iteration_ == 0


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_action_noise_is_white_independent_of_the_dynamics_and_clipped(engine):
    problem = Problem(sigma=1.0, x0=[0.0, 0.0], horizon=1.0, dt=0.01)
    control = ExploringControl(FunctionControl(lambda x: 0 * x + 1, 2))
    control.place(np.full(2, 6.0))
    control.explore(np.random.default_rng(0).standard_normal(len(control.table)), bound=4.0)
    steps = (
        make_engine(problem, engine=engine).simulate(control, 40, SeedSequence(0), record=1).steps
    )
    assert steps.controls.max() == 4
    noise = steps.controls - 1
    error = math.sqrt(2 / len(noise))  # of the sample, and as much again of the table
    np.testing.assert_allclose(noise.mean(0), 0, atol=4 * error)
    np.testing.assert_allclose(noise.std(0), 1, atol=4 * error)
    correlations = np.corrcoef(np.hstack([noise[1:], noise[:-1], steps.increments[1:]]).T)
    np.testing.assert_allclose(correlations, np.eye(6), atol=4 * error)


def test_the_buffer_holds_the_rewards_and_tells_cuts_from_ends():
    problem = catalog.shell(1, dt=0.02, running_cost=2.0, terminal_cost=5.0, max_steps=30)
    control = FunctionControl(lambda x: 0 * x + 1, 1)
    paths = make_engine(problem).simulate(control, 50, SeedSequence(0), record=1)
    assert set(paths.outcomes) == {Outcome.TARGET, Outcome.AVOID, Outcome.TRUNCATED}
    buffer = ReplayBuffer(10**4, 1, 1, torch.zeros(1, dtype=torch.float64))
    buffer.add(paths, 0.02, lambda x, t: [x, 0 * x])
    rewards, moves, continues, fails = buffer.rows[:, 3:].numpy().T
    last = paths.n_steps.cumsum() - 1
    np.testing.assert_array_equal(np.flatnonzero(continues == 0), last)
    np.testing.assert_array_equal(moves[last], paths.outcomes != Outcome.TRUNCATED)
    np.testing.assert_array_equal((fails * moves)[last], paths.outcomes == Outcome.AVOID)
    expected = np.full(len(rewards), -2.5 * 0.02)
    expected[last[paths.counted]] -= 5
    np.testing.assert_allclose(rewards[moves == 1], expected[moves == 1])

    buffer.capacity = 100
    buffer.add(paths, 0.02, lambda x, t: [x, 0 * x])
    np.testing.assert_array_equal(buffer.rows[:, 0], paths.steps.states[-100:, 0])


def test_multi_step_targets_stop_at_the_end_of_an_episode():
    rng = np.random.default_rng(0)
    errors = torch.tensor(rng.standard_normal((20, 6)))
    continues = torch.tensor(rng.random((20, 7)) < 0.7).double()
    moves = torch.maximum(continues, torch.tensor(rng.random((20, 7)) < 0.5))
    batch = Segments(None, None, None, None, moves, continues, None)
    expected = torch.zeros_like(errors)
    for step in reversed(range(5)):
        later = errors[:, step + 1] * moves[:, step + 1] + expected[:, step + 1]
        expected[:, step] = continues[:, step] * later
    torch.testing.assert_close(_with_later_errors(0 * errors, errors, batch), expected)


def test_a_deadline_is_learned_from_the_charge_for_failing():
    problem = Problem(sigma=1.0, x0=[0.0], target=sets.Box(low=[3.0]), horizon=1.0, dt=0.01)
    model = TD3ControlLearner(max_iter=8, random_state=0).fit(problem)
    result = model.estimate(8000)
    assert result.hit_fraction > 0.5
    truth = math.erfc(3 / math.sqrt(2))  # by reflection; 2 % for the step
    assert abs(result.value - truth) < 4 * result.stderr + 0.02 * truth
