"""What the two solvers of Hartmann et al. (2019) share: the pilot, epsilon, and the value check."""

import contextlib
import dataclasses
import math
import time
import warnings
from typing import Any

import numpy as np
from numpy.random import SeedSequence
from scipy import special

from rare_is._util._validation import check_real
from rare_is.controls._base import DiffusionControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._backward._residuals import split_costs
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import IterativeEstimator
from rare_is.estimators._shared._sampler import first_hits
from rare_is.estimators._shared._waves import Budget, draw_estimate
from rare_is.exceptions import ReliabilityWarning, SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import stepping_of, stopping_of
from rare_is.results._diagnostics import MAX_TAIL_INDEX
from rare_is.results._paths import Outcome, Paths

#: `value_` is trusted if fresh paths put its relative error below this, at two standard errors.
VALUE_TOLERANCE = 0.05
#: Steps at which training paths without a horizon are cut at first, and at most.
FIRST_LIMIT, LAST_LIMIT = 4000, 100_000
_CHECK = Budget(n_paths=2**15, rtol=0.008)


@dataclasses.dataclass
class Pilot:
    """A first look at the paths, with the noise raised until enough of them count."""

    easing: Easing
    paths: Paths

    @property
    def states(self) -> np.ndarray:
        """States that the paths visit; half are from those that count."""
        steps = self.paths.steps
        assert steps is not None
        counted = steps.states[self.paths.counted[steps.path_index]]
        return np.concatenate([_thinned(steps.states, 4096), _thinned(counted, 4096)])

    @property
    def length(self) -> float:
        """The number of steps in the paths that matter."""
        return float(special.softmax(self.paths.log_weights) @ self.paths.n_steps)

    def log_epsilon(self, problem: Problem, share: float) -> float:
        """Return the log of the epsilon that adds `share` of Psi, at the pilot's noise."""
        running, _ = split_costs(problem, self.paths)
        discount = log_discount(problem, self.paths, running)
        return log_mean(self.paths.log_weights) - discount + math.log(share)


def _thinned(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, size).astype(int)] if len(rows) else rows


def run_pilot(engine: Engine, control: DiffusionControl, seed: SeedSequence) -> Pilot:
    limit = stepping_of(engine.problem).horizon_steps or FIRST_LIMIT
    # More noise spreads a basis thin. But where no path can fail, few may be cut.
    share = 0.04 if stopping_of(engine.problem).can_fail else 0.8
    return Pilot(*first_hits(engine, control, seed, limit, share))


def log_mean(logs: np.ndarray) -> float:
    """Return the log of the mean of `exp(logs)`."""
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def log_discount(problem: Problem, paths: Paths, running: np.ndarray) -> float:
    """Estimate `log E exp(-running cost)`. Epsilon times that mean is what it adds to Psi."""
    if problem.running_cost == 0:
        return 0.0
    logs = paths.log_likelihood_ratios - running
    return log_mean(np.where(np.isfinite(logs), logs, -np.inf))


def needs_epsilon(problem: Problem, pilot: Pilot) -> bool:
    """Tell whether paths can end without counting."""
    return stopping_of(problem).can_fail or bool(np.isposinf(pilot.paths.costs).any())


def check_epsilon(epsilon: float | None) -> float | None:
    """Return the log of a given epsilon, or None if it is left to the solver."""
    return None if epsilon is None else math.log(check_real("epsilon", epsilon, 0))


class BSDESolver(IterativeEstimator[Problem]):
    """Base of the solvers whose `value_` comes from a backward equation, and may be biased.

    `Training.result` gives `log_value_`, and `_regularisation_`: the logs of epsilon and of
    what it adds to Psi.
    """

    log_value_: float
    _regularisation_: tuple[float, float]

    def _check_problem(self, problem: BaseProblem) -> None:
        super()._check_problem(problem)
        stepping = stepping_of(problem)
        if stepping.max_steps < (stepping.horizon_steps or 0):
            raise ValueError(
                f"max_steps={stepping.max_steps} cuts paths before the horizon, where "
                f"{type(self).__name__} needs its terminal condition. Raise max_steps to "
                f"{stepping.horizon_steps}, or use MonteCarloEstimator."
            )

    def _fit(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> dict[str, Any]:
        began = time.perf_counter()
        fitted = super()._fit(problem, seed, n_jobs)
        budget = _CHECK
        if self.max_time is not None:
            left = self.max_time - (time.perf_counter() - began)
            budget = dataclasses.replace(budget, max_time=max(left, 0.1))
        doubt: str | None = "its check was interrupted."
        with contextlib.suppress(KeyboardInterrupt):
            engine, stream = self._engine(problem, n_jobs), child(seed, "check")
            doubt = _doubt(engine, fitted["control_"], fitted["log_value_"], budget, stream)
        if doubt:
            warnings.warn(
                f"{type(self).__name__}.value_ should not be trusted: {doubt} Use estimate(), "
                "which is unbiased under any control, or fit with more iterations and paths.",
                ReliabilityWarning,
                stacklevel=3,
            )
        with np.errstate(over="ignore"):
            value = float(np.exp(fitted["log_value_"]))
        epsilon = math.exp(fitted["_regularisation_"][0])
        return fitted | {"value_": value, "value_reliable_": not doubt, "epsilon_": epsilon}


def _doubt(
    engine: Engine, control: DiffusionControl, log_value: float, budget: Budget, seed: SeedSequence
) -> str | None:
    """Compare a value with importance sampling, and return the reason to distrust it, if any."""
    limit = stepping_of(engine.problem).horizon_steps or LAST_LIMIT
    trial = engine.simulate(control, 64, child(seed, "trial"), max_steps=limit)
    if (trial.outcomes == Outcome.TRUNCATED).mean() > 0.25:
        return "many paths under the learned control are too long to check it."
    # A poor control must not make the check cost more than the fit.
    affordable = max(int(engine.patience / 50 / trial.n_steps.mean()), 512)
    budget = dataclasses.replace(budget, n_paths=min(affordable, budget.n_paths or affordable))
    try:
        check = draw_estimate(engine, control, budget, seed, max_steps=limit)
    except SimulationError as error:
        return f"it could not be checked. {error}"
    # Nearly equal weights often have a long thin tail, which is far too light to matter here.
    is_benign = check.ess > check.n_paths / 2 and check.tail_index > MAX_TAIL_INDEX
    if len(check.warnings) > is_benign:
        return f"it could not be checked. {check.warnings[0]}"
    gap = abs(log_value - check.log_value)
    if gap + 2 * check.relative_error <= VALUE_TOLERANCE:
        return None
    return (
        f"log_value_ is {log_value:.3f}, and importance sampling gives {check.log_value:.3f} +- "
        f"{check.relative_error:.3f}, which does not confirm it to {VALUE_TOLERANCE:.0%}."
    )
