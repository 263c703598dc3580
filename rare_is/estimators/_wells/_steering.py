"""Escapes of dynamics with inertia that obey Boltzmann's law, found from the barrier outwards.

Such a crossing is decided by the velocities with which it begins, so splitting gains little, and a
control would have to know every coordinate. But the law of states on the barrier is known. A spring
draws settled paths there by degrees, and its work gives their weights (Neal 2001). From each, plain
paths run forwards and backwards in time. Where one half reaches the goal and the other the well,
they are an escape, and it counts by one over the time that it spends in the spring (Hummer 2004).
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rare_is.estimators._wells._chart import evaluated
from rare_is.estimators._wells._cores import Core
from rare_is.estimators._wells._network import Steering
from rare_is.estimators._wells._runner import LOST, RUNNING, Runner
from rare_is.estimators._wells._umbrella import Umbrella, depths
from rare_is.exceptions import SimulationError
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._parts import Inertia
from rare_is.problems._restated import restated
from rare_is.problems._seams import functions_of, inertia_of, is_time_dependent
from rare_is.results._paths import Outcome, Paths
from rare_is.results._tally import Tally

#: Steering takes a well to be in equilibrium, so at most this share may leave in a relaxation time.
TIGHT = 2e-3
#: Each tightening of the spring keeps this share of the effective paths.
_KEPT = 0.85
#: After each, paths rest in spells, until their levels' correlation falls below the first.
_MEMORY, _MOST_SPELLS = 0.5, 16
#: In relaxation times: a spell; the time to cool; and the longest half of an escape.
_REST, _COOLING, _LONGEST = 0.2, 2.0, 50
#: The spring's width is at least so many steps' travel, and this share of the well's.
_TRAVEL, _WIDTH = 4.0, 0.12
#: A spring that the paths stretch by more widths than this is made narrower.
_STRETCH = 2.0
#: The barrier is where this share of paths go on to the goal.
_ONWARD = 0.3
#: With more paths than this that belong to the goal at both ends, the spring has lost its hold.
_MOST_BEYOND = 0.4
#: The most places at which the spring is tried, and the least share of a move that it goes back.
_MOST_STOPS, _LEAST_PACE = 100, 1 / 8
_PILOT = 128
#: The most numbers that one call of the engine records.
_RECORDED = 2**23
#: The end of a half that came back to the well.
_HOME = -99


def boltzmann_bath(runner: Runner) -> Inertia | None:
    """Return the inertia of a problem that can be steered: reversible, with a bath everywhere."""
    problem = runner.problem
    if not isinstance(problem, Diffusion) or (inertia := inertia_of(problem)) is None:
        return None
    is_reversible = "force" not in functions_of(problem) and not is_time_dependent(problem)
    return inertia if is_reversible and (inertia.friction > 0).all() else None


class Halves(NamedTuple):
    """Plain paths from the barrier, until they come to the well or to another place."""

    ends: np.ndarray
    states: np.ndarray
    times: np.ndarray
    #: The integral of the spring's Boltzmann factor over time.
    exposures: np.ndarray
    #: The calls of the engine, each with the paths that it ran, if they are kept.
    legs: list[tuple[np.ndarray, Paths]]


class Crossings(NamedTuple):
    """Escapes. The sum of their weights, over the number of starts, estimates the rate."""

    founders: np.ndarray
    log_weights: np.ndarray
    #: Among `halves`, those that lead back to the well, and on to the goal.
    before: np.ndarray
    after: np.ndarray
    halves: Halves
    #: Of all paths: the steps, and those that were lost.
    losses: Tally


@dataclasses.dataclass(eq=False)
class Steerer:
    """Steers paths from the core `place` towards `goal`."""

    runner: Runner
    place: int
    goal: int

    def __post_init__(self) -> None:
        runner, inertia = self.runner, boltzmann_bath(self.runner)
        region = runner.region(self.goal)
        assert inertia is not None
        self.core: Core = runner.cores[self.place]
        self.region, self.umbrella = region, Umbrella(region, inertia, runner.kind.tick)
        self.first_step, self.n_diverged = runner.n_steps, 0
        cloud, rest = self.core.cloud, runner.kind.rounded(_REST * self.core.relaxation)
        self.rest = round(rest / runner.kind.tick)
        self.engine = runner.cached(
            "free", lambda: restated(runner.problem, cloud[:64], None, None, None, 2**24)
        )

    def barrier(self) -> Steering:
        """Drag a few paths towards the goal, until enough of them would go on by themselves."""
        runner, cloud = self.runner, self.core.cloud
        if self.region._is_flat:
            raise SimulationError(f"{self.region!r} has no distance to steer by.")
        levels, (positions, velocities) = depths(self.region, cloud), np.hsplit(cloud, 2)
        ahead = np.hstack([positions + runner.kind.tick * velocities, velocities])
        travel = float(np.std(depths(self.region, ahead) - levels))
        width, home = max(_TRAVEL * travel, _WIDTH * float(levels.std())), float(np.median(levels))
        states = cloud[runner.rng.integers(len(cloud), size=_PILOT)]
        center = first = float(np.quantile(levels, 0.1))
        pace = 1.0
        for _ in range(_MOST_STOPS):
            before = self.umbrella.energies(depths(self.region, states))
            self.umbrella.set(center, width**-2, width**-2)
            work = self.umbrella.energies(depths(self.region, states)) - before
            rows = runner.resampled(-work * _tempering(work, 0.3), _PILOT)
            states = self._rested(states[rows])
            stretch = abs(float(np.median(depths(self.region, states))) - center)
            if stretch > _STRETCH * width and width > _TRAVEL * travel:
                width = max(width / 2, _TRAVEL * travel)
                continue
            plan = Steering(center, width, home, width / travel * runner.kind.tick / 2)
            onward = self._both_ways(states[::2], plan).ends.reshape(2, -1) == self.goal
            step = max(1.5 * width, first / 40)
            if onward.all(0).mean() > _ONWARD and pace > _LEAST_PACE:  # it has passed the top
                pace /= 2
                center += pace * step
            elif onward.mean() >= _ONWARD:
                return plan
            elif (center := center - pace * step) < -first:
                break
        raise SimulationError(f"Paths that are drawn to {self.region!r} do not go into it.")

    def crossings(self, plan: Steering, starts: np.ndarray, keep: bool = False) -> Crossings:
        """Return the escapes that come from settled states (n, 2 d)."""
        runner, n = self.runner, len(starts)
        states, founders, log_share = self._tightened(plan, starts)
        halves = self._both_ways(states, plan, keep)
        ends, other = halves.ends, np.roll(np.arange(2 * n), n)
        if ((ends == self.goal) & (ends[other] == self.goal)).mean() > _MOST_BEYOND:
            raise SimulationError(
                f"The distance to {self.region!r} does not hold paths on the barrier before it. "
                "Describe the target by a function that does, or use method='splitting'."
            )
        before = np.flatnonzero((ends == _HOME) & (ends[other] == self.goal))
        if len(before):  # a path that swings through the well and out again had not settled
            cooling = runner.kind.rounded(_COOLING * self.core.relaxation)
            before = before[runner.run(halves.states[before], cooling, self.place)[1] == RUNNING]
        after = other[before]
        # Either half may be the past, so each way round has half the weight.
        log_weights = log_share - np.log(2 * (halves.exposures[before] + halves.exposures[after]))
        n_lost = int(np.isin(ends, (LOST, RUNNING)).sum())
        losses = Tally(
            n_steps=runner.n_steps - self.first_step,
            n_diverged=self.n_diverged,
            n_truncated=n_lost,
            log_truncated=special.logsumexp(log_weights) + math.log(n_lost / n or 1e-300),
        )
        return Crossings(founders[before % n], log_weights, before, after, halves, losses)

    def _tightened(
        self, plan: Steering, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return states in the spring, their founders, and the log of its mean Boltzmann factor."""
        founders, log_share = np.arange(len(states)), 0.0
        full, stiffness = plan.width**-2, 0.0
        self.umbrella.set(plan.center, 0.0, 0.0)
        while stiffness < full:
            levels = depths(self.region, states)
            before = self.umbrella.energies(levels)
            extension = np.maximum(levels - plan.center, 0) ** 2 / 2
            share = _tempering((full - stiffness) * extension, _KEPT)
            stiffness = full if share == 1 else stiffness + share * (full - stiffness)
            self.umbrella.set(plan.center, stiffness, full)
            logs = before - self.umbrella.energies(levels)
            log_share += special.logsumexp(logs) - math.log(len(logs))
            rows = self.runner.resampled(logs, len(logs))
            states, founders = self._rested(states[rows]), founders[rows]
        return states, founders, log_share

    def _rested(self, states: np.ndarray) -> np.ndarray:
        first = depths(self.region, states)
        for _ in range(_MOST_SPELLS):
            levels = depths(self.region, states := self._spell(states))
            if np.cov(first, levels)[0, 1] <= _MEMORY * first.std() * levels.std():
                break
        return states

    def _spell(self, states: np.ndarray) -> np.ndarray:
        runner, options = self.runner, {"max_steps": self.rest, "path_length": self.rest}
        paths = self.engine.simulate(
            self.umbrella, len(states), runner.stream(), starts=states, **options
        )
        runner.n_steps += int(paths.n_steps.sum())
        has_failed = paths.outcomes == Outcome.DIVERGED
        self.n_diverged += int(has_failed.sum())
        return np.where(has_failed[:, None], states, paths.final_states)

    def _both_ways(self, states: np.ndarray, plan: Steering, keep: bool = False) -> Halves:
        """Return the futures of `states`, and then their pasts."""
        states = np.vstack([states, mirrored(states)])
        runner, n, tick = self.runner, len(states), self.runner.kind.tick
        stride = 1 if keep else max(int(plan.glance / tick), 1)
        leg = stride * tick * max(int(min(self.rest / stride, _RECORDED / states.size)), 8)
        first = np.exp(-self.umbrella.energies(levels := depths(self.region, states)))
        ends = np.where(levels >= plan.home, _HOME, RUNNING)
        ends[evaluated(self.region._level, states) <= 0] = self.goal
        # Both halves hold the state on the barrier.
        found = Halves(ends, states.copy(), np.zeros(n), -first * stride * tick / 2, [])
        # On its way home a path may rest in a shallow well, which `settling` allows for.
        longest = max(_LONGEST * self.core.relaxation, 2 * self.core.settling)
        for _ in range(math.ceil(longest / leg)):
            if not len(rows := np.flatnonzero(ends == RUNNING)):
                break
            paths, ends[rows] = runner.run(found.states[rows], leg, self.place, record=stride)
            steps = paths.steps
            assert steps is not None
            levels, owners = depths(self.region, steps.states), steps.path_index
            back = np.flatnonzero(levels >= plan.home)
            firsts = np.full(len(rows), len(levels))
            np.minimum.at(firsts, owners[back], back)
            factors = np.exp(-self.umbrella.energies(levels)) * stride * tick
            is_out = np.arange(len(levels)) < firsts[owners]
            found.exposures[rows] += np.bincount(owners, factors * is_out, len(rows))
            is_home = firsts < len(levels)
            paths.final_states[is_home] = steps.states[firsts[is_home]]
            paths.final_times[is_home] = steps.times[firsts[is_home]]
            found.states[rows], ends[rows[is_home]] = paths.final_states, _HOME
            found.times[rows] += paths.final_times
            if keep:
                paths.steps = steps._indexed(
                    is_out, counts=np.bincount(owners[is_out], None, len(rows))
                )
                found.legs.append((rows, paths))
        return found


def mirrored(states: np.ndarray) -> np.ndarray:
    """Reverse the velocities: a path from there is the past of `states`, run backwards."""
    return states * np.repeat([1, -1], states.shape[1] // 2)


def _tempering(work: np.ndarray, kept: float) -> float:
    """Return the share of `work`, at most 1, at which that share of paths stays effective."""

    def excess(log_share: float) -> float:
        weights = np.exp(math.exp(log_share) * (work.min() - work))
        return float(weights.mean() ** 2 / (weights**2).mean()) - kept

    return 1.0 if excess(0) >= 0 else math.exp(optimize.brentq(excess, -60, 0, xtol=1e-3))
