"""Stochastic gradient descent on the shooting residual: section IV B of Hartmann et al. (2019)."""

import copy
import dataclasses
import math
from statistics import median
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is.controls._base import DiffusionControl
from rare_is.controls._basis import without_floor
from rare_is.controls._simple import SumControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._backward import _bsde
from rare_is.estimators._backward._residuals import (
    corrections,
    regularised,
    split_costs,
    summed_corrections,
)
from rare_is.estimators._shared._adam import Adam
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import Diverged
from rare_is.estimators._shared._learning import DiffusionTraining
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome, Paths
from rare_is.results._tally import Tally

#: Iterations at the true noise after which the learning rate has halved.
_DECAY = 60
#: Y_0 takes the step `_MEMORY / (k + _MEMORY)`, and so mostly recalls the last fifth of k steps.
_MEMORY = 8
#: Epsilon adds this share of Psi. A smaller one makes the residuals of failed paths large.
EPSILON_SHARE = 1.0
#: Iterations between looks at epsilon.
_WINDOW = 10
#: The loss is compared between two spans of this many iterations.
_PATIENCE = 25
#: Growth of the residuals' spread at which a control is not kept, and at which training stops.
_BAD, _LOST = 10, 1e4


@dataclasses.dataclass(eq=False)
class Shooting(DiffusionTraining):
    """One run of the deep BSDE method."""

    engine: Engine
    control: DiffusionControl
    #: The forward drift; None for the control itself.
    drift: DiffusionControl | None
    seed: SeedSequence
    squared: bool
    learning_rate: float
    tol: float
    n_paths: int
    #: Recorded steps in one evaluation of the control.
    rows: int
    easing: Easing
    #: The step at which paths are cut.
    limit: int
    log_epsilon: float
    adapts: bool
    #: Iterations done at the true noise.
    age: int = 0
    #: Iterations over which the learning rate rises. Adam's first steps would spoil a good start.
    ramp: int = 1

    def __post_init__(self) -> None:
        self.y0, self.y0_age, self.log_discount = 0.0, 0, 0.0
        self.window: list[float] = []
        self.losses: list[float] = []
        self.first_spread, self.n_bad = 0.0, 0
        self.adam = Adam(self._parameters())
        self._keep()
        #: The noise and the residuals' spread of the best control so far, and its parameters.
        self.best = (self.easing.heat, math.inf), self.good

    def _parameters(self) -> list[torch.nn.Parameter]:
        control = self.control
        return list(
            (control.correction if isinstance(control, SumControl) else control).parameters()
        )

    def _keep(self) -> None:
        """Note the present state as the last that is known to work."""
        self.good = [parameter.detach().clone() for parameter in self._parameters()]

    def step(self, iteration: int) -> dict[str, Any]:
        try:
            return self._step(iteration)
        except Diverged:
            self.good = self.best[1]  # the last ones that passed may be on the way out
            raise

    def _step(self, iteration: int) -> dict[str, Any]:
        problem, dt = self.engine.problem, stepping_of(self.engine.problem).dt
        paths = self.engine.simulate(
            self.control if self.drift is None else self.drift,
            self.n_paths,
            child(self.seed, iteration),
            record=1,
            max_steps=self.limit,
            **self.easing.options(),
        )
        running, terminal = split_costs(problem, paths)
        terminal = regularised(terminal, self.log_epsilon)
        cut = paths.outcomes == Outcome.TRUNCATED
        # A cut path is taken to cost as much again, so that dawdling never pays.
        terminal[cut] = np.abs(running[cut]) + terminal[np.isfinite(terminal)].max(initial=-np.inf)
        terminal[cut & ~np.isfinite(terminal)] = 0.0
        shots = paths.log_likelihood_ratios - running - terminal
        if self.drift is not None:
            shots += summed_corrections(self.control, paths, dt, self.easing.heat, self.rows)
        usable = np.isfinite(shots) & (paths.outcomes != Outcome.DIVERGED)
        if self._is_good(shots, usable):
            self._keep()
            if (merit := (self.easing.heat, float(shots[usable].std()))) < self.best[0]:
                self.best = merit, self.good
            self._move_y0(shots[usable], _bsde.log_discount(problem, paths, running))
        residuals = shots + self.y0 if self.squared else shots - shots[usable].mean()
        residuals = np.where(usable, residuals, 0.0)
        self._descend(paths, residuals)
        tally = Tally.of(paths)
        row = {
            "log_value": self._log_value(),
            "loss": float(np.square(residuals[usable]).mean()),
            "ess_fraction": tally.ess / len(paths),
            "hit_fraction": tally.n_counted / len(paths),
            "epsilon": math.exp(self.log_epsilon),
            "noise_factor": self.easing.heat,
        }
        self._advance(paths, tally.log_value, cut.mean())
        self._test_convergence(row["loss"])
        return row

    def _is_good(self, shots: np.ndarray, usable: np.ndarray) -> bool:
        """Tell whether the control may be kept. Raise if training will not find its way back."""
        if usable.mean() < 0.5:
            raise Diverged("the paths blew up. Lower learning_rate, or dt.")
        spread = float(shots[usable].std())
        self.first_spread = self.first_spread or max(spread, 1.0)
        self.n_bad = 0 if spread <= _BAD * self.first_spread else self.n_bad + 1
        if self.n_bad > _PATIENCE or not spread <= _LOST * self.first_spread:
            raise Diverged("the loss blew up. Lower learning_rate, or dt.")
        return not self.n_bad

    def _test_convergence(self, loss: float) -> None:
        """Stop once the loss has ceased to fall by `tol`, and Y_0 is that precise."""
        self.losses = [*self.losses[1 - 2 * _PATIENCE :], loss]
        if self.y0_age >= 2 * _PATIENCE and not self.easing.amount:
            earlier, recent = np.reshape(self.losses, (2, _PATIENCE)).mean(1)
            error = math.sqrt(recent / (self.n_paths * self.y0_age / 5))
            # Adam's iterates scatter, so stop on one of the better ones.
            is_settled = abs(earlier - recent) < self.tol and loss <= median(self.losses[-10:])
            # Taking epsilon out of the value magnifies its error.
            self.converged = is_settled and (
                math.log(error + 1e-300) - self.y0 - self._log_value() < math.log(self.tol)
            )

    def _move_y0(self, shots: np.ndarray, log_discount: float) -> None:
        """Take a gradient step on the paper's loss; or move `exp(-Y_0)` towards the mean (40)."""
        rate = _MEMORY / (self.y0_age + _MEMORY)
        self.y0_age += 1
        if self.squared:
            self.y0 -= rate * (self.y0 + float(shots.mean()))
        else:
            self.y0 = -_blend(-self.y0, _bsde.log_mean(shots), rate)
        self.log_discount = _blend(self.log_discount, log_discount, rate)

    def _descend(self, paths: Paths, residuals: np.ndarray) -> None:
        # Residuals shrink by orders of magnitude, far faster than Adam forgets their scale.
        weights = torch.from_numpy(residuals / (np.linalg.norm(residuals) + 1e-100))
        gradient, dt = torch.zeros_like(self.adam.mean), stepping_of(self.engine.problem).dt
        for owner, terms in corrections(self.control, paths, dt, self.easing.heat, self.rows):
            gradient += self.adam.gradient(weights[owner] @ terms)
        if gradient.isfinite().all():
            rate = self.learning_rate * min((self.adam.count + 1) / self.ramp, 1)
            self.adam.step(gradient, rate / (1 + self.age / _DECAY), memory=0.99)
        elif residuals.all():  # otherwise a path that blew up has spoilt just this batch
            raise Diverged("the gradient is not finite. Lower learning_rate, or dt.")

    def _advance(self, paths: Paths, log_value: float, cut_share: float) -> None:
        """Move the noise, epsilon and the length of paths towards those of the true problem."""
        if cut_share > 0.02 and not self.easing.amount and self.age % _WINDOW == _WINDOW - 1:
            self.limit = min(2 * self.limit, 8 * _bsde.FIRST_LIMIT)
        if not self.easing.amount:
            self.age += 1
        elif self.easing.follow(paths.log_weights):
            self.y0_age = 0
        self.window.append(log_value)
        if not self.adapts or len(self.window) < (_WINDOW if not self.easing.amount else 2):
            return
        change = _bsde.log_mean(np.array(self.window)) - self.log_discount - self.log_epsilon
        change += math.log(EPSILON_SHARE)
        self.window = []
        if math.log(2) < abs(change) < math.inf:
            # The value stays as it is: only what epsilon adds to it changes.
            kept, self.y0_age = self._log_value(), 0
            self.log_epsilon += change
            self.y0 = -float(np.logaddexp(kept, self.log_epsilon + self.log_discount))

    def _log_value(self) -> float:
        y0 = torch.tensor(self.y0, dtype=torch.float64)
        return -float(without_floor(y0, self.log_epsilon + self.log_discount))

    def result(self) -> dict[str, Any]:
        # The newest parameters have not been tried on paths yet.
        with torch.no_grad():
            for parameter, good in zip(self._parameters(), self.good, strict=True):
                parameter.copy_(good)
        return {
            "control_": copy.deepcopy(self.control),
            "engine_": self.engine.name,
            "log_value_": self._log_value(),
            "_regularisation_": (self.log_epsilon, self.log_epsilon + self.log_discount),
            "_age_": self.age,
        }


def _blend(log_old: float, log_new: float, rate: float) -> float:
    """Return the log of `(1 - rate) old + rate new`."""
    if rate == 1 or log_old == log_new:
        return log_new
    return float(np.logaddexp(math.log1p(-rate) + log_old, math.log(rate) + log_new))
