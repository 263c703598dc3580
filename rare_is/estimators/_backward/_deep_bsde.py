"""The deep BSDE method: shooting for the backward equation of the free energy."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._util._validation import check_choice, check_int, check_memory, check_real
from rare_is.controls._base import DiffusionControl
from rare_is.controls._network import ACTIVATIONS, NetworkControl, check_hidden
from rare_is.controls._simple import SumControl, ZeroControl
from rare_is.controls._sliced import SlicedControl, StepNetworksControl
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._backward import _bsde
from rare_is.estimators._backward._bases import (
    bounds,
    choose_frame,
    given_frame,
    make_basis,
    slice_steps,
)
from rare_is.estimators._backward._shooting import EPSILON_SHARE, Shooting
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._learning import clock_of, starting_control
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import starts_of, stepping_of, stopping_of

_CONTROLS = ("network", "step_networks", "gaussian", "polynomial")
#: The most times at which a linear basis has coefficients of its own.
_N_SLICES = 100
#: About how many steps a default batch holds, and the bounds on its paths.
_BATCH_STEPS, _BATCH_LIMITS = 16_000, (64, 512)
#: Iterations over which the learning rate rises, when there is a control to go on from.
_RAMP = 40


class DeepBSDESolver(_bsde.BSDESolver):
    """Solves the backward equation by shooting, with a learned start `Y_0` and a network for Z.

    This is the method of E, Han and Jentzen (2017) as Hartmann et al. (2019) apply it, carried
    over to random stopping times. Y runs forward along each path, and Adam drives its last value
    to the terminal cost. Then `Y_0 = -log Psi`, and the control is `-Z`. Where the event is too
    rare to learn from, controlled training starts with more noise and lowers it.

    `fit` checks `value_` against fresh paths, and warns unless they confirm it to 5 %.
    `estimate` is unbiased however rough the control is.

    Parameters
    ----------
    control : {"network", "step_networks", "gaussian", "polynomial"} or callable, default="network"
        The form of Z: one network over (x, t); one network for each time step, which needs a
        horizon; or a linear basis with coefficients that depend on time, (84) of the paper.
        A function maps states (n, d) to your own K basis functions (n, K).
    hidden_layer_sizes : int or sequence of int, optional
        Widths of the hidden layers; by default (32, 32), or (16,) for "step_networks".
    activation : {"tanh", "relu", "silu"}, default="tanh"
    n_basis : int, optional
        Gaussians or polynomials along each coordinate, as in `LSMCSolver`.
    features : callable, optional
        Maps states (n, d) to the coordinates (n, k) that Z depends on. By default x, the levels
        of the sets and the terminal cost.
    forward : {"controlled", "uncontrolled"}, default="controlled"
        Training paths have the drift `-sigma Z` added, as in (34), or not.
    loss : {"log_variance", "squared"}, default="log_variance"
        "squared" is the paper's (62). With controlled paths its `Y_0` is too high by about half
        the remaining loss. "log_variance" (Nüsken and Richter 2021) is the variance of the same
        residual; `Y_0` then follows (39), which with controlled paths has no such bias.
    n_paths : int, optional
        In each iteration; by default 64 to 512, more where paths are short.
    learning_rate : float, optional
        Adam's first step, which then decays. By default 0.02, and less in high dimensions.
    epsilon : float, optional
        Where paths can fail to count, the terminal cost is `-log(exp(-g) 1{counts} + epsilon)`.
        It is taken out of `value_` again. By default it is kept near Psi.
    max_iter : int, default=400
        Gradient steps.
    tol : float, default=0.003
        Stop once the loss changes by less in 25 iterations, and the standard error of
        `log_value_` is below it too. 0 runs all `max_iter` iterations.
    init : fitted estimator, control or callable, optional
        Stays fixed, and a correction to it is learned.
    reference : fitted estimator, control or callable, optional
        Record the L2 error against it in `history_`.
    max_time : float, optional
        Seconds after which no further iteration begins.
    checkpoint : str or path-like, optional
        A file to save progress to, and to resume from if it exists.
    warm_start : bool, default=False
        Go on training the last fit's control.
    engine, device, dtype, n_jobs, verbose, random_state
        As in `MonteCarloEstimator`. Gradients are taken on the CPU.

    Attributes
    ----------
    value_, log_value_ : float
        Psi and its log, from `Y_0`.
    value_reliable_ : bool
        Whether fresh paths confirmed `value_`.
    epsilon_ : float
        The epsilon used; 0 if none was needed.
    control_ : Control
    history_ : DataFrame
        For each iteration `log_value`, `loss`, `epsilon` and `noise_factor`, and the
        `ess_fraction` and `hit_fraction` of its paths.
    problem_ : Problem
    n_iter_ : int
    engine_ : str

    Examples
    --------
    >>> from rare_is import DeepBSDESolver, catalog
    >>> model = DeepBSDESolver(max_iter=40, random_state=0).fit(catalog.ornstein_uhlenbeck())
    >>> round(model.log_value_, 1)
    0.5
    """

    _age_: int

    def __init__(
        self,
        *,
        control: str | Callable[..., object] = "network",
        hidden_layer_sizes: Any = None,
        activation: str = "tanh",
        n_basis: int | None = None,
        features: Any = None,
        forward: str = "controlled",
        loss: str = "log_variance",
        n_paths: int | None = None,
        learning_rate: float | None = None,
        epsilon: float | None = None,
        max_iter: int = 400,
        tol: float = 0.003,
        init: Any = None,
        reference: Any = None,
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
        self.activation = activation
        self.n_basis = n_basis
        self.features = features
        self.forward = forward
        self.loss = loss
        self.n_paths = n_paths
        self.learning_rate = learning_rate
        self.epsilon = epsilon
        self.max_iter = max_iter
        self.tol = tol
        self.init = init
        self.reference = reference
        self.max_time = max_time
        self.checkpoint = checkpoint
        self.warm_start = warm_start
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _start(self, problem: Problem, seed: SeedSequence, n_jobs: int | None) -> Shooting:
        controlled, squared = self._check_variant(problem)
        fixed = _bsde.check_epsilon(self.epsilon)
        n_paths = None if self.n_paths is None else check_int("n_paths", self.n_paths, 2)
        tol = check_real("tol", self.tol, 0, closed=True)
        rate = 0.02 / math.sqrt(max(problem.noise_dim / 4, 1))
        if self.learning_rate is not None:
            rate = check_real("learning_rate", self.learning_rate, 0)

        engine, zero = self._engine(problem, n_jobs), ZeroControl(problem.dim, problem.noise_dim)
        start = starting_control(self, problem)
        pilot = _bsde.run_pilot(engine, start or zero, child(seed, "pilot"))
        if start is not None and self._is_warm:
            control = start
        else:
            control = self._new_control(problem, pilot, child(seed, "weights"))
            control = control if start is None else SumControl(start, control)

        length = float(pilot.paths.n_steps.mean())
        n_paths = n_paths or int(
            np.clip(_BATCH_STEPS / length / (1 + problem.dim / 20), *_BATCH_LIMITS)
        )
        check_memory(
            f"Recording n_paths={n_paths} paths",
            16.0 * n_paths * length * (problem.dim + 2 * problem.noise_dim + 4),
            "Lower n_paths.",
        )
        log_epsilon, can_fail = -math.inf, _bsde.needs_epsilon(problem, pilot)
        if can_fail:
            log_epsilon = pilot.log_epsilon(problem, EPSILON_SHARE) if fixed is None else fixed
        return Shooting(
            engine=engine,
            control=control,
            drift=None if controlled else zero,
            seed=seed,
            squared=squared,
            learning_rate=rate,
            tol=tol,
            n_paths=n_paths,
            rows=_rows(control),
            easing=pilot.easing if controlled else Easing(),
            limit=stepping_of(problem).horizon_steps or _bsde.FIRST_LIMIT,
            log_epsilon=log_epsilon,
            adapts=can_fail and fixed is None,
            age=self._age_ if self._is_warm else 0,
            ramp=1 if start is None else _RAMP,
        )

    def _check_variant(self, problem: Problem) -> tuple[bool, bool]:
        """Return whether the paths are controlled, and whether the loss is the paper's."""
        check_choice("forward", self.forward, ("controlled", "uncontrolled"))
        check_choice("loss", self.loss, ("log_variance", "squared"))
        check_choice("activation", self.activation, ACTIVATIONS)
        if not self._has_given_basis:
            check_choice("control", self.control, _CONTROLS)
        elif self.features is not None:
            raise ValueError(
                "features is for the built-in forms; give it or a function as control."
            )
        if self.control == "step_networks" and stopping_of(problem).horizon is None:
            raise ValueError(
                "control='step_networks' needs a horizon, to have a last step. Use 'network'."
            )
        controlled, squared = self.forward == "controlled", self.loss == "squared"
        if len(np.unique(starts_of(problem), axis=0)) > 1 and (squared or not controlled):
            raise ValueError(
                f"loss={self.loss!r} with forward={self.forward!r} has one Y_0, and x0 has several "
                "starts. Use loss='log_variance' with forward='controlled', or LSMCSolver."
            )
        return controlled, squared

    def _hidden(self) -> tuple[int, ...]:
        if self.hidden_layer_sizes is None:
            return (32, 32) if self.control == "network" else (16,)
        return check_hidden("hidden_layer_sizes", self.hidden_layer_sizes)

    @property
    def _has_given_basis(self) -> bool:
        return callable(self.control) or isinstance(self.control, list | tuple)

    def _new_control(
        self, problem: Problem, pilot: _bsde.Pilot, seed: SeedSequence
    ) -> DiffusionControl:
        states = pilot.states
        if self._has_given_basis:
            frame = given_frame("control", self.control, problem)
        else:
            frame = choose_frame(problem, self.features, states)
        with torch.no_grad():
            low, high = bounds(frame(torch.from_numpy(states)))
        hidden, stepping = self._hidden(), stepping_of(problem)
        generator = torch_generator(seed)
        if self.control == "network":
            clock = clock_of(problem)
            network = NetworkControl(frame, clock, hidden, self.activation, "force", generator)
            span = (stepping.horizon_steps or pilot.paths.n_steps.max()) * stepping.dt
            network.place(low.numpy(), high.numpy(), span)
            return network.float()
        control: SlicedControl
        if self.control == "step_networks":
            steps, _ = slice_steps(problem, 1, _N_SLICES)
            size = len(steps) * StepNetworksControl.slice_size(frame.size, hidden)
            check_memory(f"{len(steps)} networks", 48.0 * size, "Use control='network'.")
            control = StepNetworksControl(
                frame, steps, stepping.dt, hidden, self.activation, generator
            )
        else:
            steps, _ = slice_steps(problem, None, _N_SLICES)
            family = self.control if isinstance(self.control, str) else None
            control = make_basis(problem, frame, steps, family, self.n_basis, output="control")
        control.place(low, high)
        return control


def _rows(control: DiffusionControl) -> int:
    """Return how many steps to evaluate at once: each holds a copy of its slice's weights."""
    widths = [
        sum(parameter.numel() for parameter in part.parameters()) // len(part.steps)
        for part in control.modules()
        if isinstance(part, SlicedControl)
    ]
    return int(np.clip(2**20 // max([*widths, 1]), 64, 8192))
