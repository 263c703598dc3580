"""REINFORCE for a deterministic policy."""

import os
from collections.abc import Sequence
from typing import Any, cast

from numpy.random import SeedSequence

from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl, check_hidden
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._reinforcement._policy_search import (
    StepLimit,
    iterations_behind,
    starting_policy,
    trained_part,
)
from rare_is.estimators._reinforcement._reinforce_training import (
    GradientSettings,
    PolicyGradientTraining,
)
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.estimators._shared._learning import clock_of
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import dynamics_of

_MOST_GAUSSIANS = 1024


class ReinforceControlLearner(IterativeEstimator[Problem]):
    """Descends the expected cost of a control along its likelihood-ratio gradient.

    This is Algorithm 2 of Quer and Ribera Borrell (2024). Each iteration draws a batch of
    paths and takes one step of Adam. Memory does not grow with `batch_size`.

    Parameters
    ----------
    control : {"network", "gaussian"}, default="network"
        A tanh network, or a sum of Gaussians on a grid over the states that paths visit.
    hidden_layer_sizes : sequence of int, default=(32, 32)
    n_centers : int, optional
        Gaussians along each coordinate, and along time if the control depends on it. By
        default up to 16, and at most 256 in all.
    batch_size : int, default=128
        Paths in an iteration.
    learning_rate : float, default=0.02
    learning_rate_schedule : {"adaptive", "constant"}, default="adaptive"
        "adaptive" scales the steps to the problem's time scale, and lets them decay.
    baseline : {"value", "mean", None}, default="value"
        What to subtract from the cost: a regression on the state, a constant, or nothing.
        It is fitted on other paths than those it is used for, so it adds no bias.
    reward_to_go : bool, default=True
        Credit each step only with the cost that comes after it.
    control_variate : bool, default=True
        Add `int u . dW`, whose mean is 0, to the cost. The noise of the gradient then
        vanishes as the control nears the optimum.
    anneal : bool, default=True
        Where few paths reach the target, begin with more noise and lower it as they do.
    max_episode_steps : int, "auto" or None, default="auto"
        The step at which training paths are cut. "auto" follows their mean length, and None
        is the problem's `max_steps`.
    init : fitted estimator, control or callable, optional
        A control to start from. It stays fixed, and a correction to it is learned.
    reference : fitted estimator, control or callable, optional
        Adds the column "l2_error" to `history_`; see `l2_error`.
    tol : float or None, default=0.01
        Stop once 20 iterations change the mean plus half the variance of the cost by less.
    max_iter : int, default=200
    max_time : float, optional
        Seconds.
    checkpoint : path, optional
        A file in which the run is kept, and from which it resumes.
    warm_start : bool, default=False
        Go on from the last fit's control.
    engine, device, dtype, n_jobs, verbose, random_state
        See `MonteCarloEstimator`.

    Attributes
    ----------
    problem_ : Problem
    control_ : Control
    history_ : DataFrame
        For each iteration: the mean "cost" (minus the log weight; its expectation bounds
        `-log Psi` from above), "cost_std", "hit_fraction", "n_steps" simulated, "heat" (the
        factor on the noise) and "time".
    n_iter_ : int
    engine_ : str

    Examples
    --------
    >>> from rare_is import ReinforceControlLearner, catalog
    >>> model = ReinforceControlLearner(max_iter=30, random_state=0)
    >>> round(model.fit(catalog.double_well(beta=1.0)).estimate(rtol=0.001).value, 2)
    0.16
    """

    def __init__(
        self,
        *,
        control: str = "network",
        hidden_layer_sizes: Sequence[int] = (32, 32),
        n_centers: int | None = None,
        batch_size: int = 128,
        learning_rate: float = 0.02,
        learning_rate_schedule: str = "adaptive",
        baseline: str | None = "value",
        reward_to_go: bool = True,
        control_variate: bool = True,
        anneal: bool = True,
        max_episode_steps: int | str | None = "auto",
        init: Any = None,
        reference: Any = None,
        tol: float | None = 0.01,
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
        self.control = control
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_centers = n_centers
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.learning_rate_schedule = learning_rate_schedule
        self.baseline = baseline
        self.reward_to_go = reward_to_go
        self.control_variate = control_variate
        self.anneal = anneal
        self.max_episode_steps = max_episode_steps
        self.init = init
        self.reference = reference
        self.tol = tol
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

    def _start(self, problem: Problem, seed: SeedSequence, n_jobs: int | None) -> Training:
        schedules, switches = (
            ("adaptive", "constant"),
            ("reward_to_go", "control_variate", "anneal"),
        )
        schedule = check_choice("learning_rate_schedule", self.learning_rate_schedule, schedules)
        settings = GradientSettings(
            check_int("batch_size", self.batch_size),
            check_real("learning_rate", self.learning_rate, 0),
            schedule == "adaptive",
            check_choice("baseline", self.baseline, ("value", "mean", None)),
            tol=None if self.tol is None else check_real("tol", self.tol, 0),
            **{name: check_choice(name, getattr(self, name), (True, False)) for name in switches},
        )
        if settings.baseline is not None and settings.batch_size < 2:
            raise ValueError(
                f"baseline={self.baseline!r} is fitted on the other paths of a batch; got "
                "batch_size=1. Raise batch_size, or set baseline=None."
            )
        limit, network = StepLimit(self.max_episode_steps, problem), self._network(problem, seed)
        engine = cast(DiffusionEngine, self._engine(problem, n_jobs))
        control, scales = starting_policy(self, engine, seed, limit.steps, network)
        age = iterations_behind(self, problem, trained_part(control) is not network)
        return PolicyGradientTraining(
            engine, control, scales, limit, settings, child(seed, "run"), age
        )

    def _network(self, problem: Problem, seed: SeedSequence) -> NetworkControl:
        frame, clock = Frame(dynamics_of(problem).noise), clock_of(problem)
        if check_choice("control", self.control, ("network", "gaussian")) == "network":
            hidden = check_hidden("hidden_layer_sizes", self.hidden_layer_sizes)
            generator = torch_generator(child(seed, "weights"))
            return NetworkControl(frame, clock, hidden, generator=generator)
        n_axes = problem.dim + (clock != "none")
        n_centers = max(min(16, int(256.5 ** (1 / n_axes))), 4)
        if self.n_centers is not None:
            n_centers = check_int("n_centers", self.n_centers, 2)
        if n_centers**n_axes > _MOST_GAUSSIANS:
            raise ValueError(
                f"control='gaussian' with n_centers={n_centers} along {n_axes} axes needs more "
                f"than {_MOST_GAUSSIANS} Gaussians. Lower n_centers, or use control='network'."
            )
        return RadialControl(frame, clock, n_centers)
