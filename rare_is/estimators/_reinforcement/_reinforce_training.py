"""The training run of `ReinforceControlLearner`."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._reinforcement._policy_search import (
    RUNAWAY,
    StepLimit,
    Survey,
    blend,
    finite_costs,
    log_mean_weight,
    trained_part,
)
from rare_is.estimators._shared._adam import Adam
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import Diverged
from rare_is.estimators._shared._learning import DiffusionTraining
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome, Paths

#: Numbers recorded at once. A batch is simulated in as many groups as this takes.
_GROUP_SIZE = 5_000_000
#: Steps differentiated at once, and steps on which a baseline is fitted.
_CHUNK, _BASELINE_ROWS = 8192, 2048
#: Iterations over which progress is averaged.
_WINDOW = 20


@dataclasses.dataclass(frozen=True)
class GradientSettings:
    """Checked hyperparameters; see `ReinforceControlLearner`."""

    batch_size: int
    learning_rate: float
    adaptive_rate: bool
    baseline: str | None
    reward_to_go: bool
    control_variate: bool
    anneal: bool
    tol: float | None


class PolicyGradientTraining(DiffusionTraining):
    """Algorithm 2 of Quer and Ribera Borrell (2024), with its variance reductions."""

    def __init__(
        self,
        engine: Engine,
        control: DiffusionControl,
        scales: Survey,
        limit: StepLimit,
        settings: GradientSettings,
        seed: SeedSequence,
        age: int = 0,
    ) -> None:
        self.engine, self.control, self.limit = engine, control, limit
        self.settings, self.seed, self.age = settings, seed, age
        self.network = trained_part(control)
        gain = scales.control_scale if settings.adaptive_rate else 1.0
        # A sum of Gaussians moves by a few coefficients, where a network moves by all its units.
        gain *= 5 if settings.adaptive_rate and not self.network.hidden else 1
        self.optimizer = Adam(self.network.parameters(), gain)
        self.easing = scales.easing if settings.anneal else Easing()
        self.log_psi, self.dt = scales.log_psi, stepping_of(engine.problem).dt
        self.mean_steps = scales.duration / self.dt if self.easing == scales.easing else limit.steps
        #: For each iteration without added noise, the mean plus half the variance of the cost.
        #: Near the optimum that is a constant plus the L2 error.
        self.losses: list[float] = []
        self.best, self.best_cost = copy.deepcopy(self.network), math.inf
        self.seeks_convergence = self.easing.amount > 0

    def step(self, iteration: int) -> dict[str, Any]:
        settings, problem = self.settings, self.engine.problem
        width = 2 * (problem.dim + 2 * problem.noise_dim + 4)
        n_groups = math.ceil(settings.batch_size * self.mean_steps * width / _GROUP_SIZE)
        n_groups = min(n_groups, max(settings.batch_size // 2, 1))
        gradient, parts = torch.zeros_like(self.optimizer.mean), []
        for index, group in enumerate(np.array_split(range(settings.batch_size), n_groups)):
            options = {"record": 1, "max_steps": self.limit.steps, **self.easing.options()}
            seed = child(self.seed, iteration, index)
            paths = self.engine.simulate(self.control, len(group), seed, **options)
            if paths.counted.any():
                self.log_psi = log_mean_weight(paths)
            gradient += self.gradient(paths) / settings.batch_size
            paths.steps = None
            parts.append(paths)
        paths = Paths._concatenate(parts)
        sound = paths.outcomes != Outcome.DIVERGED
        if sound.mean() < 0.5 or not gradient.isfinite().all():
            raise self._diverged("paths blew up")
        costs = (finite_costs(paths, self.log_psi) - paths.log_likelihood_ratios)[sound]
        row = {
            "cost": costs.mean(),
            "cost_std": costs.std(),
            "hit_fraction": paths.counted.mean(),
            "n_steps": int(paths.n_steps.sum()),
            "heat": self.easing.heat,
        }
        # The cost of an uncontrolled path has long tails; that of a runaway control is its effort.
        effort = -paths.log_likelihood_ratios[sound].mean()
        if min(effort, row["cost"] - self.best_cost) > RUNAWAY:
            raise self._diverged(f"the cost rose from {self.best_cost:.3g} to {row['cost']:.3g}")
        if row["cost"] < self.best_cost:
            self.best_cost = row["cost"]
            blend(self.best, self.network, 1.0)
        self._descend(gradient)
        self.mean_steps = paths.n_steps.mean()
        self.limit.follow(self.mean_steps)
        if not self.easing.amount:
            self.losses.append(costs.mean() + costs.var() / 2)
        if self.easing.follow(paths.log_weights):
            self.best_cost = math.inf
        self.seeks_convergence = self.easing.amount > 0 or not paths.counted.any()
        if settings.tol is not None and len(self.losses) >= 3 * _WINDOW:
            earlier, later = np.reshape(self.losses[-2 * _WINDOW :], (2, -1)).mean(1)
            self.converged = abs(earlier - later) < settings.tol and not self.seeks_convergence
        return row

    def result(self) -> dict[str, Any]:
        return {"control_": self.control, "engine_": self.engine.name}

    def gradient(self, paths: Paths) -> Tensor:
        """Return the gradient of the expected cost, summed over `paths`: their (38)."""
        steps, heat = paths.steps, self.easing.heat
        assert steps is not None and steps.controls is not None and steps.increments is not None
        owners = steps.path_index
        sound = (paths.outcomes != Outcome.DIVERGED)[owners]
        columns = [steps.states, steps.times, self._costs(paths), steps.increments, owners % 2]
        # With the control variate, the direct term is the mean of its product with the noise.
        direct = 0.0 if self.settings.control_variate else self.dt / heat**2
        columns.append(direct * steps.controls)
        like = self.optimizer.mean
        tensors = [torch.from_numpy(c if sound.all() else c[sound]).to(like) for c in columns]
        total = torch.zeros_like(like)
        if not sound.any():
            return total
        weights = self._baselines(*(tensors[k] for k in (0, 1, 2, 4)))
        for x, t, cost, noise, half, slope in zip(*(c.split(_CHUNK) for c in tensors), strict=True):
            u, features = self._evaluate(x, t)
            if weights is not None:
                # Each half of the paths takes the baseline of the other, which keeps it unbiased.
                fits = features @ weights[1:] + weights[0]
                cost = cost - torch.where(half > 0, fits[:, 0], fits[:, 1])
            signal = slope + (cost / heat)[:, None] * noise
            total += self.optimizer.gradient((u * signal).sum())
        return total

    def _costs(self, paths: Paths) -> np.ndarray:
        """Return, for each step, the cost that its noise is answerable for."""
        steps: Any = paths.steps
        owners, spent = steps.path_index, steps.costs
        total = finite_costs(paths, self.log_psi)
        if self.settings.control_variate:
            total, spent = total - paths.log_likelihood_ratios, spent - steps._log_ratios
        else:
            efforts = np.square(steps.controls).sum(1) * (self.dt / 2 / self.easing.heat**2)
            efforts[(paths.outcomes == Outcome.DIVERGED)[owners]] = 0
            sums = np.bincount(owners, efforts, len(paths))
            total = total + sums
            spent = spent + (efforts.cumsum() - efforts) - (sums.cumsum() - sums)[owners]
        return total[owners] - spent if self.settings.reward_to_go else total[owners]

    def _evaluate(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the network's control, and the features of the baseline."""
        taps: list[Tensor] = []
        u = self.network._evaluate(x, t, taps)
        return u, taps[-2].detach()[:, : None if self.settings.baseline == "value" else 0]

    @torch.no_grad()
    def _baselines(self, x: Tensor, t: Tensor, costs: Tensor, halves: Tensor) -> Tensor | None:
        """Regress the costs in each half of the paths on a constant and the features."""
        if self.settings.baseline is None:
            return None
        rows = slice(None, None, 1 + len(x) // (2 * _BASELINE_ROWS))
        features = self._evaluate(x[rows], t[rows])[1].cpu().double()
        costs, halves = costs[rows].cpu().double(), halves[rows].cpu()
        weights = features.new_zeros((1 + features.shape[1], 2))
        for half in halves.unique().long().tolist():
            a, b = features[halves == half], costs[halves == half]
            centre = a.mean(0)
            a = a - centre
            gram = a.T @ a / len(a) + 1e-4 * torch.eye(a.shape[1], dtype=a.dtype, device="cpu")
            weights[1:, half] = torch.linalg.solve(gram, a.T @ b / len(a))
            weights[0, half] = b.mean() - centre @ weights[1:, half]
        return weights.to(x)

    def _descend(self, gradient: Tensor) -> None:
        rate = self.settings.learning_rate
        if not self.settings.adaptive_rate:
            return self.optimizer.step(gradient, rate)
        # The first steps of Adam are full-sized whatever the gradient, and would spoil a good
        # start. The gradient shrinks fast near the optimum, hence the short memory.
        rate *= min((self.optimizer.count + 1) / 10, 1)
        rate /= 1 + ((self.age + len(self.losses)) / 50) ** 1.5
        return self.optimizer.step(gradient, rate, memory=0.9)

    def _diverged(self, cause: str) -> Diverged:
        blend(self.network, self.best, 1.0)
        return Diverged(f"{cause}. Lower learning_rate, or raise batch_size.")
