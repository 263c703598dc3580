"""Reinforcement learning of rare trajectories, after Rose, Mair and Garrahan (2021)."""

import copy
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.controls._chain import ChainTable, check_times
from rare_is.controls._network import NetworkControl, check_hidden
from rare_is.engines._chain import SAMPLE_STEPS
from rare_is.estimators._actor_critic import _chain, _diffusion
from rare_is.estimators._actor_critic._settings import Learned, Settings
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import chain_of, is_time_dependent, stepping_of, stopping_of
from rare_is.results._paths import Paths

#: How the training of each kind of problem starts.
_STARTS = {ChainProblem: _chain.start, Problem: _diffusion.start}
_EPISODIC = ("returns", "baseline", "actor_critic")
_CONTINUING = ("differential", "discounted")
_APPROXIMATIONS = ("auto", "table", "linear", "network")
T = TypeVar("T")


def _optional(
    check: Callable[..., T], name: str, value: object, *bounds: float, **how: bool
) -> T | None:
    return None if value is None else check(name, value, *bounds, **how)


class KLActorCritic(DoobEstimator, IterativeEstimator):
    """Learns the dynamics of rare trajectories by KL-regularised reinforcement learning.

    It maximises the mean of a path's log weight less its log likelihood ratio. That return falls
    short of `ln Psi` by the KL divergence to the exact ensemble (Rose, Mair and Garrahan 2021).
    It takes a `ChainProblem`, or a diffusion `Problem`, with or without an end. Where a
    diffusion's paths hardly ever count, it starts with more noise and lowers it.

    Parameters
    ----------
    algorithm : str, default="auto"
        For paths that end, "returns" (Monte Carlo), "baseline" (with a value baseline) or
        "actor_critic" (the default). For a long time, "differential" (the default) or
        "discounted". These are algorithms 1 to 5 of the paper.
    approximation : {"auto", "table", "linear", "network"}, default="auto"
        "auto" is linear if a chain has `features`, a table if its states can be listed, and
        otherwise a network. Table and linear learners of a listed chain are compiled.
    features : callable or array-like of shape (n_states, F), optional
        `features(x)`, or for a chain also `features(x, t)`, maps states (n, d) to (n, F): the
        inputs of a linear policy or a network. Without them, "linear" uses Fourier modes for a
        chain and Gaussians for a diffusion.
    n_modes : int, default=8
        The number of those, along each coordinate and along time.
    hidden_layer_sizes : sequence of int, default=(64, 64)
        The widths of a network's hidden layers.
    expected : bool or "auto", default="auto"
        Average each update over all moves, instead of using the one that was taken. "auto" does
        so for a chain, in the algorithms that bootstrap. A table then follows the natural
        gradient, also from random states, and converges to the exact dynamics without noise.
    n_step : int, optional
        Bootstrap after this many steps.
    trace_decay : float, optional
        The lambda of lambda returns. By default 1 with `n_step`; otherwise 0 in the compiled
        learners, and near 1 in torch.
    discount : float, default=0.999
        For each step, in algorithm "discounted".
    learning_rate, critic_rate, average_rate : float, optional
        Step sizes of the policy, the values and the mean return. Where updates are noisy, they
        fall as the fit goes on. The defaults depend on the approximation.
    batch_size : int, optional
        Transitions in an iteration.
    update_every : int, optional
        The steps that a path runs between updates; 1 is online learning. By default a whole
        path if there is a horizon.
    replay : int, default=4
        Networks also learn from one of this many earlier batches, with importance weights.
    target_rate : float, default=0.5
        How far the target network moves towards the critic in an iteration; 1 makes them one.
    penalty : float, optional
        Minus the log weight that a failed path has during training; by default it adapts.
        `estimate` always gives such a path no weight. Listed chains need none: their policies
        never make a move after which no path can count.
    max_iter : int, default=200
    max_time : float, optional
        Seconds after which the fit stops, and keeps what it has.
    checkpoint : str or path-like, optional
        A file that the fit keeps up to date, and resumes from.
    warm_start : bool, default=False
        Go on from the last fit, which may have had other weights.
    engine, device, dtype
        How a diffusion is simulated; see `MonteCarloEstimator`.
    n_jobs : int, optional
        Workers that draw paths. The compiled learners use one. Results do not depend on it.
    verbose : bool, default=False
        Show progress bars.
    random_state : int or numpy generator, optional

    Attributes
    ----------
    control_ : Control
        For a listed chain it also has `transition_matrix(t)` and `states`.
    history_ : DataFrame
        "return" and "entropy" are means over a path, or over unit time in a long-time problem.
        For a diffusion the entropy is relative to the original dynamics. "success_rate" is the
        share of paths that count; where all do and the weights are penalties, the share without
        a penalty. Also "td_error", "n_steps" and "time".
    scgf_, scgf_stderr_ : float
        For a long-time problem, the mean return of fresh paths, and its standard error.
    scgf_is_lower_bound_ : bool
        True: the exact SCGF is higher by the KL divergence that is left.
    problem_, n_iter_, engine_

    Examples
    --------
    >>> from rare_is import KLActorCritic, catalog
    >>> model = KLActorCritic(random_state=0).fit(catalog.excursion())
    >>> round(model.estimate().log_value, 2)
    -6.46
    """

    _problem_types = tuple(_STARTS)
    _learned_: Learned

    def __init__(
        self,
        *,
        algorithm: str = "auto",
        approximation: str = "auto",
        features: Any = None,
        n_modes: int = 8,
        hidden_layer_sizes: Sequence[int] = (64, 64),
        expected: bool | str = "auto",
        n_step: int | None = None,
        trace_decay: float | None = None,
        discount: float = 0.999,
        learning_rate: float | None = None,
        critic_rate: float | None = None,
        average_rate: float | None = None,
        batch_size: int | None = None,
        update_every: int | None = None,
        replay: int = 4,
        target_rate: float = 0.5,
        penalty: float | None = None,
        max_iter: int = 200,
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
        self.algorithm = algorithm
        self.approximation = approximation
        self.features = features
        self.n_modes = n_modes
        self.hidden_layer_sizes = hidden_layer_sizes
        self.expected = expected
        self.n_step = n_step
        self.trace_decay = trace_decay
        self.discount = discount
        self.learning_rate = learning_rate
        self.critic_rate = critic_rate
        self.average_rate = average_rate
        self.batch_size = batch_size
        self.update_every = update_every
        self.replay = replay
        self.target_rate = target_rate
        self.penalty = penalty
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

    def sample(self, n_paths: int, *, random_state: Any = None, n_jobs: int | None = None) -> Paths:
        """Draw paths under the fitted control, and keep every step.

        Parameters
        ----------
        n_paths : int
        random_state, n_jobs : optional
            As in `estimate`.

        Returns
        -------
        Paths
            Those of a long-time problem have its `max_steps` steps, or else 1000.
        """
        check_is_fitted(self)
        problem, model = self.problem_, copy.copy(self)
        if isinstance(self.control_, NetworkControl) and stopping_of(problem).is_long_time:
            horizon = (problem.max_steps or SAMPLE_STEPS) * stepping_of(problem).dt
            model.problem_ = problem.replace(horizon=horizon, terminal_cost=0.0)
        return DoobEstimator.sample(model, n_paths, random_state=random_state, n_jobs=n_jobs)

    def predict_value(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the critic's estimate of `-log Psi`, for paths that start at `X` at time `t`.

        It is only good where the learned dynamics goes.

        Parameters
        ----------
        X : array-like of shape (n, d)
        t : number or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
            For a long-time problem it is known only up to a constant.
        """
        if not getattr(self, "_has_critic_", True):
            raise AttributeError("algorithm='returns' learns no values; use 'actor_critic'.")
        return super().predict_value(X, t)

    def _check_problem(self, problem: BaseProblem) -> None:
        super()._check_problem(problem)
        if stopping_of(problem).is_long_time and is_time_dependent(problem):
            raise ValueError(
                "A long-time problem (horizon=inf) cannot have functions of t. Make the phase a "
                "coordinate, or give a finite horizon and use ControlledISEstimator."
            )

    def _start(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> Training:
        start = next(_STARTS[kind] for kind in type(problem).__mro__ if kind in _STARTS)
        settings, warm = self._settings(problem), self._learned_ if self._is_warm else None
        return start(self._engine(problem, n_jobs), settings, seed, warm)

    def _settings(self, problem: BaseProblem) -> Settings:
        algorithm = check_choice("algorithm", self.algorithm, ("auto", *_EPISODIC, *_CONTINUING))
        is_long = stopping_of(problem).is_long_time
        suited = _CONTINUING if is_long else _EPISODIC
        if algorithm == "auto":
            algorithm = "differential" if is_long else "actor_critic"
        if algorithm not in suited:
            kind = "a long-time problem" if is_long else "a problem whose paths end"
            raise ValueError(f"algorithm={algorithm!r} does not suit {kind}; use one of {suited}.")
        expected = check_choice("expected", self.expected, ("auto", False, True))
        discount = check_real("discount", self.discount, 0, 1)
        settings = Settings(
            algorithm=algorithm,
            approximation=check_choice("approximation", self.approximation, _APPROXIMATIONS),
            expected=None if expected == "auto" else bool(expected),
            trace_decay=_optional(check_real, "trace_decay", self.trace_decay, 0, 1, closed=True),
            n_step=_optional(check_int, "n_step", self.n_step) or 0,
            discount=discount if algorithm == "discounted" else 1.0,
            actor_rate=_optional(check_real, "learning_rate", self.learning_rate, 0),
            critic_rate=_optional(check_real, "critic_rate", self.critic_rate, 0),
            average_rate=_optional(check_real, "average_rate", self.average_rate, 0, 1),
            batch_size=_optional(check_int, "batch_size", self.batch_size),
            update_every=_optional(check_int, "update_every", self.update_every),
            features=self.features,
            n_modes=check_int("n_modes", self.n_modes),
            hidden=check_hidden("hidden_layer_sizes", self.hidden_layer_sizes),
            replay=check_int("replay", self.replay, 0),
            target_rate=check_real("target_rate", self.target_rate, 1e-9, 1, closed=True),
            penalty=_optional(check_real, "penalty", self.penalty, 0),
        )
        looks_ahead = settings.expected or settings.n_step or self.trace_decay is not None
        if looks_ahead and not settings.bootstraps:
            raise ValueError(
                f"algorithm={algorithm!r} learns from whole returns. Use algorithm='actor_critic' "
                "with expected, n_step or trace_decay."
            )
        return settings

    def _fit(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> dict[str, Any]:
        fitted = super()._fit(problem, seed, n_jobs)
        fitted["_has_critic_"] = self.algorithm != "returns"
        return self._with_rate(problem, fitted, seed, n_jobs)

    def _log_psi(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        control, problem = self.control_, self.problem_
        if isinstance(control, ChainTable):
            return control._value(X, t)
        actor, critic = self._learned_["actor"], self._learned_["critic"]
        if isinstance(actor, NetworkControl):
            return actor._in_batches(lambda x, t: critic(actor.frame(x), t)[:, 0], X, t)
        x = chain_of(problem).read(X)
        times = check_times(t, len(x), stepping_of(problem).horizon_steps)
        with torch.no_grad():
            return critic(actor._inputs(x, times), times)[:, 0].double().numpy()
