"""Runs of generalised adaptive multilevel splitting (Brehier et al. 2016), several side by side.

Each level retires the replicas whose best score is at most a quantile, ties included. Each is
replaced by a copy of a survivor up to its first score above that level, and a fresh future.
Retired replicas keep the weight that they had, so that any function of a path is unbiased.

A running cost becomes a risk of death: a replica lives until its cost passes an exponential
random number. That turns a small `E exp(-tau)` into the chance of a rare event.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._jit._loops import compiled
from rare_is.engines._base import Engine, Options
from rare_is.engines._choice import neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._splitting._coordinates import Coordinate
from rare_is.estimators._splitting._inertial import renewed
from rare_is.problems._question import Question
from rare_is.problems._seams import (
    costs_of,
    drawn_starts,
    inertia_of,
    is_time_dependent,
    starts_of,
    stepping_of,
    stopping_of,
)
from rare_is.results._paths import Outcome, Paths

#: Without a target, a run ends after so many levels in a row that add less than this share.
_QUIET_LEVELS, _QUIET_SHARE = 3, 0.05
#: Later calls of the engine reach ground that the first does not.
_AUDITED_LEGS = (0, 6, 24)
#: A score that depends on time is looked at this often before the horizon, jumps or none.
_LOOKS = 64


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all runs of an estimate share."""

    problem: Question
    #: Runs the problem without its terminal cost.
    engine: Engine
    coordinate: Coordinate
    kill_fraction: float
    max_levels: int
    #: Steps after which to look for deaths, or None if the running cost only weighs.
    lifetime: int | None
    deadline: float = math.inf


def max_wait(problem: Question, coordinate: Coordinate) -> float:
    """Return how long a jump path may wait before its score is looked at again."""
    horizon = stopping_of(problem).horizon
    return horizon / _LOOKS if horizon and coordinate.takes_time else math.inf


class Run(NamedTuple):
    """The result of one run."""

    log_value: float
    #: Effective number of the first replicas whose descendants carry the value.
    n_founders: float
    n_replicas: int
    n_counted: int
    n_levels: int
    n_steps: int
    n_truncated: int
    #: Log of what the truncated replicas might have added.
    log_truncated: float
    n_diverged: int


class Leg(NamedTuple):
    """One call of the engine. Its paths are pieces, numbered on from those of earlier legs."""

    seed: SeedSequence
    options: Options
    #: For each piece: the piece that it goes on from or -1, its first step, and the cost so far.
    parents: np.ndarray
    steps: np.ndarray
    costs: np.ndarray


