"""Runs one problem's own dynamics, and builds the engines for the questions between wells."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._functions._user import UserFunction
from rare_is._util._validation import shown
from rare_is.engines._base import Engine, Options
from rare_is.engines._choice import neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._wells._chart import evaluated
from rare_is.estimators._wells._cores import Core, Marks
from rare_is.estimators._wells._kinds import kind_of
from rare_is.exceptions import SimulationError
from rare_is.problems._question import Question
from rare_is.problems._restated import Halts, restated
from rare_is.problems._seams import drawn_starts, starts_of, stopping_of
from rare_is.results._paths import Outcome, Paths
from rare_is.sets import Set

#: Places other than cores, which are numbered from 0. A path that is `LOST` was cut or blew up.
START, TARGET, AVOID, LOST, RUNNING = -1, -2, -3, -4, -5
#: Steps after which a plain path is cut: all that single precision counts, and any number.
_MOST_STEPS = {True: 2**24, False: 2**40}


@dataclasses.dataclass(eq=False)
class Runner:
    """Each run has a stream of its own."""

    problem: Question
    make_engine: Callable[[Question], Engine]
    seed: SeedSequence
    cores: Sequence[Core] = ()
    #: The `time.time()` at which running paths are cut.
    deadline: float = math.inf

    def __post_init__(self) -> None:
        self.kind, self.stopping = kind_of(self.problem), stopping_of(self.problem)
        self.neutral, self.rng = neutral_control(self.problem), np.random.default_rng(self.seed)
        self.n_runs = self.n_steps = 0
        self._engines: dict[object, Engine] = {}
        is_single = getattr(self.make_engine(self.problem), "dtype", None) == torch.float32
        self.most_steps = self.problem.max_steps or _MOST_STEPS[is_single]
        self.engine = self.walker(None)

    @property
    def patience(self) -> float:
        """The steps that take several seconds."""
        self.engine.prepare(self.neutral, Options())
        return self.engine.patience

    def stream(self) -> SeedSequence:
        self.n_runs += 1
        return child(self.seed, self.n_runs)

    def starts(self, n: int) -> np.ndarray:
        return drawn_starts(self.problem, n, self.rng)

    def others(self, place: int | None) -> list[int]:
        """Return the cores that end a stay in `place`. None is a place that no core ends."""
        return [] if place is None else [k for k in range(len(self.cores)) if k != place]

    def walker(self, place: int | None) -> Engine:
        """Return the engine whose paths stop when they come to any other place."""
        key = tuple(self.others(place))
        if key not in self._engines:
            avoid = self._halts([AVOID, *key])
            starts, target = starts_of(self.problem), self.stopping.target
            walk = restated(self.problem, starts, target, avoid, None, self.most_steps)
            self._engines[key] = self.make_engine(walk)
        return self._engines[key]

    def escape(self, source: int, goal: int, marks: Marks | None, starts: np.ndarray) -> Question:
        """Return the problem of going from `starts` to `goal`, with no other place and no mark."""
        ends = [place for place in (TARGET, AVOID, *self.others(source)) if place != goal]
        cost = None
        if marks is not None:
            cost = UserFunction(marks, "running_cost", "scalar", torch.from_numpy(starts[:5] * 1.0))
        target, avoid = self._halts([goal]), self._halts(ends)
        return restated(self.problem, starts, target, avoid, cost, self.problem.max_steps)

    def cached(self, key: object, problem: Callable[[], Question]) -> Engine:
        if key not in self._engines:
            self._engines[key] = self.make_engine(problem())
        return self._engines[key]

    def resampled(self, logs: np.ndarray, n: int) -> np.ndarray:
        """Draw `n` rows systematically, by the logarithms of their weights."""
        sums = np.exp(logs - logs.max()).cumsum()
        return np.searchsorted(sums, (np.arange(n) + self.rng.random()) / n * sums[-1])

    def region(self, place: int) -> Set:
        found = self.cores[place].region if place >= 0 else self._halts([place])
        assert found is not None
        return found

    def affordable(self, n_paths: int, duration: float) -> int:
        """Return `n_paths`; or down to a quarter of them, where so many would be slow."""
        share = self.patience / 16 / (n_paths * duration / self.kind.tick)
        return n_paths // (1 if share > 1 else 2 if share > 0.5 else 4)

    def _halts(self, places: Sequence[int]) -> Set | None:
        own = {TARGET: self.stopping.target, AVOID: self.stopping.avoid}
        watched = [region for place in places if (region := own.get(place)) is not None]
        marked = [self.cores[place].region for place in places if place >= 0]
        if not marked and len(watched) < 2:
            return watched[0] if watched else None
        return Halts(watched, marked)

    def run(
        self,
        states: np.ndarray,
        duration: float | np.ndarray,
        place: int | None = None,
        **options: object,
    ) -> tuple[Paths, np.ndarray]:
        """Return plain paths from `states`, timed from 0, and the place at which each ended."""
        durations = np.broadcast_to(duration, len(states))
        window, firsts = self.kind.window(durations, self.most_steps)
        if durations.max() < math.inf:
            options.setdefault("path_length", max(durations.mean() / self.kind.tick, 1))
        options |= {"starts": states, "deadline": self.deadline, "weights_only": True, **window}
        paths = self.walker(place).simulate(self.neutral, len(states), self.stream(), **options)
        self.n_steps += int(paths.n_steps.sum())
        ends = np.full(len(states), LOST)
        ends[paths.outcomes == Outcome.TARGET] = TARGET
        stopped = np.flatnonzero(paths.outcomes == Outcome.AVOID)
        ends[stopped] = self.located(paths.final_states[stopped], place, AVOID)
        if self.stopping.avoid is None and (ends == AVOID).any():
            state = paths.final_states[ends == AVOID][0].tolist()
            raise SimulationError(
                f"Paths come to the state {shown(state)}, which has no way out, so the mean time "
                "is infinite. Add it to the target, or ask ControlledISEstimator for the chance "
                "of arriving."
            )
        paths.final_times = paths.final_times - firsts + self.kind.lag * (ends >= 0)
        is_done = paths.final_times >= durations * (1 - 1e-6) - self.kind.tick / 2
        ends[(paths.outcomes == Outcome.TRUNCATED) & is_done] = RUNNING
        return paths, ends

    def located(self, states: np.ndarray, place: int | None, otherwise: int) -> np.ndarray:
        """Return the place other than `place` in which each state lies."""
        found = np.full(len(states), otherwise)
        if len(states) and (others := self.others(place)):
            for index in others:
                found[self.cores[index].region.holds(states)] = index
            for end, region in ((TARGET, self.stopping.target), (AVOID, self.stopping.avoid)):
                if region is not None:
                    found[(found >= 0) & (evaluated(region._level, states) <= 0)] = end
        return found
