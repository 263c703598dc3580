import math
import pickle

import numpy as np
import pytest
import torch

gymnasium = pytest.importorskip("gymnasium")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from rare_is import MonteCarloEstimator, Problem, catalog, load_control, sets  # noqa: E402
from rare_is.envs import ProblemEnv, ProblemVectorEnv, policy_to_control  # noqa: E402
from rare_is.exceptions import SimulationError, SlowEngineWarning  # noqa: E402

WELL = catalog.double_well(1.0)
# Psi = exp(1 / 2), exactly at any step.
DRIFT = Problem(sigma=1.0, x0=[0.0], horizon=1.0, dt=0.25, terminal_cost=lambda x: x[:, 0])


def episode(env, action):
    env.reset(seed=0)
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize(
    "problem",
    [
        WELL,
        catalog.well_exit(),
        catalog.shell(),
        catalog.underdamped(),
        catalog.ornstein_uhlenbeck_rate(),
    ],
)
def test_gymnasiums_checker_passes(problem):
    env = ProblemEnv(problem)
    check_env(env, skip_render_check=True)
    assert env.action_space.shape == (problem.noise_dim,)


def test_rewards_and_weight_of_an_episode():
    steps = episode(ProblemEnv(DRIFT.replace(running_cost=3.0), max_action=1.0), [-7.0])
    observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
    assert [observation[1] for observation in observations] == [0.25, 0.5, 0.75, 1.0]
    assert terminated == (False, False, False, True)
    assert not any(truncated)
    expected = np.full(4, -3.5 * 0.25) - [0, 0, 0, observations[-1][0]]
    np.testing.assert_allclose(rewards, expected, atol=1e-6)
    # The action is clipped to the optimal one, whose weight is Psi itself.
    assert infos[-1]["log_weight"] == pytest.approx(0.5 - 3)


def test_failing_is_charged_and_being_cut_is_not():
    far = Problem(sigma=1.0, x0=[0.0], target=sets.Box(low=[50.0]), horizon=1.0, dt=0.25)
    *_, last = episode(ProblemEnv(far, failure_cost=7.0), [0.0])
    assert last[1:] == (-7.0, True, False, {"log_weight": -math.inf})
    steps = episode(ProblemEnv(far.replace(terminal_cost=-4.0), max_episode_steps=2), [0.0])
    assert [step[1:4] for step in steps] == [(0.0, False, False), (0.0, False, True)]


def test_the_vector_environment_gives_exact_weights_and_resets_on_the_next_step():
    env, actions = ProblemVectorEnv(DRIFT, 4000), np.full((4000, 1), -0.5)
    first, _ = env.reset(seed=0)
    assert first in env.observation_space
    for _ in range(2):
        returns = 0
        for _ in range(4):
            _, rewards, terminated, _, info = env.step(actions)
            returns += rewards
        assert terminated.all()
        assert info["_log_weight"].all()
        weights = np.exp(info["log_weight"])
        assert abs(weights.mean() - math.exp(0.5)) < 4 * weights.std() / math.sqrt(4000)
        assert abs(returns.mean() - (0.5 - 0.125)) < 4 / math.sqrt(4000)
        observations, rewards, terminated, truncated, _ = env.step(actions)
        np.testing.assert_array_equal(observations, first)
        assert not (rewards.any() or terminated.any() or truncated.any())


def test_gymnasiums_vector_wrapper_counts_episodes_that_end_at_different_times():
    env = ProblemVectorEnv(catalog.shell(1, dt=0.05, running_cost=1.0), 16, failure_cost=0.0)
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(env)
    env.reset(seed=0)
    for _ in range(40):
        env.step(np.zeros(16))
    assert len(set(env.length_queue)) > 3
    np.testing.assert_allclose(env.return_queue, -0.05 * np.array(env.length_queue))


