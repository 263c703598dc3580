"""Trains networks in torch, with the replay and target network of Rose et al., section 4.3."""

import collections
import copy
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._chain_network import ChainNetwork, Perceptron
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._actor_critic._kernels import look_ahead
from rare_is.estimators._actor_critic._listed import is_softened, tabulated
from rare_is.estimators._actor_critic._settings import Settings
from rare_is.estimators._actor_critic._steps import Batch, ChainSteps, GaussianSteps, StepModel
from rare_is.estimators._iterative import Diverged, Training
from rare_is.estimators._learning import clock_of
from rare_is.problems._chain import ChainProblem
from rare_is.results._paths import Outcome, Paths

#: Gradient steps in an iteration, and the transitions in each.
_UPDATES, _MINIBATCH = 8, 512
#: The rates are halved after this many iterations, and so on harmonically.
_PATIENCE = 100
#: A failed path is worth this much less than the start, where `penalty` is left to us.
_MARGIN = 5.0
#: Errors beyond this grow only logarithmically.
_TAME = 3.0
#: A network on a listed chain becomes a table, if that has no more cells than this.
_LARGEST_TABLE = 10_000_000
DEV: dict = {}


def _tamed(errors: Tensor) -> Tensor:
    """Shrink large errors. Early ones are huge, and would drown the entropy (section 4.3)."""
    c = DEV.get("tame", _TAME)
    size = errors.abs().clamp(max=1e6)
    return errors.sign() * torch.where(size > c, c * (1 + (size / c).log()), size)


