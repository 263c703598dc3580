"""Trains a spline, from the gradients that the engine gathers along each path."""

import copy
import dataclasses
import math
from typing import Self

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import special

from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._simple import SumControl
from rare_is.controls._spline import SplineControl
from rare_is.estimators._controlled import _basis, _gauss_newton
from rare_is.estimators._controlled._learner import Design, Learner, Settings, Survey
from rare_is.estimators._controlled._network_learner import NetworkLearner, new_network
from rare_is.problems._base import BaseProblem
from rare_is.results._paths import Paths

#: Coefficients of the largest grid that is tried.
_LARGEST_GRID = 1400


@dataclasses.dataclass(eq=False)
class SplineLearner:
    """A `Learner` of `spline`, which is added to a fixed `base` if there is one.

    Where the spline acts in another way, a subclass writes `_running`, `extended` and `finished`.
    """

    spline: SplineControl
    base: DiffusionControl | None
    problem: BaseProblem
    settings: Settings
    seed: SeedSequence
    is_fine: bool

    needs = {"gradients": True}
    is_linear = True

    def __post_init__(self) -> None:
        self.size, self.is_coarse = self.spline.coefficients.numel(), not self.is_fine
        self.spline.requires_grad_()
        self.control = self._running()

    def _running(self) -> Control:
        """Return the control through which the spline acts."""
        return self.spline if self.base is None else SumControl(self.base, self.spline)

    def batch_size(self, mean_length: float, efficiency: float) -> int:
        # Uneven weights carry less information.
        n_paths = int(max(6 * self.size, 1024) * np.clip(0.25 / max(efficiency, 1e-3), 1, 2))
        # Short paths are cheap, as long as the regression is.
        return max(n_paths, int(min(5e5 / mean_length, 1e9 / self.size**2, 16_384)))

    def design(self, paths: Paths, log_weights: np.ndarray, efficiency: float) -> Design:
        assert paths._gradients is not None
        # Favouring unusual paths keeps minor routes alive, and the weights' tail light.
        # A control whose weights are all but even has no need of that.
        novelty = _gauss_newton.novelty(paths._gradients, log_weights)
        need = min(20 * (1 / efficiency - 1), 1)
        bonus = need * np.log(np.maximum(novelty, 1.5 if self.is_fine else 1))
        current = self.spline.coefficients.detach().numpy()
        return Design(paths._gradients, 3.0, bonus, _gauss_newton.roughness(self.spline), current)

    def apply(self, change: np.ndarray) -> None:
        self.spline.coefficients.detach().add_(torch.from_numpy(change))

    def relocate(self, survey: Survey) -> None:
        self._carry_over(self.spline, survey)

    def refined(self, survey: Survey, most: float) -> Self | None:
        old, n_knots, new = self.spline, self.settings.n_knots, None
        if self.is_coarse:
            groups = [terms for terms, _ in old.groups]
            new = _basis.make_spline(old.frame, old.clock, groups, True, n_knots)
        elif n_knots is None:
            new, most = _basis.finer(old), min(most, _LARGEST_GRID)
        if new is None or new.coefficients.numel() > most:
            return None
        self._carry_over(new, survey)
        return dataclasses.replace(self, spline=new, is_fine=True)

    def extended(self, survey: Survey) -> Learner | None:
        spline, settings = self.spline, self.settings
        # A fine grid in one or two coordinates lacks nothing that a network has.
        if settings.control != "auto" or sum(map(len, spline.groups[0][0])) < _basis.MAX_TENSOR:
            return None
        network = new_network(copy.deepcopy(spline.frame), spline.clock, settings.hidden, self.seed)
        network.place(*_basis.extent(network, self.problem, survey()))
        return NetworkLearner(
            network, spline if self.base is None else SumControl(self.base, spline)
        )

    def finished(self, survey: Survey) -> Control:
        if self.base is not None:
            return copy.deepcopy(self.control).requires_grad_(False)
        spline = copy.deepcopy(self.spline).requires_grad_(False)
        calibrate(spline, survey())
        return spline

    def _carry_over(self, new: SplineControl, survey: Survey) -> None:
        _basis.transfer(self.spline, new, _basis.extent(self.spline, self.problem, survey()))


def calibrate(control: SplineControl, paths: Paths) -> None:
    """Make the spline the value function `-log Psi`, from recorded paths of that control.

    Under the optimal control, V(X_t, t) is the log weight gathered so far, less `log Psi`.
    """
    steps = paths.steps
    if not paths.counted.any() or steps is None:
        return
    assert steps._log_ratios is not None and steps.costs is not None
    values = control._in_batches(control._value, steps.states, steps.times)
    log_value = special.logsumexp(paths.log_weights) - math.log(len(paths))
    gaps = steps._log_ratios - steps.costs - log_value - values
    weights = np.exp(paths.log_weights - paths.log_weights.max())[steps.path_index]
    if control.n_times == 1:
        weights = weights * (steps.times == 0)
    position = control._phase(torch.from_numpy(steps.times)).numpy() * (control.n_times - 1)
    hats = np.maximum(1 - np.abs(position[:, None] - np.arange(control.n_times)), 0)
    # Knots that no path reaches follow their neighbours.
    slopes = np.diff(np.eye(control.n_times), axis=0)
    normal = hats.T @ (weights[:, None] * hats) + 1e-6 * weights.sum() * slopes.T @ slopes
    offsets = np.linalg.solve(normal, hats.T @ (weights * np.nan_to_num(gaps, posinf=0, neginf=0)))
    _, _, shape = next(control.blocks())
    first_term = control.coefficients[: math.prod(shape[1:])].view(control.n_times, -1)
    first_term += torch.from_numpy(offsets)[:, None]
