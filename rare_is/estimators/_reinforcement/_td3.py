"""Twin delayed deep deterministic policy gradient."""

import copy
import math
import os
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from rare_is._util._validation import as_states, check_choice, check_int, check_memory, check_real
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, check_hidden
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._reinforcement._critics import Critics
from rare_is.estimators._reinforcement._policy_search import (
    StepLimit,
    iterations_behind,
    starting_policy,
    trained_part,
)
from rare_is.estimators._reinforcement._td3_training import TD3Settings, TD3Training
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.estimators._shared._learning import clock_of
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import dynamics_of


class TD3ControlLearner(IterativeEstimator[Problem]):
    """Learns a control from transitions and rewards alone, with an actor and twin critics.

    This is Algorithm 3 of Quer and Ribera Borrell (2024), after Fujimoto et al. (2018). Each
    iteration runs an episode in each of `n_envs` environments, takes `gradient_steps` steps on
    batches from the replay buffer, and tests the actor. For DDPG set `n_critics=1`,
    `policy_delay=1` and `target_noise=0`.

    Parameters
    ----------
    critic : {"dueling", "plain"}, default="dueling"
        `Q = V(s) + dt A(s, a)` with A quadratic in the action, or one network of both.
    n_critics : int, default=2
    hidden_layer_sizes : sequence of int, default=(32, 32)
        Of the actor and of each critic.
    n_envs : int, default=64
    gradient_steps : int, default=50
        Of the critics, in an iteration.
    batch_size : int, default=512
        Transitions in a gradient step.
    buffer_size : int, default=200_000
        Transitions kept.
    learning_starts : int, default=0
        Transitions to gather before the first gradient step. With a `max_action`, their actions
        get uniform noise of that size.
    learning_rate : float, default=0.02
    learning_rate_schedule : {"adaptive", "constant"}, default="adaptive"
        "adaptive" scales the steps to the problem's time scale, and lets them decay once the
        actor reaches the target.
    polyak : float, default=0.5
        The share of itself that a target network keeps at each update of the actor.
    policy_delay : int, default=2
        Steps of the critics for each of the actor.
    n_steps : int or "auto", default="auto"
        The most steps that a critic's target looks ahead. "auto" is 16, or fewer or more
        where episodes are very short or very long.
    exploration_noise : float or "auto", default="auto"
        The standard deviation of the noise on actions. "auto" begins large enough for episodes
        to reach the target, and shrinks as they do.
    target_noise : float or "auto", default="auto"
        The same for the actions in the critics' targets. "auto" is a tenth of a typical action.
    target_noise_clip : float, optional
        The bound on that noise.
    max_action : float, optional
        Each entry of an action is clipped to this size in training.
    max_episode_steps : int, "auto" or None, default="auto"
        The step at which episodes are cut; values are bootstrapped through the cut. "auto"
        follows their mean length, and None is the problem's `max_steps`.
    keep_best : bool, default=True
        Keep the actor with the lowest tested cost, not the last one.
    init : fitted estimator, control or callable, optional
        A control to start from. It stays fixed, and a correction to it is learned.
    reference : fitted estimator, control or callable, optional
        Adds the column "l2_error" to `history_`, for each iteration's actor; see `l2_error`.
    max_iter : int, default=30
    max_time : float, optional
        Seconds.
    checkpoint : path, optional
        A file in which the run is kept, and from which it resumes.
    warm_start : bool, default=False
        Go on from the last fit's actor and, on the same problem, its critics.
    engine, device, dtype, n_jobs, verbose, random_state
        See `MonteCarloEstimator`.

    Attributes
    ----------
    problem_ : Problem
    control_ : Control
        The actor.
    history_ : DataFrame
        For each iteration: the actor's tested "cost" and "hit_fraction", the "critic_loss",
        the "exploration_noise", "n_steps" added to the buffer, and "time".
    best_iteration_ : int
        The iteration with the lowest tested cost; 0 if none beat the start.
    n_iter_ : int
    engine_ : str

    Examples
    --------
    >>> from rare_is import TD3ControlLearner, catalog
    >>> model = TD3ControlLearner(max_iter=5, random_state=0)
    >>> round(model.fit(catalog.double_well(beta=1.0)).estimate(rtol=0.001).value, 2)
    0.16
    """

    _critics_: Critics

    def __init__(
        self,
        *,
        critic: str = "dueling",
        n_critics: int = 2,
        hidden_layer_sizes: Sequence[int] = (32, 32),
        n_envs: int = 64,
        gradient_steps: int = 50,
        batch_size: int = 512,
        buffer_size: int = 200_000,
        learning_starts: int = 0,
        learning_rate: float = 0.02,
        learning_rate_schedule: str = "adaptive",
        polyak: float = 0.5,
        policy_delay: int = 2,
        n_steps: int | str = "auto",
        exploration_noise: float | str = "auto",
        target_noise: float | str = "auto",
        target_noise_clip: float | None = None,
        max_action: float | None = None,
        max_episode_steps: int | str | None = "auto",
        keep_best: bool = True,
        init: Any = None,
        reference: Any = None,
        max_iter: int = 30,
        max_time: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: bool = False,
        engine: str = "auto",
        device: Any = "cpu",
        dtype: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.critic = critic
        self.n_critics = n_critics
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_envs = n_envs
        self.gradient_steps = gradient_steps
        self.batch_size = batch_size
        self.buffer_size = buffer_size
        self.learning_starts = learning_starts
        self.learning_rate = learning_rate
        self.learning_rate_schedule = learning_rate_schedule
        self.polyak = polyak
        self.policy_delay = policy_delay
        self.n_steps = n_steps
        self.exploration_noise = exploration_noise
        self.target_noise = target_noise
        self.target_noise_clip = target_noise_clip
        self.max_action = max_action
        self.max_episode_steps = max_episode_steps
        self.keep_best = keep_best
        self.init = init
        self.reference = reference
        self.max_iter = max_iter
        self.max_time = max_time
        self.checkpoint = checkpoint
        self.warm_start = warm_start
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def predict_q(self, X: ArrayLike, actions: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the first critic: the expected reward of an action, and of the actor after it.

        Parameters
        ----------
        X : array-like of shape (n, d)
        actions : array-like of shape (n, m)
            One action serves for all states.
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
            Rewards are minus costs, so Q is at best `log Psi`.
        """
        check_is_fitted(self)
        actor = trained_part(self.control_)
        states = as_states("X", X, actor.dim)
        moves = as_states("actions", actions, actor.noise_dim)
        if len(moves) not in (1, len(states)):
            raise ValueError(
                f"actions must be one action, or one for each of {len(states)} states; got "
                f"{len(moves)}."
            )
        left = torch.from_numpy(moves).expand(len(states), -1)
        # Actions change Q at order dt only, which single precision would blur.
        critics = copy.deepcopy(self._critics_).double()

        def evaluate(x: Tensor, times: Tensor) -> Tensor:
            nonlocal left
            chosen, left = left[: len(x)], left[len(x) :]
            inputs = actor._inputs(*actor._cast(x, times)).double()
            return critics.q(inputs, chosen.to(inputs))

        return actor._in_batches(evaluate, states, t)

    def predict_advantage(
        self, X: ArrayLike, actions: ArrayLike, t: ArrayLike | None = None
    ) -> np.ndarray:
        """Evaluate Q at the given actions, less Q at the actor's own. It is of order `dt`.

        Parameters
        ----------
        X, actions, t
            As in `predict_q`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.predict_q(X, actions, t) + self.predict_value(X, t)

    def predict_value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the actor's expected cost as the first critic has it, roughly `-log Psi`.

        Parameters
        ----------
        X : array-like of shape (n, d)
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
        """
        return -self.predict_q(X, self.predict(X, t), t)

    def _start(self, problem: Problem, seed: SeedSequence, n_jobs: int | None) -> Training:
        settings, limit = self._settings(), StepLimit(self.max_episode_steps, problem)
        row_bytes = 8.0 * (problem.dim + 2 * problem.noise_dim + 5)
        check_memory("The replay buffer", row_bytes * settings.buffer_size, "Lower buffer_size.")
        hidden = check_hidden("hidden_layer_sizes", self.hidden_layer_sizes)
        generator = torch_generator(child(seed, "weights"))
        actor = NetworkControl(
            Frame(dynamics_of(problem).noise), clock_of(problem), hidden, generator=generator
        )
        engine = cast(DiffusionEngine, self._engine(problem, n_jobs))
        policy, scales = starting_policy(self, engine, seed, limit.steps, actor)
        training = TD3Training(engine, policy, scales, limit, settings, child(seed, "run"))
        if age := iterations_behind(self, problem, trained_part(policy) is not actor):
            training.go_on_from(self._critics_, age)
        return training

    def _settings(self) -> TD3Settings:
        counts = (
            "n_critics",
            "n_envs",
            "gradient_steps",
            "batch_size",
            "buffer_size",
            "policy_delay",
        )
        schedules = ("adaptive", "constant")
        schedule = check_choice("learning_rate_schedule", self.learning_rate_schedule, schedules)
        checked: dict[str, Any] = {name: check_int(name, getattr(self, name)) for name in counts}
        for name in ("max_action", "target_noise_clip"):
            bound = getattr(self, name)
            checked[name] = math.inf if bound is None else check_real(name, bound, 0)
        for name, check in (
            ("n_steps", check_int),
            ("exploration_noise", lambda name, value: check_real(name, value, 0)),
            ("target_noise", lambda name, value: check_real(name, value, 0, closed=True)),
        ):
            value = getattr(self, name)
            if isinstance(value, str):
                check_choice(name, value, ["auto"])
            checked[name] = None if isinstance(value, str) else check(name, value)
        if check_real("polyak", self.polyak, 0, 1, closed=True) == 1:
            raise ValueError("polyak must be below 1, or the target networks never move; got 1.")
        return TD3Settings(
            critic=check_choice("critic", self.critic, ("dueling", "plain")),
            learning_starts=check_int("learning_starts", self.learning_starts, 0),
            learning_rate=check_real("learning_rate", self.learning_rate, 0),
            adaptive_rate=schedule == "adaptive",
            polyak=float(self.polyak),
            keep_best=check_choice("keep_best", self.keep_best, (True, False)),
            **checked,
        )
