"""Finds the wells: heat throws paths far and wide, and those that then linger have met one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rare_is.estimators._wells._chart import Chart
from rare_is.estimators._wells._cores import Core
from rare_is.estimators._wells._runner import AVOID, LOST, RUNNING, START, Runner
from rare_is.estimators._wells._settling import settle
from rare_is.estimators._wells._steering import TIGHT, boltzmann_bath
from rare_is.estimators._wells._waiting import are_trials_dear
from rare_is.results._paths import Paths

MOST_CORES = 16
_HOT_PATHS, _QUENCHED = 96, 768
#: The temperature is doubled at most so often; and so often more once most paths leave.
_RUNGS, _FURTHER = 16, 3
#: Hot paths run for so many relaxation times. Shorter than so many steps, they mean nothing.
_HOT_TIME, _FEWEST_STEPS = 12, 12
#: A well that keeps paths for fewer relaxation times than this gets no core of its own.
_SHALLOW = 12
#: So many paths, of so many relaxation times, show whether a well is tight enough to steer from.
_LEAK_PATHS, _LEAK_TIME = 128, 32
#: However dear they are, so many steps may be spent on the first well.
_SETTLING = 4e7

_UNSETTLED = (
    "Some coordinate relaxes too slowly to be followed, so cycles do not start afresh and the "
    "value may be biased. Raise dt, leave out coordinates that play no part, or use method='plain'."
)
_UNKNOWN = (
    "Paths can linger in places that were not charted ({}), so the value may be wrong. Bound the "
    "space with walls or a larger target, or use method='plain'."
)


class Survey(NamedTuple):
    cores: list[Core]
    notes: list[str]


def heated(
    runner: Runner, states: np.ndarray, place: int | None, time: float
) -> Iterator[tuple[Paths, np.ndarray]]:
    """Yield recorded paths from `states` at doubling temperatures, with the places they came to."""
    duration, n_further = runner.kind.rounded(_HOT_TIME * time), 0
    length = duration / runner.kind.tick
    for rung in range(_RUNGS):
        starts = states[runner.rng.integers(len(states), size=_HOT_PATHS)]
        stride = max(int(length / 24), 1)
        paths, ends = runner.run(starts, duration, place, heat=2 ** (rung / 2), record=stride)
        length = float(paths.n_steps.mean())
        if rung and ((ends == LOST).mean() > 0.05 or length < _FEWEST_STEPS):
            return
        yield paths, ends
        # Most paths of a committor fail at once, at any temperature.
        n_further += ((ends != RUNNING) & (ends != AVOID)).sum() > max((ends == RUNNING).sum(), 3)
        if n_further > _FURTHER:
            return


def survey(runner: Runner, chart: Chart) -> Survey:
    """Return a core for each well that paths from the start can come to."""
    return _Surveyor(runner, chart).survey()


class _Surveyor:
    def __init__(self, runner: Runner, chart: Chart) -> None:
        self.runner, self.chart, self.notes = runner, chart, list[str]()
        #: Known wells, shallow ones included. The runner stops at none, but can locate them.
        self.wells: list[Core] = []
        self.lifetimes: dict[Core, float] = {}
        #: States, with the well that each ran into; None for an absorbing set.
        self.labelled: list[tuple[np.ndarray, Core | None]] = []
        runner.cores = self.wells

    def survey(self) -> Survey:
        runner, patience = self.runner, self.runner.patience
        starts = runner.starts(_QUENCHED)
        core, is_whole, duration = settle(
            runner, self.chart, starts[0], max(patience / 2, _SETTLING)
        )
        if core is None and not is_whole:
            return Survey([], [])
        time = duration / 4 if core is None else core.relaxation
        self._add(core, is_whole, time)
        self._quench(starts, time)
        if core is None or core in self.lifetimes or not core.region.holds(starts).any():
            self._explore(starts, time)
        for well in self.wells:  # it grows meanwhile
            if well not in self.lifetimes:
                self._explore(well.cloud, well.relaxation)
        cores = [well for well in self.wells if well not in self.lifetimes]
        while len(cores) > 1 and (leaky := self._leakiest(cores)) is not None:
            cores.remove(leaky)
        for core in cores:
            # Paths settle only once they have also filled the shallow wells.
            core.settling = max([core.settling, *(6 * t for t in self.lifetimes.values())])
            foreign = [
                x for x, well in self.labelled if well is not core and well not in self.lifetimes
            ]
            core.grow(
                np.concatenate([core.cloud[:0], *foreign]), [c for c in cores if c is not core]
            )
        return Survey(cores, list(dict.fromkeys(self.notes)))

    def _add(self, core: Core | None, is_whole: bool, time: float) -> None:
        """Take in a well. It is shallow if it does not keep paths for much longer than `time`."""
        if core is not None:
            n = self.runner.affordable(len(core.cloud), _SHALLOW * time)
            stayed = len(self._home(core.cloud[:n], _SHALLOW * time)[1]) / n
            if stayed < 1 / np.e:
                self.lifetimes[core] = _SHALLOW * time / -np.log(max(stayed, 1e-3))
            self.wells.append(core)
            self.notes += [] if is_whole else [_UNSETTLED]

    def _leakiest(self, cores: list[Core]) -> Core | None:
        """Where only steering is affordable, make shallow a well that is too soon left for it."""
        runner = self.runner
        if not boltzmann_bath(runner) or not any(are_trials_dear(runner, core) for core in cores):
            return None
        lifetimes = {core: self._lifetime(core, cores) for core in cores}
        leaky = [core for core in cores if TIGHT * lifetimes[core] < core.relaxation]
        if (found := min(leaky, key=lifetimes.__getitem__, default=None)) is not None:
            self.lifetimes[found] = lifetimes[found]
        return found

    def _lifetime(self, core: Core, cores: list[Core]) -> float:
        """Return the mean time in which paths go from `core` to another of `cores`."""
        runner, others = self.runner, [other.region for other in cores if other is not core]
        states, leg = core.cloud[:_LEAK_PATHS], runner.kind.rounded(core.relaxation)
        time, n_left = 0.0, 0
        for _ in range(_LEAK_TIME):
            if not len(states):
                break
            paths, ends = runner.run(states, leg)
            has_left = np.any([region.holds(paths.final_states) for region in others], 0)
            time, n_left = time + paths.final_times.sum(), n_left + int(has_left.sum())
            states = paths.final_states[(ends == RUNNING) & ~has_left]
        return time / n_left if n_left else np.inf

    def _explore(self, states: np.ndarray, time: float) -> None:
        found = []
        for paths, ends in heated(self.runner, states, None, time):
            assert paths.steps is not None
            found.append(paths.steps.states[ends[paths.steps.path_index] != LOST])
            self.labelled.append((paths.final_states[(ends != RUNNING) & (ends != LOST)], None))
        share, rng = max(_QUENCHED // max(len(found) - 1, 1), 48), self.runner.rng
        chosen = [rng.permutation(states)[:share] for states in found[1:] or found]
        self._quench(np.concatenate(chosen), time)

    def _home(self, states: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """Run paths towards known places. Return the first and last states of the rest."""
        runner, first = self.runner, states
        for _ in range(8):
            if not len(states):
                break
            paths, ends = runner.run(states, runner.kind.rounded(duration / 8))
            states = paths.final_states
            ends = np.where(ends == RUNNING, runner.located(states, START, RUNNING), ends)
            for place in set(ends.tolist()) - {RUNNING, LOST}:
                self.labelled.append(
                    (first[ends == place], self.wells[place] if place >= 0 else None)
                )
            first, states = first[ends == RUNNING], states[ends == RUNNING]
        return first, states

    def _quench(self, states: np.ndarray, time: float) -> None:
        """Find the wells in which paths from `states` linger."""
        runner, duration = self.runner, 8 * time
        last = runner.n_steps + runner.patience / 4
        while len(states := self._home(states, duration)[1]):
            if len(self.wells) - len(self.lifetimes) >= MOST_CORES:
                return self.notes.append(_UNKNOWN.format(f"there are over {MOST_CORES} wells"))
            if runner.n_steps > last:
                return self.notes.append(_UNKNOWN.format("they neither settle nor come back"))
            core, is_whole, _ = settle(runner, self.chart, states[0], last - runner.n_steps)
            if core is None:
                states, duration = states[1:], 1.5 * duration
                continue
            self._add(core, is_whole, time)
            states, last = states[1:], max(last, runner.n_steps + runner.patience / 8)
