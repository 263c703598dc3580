"""How near REINFORCE and TD3 come to the optimal control, and TD3 beside Stable-Baselines3."""

import time

import numpy as np
import torch

from benchmarks.timing import in_new_process, row, timed
from rare_is import (
    HJBSolver,
    MonteCarloEstimator,
    ReinforceControlLearner,
    TD3ControlLearner,
    catalog,
    l2_error,
)

#: The race is to this L2 error on well-1. The peer is stopped at so many times our time.
GOAL, LEAD = 0.1, 10

PEER_SETTINGS = {
    "learning_rate": 3e-3,
    "batch_size": 512,
    "tau": 0.05,
    "gamma": 1.0,
    "n_steps": 1,
    "train_freq": 1,
    "gradient_steps": 1,
    "learning_starts": 1000,
    "target_policy_noise": 0.04,
    "target_noise_clip": 0.1,
    "policy_kwargs": {"net_arch": [32, 32]},
}
PEER_ENVS, PEER_MAX_ACTION, PEER_NOISE = 64, 5.0, 0.6


def _our_time():
    """Return the seconds of the shortest fit that reaches the goal, compiling included."""
    problem = catalog.double_well(1.0)
    model = TD3ControlLearner(random_state=0, max_iter=1)
    reference, compiling = None, 0.0
    for max_iter in range(1, 31):
        _, seconds = timed(model.set_params(max_iter=max_iter).fit, problem)
        if reference is None:  # later fits may find code compiled, and are charged for it too
            compiling = max(seconds - timed(model.fit, problem)[1], 0.0)
            reference = HJBSolver().fit(problem)
        else:
            seconds += compiling
        if l2_error(model, reference) <= GOAL:
            return seconds
    return np.inf


def _peer_environment(problem):
    """Put `ProblemVectorEnv` behind the peer's own interface, so that it too steps in batches."""
    from stable_baselines3.common.vec_env import VecEnv

    from rare_is.envs import ProblemVectorEnv

    class Batched(VecEnv):
        def __init__(self, env):
            self.env = env
            super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

        def reset(self):
            return self.env.reset(seed=self._seeds[0])[0]

        def step_async(self, actions):
            self.actions = actions

        def step_wait(self):
            states, rewards, terminated, truncated, _ = self.env.step(self.actions)
            ended, infos = terminated | truncated, [{} for _ in states]
            for index in np.flatnonzero(ended):
                infos[index]["terminal_observation"] = states[index]
                infos[index]["TimeLimit.truncated"] = truncated[index]
            if ended.any():
                states = self.env.reset(options={"reset_mask": ended})[0]
            return states, rewards, ended, infos

        def get_attr(self, attr_name, indices=None):
            return [getattr(self.env, attr_name)] * self.num_envs

        def env_is_wrapped(self, wrapper_class, indices=None):
            return [False] * self.num_envs

        close = set_attr = env_method = lambda *arguments, **keywords: None

    limits = {"max_action": PEER_MAX_ACTION, "max_episode_steps": 1000}
    return Batched(ProblemVectorEnv(problem, PEER_ENVS, **limits))


def _peer_time(allowed):
    """Train the peer for `allowed` seconds; return the seconds used and its least L2 error."""
    from stable_baselines3 import TD3
    from stable_baselines3.common.noise import NormalActionNoise

    from rare_is.envs import policy_to_control

    torch.set_num_threads(1)  # with networks this small, a second thread slows it
    problem = catalog.double_well(1.0)
    reference, env = HJBSolver().fit(problem), _peer_environment(problem)
    noise = NormalActionNoise(np.zeros(1), np.full(1, PEER_NOISE))
    agent = TD3("MlpPolicy", env, action_noise=noise, seed=0, device="cpu", **PEER_SETTINGS)
    control = policy_to_control(lambda seen: PEER_MAX_ACTION * agent.actor.mu(seen), env.env)
    # A bad actor may never arrive. Cutting its paths can only lower its error.
    judge = MonteCarloEstimator(control=control)
    used, least = 0.0, np.inf
    while used < allowed and least > GOAL:
        began = time.perf_counter()
        while time.perf_counter() - began < min(allowed / 20, 2.0):
            agent.learn(20 * PEER_ENVS, reset_num_timesteps=False)
        used += time.perf_counter() - began
        judge.fit(problem.replace(max_steps=2000))
        least = min(least, l2_error(judge, reference, 200))
    return used, least


def _race():
    ours = in_new_process(_our_time)
    theirs, least = in_new_process(_peer_time, min(LEAD * ours, 60))
    ending = "got there in" if least <= GOAL else f"was stopped at an error of {least:.2g}, after"
    case = f"TD3ControlLearner, well-1, to an L2 error of {GOAL}"
    return row(case, f"Stable-Baselines3 {ending} {theirs:.0f} s", ours)


def _row(learner, beta, n_seeds):
    problem = catalog.double_well(beta)
    fits = [timed(learner(random_state=seed).fit, problem) for seed in range(n_seeds)]
    errors = [l2_error(model, HJBSolver().fit(problem)) for model, _ in fits]
    measured = f"L2 error {min(errors):.2g} to {max(errors):.2g}, over {n_seeds} seeds"
    return row(f"{learner.__name__}, well-{beta}", measured, max(s for _, s in fits))


def measure(n_seeds=2):
    learners = (ReinforceControlLearner, TD3ControlLearner)
    return [*(_row(learner, beta, n_seeds) for learner in learners for beta in (1, 4)), _race()]
