"""What the torch learner must know of a step: for a chain, and for a diffusion."""

import abc
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._chain_network import ChainNetwork, base_logits
from rare_is.problems._graph import AVOID, TARGET
from rare_is.problems._seams import costs_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: Tensors with one row for each step. All kinds have "x", "t", "log_mu" (the log probability
#: that the step had when it was made), "last" (it ends its stretch of path), and for each of
#: the successors that are looked at "y", "t_next", "ends", "fails" and "end_value".
Batch = dict[str, Tensor]


def successors(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Return the state after each recorded step, and which steps end their path's record."""
    assert paths.steps is not None
    moved = paths.steps.counts > 0
    last = np.zeros(len(paths.steps.states), bool)
    last[np.cumsum(paths.steps.counts)[moved] - 1] = True
    after = np.roll(paths.steps.states, -1, axis=0)
    after[last] = paths.final_states[moved]
    return after, last


def _tensors(**arrays: np.ndarray) -> Batch:
    """Return copies as tensors, in the networks' precision."""
    return {
        name: torch.tensor(array, dtype=torch.float32 if array.dtype.kind == "f" else None)
        for name, array in arrays.items()
    }


class StepModel(abc.ABC):
    """Turns recorded paths into a batch, and evaluates the current policy on it."""

    def __init__(self, problem: Any, control: Any, features: Any) -> None:
        self.problem, self.control, self.features = problem, control, features

    @abc.abstractmethod
    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return what the critic sees of states (n, d)."""

    @abc.abstractmethod
    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        """Return the steps of `paths`: with all their successors, or the one that was taken."""

    @abc.abstractmethod
    def policy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the log probabilities and the rewards (26) of the successors, each (n, k)."""


class ChainSteps(StepModel):
    """A softmax over the moves of a chain."""

    control: ChainNetwork

    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.control._inputs(x, t).astype(float)

    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        assert paths.steps is not None
        problem, x, t = self.problem, paths.steps.states, paths.steps.times
        after, last = successors(paths)
        moves = problem._moves_from(x, t)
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
        ends = fails | (kinds == AVOID) | (t_next == stepping_of(problem).horizon_steps)
        ends |= (kinds == TARGET) & problem.stop_at_target
        y_inputs = self.inputs(y.reshape(-1, x.shape[1]), t_next.reshape(-1))
        base = base_logits(moves)
        return _tensors(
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


class GaussianSteps(StepModel):
    """The Euler step of a diffusion: a Gaussian whose mean the control shifts."""

    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.control.frame(torch.from_numpy(x).double()).detach().numpy()

    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        problem, steps, dt = self.problem, paths.steps, stepping_of(self.problem).dt
        assert steps is not None and steps.controls is not None and steps.increments is not None
        after, last = successors(paths)
        x, t, moved = steps.states, steps.times, steps.counts > 0
        ends, fails, end_value = np.zeros(len(x), bool), np.zeros(len(x)), np.zeros(len(x))
        ends[last] = paths.outcomes[moved] != Outcome.TRUNCATED
        fails[last] = ends[last] & ~paths.counted[moved]
        with torch.no_grad():
            states, times = torch.from_numpy(x).double(), torch.from_numpy(t).double()
            costs = costs_of(problem).running(states, times).numpy() * dt
            counts = ends & (fails == 0)
            finals = torch.from_numpy(after[counts]).double()
            end_value[counts] = -costs_of(problem).terminal(finals, times[counts] + dt).numpy()
            fails[fails > 0] += self._shortfall(torch.from_numpy(after[fails > 0]).double())
        # The noise that the uncontrolled dynamics would have needed for the same step.
        noise = steps.increments + steps.controls * dt
        return _tensors(
            states=x,
            x=self.inputs(x, t),
            t=t,
            y=self.inputs(after, t + dt)[:, None],
            t_next=t[:, None] + dt,
            ends=ends[:, None],
            fails=fails[:, None],
            end_value=end_value[:, None],
            last=last,
            noise=noise,
            costs=costs,
            taken=np.zeros(len(x), np.int64),
            log_mu=(steps.controls * (noise - steps.controls * dt / 2)).sum(1),
        )

    def _shortfall(self, x: Tensor) -> np.ndarray:
        """Return how far failed paths ended from the target, as a share of the start's distance."""
        target = stopping_of(self.problem).target
        if target is None or len(x) == 0 or stopping_of(self.problem).horizon is None:
            return np.zeros(len(x))
        start = (
            target._level(torch.from_numpy(starts_of(self.problem))).abs().mean().clamp(min=1e-9)
        )
        return (target._level(x) / start).clamp(0, 2).numpy()

    def policy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        # Densities are relative to the uncontrolled step, which is all that ratios need.
        u = self.control(batch["states"], batch["t"])
        log_policy = (u * (batch["noise"] - u * (stepping_of(self.problem).dt / 2))).sum(
            1, keepdim=True
        )
        return log_policy, -batch["costs"][:, None] - log_policy
