"""The training run of `TD3ControlLearner`."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.controls._exploring import ExploringControl
from rare_is.controls._network import NetworkControl
from rare_is.controls._simple import SumControl
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._reinforcement._critics import Critics, DuelingCritics, PlainCritics
from rare_is.estimators._reinforcement._policy_search import (
    MARGIN,
    RUNAWAY,
    StepLimit,
    Survey,
    blend,
    finite_costs,
    log_mean_weight,
    trained_part,
)
from rare_is.estimators._reinforcement._replay import ReplayBuffer, Segments
from rare_is.estimators._shared._adam import Adam
from rare_is.estimators._shared._iterative import Diverged
from rare_is.estimators._shared._learning import DiffusionTraining
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome, Paths

_TEST_PATHS = 512
#: The first and the least "auto" noise on actions, in units of `1 / sqrt(dt)`. That much moves
#: the state as far as its own noise does; with much less, an action's effect is lost in it.
_FIRST_NOISE, _LEAST_NOISE = 1.0, 0.5
#: TD3 recovers from bad spells, so it is given up only after this many iterations of one.
_PATIENCE = 5


@dataclasses.dataclass(frozen=True)
class TD3Settings:
    """Checked hyperparameters; see `TD3ControlLearner`. None stands for "auto"."""

    critic: str
    n_critics: int
    n_envs: int
    gradient_steps: int
    batch_size: int
    buffer_size: int
    learning_starts: int
    learning_rate: float
    adaptive_rate: bool
    polyak: float
    policy_delay: int
    n_steps: int | None
    exploration_noise: float | None
    target_noise: float | None
    target_noise_clip: float
    max_action: float
    keep_best: bool


class TD3Training(DiffusionTraining):
    """Algorithm 3 of Quer and Ribera Borrell (2024), on many episodes at once."""

    control: ExploringControl

    def __init__(
        self,
        engine: DiffusionEngine,
        policy: DiffusionControl,
        scales: Survey,
        limit: StepLimit,
        settings: TD3Settings,
        seed: SeedSequence,
    ) -> None:
        self.engine, self.limit, self.settings, self.seed = engine, limit, settings, seed
        problem, self.unit = engine.problem, scales.control_scale
        self.dt = stepping_of(problem).dt
        # Tests run the same compiled control as episodes do, with its noise set to zero.
        self.control = ExploringControl(policy).to(engine.device)
        self.control.place(scales.high - scales.low)
        self.actor = trained_part(policy)
        self.critics = self._new_critics(scales).to(engine.device)
        self.target_actor, self.target_critics = copy.deepcopy((self.actor, self.critics))
        gain = self.unit if settings.adaptive_rate else 1.0
        self.actor_optimizer = Adam(self.actor.parameters(), gain)
        self.critic_optimizer = Adam(self.critics.parameters())
        sizes = self.actor._n_inputs(), problem.noise_dim
        self.buffer = ReplayBuffer(settings.buffer_size, *sizes, self.actor_optimizer.mean)
        self.noise = math.sqrt(max(scales.easing.heat**2 - 1, _FIRST_NOISE**2) / self.dt)
        self.log_psi = scales.cold_log_psi
        self.n_seen = self.n_settled = self.n_bad = 0
        self.best = copy.deepcopy((policy, self.critics))
        self.best_iteration, self.best_test = 0, self._test()
        self.from_scratch = not self.best_test.log_likelihood_ratios.any()

    def go_on_from(self, critics: Critics, age: int) -> None:
        """Take over an earlier run's critics, if they are of the same kind, and its schedule."""
        shapes = [[p.shape for p in each.parameters()] for each in (critics, self.critics)]
        if type(critics) is type(self.critics) and shapes[0] == shapes[1]:
            self.critics = copy.deepcopy(critics).to(self.buffer.rows.device)
            self.target_critics = copy.deepcopy(self.critics)
            self.critic_optimizer = Adam(self.critics.parameters())
            self.best, self.n_settled = (self.best[0], copy.deepcopy(self.critics)), age

    def _new_critics(self, scales: Survey) -> Critics:
        problem, n_inputs, hidden = self.engine.problem, self.actor._n_inputs(), self.actor.hidden
        common = self.settings.n_critics, torch_generator(child(self.seed, "critics"))
        if self.settings.critic == "plain":
            return PlainCritics([n_inputs + problem.noise_dim, *hidden, 1], *common)
        sizes = [n_inputs, *hidden, problem.noise_dim + 3]
        # V starts at the level of x0 everywhere. From 0 it would take far longer to get there,
        # since a backup adds only the cost of a few steps.
        levels = scales.cold_log_psi, scales.easing.heat**2, self.unit
        return DuelingCritics(sizes, *common, self.dt, levels)

    def step(self, iteration: int) -> dict[str, Any]:
        settings, seed = self.settings, child(self.seed, iteration)
        noise = settings.exploration_noise or self.noise
        episodes = self._explore(noise, seed)
        rate = settings.learning_rate
        if settings.adaptive_rate:
            rate /= 1 + (self.n_settled / 7) ** 2
        generator = torch_generator(child(seed, "updates"), self.buffer.rows.device)
        n_updates = settings.gradient_steps * (self.n_seen >= settings.learning_starts)
        loss = float(sum(self._update(rate, generator) / n_updates for _ in range(n_updates)))
        if not math.isfinite(loss) or not self.actor_optimizer.mean.isfinite().all():
            raise self._diverged("the critics blew up")
        test = self._test()
        self.limit.follow(test.n_steps.mean())
        self.n_settled += int(test.counted.mean() > 0.5)
        cost, least = self._cost(test), self._cost(self.best_test)
        self.n_bad = self.n_bad + 1 if cost > least + RUNAWAY else 0
        if self.n_bad >= _PATIENCE:
            raise self._diverged(f"the cost rose from {least:.3g} to {cost:.3g}")
        if self._rank(test) < self._rank(self.best_test):
            self.best = copy.deepcopy((self.control.policy, self.critics))
            self.best_iteration, self.best_test = iteration + 1, test
        idle = settings.keep_best and self.best_iteration == 0 and self.from_scratch
        self.seeks_convergence = idle or not self.best_test.counted.any()
        return {
            "cost": cost,
            "hit_fraction": test.counted.mean(),
            "critic_loss": loss,
            "exploration_noise": noise,
            "n_steps": int(episodes.n_steps.sum()),
        }

    def result(self) -> dict[str, Any]:
        policy, critics = (
            self.best if self.settings.keep_best else (self.control.policy, self.critics)
        )
        return {
            "control_": policy,
            "engine_": self.engine.name,
            "best_iteration_": self.best_iteration,
            "_critics_": critics,
        }

    def _explore(self, spread: float, seed: SeedSequence) -> Paths:
        """Run an episode in each environment, and store its transitions."""
        settings, dt = self.settings, self.dt
        rng, size = np.random.default_rng(child(seed, "actions")), len(self.control.table)
        noise = spread * rng.standard_normal(size)
        if self.n_seen < settings.learning_starts and settings.max_action < math.inf:
            noise = rng.uniform(-settings.max_action, settings.max_action, size)
        self.control.explore(noise, settings.max_action)
        options = {"record": 1, "max_steps": self.limit.steps}
        paths = self.engine.simulate(self.control, settings.n_envs, seed, **options)
        self.control.explore(0.0)
        if (paths.outcomes == Outcome.DIVERGED).mean() > 0.5:
            raise self._diverged("episodes blew up")
        self.buffer.add(paths, dt, self._observe)
        self.n_seen += int(paths.n_steps.sum())
        if max(paths.counted.mean(), self.best_test.counted.mean()) > 0.5:
            self.noise = max(0.8 * self.noise, _LEAST_NOISE / math.sqrt(dt))
        return paths

    def _observe(self, x: Tensor, t: Tensor) -> list[Tensor]:
        policy = self.control.policy
        if isinstance(policy, SumControl):
            base = policy.base(x, t)
        else:
            base = x.new_zeros((len(x), policy.noise_dim))
        return [self.actor._inputs(x, t).to(x), base]

    def _update(self, rate: float, generator: torch.Generator) -> Tensor:
        """Take a step for the critics; now and then, one for the actor and the targets."""
        settings = self.settings
        length = settings.n_steps or _lookahead(self.best_test.n_steps.mean())
        batch = self.buffer.sample(max(settings.batch_size // length, 1), length, generator)
        batch = batch._replace(rewards=batch.rewards - (MARGIN - self.log_psi) * batch.fails)
        loss = self.critics.loss(self.target_critics, batch, self._next_actions(batch, generator))
        self.critic_optimizer.step(self.critic_optimizer.gradient(loss), rate)
        if self.critic_optimizer.count % settings.policy_delay == 0:
            self.actor_optimizer.step(self.actor_optimizer.gradient(self._actor_loss(batch)), rate)
            blend(self.target_actor, self.actor, 1 - settings.polyak)
            blend(self.target_critics, self.critics, 1 - settings.polyak)
        return loss.detach()

    def _actor_loss(self, batch: Segments) -> Tensor:
        """Return a loss with the deterministic policy gradient (39), which keeps to the bounds."""
        inputs, bound = batch.inputs[:, :-1], self.settings.max_action
        actions = batch.base[:, :-1] + _act(self.actor, inputs)
        if bound == math.inf:
            return -self.critics.merit(inputs, actions).mean()
        # No action beyond the bound is ever tried, so nothing would correct a critic that leads
        # the actor there. Such gradients are turned round (Hausknecht and Stone 2016).
        clipped = actions.detach().clamp(-bound, bound).requires_grad_()
        (slopes,) = torch.autograd.grad(self.critics.merit(inputs, clipped).mean(), clipped)
        slopes = torch.where(actions == clipped, slopes, -slopes.abs() * actions.detach().sign())
        return -(actions * slopes).sum()

    @torch.no_grad()
    def _next_actions(self, batch: Segments, generator: torch.Generator) -> Tensor:
        """Return the target actor's actions at the next states, smoothed and clipped."""
        settings = self.settings
        actions = batch.base[:, 1:] + _act(self.target_actor, batch.inputs[:, 1:])
        spread = settings.target_noise
        if spread is None:
            spread = 0.1 * self.unit / math.sqrt(actions.shape[-1])
        noise = torch.empty_like(actions).normal_(0, spread, generator=generator)
        actions += noise.clamp_(-settings.target_noise_clip, settings.target_noise_clip)
        return actions.clamp_(-settings.max_action, settings.max_action)

    def _test(self) -> Paths:
        """Run the actor without exploration, each time on the same noise."""
        seed = child(self.seed, "test")
        paths = self.engine.simulate(self.control, _TEST_PATHS, seed, max_steps=self.limit.steps)
        if paths.counted.sum() >= 8:
            self.log_psi = log_mean_weight(paths)
        return paths

    def _cost(self, test: Paths) -> float:
        """Estimate an actor's expected cost; `int u . dW` is added as a control variate."""
        cost = float((finite_costs(test, self.log_psi) - test.log_likelihood_ratios).mean())
        return math.inf if math.isnan(cost) else cost

    def _rank(self, test: Paths) -> tuple[bool, float]:
        """Order actors, the best first. Doing nothing can be cheap, but estimates nothing."""
        return test.counted.mean() < 0.05, self._cost(test)

    def _diverged(self, cause: str) -> Diverged:
        self.settings = dataclasses.replace(self.settings, keep_best=True)
        return Diverged(f"{cause}. Lower learning_rate or exploration_noise.")


def _lookahead(episode_steps: float) -> int:
    """Longer targets carry values back sooner, but leave fewer distinct states in a batch."""
    return int(max(min(episode_steps / 4, 16), min(episode_steps / 64, 64), 1))


def _act(actor: NetworkControl, inputs: Tensor) -> Tensor:
    """Evaluate a tanh `NetworkControl` on inputs that are scaled already."""
    for depth, layer in enumerate(actor.layers):
        inputs = layer(inputs.tanh() if depth else inputs)
    return inputs
