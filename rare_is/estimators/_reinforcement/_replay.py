"""The replay buffer of TD3."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.results._paths import Outcome, Paths


class Segments(NamedTuple):
    """Runs of consecutive rows, each field of shape (segments, rows, ...).

    A row is a state and the transition out of it. Where that transition continues, its next
    state is in the next row.
    """

    #: What the networks see of the state and the time.
    inputs: Tensor
    #: The fixed part of the policy, from `init`.
    base: Tensor
    actions: Tensor
    rewards: Tensor
    #: 1 for a transition to learn from.
    moves: Tensor
    #: 1 if the episode goes on after the transition.
    continues: Tensor
    #: 1 if the transition ends the episode without its path counting.
    fails: Tensor


class ReplayBuffer:
    """Holds the latest `capacity` rows."""

    def __init__(self, capacity: int, n_inputs: int, n_actions: int, like: Tensor) -> None:
        self.capacity, self.widths = capacity, [n_inputs, n_actions, n_actions, 1, 1, 1, 1]
        self.rows = like.new_zeros((0, sum(self.widths)))

    def add(
        self, paths: Paths, dt: float, observe: Callable[[Tensor, Tensor], list[Tensor]]
    ) -> None:
        """Store recorded episodes with the rewards (33). `observe` gives inputs and base."""
        steps: Any = paths.steps
        ends = steps.counts.cumsum()
        last, cut = ends - 1, paths.outcomes == Outcome.TRUNCATED
        costs, moves = np.diff(steps.costs, append=0.0), np.ones(len(steps.costs))
        costs[last] = paths.costs - steps.costs[last]
        continues, fails = moves.copy(), 0 * moves
        continues[last], fails[last] = 0, ~paths.counted
        # A cut is no end: the step before it leads to a state with a value like any other.
        # The last step itself is dropped, since its cost holds a charge for the cut.
        moves[last[cut]] = 0
        costs[last[~np.isfinite(paths.costs)]] = 0
        rewards = -costs - np.square(steps.controls).sum(1) * (dt / 2)
        x, t, *rest = (
            torch.from_numpy(column).to(self.rows)
            for column in (
                steps.states,
                steps.times,
                steps.controls,
                rewards,
                moves,
                continues,
                fails,
            )
        )
        with torch.no_grad():
            rows = torch.column_stack([*observe(x, t), *rest])
        rows = rows[torch.from_numpy((paths.outcomes != Outcome.DIVERGED)[steps.path_index])]
        self.rows = torch.cat([self.rows, rows])[-self.capacity :]

    def sample(self, n: int, length: int, generator: torch.Generator) -> Segments:
        """Draw `n` segments of `length` transitions, and so one more row."""
        device = self.rows.device
        first = torch.randint(len(self.rows), (n, 1), generator=generator, device=device)
        index = (first + torch.arange(length + 1, device=device)) % len(self.rows)
        rows = self.rows.index_select(0, index.view(-1)).view(n, length + 1, -1)
        inputs, base, actions, *scalars = rows.split(self.widths, 2)
        return Segments(inputs, base, actions, *(column[..., 0] for column in scalars))
