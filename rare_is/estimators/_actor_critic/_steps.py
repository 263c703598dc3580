"""What the torch learner must know of a step, whatever the kind of problem."""

import abc

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import Control
from rare_is.estimators._shared._easing import Easing
from rare_is.problems._base import BaseProblem
from rare_is.problems._seams import stepping_of, stopping_of
from rare_is.results._paths import Paths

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


def tensors(**arrays: np.ndarray) -> Batch:
    """Return copies as tensors, in the networks' precision."""
    return {
        name: torch.tensor(array, dtype=torch.float32 if array.dtype.kind == "f" else None)
        for name, array in arrays.items()
    }


class StepModel(abc.ABC):
    """Turns recorded paths into a batch, and evaluates the current policy on it."""

    def __init__(self, problem: BaseProblem, control: Control, easing: Easing) -> None:
        self.problem, self.control, self.easing = problem, control, easing
        self.stepping, self.stopping = stepping_of(problem), stopping_of(problem)

    @abc.abstractmethod
    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return what the critic sees of states (n, d)."""

    @abc.abstractmethod
    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        """Return the steps of `paths`: with all their successors, or the one that was taken."""

    @abc.abstractmethod
    def policy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the log probabilities and the rewards (26) of the successors, each (n, k)."""
