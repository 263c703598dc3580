"""Simulates visits to each place, and sums what they show."""

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rare_is.estimators._wells._chart import evaluated
from rare_is.estimators._wells._cores import Marks
from rare_is.estimators._wells._escapes import escapes, steered
from rare_is.estimators._wells._network import SETTLED, Network, Part
from rare_is.estimators._wells._renewal import N_GROUPS, Key, Sums, added, solve, totals
from rare_is.estimators._wells._runner import LOST, RUNNING, START, Runner
from rare_is.results._paths import Outcome, Paths
from rare_is.results._tally import Tally

#: A path is looked at so many times while it settles, and about as often after that.
_LOOKS = 8
#: States that are kept for each way into a core.
_ENTRIES = 8192


class Looks(NamedTuple):
    """States of plain paths, each of which stands for `weights` of their time."""

    groups: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    #: 0 where a visit begins, which counts as a mark.
    rounds: np.ndarray

    def where(self, rows: np.ndarray) -> "Looks":
        return Looks(*(column[rows] for column in self))

    @classmethod
    def joined(cls, parts: list["Looks"]) -> "Looks":
        looks = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return looks.where(np.argsort(looks.groups, kind="stable"))


def groups_of(n: int) -> np.ndarray:
    return np.arange(n) * min(N_GROUPS, n) // n


