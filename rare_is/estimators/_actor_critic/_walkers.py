"""The paths that a network learns from: many walkers, each run a stretch at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.estimators._actor_critic._settings import Settings
from rare_is.estimators._actor_critic._steps import Batch
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import Diverged
from rare_is.problems._base import BaseProblem
from rare_is.problems._seams import is_time_dependent, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: A failed path is worth this much less than the start, where `penalty` is left to us.
_MARGIN = 5.0
#: Without a horizon, a walker starts again when it is this many times older than paths that end.
_LIFETIMES = 4


class Pace(NamedTuple):
    """What suits a kind of problem, where the user has not chosen."""

    #: Steps in an iteration, and in a stretch.
    batch_size: int
    stretch: int
    #: The fewest stretches after which a walker is taken to have wandered off.
    lifetime: int
    #: Batches tell which steps are "penalised".
    is_softened: bool = False


class Walkers:
    """Keeps the walkers' states and sums, and the penalty for a failed path."""

    def __init__(
        self, problem: BaseProblem, settings: Settings, pace: Pace, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        self.stepping = stepping_of(problem)
        usual = pace.stretch if settings.bootstraps else 10_000
        stretch = settings.update_every or self.stepping.horizon_steps or usual
        self.stretch = min(stretch, self.stepping.max_steps)
        self.size = max((settings.batch_size or pace.batch_size) // self.stretch, 1)
        if settings.batch_size is None and self.stretch > usual:
            self.size = max(self.size, min(64, 2**16 // self.stretch + 8))
        #: All walkers then share one clock, so that they get stretches of one length.
        self.timed = is_time_dependent(problem)
        self.is_softened = pace.is_softened
        self.penalty, self.adapts = settings.penalty or _MARGIN, settings.penalty is None
        #: The age at which a walker is taken to have wandered off.
        self.patience = self.least_patience = float(usual * pace.lifetime)
        #: The log weights of the paths that ended in the last stretch.
        self.ended = np.zeros(0)
        self._start_all()

    def _starts(self, n: int) -> np.ndarray:
        return starts_of(self.problem)[self.rng.integers(len(starts_of(self.problem)), size=n)]

    def _start_all(self) -> None:
        self.states, self.clocks = self._starts(self.size), np.zeros(self.size, np.int64)
        #: The return, entropy and penalised steps of each walker's path so far.
        self.sums = np.zeros((self.size, 3))

    def run(self, engine: Engine, control: Control, seed: SeedSequence, easing: Easing) -> Paths:
        """Return the next stretch of each walker, without moving them on."""
        now = int(self.clocks.max()) if self.timed else 0
        paths = engine.simulate(
            control,
            len(self.states),
            seed,
            record=1,
            starts=self.states,
            start_steps=np.full(len(self.states), now),
            max_steps=now + self.stretch,
            **easing.options(),
        )
        if (paths.outcomes == Outcome.DIVERGED).any():
            raise Diverged(f"{engine.audit(paths)[0]} Or lower learning_rate.")
        return paths

    def advance(
        self, paths: Paths, batch: Batch, values: Callable[[np.ndarray], np.ndarray]
    ) -> dict[str, float]:
        """Move to the ends of `paths`, whose steps are `batch`; return averages for `history_`."""
        assert paths.steps is not None
        index, n = paths.steps.path_index, len(paths)
        returns = paths.log_likelihood_ratios - paths.costs
        surprises = np.bincount(index, -batch["log_mu"].numpy(), n)
        if stopping_of(self.problem).is_long_time:
            returns = returns + values(paths.final_states) - values(self.states)
            duration = paths.n_steps.sum() * self.stepping.dt
            failed = paths.outcomes == Outcome.AVOID
            self.states = np.where(failed[:, None], self._starts(n), paths.final_states)
            return {
                "return": returns.sum() / duration,
                "success_rate": 1 - failed.mean(),
                "entropy": surprises.sum() / duration,
            }
        self.clocks += paths.n_steps
        stopped = paths.outcomes != Outcome.TRUNCATED
        ended, failed = stopped | (self.clocks >= self._oldest(stopped)), stopped & ~paths.counted
        self.sums[:, 0] += returns - self.penalty * failed
        self.sums[:, 1] += surprises
        if self.is_softened:
            self.sums[:, 2] += np.bincount(index, batch["penalised"].numpy(), n)
        self.ended = np.where(paths.counted, self.sums[:, 0], -np.inf)[ended]
        shown = self.sums[ended] if ended.any() else self.sums
        row = {
            "return": shown[:, 0].mean(),
            "success_rate": (paths.counted & (self.sums[:, 2] == 0)).sum() / max(ended.sum(), 1),
            "entropy": shown[:, 1].mean(),
        }
        if self.adapts and paths.counted.any():
            # Failing must stay clearly worse than the paths that count, however rare they are.
            wanted = _MARGIN - self.sums[paths.counted, 0].mean()
            self.penalty += 0.1 * (max(wanted, _MARGIN) - self.penalty)
        elif self.adapts and failed.any():
            self.penalty += 0.2
        self._restart(paths.final_states, ended)
        return row

    def _oldest(self, stopped: np.ndarray) -> float:
        """Return the age at which walkers start again. They are cut, and have not failed."""
        if self.stepping.horizon_steps:
            return self.stepping.max_steps
        # While the limit binds, the paths that stop are nearly as old as it, and so it grows.
        wanted = _LIFETIMES * self.clocks[stopped].mean() if stopped.any() else 1.1 * self.patience
        self.patience += 0.2 * (max(wanted, self.least_patience) - self.patience)
        return min(self.patience, self.stepping.max_steps)

    def _restart(self, states: np.ndarray, ended: np.ndarray) -> None:
        if not self.timed:
            self.states = np.where(ended[:, None], self._starts(len(states)), states)
            self.clocks[ended], self.sums[ended] = 0, 0
        elif ended.mean() < (1 if self.stepping.horizon_steps else 0.9):
            self.states, self.clocks = states[~ended], self.clocks[~ended]
            self.sums = self.sums[~ended]
        else:
            self._start_all()
