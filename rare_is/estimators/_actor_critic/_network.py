"""Trains networks in torch, with the replay and target network of Rose et al., section 4.3."""

import abc
import collections
import copy
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import Control
from rare_is.controls._chain_network import Perceptron
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._actor_critic._kernels import look_ahead
from rare_is.estimators._actor_critic._settings import Learned, Settings
from rare_is.estimators._actor_critic._steps import Batch, StepModel
from rare_is.estimators._actor_critic._walkers import Pace, Walkers
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import Diverged, Training
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome

#: Gradient steps in an iteration, and the transitions in each.
_UPDATES, _MINIBATCH = 8, 512
#: The rates are halved after this many iterations, and so on harmonically.
_PATIENCE = 100
#: Errors beyond this grow only logarithmically.
_TAME = 3.0


def _tamed(errors: Tensor) -> Tensor:
    """Shrink large errors. Early ones are huge, and would drown the entropy (section 4.3)."""
    size = errors.abs().clamp(max=1e6)
    return errors.sign() * torch.where(size > _TAME, _TAME * (1 + (size / _TAME).log()), size)


class NetworkTraining(Training):
    """Walkers run a stretch each; then actor and critic learn from it and from an older one."""

    #: What is known of a step, and the default lambda of the returns.
    steps: type[StepModel]
    trace: float

    def __init__(
        self, engine: Engine, settings: Settings, seed: SeedSequence, warm: Learned | None
    ) -> None:
        problem = engine.problem
        self.engine, self.settings, self.seed = engine, settings, seed
        self.rng = np.random.default_rng(child(seed, "minibatches"))
        self.dt = stepping_of(problem).dt
        self.walkers, self.average = Walkers(problem, settings, self._pace(), self.rng), 0.0
        if warm is None:
            self.easing = self._find_easing(None)
            self.control, self.critic = self._build(torch_generator(child(seed, "weights")))
        else:
            self._go_on_from(warm)
            self.easing = self._find_easing(self.control)
        self.model = self.steps(problem, self.control, self.easing)
        self.target = copy.deepcopy(self.critic)
        groups = [{"params": list(net.parameters())} for net in (self.control, self.critic)]
        self.optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        self.buffer: collections.deque[Batch] = collections.deque(maxlen=settings.replay)

    @abc.abstractmethod
    def _pace(self) -> Pace: ...

    @abc.abstractmethod
    def _build(self, generator: torch.Generator) -> tuple[Control, Perceptron]:
        """Return a control that does nothing yet, and a critic."""

    @abc.abstractmethod
    def _adopt(self, actor: object) -> bool:
        """Make an earlier fit's actor serve this problem, and tell whether it can."""

    def _find_easing(self, control: Control | None) -> Easing:
        """Return the problem to begin with."""
        return Easing()

    def _visited(self, control: Control, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return states and times that the untrained dynamics visits, up to any horizon."""
        length = stepping_of(self.engine.problem).horizon_steps or length
        options = {"max_steps": length, "record": max(length // 64, 1), **self.easing.options()}
        paths = self.engine.simulate(control, 64, child(self.seed, "pilot"), **options)
        self.engine.audit(paths)
        assert paths.steps is not None
        sound = paths.outcomes != Outcome.DIVERGED
        kept = sound[paths.steps.path_index]
        return (
            np.concatenate([paths.steps.states[kept], paths.final_states[sound]]),
            np.append(paths.steps.times[kept], paths.final_times[sound]),
        )

    def _go_on_from(self, warm: Learned) -> None:
        self.control, self.critic = copy.deepcopy((warm["actor"], warm["critic"]))
        if not self._adopt(self.control):
            raise ValueError(
                "warm_start=True needs the kind of problem, the dimension and the approximation "
                "of the last fit. Set warm_start=False."
            )
        self.average = warm["average"] * (self.settings.algorithm == "differential")
        self.walkers.penalty = self.settings.penalty or warm["penalty"]

    def step(self, iteration: int) -> dict[str, Any]:
        paths = self.walkers.run(
            self.engine, self.control, child(self.seed, iteration), self.easing
        )
        fresh = self.model.batch(paths, bool(self.settings.expected), self.rng)
        batch = fresh
        if self.buffer:
            old = self.buffer[self.rng.integers(len(self.buffer))]
            batch = {name: torch.cat([fresh[name], old[name]]) for name in fresh}
        self.buffer.append(fresh)
        with torch.no_grad():
            batch, errors = self._with_targets(batch)
        errors = errors[: len(fresh["t"])]
        if not np.isfinite(errors).all():
            raise Diverged("its values blew up. Lower learning_rate and critic_rate.")
        row = self.walkers.advance(paths, fresh, self.values)
        if self.settings.algorithm == "differential":  # (93), for a whole batch
            rate = self.settings.average_rate or 0.2
            self.average += rate * float(errors.mean())
        self._update(batch, iteration)
        if self.easing.follow(self.walkers.ended):
            self.buffer.clear()  # its steps belong to another problem
        self.seeks_convergence = self.easing.amount > 0
        return row | {"td_error": float(np.abs(errors).mean()), "n_steps": len(errors)}

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the critic's values of states (n, d), where time does not matter."""
        t = np.zeros(len(x), np.int64)
        with torch.no_grad():
            return self.critic(self.model.inputs(x, t), t)[:, 0].double().numpy()

    def _with_targets(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """Add what the target network expects after each step; also return the one-step errors."""
        settings = self.settings
        ahead, goes_on = torch.zeros_like(batch["fails"]), ~batch["ends"]
        ahead[goes_on] = self.target(batch["y"][goes_on], batch["t_next"][goes_on])[:, 0]
        at_end = batch["end_value"] - self.walkers.penalty * batch["fails"]
        ahead = torch.where(batch["ends"], at_end, settings.discount * ahead) - self.average
        here = self.target(batch["x"], batch["t"])[:, 0]
        log_policy, rewards = self.model.policy(batch)
        returns, log_taken = rewards + ahead, log_policy.gather(1, batch["taken"][:, None])[:, 0]
        mean = (log_policy.exp() * returns).sum(1) if settings.expected else returns[:, 0]
        errors = _tamed(mean - here).double().numpy()
        # Later steps count as far as the current policy would have made them (Retrace).
        ratios = (log_taken - batch["log_mu"]).clamp(max=0).exp().double().numpy()
        trace = settings.trace(self.trace) * settings.discount
        decays = (
            trace * ~batch["last"].numpy() * (ratios if settings.expected else np.roll(ratios, -1))
        )
        sums = np.empty(len(errors))
        look_ahead(errors, decays, len(errors), settings.n_step, sums)
        later = torch.from_numpy(sums - errors).float()
        return batch | {"ahead": ahead, "here": here, "later": later}, errors

    def _update(self, batch: Batch, iteration: int) -> None:
        settings, decay = self.settings, 1 / (1 + iteration / _PATIENCE)
        scale = 1.0 if settings.approximation == "network" else 5.0
        rates = settings.actor_rate or 3e-3 * scale, settings.critic_rate or 1e-2
        for group, rate in zip(self.optimiser.param_groups, rates, strict=True):
            group["lr"] = rate * decay
        batch = {name: column for name, column in batch.items() if name != "y"}
        size = max(_MINIBATCH, len(batch["t"]) // (2 * _UPDATES))
        for rows in torch.from_numpy(self.rng.integers(len(batch["t"]), size=(_UPDATES, size))):
            loss = self._loss({name: column[rows] for name, column in batch.items()})
            if not math.isfinite(loss.item()):
                raise Diverged("its loss is not finite. Lower learning_rate and critic_rate.")
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()
        with torch.no_grad():
            for slow, fast in zip(self.target.parameters(), self.critic.parameters(), strict=True):
                slow.lerp_(fast, settings.target_rate)

    def _loss(self, batch: Batch) -> Tensor:
        """Return a loss whose gradient is (61) and (63), or (74) and (75)."""
        log_policy, rewards = self.model.policy(batch)
        returns = rewards.detach() + batch["ahead"]
        if self.settings.expected:
            chances, weights = log_policy.detach().exp(), torch.ones(())
            mean = (chances * returns).sum(1)
            slopes = chances * _tamed(returns - mean[:, None])
            slopes = slopes - chances * slopes.sum(1, keepdim=True)
            errors = _tamed(mean - batch["here"]) + batch["later"]
        else:
            weights = (log_policy.detach()[:, 0] - batch["log_mu"]).clamp(max=2).exp()
            errors = _tamed(returns[:, 0] - batch["here"]) + batch["later"]
            slopes = (weights * errors)[:, None]
        loss = -(slopes * log_policy).sum(1).mean() / self.dt
        if not self.settings.has_critic:
            return loss
        values = self.critic(batch["x"], batch["t"])[:, 0]
        return loss + (weights * (values - batch["here"] - errors).square()).mean() / 2

    def result(self) -> dict[str, Any]:
        actor, critic = copy.deepcopy((self.control, self.critic))
        actor.zero_grad()
        critic.zero_grad()
        learned = {"actor": actor, "critic": critic, "average": self.average}
        learned["penalty"] = self.walkers.penalty
        return {"control_": actor, "engine_": self.engine.name, "_learned_": learned}
