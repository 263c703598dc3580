"""The course of a fit: ease the problem, harden it, refine the control, and let it settle."""

import abc
import contextlib
import math
from typing import Any

import numpy as np
from numpy.random import SeedSequence
from scipy import special

from rare_is._util._threads import one_blas_thread
from rare_is._util._validation import check_memory
from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.engines._choice import neutral_control
from rare_is.estimators._controlled import _gauss_newton
from rare_is.estimators._controlled._gauss_newton import Step
from rare_is.estimators._controlled._learner import Learner, Settings
from rare_is.estimators._controlled._stage import Stage
from rare_is.estimators._shared._easing import LEARNED, Easing
from rare_is.estimators._shared._endless import check_length
from rare_is.estimators._shared._iterative import Diverged, Training
from rare_is.estimators._shared._sampler import Sampler
from rare_is.results._paths import Paths

#: A learner that settles below these efficiencies is refined, and extended.
_GOOD, _POOR = 0.6, 0.08
#: Coefficients that cost little to regress on.
_FEW = 300
#: Multiplications from which a regression gains by several threads.
_THREADED_REGRESSION = 4e9


class ControlledTraining(Training):
    """See `ControlledISEstimator`. A subclass says how one kind of problem begins.

    `start` is the user's starting control, by the name to blame it on; `easing` is where an
    earlier fit of this problem got to.
    """

    seeks_convergence = True

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        seed: SeedSequence,
        start: tuple[str, object] | None,
        easing: Easing | None,
    ) -> None:
        self.engine, self.settings, self.seed = engine, settings, seed
        self.problem = engine.problem
        self.sampler = self._new_sampler()
        given = None if start is None else self._checked_start(*start)
        self.control = given or neutral_control(self.problem)
        self.easing = Easing()
        plain = self._pilot(self.easing)
        engine.audit(plain)
        if easing is not None and self._pilot(easing).counted.sum() >= 10:
            self.easing = easing
        elif settings.anneal:
            self.easing = self._find_easing(plain, explore=easing is None)
        self._begin_stage(self._first_learner(given))
        #: The best settled learner, with its efficiency, kept in case a larger one does no better.
        self.fallback: tuple[Learner, float] | None = None

    def _new_sampler(self) -> Sampler:
        return Sampler(self.engine, self.seed)

    @abc.abstractmethod
    def _checked_start(self, name: str, given: object) -> Control:
        """Return a copy of the control that `given` stands for."""

    @abc.abstractmethod
    def _find_easing(self, plain: Paths, explore: bool) -> Easing:
        """Return a problem easy enough to learn from. `plain` are paths of the true one."""

    @abc.abstractmethod
    def _first_learner(self, start: Control | None) -> Learner:
        """Return a learner whose control is `start`, or else leaves the dynamics as they are."""

    def step(self, iteration: int) -> dict[str, Any]:
        size, n_paths = self.learner.size, self.settings.n_paths
        n_paths = n_paths or self.learner.batch_size(
            self.sampler.mean_length, self.stage.efficiency
        )
        advice = "Lower n_paths, n_knots or hidden_layer_sizes."
        check_memory(
            f"A step on {n_paths} paths and {size} coefficients", 8.0 * n_paths * size, advice
        )
        is_small = n_paths * size * min(n_paths, size) < _THREADED_REGRESSION
        threads = one_blas_thread() if is_small else contextlib.nullcontext()
        with threads, np.errstate(all="ignore"):  # a step that is not finite is reported
            return self._step(n_paths)

    def _step(self, n_paths: int) -> dict[str, Any]:
        easing = self.easing
        paths = self.sampler.draw(self.control, n_paths, easing, **self.learner.needs)
        log_weights = easing.log_weights(self.problem, paths)
        efficiency = _gauss_newton.efficiency(log_weights)
        row = history_row(paths, log_weights, efficiency, easing.amount, self.sampler.n_steps)
        check_length(self.problem, paths)
        if paths.counted.sum() < 5:
            self._recover(paths)
            return row
        self.sampler.follow(paths)
        self.stage.efficiencies.append(efficiency)
        step = self._update(paths, log_weights)
        if easing.amount > 0:
            self._anneal(step)
        else:
            self._settle(step)
        return row | {"step_kl": min(step.size * self.stage.rate**2, self.settings.max_kl)}

    def result(self) -> dict[str, Any]:
        learner = self.learner
        if self.fallback is not None and self.fallback[1] >= self.stage.efficiency:
            learner = self.fallback[0]
        control = learner.finished(lambda: self.sampler.survey(learner.control, Easing(), 1024))
        easing = (self.easing.kind, self.easing.amount, self.easing.scale)
        return {"control_": control, "engine_": self.engine.name, "_easing_": easing}

    def _pilot(self, easing: Easing) -> Paths:
        return self.sampler.pilot(self.control, easing)

    def _survey(self) -> Paths:
        return self.sampler.survey(self.control, self.easing)

    def _begin_stage(self, learner: Learner) -> None:
        self.learner, self.control, self.stage = learner, learner.control, Stage(learner.is_linear)

    def _update(self, paths: Paths, log_weights: np.ndarray) -> Step:
        settings, stage, heat = self.settings, self.stage, self.easing.heat
        design = self.learner.design(paths, log_weights, stage.efficiencies[-1])
        step = _gauss_newton.regress(
            design.gradients,
            *_gauss_newton.regression_targets(log_weights + design.bonus, self._power(log_weights)),
            design.damping * settings.damping,
            stage.last_delta,
            design.penalty,
            None if design.current is None else design.current / heat,
        )
        if not np.isfinite(step.delta).all():
            raise Diverged("a step was not finite. Raise damping, or lower dt.")
        # A network is linear in its parameters only over short steps.
        rate, limit = (stage.rate, 1.0) if stage.is_linear else (stage.rate / 2, 0.3)
        allowed = math.sqrt(stage.rate * limit * settings.max_kl / max(step.size, 1e-300))
        self.learner.apply(heat * min(rate, allowed) * step.delta)
        stage.last_delta = step.delta
        return step

    def _power(self, log_weights: np.ndarray) -> float:
        """Return the power of the weights that the loss regresses; 0 stands for their log."""
        if self.settings.loss == "cross_entropy":
            return 1.0
        if self.settings.loss == "auto":
            return _gauss_newton.tempering(log_weights, 0.25 if self.easing.amount else 0.1)
        if (log_weights > -np.inf).all():
            return 0.0
        # A path that fails has no log weight, so a small power stands in for 0.
        return min(0.3, _gauss_newton.tempering(log_weights, 0.5))

    def _recover(self, paths: Paths) -> None:
        """Too few paths counted to learn from."""
        if self.sampler.lengthen(paths):
            return
        if self.easing.retreat():
            self.stage.last_delta = None
            return
        self.stage.n_setbacks += 1
        if self.stage.n_setbacks >= 2:
            where = f", with {self.easing}" if self.easing.amount else ""
            raise Diverged(
                f"paths have stopped counting{where}. The target may be impossible to reach; if "
                "not, keep anneal=True, raise n_paths, or give features."
            )

    def _anneal(self, step: Step) -> None:
        if not self.stage.may_harden(step):
            return
        # One large weight can sink an efficiency, so the best of the last few is judged.
        learner, best, larger = self.learner, max(self.stage.recent), None
        if best < _POOR / 2:
            larger = learner.refined(self._survey, math.inf) or learner.extended(self._survey)
        elif best < LEARNED:
            larger = learner.refined(self._survey, _FEW)
        if larger is None:
            self.easing.harden(self.stage.efficiencies[-1])
            learner.relocate(self._survey)
        self._begin_stage(larger or learner)

    def _settle(self, step: Step) -> None:
        learner, stage = self.learner, self.stage
        if not learner.is_coarse:
            self.converged = stage.settle(step) and not self._enlarge()
        elif stage.may_refine(step) and (finer := learner.refined(self._survey, math.inf)):
            self.learner, self.control, stage.last_delta = finer, finer.control, None

    def _enlarge(self) -> bool:
        """Give a control that has settled short of the mark more freedom, while that pays."""
        efficiency, before = self.stage.efficiency, self.fallback[1] if self.fallback else 0.0
        if efficiency > before:
            self.fallback = self.learner, efficiency
        larger = None
        if before**0.8 < efficiency < _GOOD:
            larger = self.learner.refined(self._survey, math.inf)
        if larger is None and efficiency < _POOR:
            larger = self.learner.extended(self._survey)
        if larger is not None:
            self._begin_stage(larger)
        return larger is not None


def history_row(
    paths: Paths, log_weights: np.ndarray, efficiency: float, easing: float, n_steps: int
) -> dict[str, float]:
    """Return the row of `history_` for an iteration that has taken no step yet."""
    return {
        "path_relative_error": math.sqrt(max(1 / efficiency - 1, 0)) if efficiency else math.inf,
        "log_value": special.logsumexp(log_weights) - math.log(len(paths)),
        "hit_fraction": paths.counted.mean(),
        "ess_fraction": efficiency,
        "easing": easing,
        "n_paths": len(paths),
        "n_steps": n_steps,
        "step_kl": 0.0,
    }
