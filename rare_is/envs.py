"""Any `Problem` as a Gymnasium environment, and the way back from a policy to a control.

The rewards are (33) of Quer and Ribera Borrell (2024), so the best policy is the best control
for importance sampling. This module needs the extra ``rl``.
"""

import contextlib
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._util._validation import as_array, check_int, check_real, import_extra, shown
from rare_is.controls._simple import FunctionControl
from rare_is.engines._audit import divergence_cause
from rare_is.engines._base import Options
from rare_is.engines._choice import make_engine
from rare_is.engines._stepper import Lanes, Stepper
from rare_is.estimators._shared._step_choice import with_chosen_step
from rare_is.exceptions import SimulationError
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import is_time_dependent, stepping_of
from rare_is.results._paths import Outcome

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "rl")

__all__ = ["ProblemEnv", "ProblemVectorEnv", "policy_to_control"]


class _Interface:
    """What an agent sees of a problem, and what it may do."""

    def __init__(self, problem: Problem, max_action: float) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a diffusion Problem; got {shown(problem)}. For a ChainProblem "
                "use KLActorCritic, and for an MDP PolicyOnlyLearner."
            )
        self.max_action = check_real("max_action", max_action, 0)
        self.dim, self.noise_dim = problem.dim, problem.noise_dim
        self.has_clock = is_time_dependent(problem)

    def spaces(self) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
        """Return the spaces of one observation and of one action."""
        # Finite bounds, since parts of Gymnasium cannot take infinite ones.
        largest, box = float(np.finfo(np.float32).max), gymnasium.spaces.Box
        return (
            box(-largest, largest, (self.dim + self.has_clock,), np.float32),
            box(-self.max_action, self.max_action, (self.noise_dim,), np.float32),
        )

    def observe(self, x: Tensor, t: Tensor) -> Tensor:
        return (torch.cat([x, t[:, None]], 1) if self.has_clock else x).float()