def test_a_mask_resets_some_episodes():
    env = ProblemVectorEnv(WELL, 3)
    env.reset(seed=0)
    moved = env.step(np.zeros((3, 1)))[0]
    observations, _ = env.reset(options={"reset_mask": np.array([True, False, False])})
    np.testing.assert_array_equal(observations, [[-1.0], moved[1], moved[2]])


def test_a_pickled_environment_goes_on_alike():
    env = ProblemEnv(DRIFT)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    np.testing.assert_array_equal(twin.step([1.0])[0], env.step([1.0])[0])


def test_misuse_is_explained():
    env = ProblemEnv(WELL)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.0])
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"action must have shape \(1,\)"):
        env.step([0.0, 1.0])
    with pytest.raises(ValueError, match="action must hold finite"):
        env.step([math.nan])
    with pytest.raises(TypeError, match="problem must be"):
        ProblemEnv("well")
    with pytest.raises(ValueError, match="num_envs"):
        ProblemVectorEnv(WELL, 0)
    with pytest.raises(TypeError, match="env must be"):
        policy_to_control(torch.neg, WELL)
    with pytest.raises(TypeError, match="policy must be"):
        policy_to_control(3, env)
    with pytest.raises(SimulationError, match="Lower dt"):
        episode(ProblemEnv(WELL.replace(dt=1.0, target=None, horizon=100.0)), [5.0])


def test_a_torch_policy_is_compiled_and_saved(tmp_path):
    policy = torch.nn.Linear(2, 1)
    policy.load_state_dict({"weight": torch.tensor([[0.0, 0.5]]), "bias": torch.tensor([-1.0])})
    control = policy_to_control(policy, gymnasium.wrappers.TimeLimit(ProblemEnv(DRIFT), 9))
    model = MonteCarloEstimator(control=control, random_state=0).fit(DRIFT)
    result = model.estimate(2000)
    assert model.engine_ == "fused"
    assert abs(result.value - math.exp(0.5)) < 4 * result.stderr
    control.save(tmp_path / "control")
    assert load_control(tmp_path / "control").predict([3.0], t=0.5) == pytest.approx(-0.75)


class Agent:
    def predict(self, observations, deterministic=False):
        assert deterministic
        assert observations.dtype == np.float32
        return np.interp(observations[:, 1:], [0, 1], [-1, -0.5]), None


@pytest.mark.parametrize(
    "policy", [Agent(), lambda seen: Agent().predict(np.asarray(seen), True)[0]]
)
def test_a_policy_outside_torch_gives_an_estimate(policy):
    problem = DRIFT.replace()
    control = policy_to_control(policy, ProblemVectorEnv(problem, 2))
    assert control.predict([3.0], t=0.5) == pytest.approx(-0.75)
    with pytest.warns(SlowEngineWarning):
        result = MonteCarloEstimator(control=control, random_state=0).fit(problem).estimate(2000)
    assert abs(result.value - math.exp(0.5)) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rare_is.exceptions.SlowEngineWarning")
def test_an_agent_of_stable_baselines_gives_an_estimate():
    env = ProblemEnv(DRIFT, max_action=2.0)
    agent = pytest.importorskip("stable_baselines3").TD3(
        "MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [16]}
    )
    control = policy_to_control(agent.learn(300), env)
    result = MonteCarloEstimator(control=control, random_state=0).fit(DRIFT).estimate(20_000)
    assert abs(result.value - math.exp(0.5)) < 4 * result.stderr


@pytest.mark.parametrize("form", [np.array, torch.tensor, list])
def test_the_action_of_an_episode_that_restarts_is_ignored(form):
    env = ProblemVectorEnv(DRIFT, 2)
    env.reset(seed=0)
    env.step([[0.0], [0.0]])
    env.reset(options={"reset_mask": np.array([False, True])})
    for _ in range(3):
        env.step([[0.0], [0.0]])
    _, rewards, *_ = env.step(form([[math.nan], [1.0]]))
    assert rewards[0] == 0 and np.isfinite(rewards[1])
    with pytest.raises(ValueError, match="finite"):
        env.step(form([[math.nan], [1.0]]))