class Population:
    """`n_runs` independent runs of `size` replicas each, which share calls of the engine."""

    def __init__(
        self, setup: Setup, n_runs: int, size: int, seed: SeedSequence, keep_legs: bool = False
    ) -> None:
        self.setup, self.shape, self.seed = setup, (n_runs, size), seed
        self.rng = np.random.default_rng(child(seed, "choices"))
        self.control, self.stepping = neutral_control(setup.problem), stepping_of(setup.problem)
        n, starts = n_runs * size, starts_of(setup.problem)
        # `paid` is the part of the cost that risk of death has already accounted for.
        point = [("x", float, starts.shape[1:]), ("step", int), ("cost", float), ("paid", float)]
        self.point = np.dtype(
            [*point, ("time", float), ("piece", int), ("score", float), ("owner", int)]
        )
        #: Where each replica is, or ended. Its score is its best so far.
        self.heads = np.zeros(n, self.point)
        self.heads["x"], self.heads["piece"] = drawn_starts(setup.problem, n, self.rng), -1
        #: The points at which replicas beat their best score; for each replica in order of time.
        self.records = np.zeros(0, self.point)
        self.outcomes, self.log_payoffs = np.zeros(n, np.int8), np.full(n, -np.inf)
        self.founders = np.arange(n)
        self.log_weights = np.full(n_runs, -math.log(size))
        self.log_by_founder, self.log_truncated = np.full(n, -np.inf), np.full(n_runs, -np.inf)
        self.n_levels, self.n_steps, self.n_truncated, self.n_diverged = np.zeros((4, n_runs), int)
        self.legs: list[Leg] | None = [] if keep_legs else None
        self.n_legs = self.n_pieces = 0
        self.notes: list[str] = []
        self._prepared: dict[int | None, object] = {}

    def run(self) -> list[Run]:
        """Split until every run has ended."""
        setup, (n_runs, size) = self.setup, self.shape
        rank = min(max(round(setup.kill_fraction * size), 1), size - 1) - 1
        quiet, active = np.zeros(n_runs, int), np.ones(n_runs, bool)
        self._advance(np.arange(n_runs * size))
        for _ in range(setup.max_levels):
            scores = self.heads["score"].reshape(self.shape)
            levels = np.partition(scores, rank, axis=1)[:, rank]
            doomed = scores <= levels[:, None]
            active &= ~doomed.all(1) & (quiet < _QUIET_LEVELS)
            if not active.any() or Options(deadline=setup.deadline).expired():
                break
            doomed &= active[:, None]
            before = self._totals()
            self._retire(np.flatnonzero(doomed))
            # Only retired replicas may decide when to stop: the others' futures must stay unseen.
            settled = (before > -np.inf) & (self._totals() < before + _QUIET_SHARE)
            quiet = np.where(settled, quiet + 1, 0)
            self.log_weights += np.log1p(-doomed.mean(1))
            self.n_levels += active
            self._branch(doomed, np.where(active, levels, np.inf))
        self._retire(np.arange(n_runs * size))
        totals = self._totals()
        shares = np.exp(
            self.log_by_founder.reshape(self.shape) - np.maximum(totals, -1e300)[:, None]
        )
        columns = (
            totals,
            shares.sum(1) / np.maximum(np.square(shares).sum(1), 1e-300),
            np.full(n_runs, size),
            (self.log_payoffs > -np.inf).reshape(self.shape).sum(1),
            *(self.n_levels, self.n_steps, self.n_truncated, self.log_truncated, self.n_diverged),
        )
        return [Run(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def _totals(self) -> np.ndarray:
        return np.logaddexp.reduce(self.log_by_founder.reshape(self.shape), axis=1)

    def _per_run(self, replicas: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(replicas // self.shape[1], values, self.shape[0]).astype(int)

    def _retire(self, replicas: np.ndarray) -> None:
        counted = replicas[self.log_payoffs[replicas] > -np.inf]
        gains = self.log_weights[counted // self.shape[1]] + self.log_payoffs[counted]
        np.logaddexp.at(self.log_by_founder, self.founders[counted], gains)
        cut = replicas[self.outcomes[replicas] == Outcome.TRUNCATED]
        runs, heads = cut // self.shape[1], self.heads[cut]
        np.logaddexp.at(
            self.log_truncated, runs, self.log_weights[runs] + heads["paid"] - heads["cost"]
        )
        self.n_truncated += self._per_run(cut)
        self.n_diverged += self._per_run(replicas[self.outcomes[replicas] == Outcome.DIVERGED])

    def _branch(self, doomed: np.ndarray, levels: np.ndarray) -> None:
        size, records = self.shape[1], self.records
        self.records = records = records.compress(
            records["score"] > levels[records["owner"] // size]
        )
        copies, parents = np.flatnonzero(doomed), []
        for run in np.flatnonzero(doomed.any(1)):
            # Survivors take turns in a random order, which is fair and steadier than drawing.
            survivors = self.rng.permutation(np.flatnonzero(~doomed[run])) + run * size
            parents.append(np.resize(survivors, doomed[run].sum()))
        chosen = np.concatenate(parents)
        for column in (self.heads, self.outcomes, self.log_payoffs, self.founders):
            column.put(copies, column.take(chosen))
        first = np.full(doomed.size, len(records))
        np.minimum.at(first, records["owner"], np.arange(len(records)))
        # A parent that passed the level only by entering the target is copied whole.
        unfinished = first[chosen] < len(records)
        self.heads.put(copies[unfinished], records.take(first[chosen[unfinished]]))
        inertia = inertia_of(self.setup.problem)
        early = copies[unfinished & (self.heads["step"][copies] == 0)]
        if inertia is not None and inertia.is_maxwell and len(early):
            given = self.heads["x"][early], levels[early // size], self.setup.coordinate
            self.heads["x"][early] = renewed(*given, inertia.speeds, self.rng)
        self._advance(copies[unfinished])

    def _advance(self, replicas: np.ndarray) -> None:
        """Run replicas from their heads to their ends."""
        setup, span = self.setup, self.setup.lifetime
        self.heads["score"][replicas], self.log_payoffs[replicas] = -np.inf, -np.inf
        limits = self.heads["paid"][replicas] + self.rng.exponential(size=len(replicas))
        found = [self.records]
        while len(replicas):
            heads = self.heads.take(replicas)
            clocks, last = self._clocks(heads, limits, span)
            paths = self._simulate(heads, clocks, last)
            steps = paths.steps
            assert steps is not None and steps.costs is not None and steps._scores is not None
            best, paid = heads["score"].copy(), heads["paid"].copy()
            rows, owners, paid_then, alive = _scan(
                *(steps.counts, steps._scores, steps.costs, paths.costs, heads["cost"].copy()),
                *(limits, span is not None, best, paid),
            )
            heads["piece"], heads["owner"] = self.n_pieces + np.arange(len(heads)), replicas
            self.n_pieces += len(heads)
            records = heads.take(owners)
            records["x"], records["score"] = steps.states[rows], steps._scores[rows]
            if steps._numbers is None:
                numbers = np.rint(steps.times[rows] / self.stepping.dt).astype(int)
            else:
                numbers = steps._numbers[rows]
            records["step"] += numbers - clocks[owners]
            self._set_times(records, steps.times[rows])
            records["cost"] += steps.costs[rows]
            records["paid"] = paid_then
            found.append(records)
            heads["x"], heads["score"], heads["paid"] = paths.final_states, best, paid
            heads["step"] += paths.n_steps
            self._set_times(heads, paths.final_times)
            heads["cost"] += paths.costs
            self.heads.put(replicas, heads)
            self.n_steps += self._per_run(replicas, paths.n_steps)
            self.outcomes[replicas] = np.where(alive, paths.outcomes, Outcome.AVOID)
            self._pay(replicas[alive & paths.counted])
            going = alive & (paths.outcomes == Outcome.TRUNCATED)
            going &= heads["step"] < self.stepping.max_steps
            if span is None or Options(deadline=setup.deadline).expired():
                break
            replicas, limits, span = replicas[going], limits[going], span + (span + 3) // 4
        # numpy copies structured arrays field by field, which is several times slower.
        self.records = np.concatenate([part.view(np.uint8) for part in found]).view(self.point)

    def _set_times(self, points: np.ndarray, times: np.ndarray) -> None:
        """Steps of one length tell the time, whatever `_clocks` had the engine count from."""
        points["time"] = points["step"] * self.stepping.dt if self.stepping.dt > 0 else times

    def _clocks(
        self, heads: np.ndarray, limits: np.ndarray, span: int | None
    ) -> tuple[np.ndarray, int | None]:
        """Return the steps at which the engine is to start each replica, and to cut them all."""
        problem, steps = self.setup.problem, heads["step"].copy()
        if span is None:
            return steps, None
        if is_time_dependent(problem) or self.setup.coordinate.takes_time:
            return steps, int(steps.max()) + span
        # Where time plays no part, the clock can be set so that each is cut when it should be.
        wanted = np.full(len(steps), float(span))
        if not callable(problem.running_cost) and self.stepping.dt > 0:
            wanted = (limits - heads["cost"]) / (problem.running_cost * self.stepping.dt) + 1
        last = self.stepping.max_steps
        return last - np.clip(wanted, 1, last - steps).astype(int), last

    def _simulate(self, heads: np.ndarray, clocks: np.ndarray, last: int | None) -> Paths:
        setup, engine = self.setup, self.setup.engine
        options = Options(
            starts=heads["x"].copy(),
            start_steps=clocks,
            start_times=heads["time"].copy(),
            max_wait=max_wait(setup.problem, setup.coordinate),
            max_steps=last,
            deadline=setup.deadline,
            score=setup.coordinate,
        )
        if last not in self._prepared:
            self._prepared[last] = engine.prepare(self.control, options)
        seed = child(self.seed, self.n_legs)
        paths = engine.run_chunk(self._prepared[last], len(heads), seed, options)
        if self.legs is not None:
            self.legs.append(
                Leg(seed, options, *(heads[k].copy() for k in ("piece", "step", "cost")))
            )
        if self.n_legs in _AUDITED_LEGS and not self.notes:
            self.notes = engine.audit(paths)
        self.n_legs += 1
        return paths

    def _pay(self, replicas: np.ndarray) -> None:
        problem, heads = self.setup.problem, self.heads.take(replicas)
        x, t = map(torch.from_numpy, (heads["x"].copy(), heads["time"].copy()))
        with torch.no_grad():
            logs = heads["paid"] - heads["cost"] - costs_of(problem).terminal(x, t).numpy()
        self.outcomes[replicas[~(logs < np.inf)]] = Outcome.DIVERGED
        self.log_payoffs[replicas] = np.where(logs < np.inf, logs, -np.inf)
        if problem.target is not None:
            self.heads["score"][replicas[self.log_payoffs[replicas] > -np.inf]] = np.inf


@compiled
def _scan(
    counts: np.ndarray,
    scores: np.ndarray,
    costs: np.ndarray,
    last_costs: np.ndarray,
    earlier_costs: np.ndarray,
    limits: np.ndarray,
    mortal: bool,
    best: np.ndarray,
    paid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Follow each path's recorded rows until it dies, and update `best` and `paid`.

    Returns the rows that set a record, their paths, `paid` at each, and who is alive at the end.
    """
    rows, owners = np.empty(len(scores), np.int64), np.empty(len(scores), np.int64)
    paid_then, alive = np.empty(len(scores)), np.ones(len(counts), np.bool_)
    n, stop = 0, 0
    for path in range(len(counts)):
        start, stop = stop, stop + counts[path]
        for row in range(start, stop + 1):
            if mortal:
                cost = earlier_costs[path] + (costs[row] if row < stop else last_costs[path])
                if cost > limits[path]:
                    alive[path] = False
                    break
                paid[path] = max(paid[path], cost)
            if row < stop and scores[row] > best[path]:
                best[path] = scores[row]
                rows[n], owners[n], paid_then[n] = row, path, paid[path]
                n += 1
    return rows[:n], owners[:n], paid_then[:n], alive