class _Episodes:
    """A batch of paths, stepped by the engines' own rule."""

    def __init__(
        self,
        problem: Problem,
        n: int,
        max_action: float,
        failure_cost: float,
        max_steps: int | None,
    ) -> None:
        self.interface = _Interface(problem, max_action)
        self.failure_cost = check_real("failure_cost", failure_cost)
        self.problem = problem = cast(Problem, with_chosen_step(problem, make_engine))
        limit = None if max_steps is None else check_int("max_episode_steps", max_steps)
        self.options = Options(max_steps=limit)
        #: The fields of `Lanes`, side by side. An outcome marks a path that needs a reset.
        self.rows = np.zeros((n, Stepper(problem).width + 4))
        self.rows[:, -1] = Outcome.TRUNCATED

    def reset(self, which: np.ndarray, rng: np.random.Generator) -> None:
        self.rows[which] = 0
        self.rows[which, :-3] = Stepper(self.problem).start(which.sum(), rng, self.options)

    def observations(self) -> np.ndarray:
        rows = torch.from_numpy(self.rows)
        return self.interface.observe(
            rows[:, :-4], rows[:, -4] * stepping_of(self.problem).dt
        ).numpy()

    def step(self, actions: ArrayLike, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return rewards, terminations, truncations, and log weights for paths that end."""
        problem, shape = self.problem, (len(self.rows), self.problem.noise_dim)
        if self.rows[:, -1].any():
            raise gymnasium.error.ResetNeeded(
                "The episode is over, or has not begun; call reset()."
            )
        u = as_array("action", actions)
        if u.shape != shape and not (1 in shape and u.ndim < 2 and u.size == max(shape)):
            wanted = shape[1:] if shape[0] == 1 else shape
            raise ValueError(f"action must have shape {wanted}; got shape {u.shape}.")
        u = u.reshape(shape).clip(-self.interface.max_action, self.interface.max_action)
        stepper, before = Stepper(problem), torch.from_numpy(self.rows)
        lanes = Lanes(before[:, :-4], *before[:, -4:].unbind(1))
        normal = torch.from_numpy(rng.standard_normal((len(u), stepper.n_normals)))
        with torch.no_grad():
            after = stepper.advance(
                stepper.settings(self.options), lanes, normal, torch.from_numpy(u)
            )
        spent, self.rows = self.rows[:, -3], torch.column_stack(list(after)).numpy()
        costs, ended = self.rows[:, -3].copy(), self.rows[:, -1] != 0
        truncated = self.rows[:, -1] == Outcome.TRUNCATED
        log_weights = np.zeros(len(costs))
        if ended.any():
            paths = stepper.finish(self.options, np.zeros(1), self.rows[ended])
            if (paths.outcomes == Outcome.DIVERGED).any():
                raise SimulationError(divergence_cause(problem, paths))
            unpaid = costs[ended] + self.failure_cost * ~truncated[ended]
            costs[ended] = np.where(paths.counted, paths.costs, unpaid)
            log_weights[ended] = paths.log_weights
        rewards = spent - costs - np.square(u).sum(1) * (stepping_of(problem).dt / 2)
        return rewards, ended & ~truncated, truncated, log_weights


class ProblemEnv(gymnasium.Env):
    """A `Problem` as a Gymnasium environment: one step of it is one time step.

    An observation is the state, followed by the time if the problem has a horizon or depends on
    time. An action is the control `u`. The reward is `-(running_cost + |u|^2 / 2) dt`, less the
    terminal cost on the last step. That step's `info` holds the path's "log_weight".

    Parameters
    ----------
    problem : Problem
        A long-time problem's episodes end only by truncation.
    max_action : float, default=10
        Each entry of an action is clipped to this size.
    failure_cost : float, default=20
        Charged in place of an infinite cost when a path ends without counting. It should exceed
        `-log Psi` by 3 or more, or failing is the best policy.
    max_episode_steps : int, optional
        Where episodes are truncated, if before the problem's `max_steps`.

    Attributes
    ----------
    problem : Problem

    Examples
    --------
    >>> from rare_is import catalog
    >>> from rare_is.envs import ProblemEnv
    >>> env = ProblemEnv(catalog.double_well())
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([2.0])
    >>> round(reward, 6)
    -0.015
    """

    def __init__(
        self,
        problem: Problem,
        *,
        max_action: float = 10.0,
        failure_cost: float = 20.0,
        max_episode_steps: int | None = None,
    ) -> None:
        self._episodes = _Episodes(problem, 1, max_action, failure_cost, max_episode_steps)
        self.problem = problem
        self.observation_space, self.action_space = self._episodes.interface.spaces()

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, dict[str, object]]:
        """Start an episode at `x0`, and return its observation and an empty `info`."""
        super().reset(seed=seed)
        self._episodes.reset(np.ones(1, bool), self.np_random)
        return self._episodes.observations()[0], {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, object]]:
        """Take an action of shape (m,); return observation, reward, terminated, truncated, info."""
        results = self._episodes.step(action, self.np_random)
        reward, terminated, truncated, log_weight = (column.item() for column in results)
        info = {"log_weight": log_weight} if terminated or truncated else {}
        return self._episodes.observations()[0], reward, terminated, truncated, info


class ProblemVectorEnv(gymnasium.vector.VectorEnv):
    """Many copies of `ProblemEnv`, stepped as one batch.

    As is usual in Gymnasium, a copy whose episode has ended is reset by the next step, which
    ignores its action and gives it no reward.

    Parameters
    ----------
    problem : Problem
    num_envs : int
    max_action, failure_cost, max_episode_steps
        See `ProblemEnv`.

    Attributes
    ----------
    problem : Problem
    """

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        problem: Problem,
        num_envs: int,
        *,
        max_action: float = 10.0,
        failure_cost: float = 20.0,
        max_episode_steps: int | None = None,
    ) -> None:
        self.problem, self.num_envs = problem, check_int("num_envs", num_envs)
        settings = max_action, failure_cost, max_episode_steps
        self._episodes = _Episodes(problem, self.num_envs, *settings)
        self._ended = np.zeros(self.num_envs, bool)
        spaces = self._episodes.interface.spaces()
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (
            gymnasium.vector.utils.batch_space(space, self.num_envs) for space in spaces
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, dict[str, object]]:
        """Start all episodes, or those marked in `options["reset_mask"]`, at `x0`."""
        super().reset(seed=seed)
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans; got {shown(which)}.")
        self._episodes.reset(which, self.np_random)
        self._ended = self._ended & ~which
        return self._episodes.observations(), {}

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, object]]:
        """Take actions of shape (num_envs, m); return a batch of what `ProblemEnv.step` does."""
        episodes, restarting = self._episodes, self._ended
        with contextlib.suppress(TypeError, ValueError):  # the step names what is wrong with them
            given = (
                actions.detach().cpu().double().numpy() if isinstance(actions, Tensor) else actions
            )
            actions = np.array(given, float, order="C")
            actions.reshape(self.num_envs, -1)[restarting] = 0
        # The whole batch steps; those that restart do so from x0, where it is safe, and in vain.
        episodes.reset(restarting, self.np_random)
        starts = episodes.rows[restarting]
        rewards, terminated, truncated, log_weights = results = episodes.step(
            actions, self.np_random
        )
        episodes.rows[restarting] = starts
        for column in results:
            column[restarting] = 0
        self._ended = ended = terminated | truncated
        info = {"log_weight": log_weights, "_log_weight": ended.copy()} if ended.any() else {}
        return episodes.observations(), rewards, terminated, truncated, info


class _Policy:
    """A policy of observations, as a function of the state and the time."""

    def __init__(self, policy: Any, interface: _Interface) -> None:
        self.policy, self.interface = policy, interface

    def __call__(self, x: Tensor | np.ndarray, t: Tensor | np.ndarray) -> Tensor:
        observations = self.interface.observe(torch.as_tensor(x), torch.as_tensor(t))
        if hasattr(self.policy, "predict"):
            actions = self.policy.predict(observations.detach().numpy(), deterministic=True)[0]
        else:
            actions = self.policy(observations if isinstance(x, Tensor) else observations.numpy())
        return torch.as_tensor(actions).clamp(-self.interface.max_action, self.interface.max_action)


def policy_to_control(
    policy: object, env: gymnasium.Env | gymnasium.vector.VectorEnv
) -> FunctionControl:
    """Wrap a policy that was trained on one of these environments as a control.

    Give the result to `MonteCarloEstimator(control=...)`, or to a learner as `init`. The
    weights are exact whatever the policy; a better one gives a smaller error bar.

    Parameters
    ----------
    policy : callable or agent
        A deterministic function or module from float32 observations (n, k) to actions (n, m),
        in torch or numpy; or an agent with the `predict(observations, deterministic=True)` of
        Stable-Baselines3. Only a policy in torch runs on the fused engine.
    env : ProblemEnv or ProblemVectorEnv
        Wrappers are looked through: if they change observations or actions, `policy` must too.

    Returns
    -------
    FunctionControl

    Examples
    --------
    >>> from rare_is import catalog
    >>> from rare_is.envs import ProblemEnv, policy_to_control
    >>> env = ProblemEnv(catalog.double_well(), max_action=2.0)
    >>> policy_to_control(lambda observations: 1 - 4 * observations, env).predict([0.0, -1.0])
    array([[1.],
           [2.]])
    """
    inner = getattr(env, "unwrapped", env)
    if not isinstance(inner, ProblemEnv | ProblemVectorEnv):
        raise TypeError(f"env must be a ProblemEnv or a ProblemVectorEnv; got {shown(env)}.")
    if not callable(policy) and not hasattr(policy, "predict"):
        raise TypeError(
            f"policy must be a function of observations, or have predict(); got {shown(policy)}."
        )
    interface = inner._episodes.interface
    return FunctionControl(_Policy(policy, interface), interface.dim, interface.noise_dim)