def log_sums(groups: np.ndarray, logs: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the log of each group's sum of `exp(logs)`."""
    logs = np.broadcast_to(logs, len(groups))
    top = logs.max(initial=-1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(groups, np.exp(logs - top), N_GROUPS))


@dataclasses.dataclass(eq=False)
class Visits:
    """All that the sweeps of one run have found."""

    network: Network
    runner: Runner

    def __post_init__(self) -> None:
        self.entries, self.log_visits = dict(self.network.entries), dict(self.network.log_visits)
        self.audit: list[str] | None = None
        self.forget()

    def forget(self) -> None:
        """Keep only the states in which paths come to the cores."""
        self.sums: Sums = {}
        #: The sums of settled paths over the second half of their watch, to compare.
        self.late: Sums = {}
        self.tallies: dict[Part, Tally] = collections.defaultdict(Tally)

    def sweep(self, sizes: Mapping[Part, int], default: int) -> None:
        """Visit each place once more. A way into a core that has no size gets `default`."""
        for place in (START, *range(len(self.network.cores))):
            origins = [origin for core, origin in self.entries if core == place] or [place]
            self._arrivals: dict[int, list[Looks]] = collections.defaultdict(list)
            self._sums: Sums = {}
            parts = [Part(place, origin) for origin in origins]
            looks = {part.origin: self._walk(part, sizes.get(part, default)) for part in parts}
            every = Looks.joined(list(looks.values()))
            for part, size in sizes.items():
                if part.place == place and part.origin == SETTLED:
                    self._escape(part, every.where(every.rounds > _LOOKS), size)
                elif part.place == place and part.goal is not None and part.origin in looks:
                    own = looks[part.origin]
                    self._escape(part, own.where(own.rounds <= _LOOKS), size)
            for goal, arrivals in self._arrivals.items():
                self._keep(goal, place, Looks.joined(arrivals))
            self.sums = added(self.sums, self._sums)
        solution = solve(self.network, totals(self.sums))
        self.log_visits = {node: float(logs[0]) for node, logs in solution.visits.items()}
        for (place, origin), settled in solution.settled.items():
            so_far = self.log_visits.get((place, SETTLED), -np.inf)
            with np.errstate(invalid="ignore"):
                time = np.nan_to_num(self.log_visits[place, origin] + settled[0], neginf=-np.inf)
                self.log_visits[place, SETTLED] = float(np.logaddexp(so_far, time))

    def _add(self, key: Key, groups: np.ndarray, logs: np.ndarray | float = 0.0) -> None:
        self._sums = added(self._sums, {key: log_sums(groups, logs)})

    def _add_late(self, key: Key, groups: np.ndarray, logs: np.ndarray | float = 0.0) -> None:
        self.late = added(self.late, {key: log_sums(groups, logs)})

    def _first_states(self, part: Part, n: int) -> np.ndarray:
        if part.place == START:
            return self.runner.starts(n)
        pool = self.entries.get(part[:2], self.network.cores[part.place].cloud)
        # In order, so that a group descends from the same group of the sweep before.
        return pool[((np.arange(n) + self.runner.rng.random()) * len(pool) / n).astype(int)]

    def _walk(self, part: Part, n: int) -> Looks:
        """Follow `n` plain paths from where they come to a place."""
        runner, (place, origin, _) = self.runner, part
        states, groups = self._first_states(part, n), groups_of(n)
        looks = [Looks(groups, states.copy(), np.ones(n), np.zeros(n, int))]
        times, tally = np.zeros(n), Tally()
        if place == START:
            ends, leg = runner.located(states, START, RUNNING), math.inf
            durations = np.full(n, runner.kind.rounded(self.network.longest(runner.kind.tick)))
        else:
            ends = np.full(n, RUNNING)
            leg = runner.kind.rounded(self.network.cores[place].settling / _LOOKS)
            durations = runner.kind.offsets(leg, runner.rng.random(n))
        for index in range(1, 2 if place == START else 2 * _LOOKS + 2):
            if not len(rows := np.flatnonzero(ends == RUNNING)):
                break
            trail = {"trail": True} if self.audit is None else {}
            paths, ends[rows] = runner.run(states[rows], durations[rows], place, **trail)
            states[rows], durations = paths.final_states, np.full(n, leg)
            times[rows] += paths.final_times
            tally += self._losses(paths, ends[rows])
            if index <= 2 * _LOOKS and len(rows := np.flatnonzero(ends == RUNNING)):
                weights, rounds = np.full(len(rows), leg), np.full(len(rows), index)
                looks.append(Looks(groups[rows], states[rows], weights, rounds))
        if place == START:  # these have been cut
            tally += Tally(n_truncated=int((ends == RUNNING).sum()))
        settling = _LOOKS * leg
        # Times are sums of steps, which the margin keeps from being rounded up.
        margin = runner.kind.tick / 4 * (1 + 1e-9)
        ends = np.where(times > 2 * settling + margin, RUNNING, ends)
        stayed = times > settling + margin
        with np.errstate(divide="ignore"):
            log_times = np.log(np.minimum(times, settling))
            watched, late = (
                (np.log((times - k * settling).clip(0, (2 - k) * settling)) for k in (1, 1.5))
                if place != START
                else (log_times, log_times)
            )
        self._add(Key("count", place, origin), groups)
        self._add(Key("time", place, origin), groups, log_times)
        if place != START:
            self._add(Key("stayed", place, origin), groups[stayed])
            self._add(Key("time", place, SETTLED), groups, watched)
            self._add_late(Key("time", place, SETTLED), groups, late)
        for goal in set(ends.tolist()) - {RUNNING, LOST}:
            early, later = (ends == goal) & ~stayed, (ends == goal) & stayed
            self._add(Key("left", place, origin, goal), groups[early])
            self._arrive(Part(place, origin, goal), groups[early], states[early], -math.log(n))
            if later.any() and (place, goal) not in self.network.edges:
                key = Key("left", place, SETTLED, goal)
                self._add(key, groups[later])
                self._add_late(key, groups[later & (times > 1.5 * settling + margin)])
                share = -np.logaddexp.reduce(watched)
                self._arrive(Part(place, SETTLED, goal), groups[later], states[later], share)
        seen = Tally.of_log_weights(log_times)
        self.tallies[part] += seen + tally
        return Looks.joined(looks)

    def _losses(self, paths: Paths, ends: np.ndarray) -> Tally:
        if self.audit is None:
            self.audit = self.runner.engine.audit(paths)
        n_diverged = int((paths.outcomes == Outcome.DIVERGED).sum())
        n_truncated = int((ends == LOST).sum()) - n_diverged
        steps = int(paths.n_steps.sum())
        return Tally(n_steps=steps, n_truncated=n_truncated, n_diverged=n_diverged)

    def _escape(self, part: Part, looks: Looks, n: int) -> None:
        """Send `n` paths along an edge, from where the plain ones in `looks` are marked."""
        runner, (place, origin, goal) = self.runner, part
        assert goal is not None
        edge = self.network.edges[place, goal]
        plan = edge.steering if edge.is_steered(origin) else None
        drawn = marked(runner, looks, runner.cores[place].even_marks if plan else edge.marks, n)
        if not len(drawn.groups):
            return
        if plan:
            found = steered(runner, place, goal, plan, drawn.states)
        else:
            found = escapes(runner, place, goal, edge, drawn.states)
        self.tallies[part] += found.tally
        with np.errstate(divide="ignore"):
            groups, logs = drawn.groups[found.sources], np.log(drawn.weights[found.sources])
            logs += found.log_weights
            self._add(Key("marked", *part), groups, logs)
            if origin == SETTLED:
                logs += self.network.rates.get(place, 0.0) * found.times
                self._add(Key("left", *part), groups, logs)
                self._add(Key("delay", *part), groups, logs + np.log(found.times))
                late = drawn.rounds[found.sources] > 1.5 * _LOOKS
                self._add_late(Key("left", *part), groups[late], logs[late])
        per = Key("time", place, SETTLED) if origin == SETTLED else Key("count", place, origin)
        share = logs - np.logaddexp.reduce(self._sums[per])
        self._arrive(part, groups, found.states, share, is_plain=False)

    def _arrive(
        self,
        part: Part,
        groups: np.ndarray,
        states: np.ndarray,
        log_shares: np.ndarray | float,
        is_plain: bool = True,
    ) -> None:
        """Note states in which paths came to a core, with their shares of a visit or its time."""
        assert part.goal is not None
        is_replaced = is_plain and part.origin != SETTLED and part in self.network.shares
        if part.goal >= 0 and len(groups) and not is_replaced:
            usual = np.clip(np.nan_to_num(self.log_visits.get(part[:2], 0.0)), -1e4, 1e4)
            logs = np.broadcast_to(log_shares + usual, len(groups))
            self._arrivals[part.goal].append(Looks(groups, states, logs, groups))

    def _keep(self, core: int, origin: int, arrivals: Looks) -> None:
        if arrivals.weights.max() > -np.inf:
            n = min(2 * len(arrivals.states), _ENTRIES)
            self.entries[core, origin] = arrivals.states[self.runner.resampled(arrivals.weights, n)]


def marked(runner: Runner, looks: Looks, marks: Marks | None, n: int) -> Looks:
    """Draw `n` marks, as many in each group, with the weights that their escapes have at first."""
    costs = np.zeros(len(looks.groups)) if marks is None else evaluated(marks, looks.states)
    rates, leads = runner.kind.marking(costs)
    masses = np.where(looks.rounds == 0, 1.0, rates) * looks.weights
    if not masses.any():
        return looks.where(np.zeros(0, int))
    sums, by_group = masses.cumsum(), np.bincount(looks.groups, masses, N_GROUPS)
    groups = groups_of(n)
    counts = np.bincount(groups, minlength=N_GROUPS)
    ranks = np.arange(n) - (counts.cumsum() - counts)[groups]
    within = (ranks + runner.rng.random(N_GROUPS)[groups]) / counts[groups]
    points = by_group.cumsum()[groups] - (1 - within) * by_group[groups]
    rows = np.searchsorted(sums, points).clip(max=len(sums) - 1)
    weights = by_group[groups] / counts[groups] * np.exp(leads[rows])
    return Looks(groups, looks.states[rows], weights, looks.rounds[rows])


def marked_starts(runner: Runner, cloud: np.ndarray, marks: Marks | None, n: int) -> np.ndarray:
    """Draw `n` of the states in `cloud`, each as often as it is marked."""
    rates = np.ones(len(cloud)) if marks is None else evaluated(marks, cloud)
    return cloud[runner.rng.choice(len(cloud), n, p=rates / rates.sum())]
