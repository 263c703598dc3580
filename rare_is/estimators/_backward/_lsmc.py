"""Least-squares Monte Carlo for the backward equation of the free energy."""

import copy
import math
import os
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike

from rare_is._util._validation import as_states, check_choice, check_int, check_memory, check_real
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._backward import _bsde
from rare_is.estimators._backward._bases import (
    bounds,
    choose_frame,
    given_frame,
    make_basis,
    slice_steps,
)
from rare_is.estimators._backward._regression import Regression, Transitions, transitions
from rare_is.estimators._backward._residuals import split_costs
from rare_is.estimators._shared._iterative import Diverged
from rare_is.estimators._shared._learning import DiffusionTraining, ValueMixin, starting_control
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import is_time_dependent, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths
from rare_is.results._tally import Tally

_FAMILIES = {
    "adaptive_gaussian": "gaussian",
    "gaussian": "gaussian",
    "polynomial": "polynomial",
}
#: Regression times up to a horizon; and without one, in a typical path and in the longest.
_N_SLICES, _TYPICAL_PIECES, _MOST_PIECES = 40, 8, 32
#: Epsilon adds this share of Psi. Under the optimal control it is the weights' relative variance.
_EPSILON_SHARE = 0.25
#: The most by which epsilon falls in one iteration.
_EPSILON_DROP = math.log(30)
_TRIAL_PATHS = 1024