class NetworkTraining(Training):
    """Walkers run a stretch each; then actor and critic learn from it and from an older one."""

    def __init__(self, engine: Engine, settings: Settings, seed: SeedSequence, warm: Any) -> None:
        problem = engine.problem
        self.engine, self.settings, self.seed = engine, settings, seed
        self.rng = np.random.default_rng(child(seed, "minibatches"))
        self.is_chain = isinstance(problem, ChainProblem)
        self.dt = getattr(problem, "_dt", 1.0)
        whole = problem._horizon_steps or (
            not settings.bootstraps and min(problem._max_steps, 10**4)
        )
        self.stretch = (
            settings.update_every or whole or (32 if self.is_chain else DEV.get("stretch", 128))
        )
        self.stretch = min(self.stretch, problem._max_steps)
        self.n_walkers = max((settings.batch_size or 4096 * (2 - self.is_chain)) // self.stretch, 1)
        if settings.batch_size is None:
            self.n_walkers = max(self.n_walkers, min(64, 2**16 // self.stretch + 8))
        self.average, self.penalty = 0.0, settings.penalty or _MARGIN
        if warm is None:
            self._build(torch_generator(child(seed, "weights")))
        else:
            self._go_on_from(warm)
        self.model: StepModel = (ChainSteps if self.is_chain else GaussianSteps)(
            problem, self.control, settings.features
        )
        self.target = copy.deepcopy(self.critic)
        groups = [{"params": list(net.parameters())} for net in (self.control, self.critic)]
        self.optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        self.buffer: collections.deque[Batch] = collections.deque(maxlen=settings.replay)
        self.states = self._fresh_starts(self.n_walkers)
        self.clocks = np.zeros(self.n_walkers, np.int64)
        #: The return, entropy and penalised steps of each walker's path so far.
        self.sums = np.zeros((self.n_walkers, 3))
        self.is_softened = self.is_chain and is_softened(problem._listed())

    def _fresh_starts(self, n: int) -> np.ndarray:
        starts = self.engine.problem._starts
        return starts[self.rng.integers(len(starts), size=n)]

    def _build(self, generator: torch.Generator) -> None:
        problem, settings = self.engine.problem, self.settings
        hidden = settings.hidden if settings.approximation == "network" else ()
        build = self._chain_actor if self.is_chain else self._diffusion_actor
        self.control, inputs, duration = build(problem, hidden, generator)
        # The critic of a diffusion is a network in any case: its gradient must be smooth.
        sizes = (inputs.shape[1], *(hidden if self.is_chain else settings.hidden), 1)
        self.critic = Perceptron(sizes, duration, generator)
        self.critic.standardise(inputs)

    def _pilot(self, control: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return states and times that the untrained dynamics visits."""
        length = self.engine.problem._horizon_steps or (256 if self.is_chain else 4096)
        options = {"max_steps": length, "record": max(length // 64, 1)}
        paths = self.engine.simulate(control, 64, child(self.seed, "pilot"), **options)
        self.engine.audit(paths)
        assert paths.steps is not None
        sound = paths.outcomes != Outcome.DIVERGED
        kept = sound[paths.steps.path_index]
        return (
            np.concatenate([paths.steps.states[kept], paths.final_states[sound]]),
            np.append(paths.steps.times[kept], paths.final_times[sound]),
        )

    def _chain_actor(self, problem: Any, hidden: tuple[int, ...], generator: Any) -> Any:
        graph, features, zero = problem._listed(), self.settings.features, np.zeros(1, np.int64)
        start, horizon = problem._starts[:1], problem._horizon_steps
        n_labels = graph.n_labels if graph else problem._moves_from(start, zero).labels.shape[1]
        n_inputs = problem.dim if features is None else features(start, zero).shape[1]
        control = ChainNetwork((n_inputs, *hidden, n_labels), horizon, problem, features, generator)
        x, t = self._pilot(control)
        if graph is not None and horizon is None:
            x, t = graph.states[graph.live], np.zeros(graph.live.sum(), np.int64)
        inputs = control._inputs(x, t).astype(float)
        control.network.standardise(inputs)
        return control, inputs, horizon

    def _diffusion_actor(self, problem: Any, hidden: tuple[int, ...], generator: Any) -> Any:
        features, clock = self.settings.features, clock_of(problem)
        frame = Frame(problem._noise)
        if features is not None:
            frame = Frame(
                problem._noise, torch.zeros((0, problem.dim), dtype=torch.float64), [features]
            )
        x, t = self._pilot(ZeroControl(problem.dim, problem.noise_dim))
        inputs = frame(torch.from_numpy(x).double()).detach().numpy()
        control: NetworkControl
        if hidden or features is not None:
            control = NetworkControl(frame, clock, hidden, generator=generator)
        elif frame.size + (clock != "none") <= 3:
            control = RadialControl(frame, clock, n_centers=max(self.settings.n_modes, 2))
        else:
            raise ValueError(
                f"approximation='linear' needs features in {frame.size} dimensions. Give them, or "
                "use 'network'."
            )
        low, high = inputs.min(0), inputs.max(0)
        pad = np.where(high > low, (high - low) / 4, 1.0)
        duration = float(problem.horizon if problem._horizon_steps else t.max())
        control.place(low - pad, high + pad, duration)
        return control, inputs, None if clock == "none" else duration

    def _go_on_from(self, warm: dict[str, Any]) -> None:
        problem, actor = self.engine.problem, warm.get("actor")
        if self.is_chain:
            suits = isinstance(actor, ChainNetwork) and actor._problem.dim == problem.dim  # type: ignore[union-attr]
        else:
            suits = isinstance(actor, NetworkControl) and actor.dim == problem.dim
        if not suits:
            raise ValueError(
                "warm_start=True needs the kind of problem, the dimension and the approximation "
                "of the last fit. Set warm_start=False."
            )
        self.control, self.critic = copy.deepcopy((warm["actor"], warm["critic"]))
        if self.is_chain:
            self.control._problem = problem
        self.average = warm["average"] * (self.settings.algorithm == "differential")
        self.penalty = self.settings.penalty or warm["penalty"]

    def step(self, iteration: int) -> dict[str, Any]:
        paths = self._walk(iteration)
        fresh = self.model.batch(paths, self.settings.expected, self.rng)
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
        row = self._row(paths, fresh)
        if self.settings.algorithm == "differential":  # (93), for a whole batch
            rate = self.settings.average_rate or 0.2
            self.average += rate * float(errors.mean())
        self._update(batch, iteration)
        return row | {"td_error": float(np.abs(errors).mean()), "n_steps": len(errors)}

    def _walk(self, iteration: int) -> Paths:
        """Run each walker for a stretch. Those that have ended start again."""
        problem = self.engine.problem
        timed = problem._horizon_steps is not None or getattr(problem, "_is_time_dependent", False)
        # All walkers share one clock where time matters, so that they get stretches of one length.
        now = int(self.clocks.max()) if timed else 0
        paths = self.engine.simulate(
            self.control,
            len(self.states),
            child(self.seed, iteration),
            record=1,
            starts=self.states,
            start_steps=np.full(len(self.states), now),
            max_steps=now + self.stretch,
        )
        if (paths.outcomes == Outcome.DIVERGED).any():
            raise Diverged(f"{self.engine.audit(paths)[0]} Or lower learning_rate.")
        self.timed = timed
        return paths

    def _row(self, paths: Paths, batch: Batch) -> dict[str, float]:
        """Return the averages for `history_`, and move the walkers on."""
        assert paths.steps is not None
        problem, index, n = self.engine.problem, paths.steps.path_index, len(paths)
        returns = paths.log_likelihood_ratios - paths.costs
        surprises = np.bincount(index, -batch["log_mu"].numpy(), n)
        penalised = (
            np.bincount(index, batch["penalised"].numpy(), n) if self.is_chain else 0 * returns
        )
        if problem._is_long_time:
            returns = returns + self.values(paths.final_states) - self.values(self.states)
            duration = paths.n_steps.sum() * self.dt
            failed = paths.outcomes == Outcome.AVOID
            self.states = np.where(failed[:, None], self._fresh_starts(n), paths.final_states)
            return {
                "return": returns.sum() / duration,
                "success_rate": 1 - failed.mean(),
                "entropy": surprises.sum() / duration,
            }
        self.clocks += paths.n_steps
        ended = (paths.outcomes != Outcome.TRUNCATED) | (self.clocks >= problem._max_steps)
        failed = ended & ~paths.counted
        self.sums += np.stack([returns - self.penalty * failed, surprises, penalised], axis=1)
        shown = self.sums[ended] if ended.any() else self.sums
        succeeded = paths.counted & ~((self.sums[:, 2] > 0) & self.is_softened)
        row = {
            "return": shown[:, 0].mean(),
            "success_rate": succeeded.sum() / max(ended.sum(), 1),
            "entropy": shown[:, 1].mean(),
        }
        if self.settings.penalty is None and paths.counted.any():
            # Failing must stay clearly worse than the paths that count, however rare they are.
            wanted = _MARGIN - self.sums[paths.counted, 0].mean()
            self.penalty += 0.1 * (max(wanted, _MARGIN) - self.penalty)
        elif self.settings.penalty is None and failed.any():
            self.penalty += 0.2
        if self.timed and ended.mean() < (1 if problem._horizon_steps else 0.9):
            self.states, self.clocks = paths.final_states[~ended], self.clocks[~ended]
            self.sums = self.sums[~ended]
        elif self.timed:
            self.states = self._fresh_starts(self.n_walkers)
            self.clocks, self.sums = (
                np.zeros(self.n_walkers, np.int64),
                np.zeros((self.n_walkers, 3)),
            )
        else:
            self.states = np.where(ended[:, None], self._fresh_starts(n), paths.final_states)
            self.clocks[ended], self.sums[ended] = 0, 0
        return row

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the critic's values of states (n, d), where time does not matter."""
        t = np.zeros(len(x), np.int64)
        with torch.no_grad():
            return self.critic(self.model.inputs(x, t), t)[:, 0].double().numpy()

    def _with_targets(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """Add what the target network expects after each step; also return the one-step errors."""
        settings, shape = self.settings, batch["ends"].shape
        ahead = self.target(batch["y"].flatten(0, 1), batch["t_next"].flatten()).reshape(shape)
        at_end = batch["end_value"] - self.penalty * batch["fails"]
        ahead = torch.where(batch["ends"], at_end, settings.discount * ahead) - self.average
        here = self.target(batch["x"], batch["t"])[:, 0]
        log_policy, rewards = self.model.policy(batch)
        returns, log_taken = rewards + ahead, log_policy.gather(1, batch["taken"][:, None])[:, 0]
        mean = (log_policy.exp() * returns).sum(1) if settings.expected else returns[:, 0]
        errors = _tamed(mean - here).double().numpy()
        # Later steps count as far as the current policy would have made them (Retrace).
        ratios = (log_taken - batch["log_mu"]).clamp(max=0).exp().double().numpy()
        trace = settings.trace(DEV.get("trace", 0.8 if self.is_chain else 0.95)) * settings.discount
        decays = (
            trace * ~batch["last"].numpy() * (ratios if settings.expected else np.roll(ratios, -1))
        )
        sums = np.empty(len(errors))
        look_ahead(errors, decays, len(errors), settings.n_step, sums)
        later = torch.from_numpy(sums - errors).float()
        return batch | {"ahead": ahead, "here": here, "later": later}, errors

    def _update(self, batch: Batch, iteration: int) -> None:
        settings, decay = self.settings, 1 / (1 + iteration / DEV.get("pat", _PATIENCE))
        scale = 1.0 if settings.approximation == "network" else 5.0
        rates = (
            settings.actor_rate or DEV.get("a", 3e-3) * scale,
            settings.critic_rate or DEV.get("c", 1e-2),
        )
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
        fitted = {"control_": actor, "_learned_": learned | {"penalty": self.penalty}}
        graph = self.engine.problem._listed() if self.is_chain else None
        if graph is None or (graph.horizon or 1) * len(graph.indices) > _LARGEST_TABLE:
            return fitted | {"engine_": self.engine.name}
        (table, rows), policies, values = graph.tilted, [], []
        with torch.no_grad():
            for t, row in enumerate(rows):
                times = np.full(graph.n_states, t)
                inputs = self.model.inputs(graph.states, times)
                shifts = actor.network(inputs, times).numpy()[graph.sources, graph.labels]
                policies.append(graph.policy(table[row] + shifts))
                values.append(critic(inputs, times)[:, 0].double().numpy())
        control = tabulated(graph, np.array(policies), np.array(values))
        return fitted | {"control_": control, "engine_": self.engine.name}
