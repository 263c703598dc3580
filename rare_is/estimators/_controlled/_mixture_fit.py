"""Trains a mixture: each route's control on its own paths, and the chances on all."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import linalg, special, stats

from rare_is._util._threads import one_blas_thread
from rare_is.controls._base import DiffusionControl
from rare_is.controls._mixture import MixtureControl, launched_like, mixture_of
from rare_is.controls._route import N_COEFFICIENTS, N_LEVELS, N_PHASES, RouteControl
from rare_is.engines._base import Engine
from rare_is.estimators._controlled import _gauss_newton
from rare_is.estimators._controlled._gauss_newton import Step
from rare_is.estimators._controlled._learner import Settings
from rare_is.estimators._controlled._stage import Stage
from rare_is.estimators._controlled._training import history_row
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._learning import DiffusionTraining
from rare_is.estimators._shared._routes import members_of
from rare_is.estimators._shared._sampler import Sampler
from rare_is.problems._seams import starts_of
from rare_is.results._paths import Paths

#: Paths in an iteration: for each part, and the fewest and most for all.
_PATHS, _FEWEST_PATHS, _MOST_PATHS = 1024, 2048, 6144
#: A part with a smaller share of the answer is dropped.
_NEGLIGIBLE = 1e-6
#: The chance that a part keeps however little it is needed, and that all of them do.
_FLOOR, _FLOORS = 0.02, 0.15
_MOST_ITERATIONS = 16


class MixtureFit(DiffusionTraining):
    """Starts from copies of `parts`, of which those that follow routes are trained.

    A path's weight under the mixture is in proportion to what is left for its own part to explain.
    So the usual regression on those weights fits each part to its share of the paths.
    """

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        seed: SeedSequence,
        parts: Sequence[DiffusionControl],
        model: DiffusionControl,
        step_limit: int,
    ) -> None:
        self.engine, self.settings, self.seed = engine, settings, seed
        self.sampler, self.stage = Sampler(engine, seed, step_limit), Stage(True)
        self.parts = [copy.deepcopy(part).requires_grad_(False) for part in parts]
        #: Paths start as they do under this control.
        self.model = model
        self.chances = np.full(len(parts), 1 / len(parts))
        #: Each part's share of Psi, in logs, summed over the iterations; and its last step.
        self.log_sums = np.full(len(parts), -np.inf)
        self.deltas: list[np.ndarray | None] = [None] * len(parts)
        self.control = self._mixed(self.parts)

    @property
    def efficiency(self) -> float:
        """Of the last iterations together, since a single large weight tells much."""
        return float(stats.hmean(self.stage.efficiencies[-4:] or [0.0]))

    @property
    def log_parts(self) -> np.ndarray:
        """The log of each part's share of Psi."""
        return self.log_sums - math.log(max(len(self.stage.efficiencies), 1))

    def step(self, iteration: int) -> dict[str, object]:
        k = len(self.parts)
        n_paths = self.settings.n_paths or int(np.clip(_PATHS * k, _FEWEST_PATHS, _MOST_PATHS))
        mixture = launched_like(self.model, MixtureControl(self.parts, list(self.chances + 1 / k)))
        paths = self.sampler.draw(mixture, n_paths, Easing(), gradients=True, weights_only=True)
        efficiency, step = 0.0, Step(np.zeros(0), 0.0, 0.0)
        if paths.counted.sum() >= 5:
            with one_blas_thread(), np.errstate(all="ignore"):
                counted = paths._take(np.flatnonzero(paths.counted))
                efficiency, step = self._allot(counted, n_paths), self._update(paths)
        self.stage.efficiencies.append(efficiency)
        count = len(self.stage.efficiencies)
        is_hopeless = max(self.stage.efficiencies) < 0.001 * 2.0**count * (3 <= count <= 4)
        self.converged = self.stage.settle(step) or is_hopeless or count >= _MOST_ITERATIONS
        if count == 3:
            self._prune()
        self.control = self._mixed(self.parts)
        row = history_row(paths, paths.log_weights, efficiency, 0.0, self.sampler.n_steps)
        return row | {"step_kl": min(step.size * self.stage.rate**2, self.settings.max_kl)}

    def result(self) -> dict[str, object]:
        parts, starts = copy.deepcopy(self.parts), torch.from_numpy(starts_of(self.engine.problem))
        for part, log_value in zip(parts, self.log_parts, strict=True):
            if isinstance(part, RouteControl):
                part.calibrate(starts, log_value)
        control = self._mixed(parts)
        return {"control_": control, "engine_": self.engine.name, "_easing_": ("heat", 0.0, 1.0)}

    def _mixed(self, parts: list[DiffusionControl]) -> DiffusionControl:
        return launched_like(self.model, mixture_of(parts, self.chances.tolist()))

    def _allot(self, paths: Paths, n_paths: int) -> float:
        """Move to the chances of least variance, and return the efficiency under them."""
        assert paths._ratios is not None
        log_value = special.logsumexp(paths.log_weights) - math.log(n_paths)
        masses = np.exp(paths.log_weights - log_value) / n_paths
        shares = masses @ members_of(paths, slice(None))
        self.log_sums = np.logaddexp(self.log_sums, log_value + np.log(shares))
        # One over each path's weight under each part alone, in units of Psi.
        densities = np.exp((log_value - paths.log_weights[:, None] + paths._ratios).clip(-200, 200))
        floor, chances = min(_FLOOR, _FLOORS / len(shares)), self.chances
        for _ in range(20):
            chances = chances * np.sqrt(masses / np.square(densities @ chances) @ densities)
            chances = np.maximum(chances / chances.sum(), floor)
        self.chances += (chances / chances.sum() - self.chances) * min(self.stage.rate, 0.7)
        return 1 / float(masses @ (1 / (densities @ self.chances)))

    def _update(self, paths: Paths) -> Step:
        """Step each part, and return the steps' size and trend, averaged by chance."""
        assert paths._gradients is not None
        size = trend = 0.0
        for k, part in enumerate(self.parts):
            log_weights = paths.log_weights[rows := paths._parts == k]
            if not isinstance(part, RouteControl) or (log_weights > -np.inf).sum() < 10:
                continue
            power = _gauss_newton.tempering(log_weights, 0.1)
            step = _gauss_newton.regress(
                paths._gradients[rows],
                *_gauss_newton.regression_targets(log_weights, power),
                3 * self.settings.damping,
                self.deltas[k],
                _roughness(),
                part.coefficients.detach().numpy(),
            )
            if np.isfinite(step.delta).all():
                allowed = math.sqrt(self.stage.rate * self.settings.max_kl / max(step.size, 1e-300))
                change = min(self.stage.rate, allowed) * step.delta
                part.coefficients.detach().add_(torch.from_numpy(change))
                self.deltas[k] = step.delta
                size, trend = (
                    size + self.chances[k] * step.size,
                    trend + self.chances[k] * step.trend,
                )
        return Step(np.zeros(0), size, trend)

    def _prune(self) -> None:
        kept = np.flatnonzero(self.log_sums >= self.log_sums.max() + math.log(_NEGLIGIBLE))
        self.parts, self.deltas = [self.parts[k] for k in kept], [self.deltas[k] for k in kept]
        self.chances, self.log_sums = (
            self.chances[kept] / self.chances[kept].sum(),
            self.log_sums[kept],
        )


@functools.cache
def _roughness() -> np.ndarray:
    """Return a penalty on the coefficients' size, and on their changes from knot to knot."""
    along, across = (np.diff(np.eye(size), axis=0) for size in (N_PHASES, N_LEVELS))
    penalty = 0.1 * np.eye(N_COEFFICIENTS) + np.kron(along.T @ along, np.eye(N_LEVELS + 2))
    penalty += np.kron(np.eye(N_PHASES), linalg.block_diag(np.zeros((2, 2)), across.T @ across))
    return penalty / np.trace(penalty)