class LSMCSolver(ValueMixin, _bsde.BSDESolver):
    """Solves the backward equation for `V = -log Psi` by regression on simulated paths.

    This is the least-squares Monte Carlo method of Hartmann et al. (2019). Each iteration draws
    paths with the last control as added drift, and regresses V on a basis, backwards from
    where they stop. Without a horizon, one V serves all times, and is solved for as the fixed
    point of the backward step.

    `value_` carries the error of the basis. `fit` checks it against fresh paths, and warns
    unless they confirm it to 5 %. `estimate` is unbiased however rough the control is.

    Parameters
    ----------
    basis : {"adaptive_gaussian", "gaussian", "polynomial"} or callable, \
default="adaptive_gaussian"
        Gaussians spread over the paths at each time; Gaussians that stay in place; Chebyshev
        polynomials; or a function from states (n, d) to your own K functions (n, K). Every
        basis also has a constant, and the built-in ones have linear terms.
    n_basis : int, optional
        Functions along each coordinate. Up to three coordinates get all their products, and
        more get a sum. By default 20 Gaussians in 1-d, and about 150 in all otherwise.
    width : float, default=1
        The Gaussians' standard deviation, in spacings of their centres.
    features : callable, optional
        Maps states (n, d) to the coordinates (n, k) of the built-in bases. By default x, the
        levels of the sets and the terminal cost.
    scheme : {"exponential", "euler"}, default="exponential"
        Regress `exp(-Y)`, which has no time-step error of its own; or Y itself, with the
        quadratic driver, as in (46) of the paper.
    z : {"gradient", "regression"}, default="gradient"
        The control is the gradient of the fitted V, (47), or has its own regression, (59).
    stride : int, optional
        Euler steps between regression times. By default there are about 40 up to a horizon, or
        8 in a typical path.
    n_paths : int, default=4096
        In each iteration.
    starts : "auto", None or array-like of shape (n, d), default="auto"
        Where training paths begin. "auto" begins half of them at `x0`, and the rest at any
        time, wherever a pilot run with more noise has been. None begins all at `x0`. States
        are drawn from uniformly, at time 0.
    epsilon : float, optional
        Where paths can fail to count, the terminal cost is `-log(exp(-g) 1{counts} + epsilon)`.
        It is taken out of `value_` again. By default it is lowered to a quarter of Psi.
    ridge : float, default=0.3
        Penalty on the squared coefficients, against the sum of squared residuals.
    max_iter : int, default=20
        1 is a single backward pass, over paths under `init` or with no control.
    tol : float, default=0.01
        Stop once epsilon has settled, `log_value_` changes by less, and the control has ceased
        to improve. 0 runs all `max_iter` iterations.
    init : fitted estimator, control or callable, optional
        The drift of the first iteration.
    reference : fitted estimator, control or callable, optional
        Record the L2 error against it in `history_`.
    max_time : float, optional
        Seconds after which no further iteration begins.
    checkpoint : str or path-like, optional
        A file to save progress to, and to resume from if it exists.
    warm_start : bool, default=False
        Go on from the last fit's control.
    engine, device, dtype, n_jobs, verbose, random_state
        As in `MonteCarloEstimator`. The regressions run on the CPU.

    Attributes
    ----------
    value_, log_value_ : float
        Psi and its log, from the fitted V at `x0`.
    value_reliable_ : bool
        Whether fresh paths confirmed `value_`.
    epsilon_ : float
        The epsilon used; 0 if none was needed.
    control_ : Control
        That of the last iteration, unless an earlier one was clearly better.
    history_ : DataFrame
        For each iteration `log_value`, `epsilon`, and under its control `ess_fraction` and
        `hit_fraction`.
    problem_ : Problem
    n_iter_ : int
    engine_ : str

    Examples
    --------
    >>> from rare_is import LSMCSolver, catalog
    >>> model = LSMCSolver(random_state=0).fit(catalog.ornstein_uhlenbeck())
    >>> round(model.log_value_, 1)
    0.5
    """

    def __init__(
        self,
        *,
        basis: Any = "adaptive_gaussian",
        n_basis: int | None = None,
        width: float = 1.0,
        features: Any = None,
        scheme: str = "exponential",
        z: str = "gradient",
        stride: int | None = None,
        n_paths: int = 4096,
        starts: Any = "auto",
        epsilon: float | None = None,
        ridge: float = 0.3,
        max_iter: int = 20,
        tol: float = 0.01,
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
        self.basis = basis
        self.n_basis = n_basis
        self.width = width
        self.features = features
        self.scheme = scheme
        self.z = z
        self.stride = stride
        self.n_paths = n_paths
        self.starts = starts
        self.epsilon = epsilon
        self.ridge = ridge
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

    def _check_problem(self, problem: BaseProblem) -> None:
        super()._check_problem(problem)
        if is_time_dependent(problem) and stopping_of(problem).horizon is None:
            raise ValueError(
                "LSMCSolver needs a horizon to regress back from when the problem's functions "
                "take t. Give one, or use DeepBSDESolver or ControlledISEstimator."
            )

    def _start(self, problem: Problem, seed: SeedSequence, n_jobs: int | None) -> "_Training":
        return _Training(self, self._engine(problem, n_jobs), seed)


class _Training(DiffusionTraining):
    """Alternates forward paths and backward passes. `control` is the best control so far."""

    def __init__(self, model: LSMCSolver, engine: Engine, seed: SeedSequence) -> None:
        problem = engine.problem
        self.engine, self.seed, self.stepping = engine, seed, stepping_of(problem)
        self.n_paths = check_int("n_paths", model.n_paths, 16)
        self.stride = None if model.stride is None else check_int("stride", model.stride)
        self.tol = check_real("tol", model.tol, 0, closed=True)
        self.starts = _checked_starts(model.starts, problem)
        fixed = _bsde.check_epsilon(model.epsilon)
        exponential = check_choice("scheme", model.scheme, ("exponential", "euler")) != "euler"
        regressed = check_choice("z", model.z, ("gradient", "regression")) != "gradient"
        ridge, width = check_real("ridge", model.ridge, 0), check_real("width", model.width, 0)
        given = callable(model.basis) or isinstance(model.basis, list | tuple)
        family = None if given else _FAMILIES[check_choice("basis", model.basis, _FAMILIES)]
        if given and model.features is not None:
            raise ValueError("features is for the built-in bases; give it or a function as basis.")

        start = starting_control(model, problem)
        self.drift = start or ZeroControl(problem.dim, problem.noise_dim)
        pilot = _bsde.run_pilot(engine, self.drift, child(seed, "pilot"))
        self.cloud, self.length = pilot.states, pilot.length
        if given:
            frame = given_frame("basis", model.basis, problem)
        else:
            frame = choose_frame(problem, model.features, self.cloud)
        steps, self.unit = slice_steps(problem, self.stride, _N_SLICES)
        output = "control" if regressed else "gradient"
        basis = make_basis(problem, frame, steps, family, model.n_basis, width, output)
        check_memory(
            f"Regressing n_paths={self.n_paths} paths on {basis.n_functions} functions",
            40.0 * self.n_paths * basis.n_functions * (1 if len(steps) > 1 else _TYPICAL_PIECES),
            "Lower n_paths or n_basis.",
        )
        seen = [self.cloud, self.starts] if isinstance(self.starts, np.ndarray) else [self.cloud]
        with torch.no_grad():
            basis.place(*bounds(frame(torch.from_numpy(np.concatenate(seen)))))
        self.regression = Regression(basis, exponential, model.basis != "gaussian", ridge)

        self.adapts = fixed is None and _bsde.needs_epsilon(problem, pilot)
        self.log_epsilon = -math.inf
        if _bsde.needs_epsilon(problem, pilot):
            self.log_epsilon = (
                pilot.log_epsilon(problem, _EPSILON_SHARE) if fixed is None else fixed
            )
        self.control = copy.deepcopy(self.drift if start else basis)
        self.log_value = _bsde.log_mean(pilot.paths.log_weights)
        self.regularisation = (self.log_epsilon, self.log_epsilon)
        self.best_ess, self.previous = -1.0, math.inf

    def step(self, iteration: int) -> dict[str, Any]:
        problem, basis = self.engine.problem, self.regression.control
        seed = child(self.seed, iteration)
        try:
            with torch.no_grad():
                self._regress(seed)
        except torch.linalg.LinAlgError as error:
            raise Diverged("a regression was singular. Raise ridge or n_paths.") from error
        if not all(values.isfinite().all() for values in (basis.values, *basis.parameters())):
            raise Diverged("a regression gave NaN. Check that the basis is finite, or raise ridge.")
        self.drift = basis

        limit = self.stepping.horizon_steps or min(int(20 * self.length) + 100, _bsde.LAST_LIMIT)
        trial = self.engine.simulate(basis, _TRIAL_PATHS, child(seed, "trial"), max_steps=limit)
        if (trial.outcomes == Outcome.DIVERGED).mean() > 0.5:
            raise Diverged("paths blew up under the new control. Raise ridge, or lower n_basis.")
        tally = Tally.of(trial)
        discount = _bsde.log_discount(problem, trial, split_costs(problem, trial)[0])
        basis.log_floor.fill_(self.log_epsilon + discount)
        with torch.no_grad():
            log_value = _bsde.log_mean(-basis._value(torch.tensor(starts_of(problem))).numpy())
        ess = tally.ess / len(trial)
        if self.best_ess > 0.1 and ess < self.best_ess / 50:
            raise Diverged(
                "the new control is far worse than an earlier one. Raise n_paths or ridge, or "
                "lower stride."
            )
        row = {
            "log_value": log_value,
            "ess_fraction": ess,
            "hit_fraction": tally.n_counted / len(trial),
            "epsilon": math.exp(self.log_epsilon),
        }
        # Later fits have better paths behind them, so only a clear loss counts against them.
        is_kept = ess >= 0.7 * self.best_ess
        if is_kept:
            self.control, self.log_value = copy.deepcopy(basis), log_value
            self.regularisation = (self.log_epsilon, self.log_epsilon + discount)
        is_steady = abs(log_value - self.previous) < self.tol and ess <= 1.1 * self.best_ess
        has_moved = self.adapts and self._move_epsilon(tally, log_value, discount)
        self.converged = is_kept and is_steady and not has_moved
        self.best_ess, self.previous = max(ess, self.best_ess), log_value
        if tally.n_counted:
            self.length = float(np.clip(_typical_length(trial), self.length / 2, 2 * self.length))
        return row

    def _regress(self, seed: SeedSequence) -> None:
        times = self.regression.control.steps
        options = self._beginnings(np.random.default_rng(child(seed, "starts")))
        if (end := self.stepping.horizon_steps) is not None:
            paths = self.engine.simulate(
                self.drift, self.n_paths, seed, record=self.unit, **options
            )
            self.regression.backward(self._pieces(paths, times, end))
            return
        stride = self.stride or max(round(self.length / _TYPICAL_PIECES), 1)
        stride = max(min(stride, self.stepping.max_steps - 1), 1)
        longest = min(self.length * _MOST_PIECES / _TYPICAL_PIECES, self.stepping.max_steps - 1)
        limit = max(int(longest // stride), 1) * stride
        # One step more records the state at the limit, from which a cut path is bootstrapped.
        options |= {"record": stride, "max_steps": limit + 1}
        paths = self.engine.simulate(self.drift, self.n_paths, seed, **options)
        data = self._pieces(paths, None, limit)
        check_memory(
            f"Regressing {len(data)} pieces of paths",
            40.0 * len(data) * self.regression.control.n_functions,
            "Raise stride, or lower n_paths or n_basis.",
        )
        self.regression.stationary(data)

    def _pieces(self, paths: Paths, times: list[int] | None, limit: int) -> Transitions:
        data = transitions(self.engine.problem, paths, self.log_epsilon, times, limit)
        if not len(data):
            raise Diverged("all paths blew up. Lower dt, or raise ridge.")
        return data

    def _beginnings(self, rng: np.random.Generator) -> dict[str, Any]:
        """Return the engine's options for where and when the training paths begin."""
        if self.starts is None:
            return {}
        if isinstance(self.starts, np.ndarray):
            return {"starts": rng.choice(self.starts, self.n_paths)}
        starts = rng.choice(starts_of(self.engine.problem), self.n_paths)
        steps, times = np.zeros(self.n_paths), self.regression.control.steps
        n_spread = self.n_paths // 2
        starts[1::2] = rng.choice(self.cloud, n_spread)
        # The first time gets more, since no earlier paths arrive there.
        steps[1::2] = rng.choice([0] * (len(times) // 8) + times, n_spread)
        return {"starts": starts, "start_steps": steps}

    def _move_epsilon(self, trial: Tally, log_value: float, discount: float) -> bool:
        """Bring epsilon towards its share of Psi, and tell whether it had to move."""
        guess = trial.log_value if trial.ess >= 8 else log_value
        change = guess + math.log(_EPSILON_SHARE) - discount - self.log_epsilon
        if not math.log(2) < abs(change) < math.inf:
            return False
        self.log_epsilon += max(change, -_EPSILON_DROP)
        return True

    def result(self) -> dict[str, Any]:
        return {
            "control_": self.control,
            "engine_": self.engine.name,
            "log_value_": self.log_value,
            "_regularisation_": self.regularisation,
        }


def _typical_length(paths: Paths) -> float:
    return float(paths.n_steps[paths.counted].mean())


def _checked_starts(starts: ArrayLike | None, problem: Problem) -> np.ndarray | str | None:
    if starts is None or isinstance(starts, str):
        return check_choice("starts", starts, ("auto", None))
    states = as_states("starts", starts, problem.dim)
    for region in stopping_of(problem).absorbing.values():
        states = states[(region._level(torch.from_numpy(states)) > 0).numpy()]
    if not len(states):
        raise ValueError("starts must hold states outside target and avoid; got none.")
    return states
