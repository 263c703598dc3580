"""How the actor and the critic learn a chain: compiled if it is listed, or else in torch."""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import Control
from rare_is.controls._chain_network import ChainNetwork, Perceptron, base_logits
from rare_is.engines._base import Engine
from rare_is.estimators._actor_critic._features import ChainFeatures
from rare_is.estimators._actor_critic._listed import ListedTraining, is_softened, tabulated
from rare_is.estimators._actor_critic._network import NetworkTraining
from rare_is.estimators._actor_critic._settings import Learned, Settings
from rare_is.estimators._actor_critic._steps import Batch, StepModel, successors, tensors
from rare_is.estimators._actor_critic._walkers import Pace
from rare_is.estimators._shared._iterative import Training
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import AVOID, TARGET
from rare_is.problems._seams import chain_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Paths

#: Cells, counting each time separately, up to which a table is learned by default, and up to
#: which a network on a listed chain becomes one.
_LEARNED_TABLE, _LARGEST_TABLE = 3_000_000, 10_000_000


def start(engine: Engine, settings: Settings, seed: SeedSequence, warm: Learned | None) -> Training:
    problem, given = engine.problem, settings.features
    settings = dataclasses.replace(
        settings,
        approximation=_approximation(problem, settings),
        expected=settings.bootstraps if settings.expected is None else settings.expected,
        features=None if given is None else ChainFeatures(given, problem),
    )
    if (
        settings.approximation != "network"
        and chain_of(problem).listed(thorough=given is None) is not None
    ):
        return ListedTraining(problem, settings, seed, warm)
    return ChainTraining(engine, settings, seed, warm)


def _approximation(problem: ChainProblem, settings: Settings) -> str:
    choice = settings.approximation
    if settings.features is not None:
        if choice == "table":
            raise ValueError("approximation='table' takes no features; use 'linear' or 'network'.")
        return "linear" if choice == "auto" else choice
    if choice == "auto":
        graph = chain_of(problem).listed()
        small = graph is not None and graph.n_states * (graph.horizon or 1) <= _LEARNED_TABLE
        return "table" if small else "network"
    if choice != "network":
        chain_of(problem).require_listed(f"approximation={choice!r}, without features,")
    return choice


class ChainSteps(StepModel):
    """A softmax over the moves of a chain."""

    problem: ChainProblem
    control: ChainNetwork

    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.control._inputs(x, t).astype(float)

    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        assert paths.steps is not None
        problem, x, t = self.problem, paths.steps.states, paths.steps.times
        after, last = successors(paths)
        moves = chain_of(problem).moves_from(x, t)
        log_policy = self.control._log_policy(x, t, moves)
        # Where several moves lead to the next state, draw which of them it was.
        matches = (moves.successors == after[:, None]).all(2)
        taken = np.where(matches, log_policy + rng.gumbel(size=matches.shape), -np.inf).argmax(1)
        rows = np.arange(len(x))[:, None]
        slots = np.broadcast_to(np.arange(matches.shape[1]), matches.shape)
        slots = slots if expected else taken[:, None]
        y, kinds = moves.successors[rows, slots], moves.kinds[rows, slots]
        t_next = np.broadcast_to(t[:, None] + 1, slots.shape)
        fails = moves.tilted[rows, slots] == -np.inf
        ends = fails | (kinds == AVOID) | (t_next == self.stepping.horizon_steps)
        ends |= (kinds == TARGET) & problem.stop_at_target
        y_inputs = self.inputs(y.reshape(-1, x.shape[1]), t_next.reshape(-1))
        base = base_logits(moves)
        return tensors(
            x=self.inputs(x, t),
            t=t,
            y=y_inputs.reshape(*slots.shape, -1),
            t_next=t_next,
            ends=ends,
            fails=fails.astype(float),
            end_value=np.zeros(slots.shape),
            last=last,
            # Smaller probabilities would give subnormal gradients, which are very slow.
            base=np.maximum(base, base.max(1, keepdims=True) - 40),
            labels=moves.labels,
            slots=slots,
            taken=taken * expected,
            log_mu=log_policy[rows[:, 0], taken],
            penalised=moves.log_weights[rows[:, 0], taken] < 0,
        )

    def policy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        shifts = self.control.network(batch["x"], batch["t"]).gather(1, batch["labels"])
        logits = batch["base"] + shifts
        normaliser = logits.logsumexp(1, keepdim=True)
        slots = batch["slots"]
        return (logits - normaliser).gather(1, slots), (normaliser - shifts).gather(1, slots)


class ChainTraining(NetworkTraining):
    control: ChainNetwork
    steps, trace = ChainSteps, 0.8

    def _pace(self) -> Pace:
        problem = self.engine.problem
        n_moves = (
            chain_of(problem).moves_from(starts_of(problem)[:1], np.zeros(1, np.int64)).log_p.size
        )
        # With many moves, each step costs and teaches more.
        batch_size = int(np.clip(2**15 // n_moves, 512, 4096))
        return Pace(batch_size, 32, 1, is_softened(chain_of(problem).listed()))

    def _build(self, generator: torch.Generator) -> tuple[Control, Perceptron]:
        problem, features, zero = self.engine.problem, self.settings.features, np.zeros(1, np.int64)
        graph, first = chain_of(problem).listed(), starts_of(problem)[:1]
        horizon, hidden = stepping_of(problem).horizon_steps, self.settings.actor_hidden
        n_labels = (
            graph.n_labels if graph else chain_of(problem).moves_from(first, zero).labels.shape[1]
        )
        n_inputs = problem.dim if features is None else features(first, zero).shape[1]
        control = ChainNetwork((n_inputs, *hidden, n_labels), horizon, problem, features, generator)
        if graph is not None and horizon is None:
            x, t = graph.states[graph.live], np.zeros(graph.live.sum(), np.int64)
        else:
            x, t = self._visited(control, 256 if stopping_of(problem).is_long_time else 32)
        inputs = control._inputs(x, t).astype(float)
        critic = Perceptron((n_inputs, *hidden, 1), horizon, generator)
        control.network.standardise(inputs)
        critic.standardise(inputs)
        return control, critic

    def _adopt(self, actor: object) -> bool:
        problem = self.engine.problem
        if not isinstance(actor, ChainNetwork) or getattr(actor._problem, "dim", 0) != problem.dim:
            return False
        actor._problem = problem
        return True

    def result(self) -> dict[str, Any]:
        fitted, graph = super().result(), chain_of(self.engine.problem).listed()
        if graph is None or (graph.horizon or 1) * len(graph.indices) > _LARGEST_TABLE:
            return fitted
        (table, rows), policies, values = graph.tilted, [], []
        with torch.no_grad():
            for t, row in enumerate(rows):
                times = np.full(graph.n_states, t)
                inputs = self.model.inputs(graph.states, times)
                shifts = self.control.network(inputs, times).numpy()[graph.sources, graph.labels]
                policies.append(graph.policy(table[row] + shifts))
                values.append(self.critic(inputs, times)[:, 0].double().numpy())
        control = tabulated(graph, np.array(policies), np.array(values))
        return fitted | {"control_": control}
