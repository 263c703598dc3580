"""The fit: chart the wells, find the best way to sample each escape, and share out the paths."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from rare_is._util._quiet import quiet
from rare_is._util._validation import shown
from rare_is.controls._base import Control
from rare_is.estimators._wells._chart import evaluated
from rare_is.estimators._wells._cores import Marks
from rare_is.estimators._wells._escapes import REPLICAS, escapes, fewest, steered
from rare_is.estimators._wells._network import SETTLED, Edge, Network, Part
from rare_is.estimators._wells._renewal import (
    N_GROUPS,
    Key,
    added,
    solve,
    totals,
)
from rare_is.estimators._wells._runner import AVOID, LOST, RUNNING, START, TARGET, Runner
from rare_is.estimators._wells._shares import DEARNESS, shared_out
from rare_is.estimators._wells._steering import TIGHT, Steerer, boltzmann_bath
from rare_is.estimators._wells._survey import Survey, heated
from rare_is.estimators._wells._visits import Visits, log_sums, marked_starts
from rare_is.estimators._wells._waiting import affordable_wait, are_trials_dear
from rare_is.exceptions import SimulationError
from rare_is.problems._question import Question
from rare_is.results._diagnostics import diagnose, tail_index

_PILOT, _PILOT_STARTS, _TRIAL = 512, 4096, 1024
#: In units of `Engine.patience`, the steps for one event at which it is as well to wait for it.
_CHEAP = 1e-5
#: An edge with a smaller path relative error is not tried in other ways.
_GOOD = 3.0
#: A part whose influence on the value is smaller than this is left to plain paths.
_NEGLIGIBLE = 1e-4
#: Plain simulation assumes nothing, so it may cost so many times more and still be chosen.
_PREFERENCE = 3.0


class Trial(NamedTuple):
    """How well an edge is sampled."""

    edge: Edge | None
    #: The work for a relative variance of 1, in plain steps; more if it is not to be trusted.
    cost: float
    error: float = math.inf


@dataclasses.dataclass(eq=False)
class Planner:
    """Builds a `Network`. `method` is "auto", "control" or "splitting"."""

    runner: Runner
    #: A control is fitted to each escape by this function, which returns fitted attributes.
    learn: Callable[[Question, SeedSequence], Mapping[str, object]]
    method: str
    bar: tqdm

    def __post_init__(self) -> None:
        self.rows: list[dict[str, object]] = []
        self.began, self.failure = time.perf_counter(), SimulationError("")

    def plan(self, found: Survey, is_chance: bool) -> Network:
        """Return the network, or plain simulation if that does as well."""
        self.runner.cores = found.cores
        may_wait = self.method == "auto" and not is_chance and len(found.cores) == 1
        if may_wait and (wait := affordable_wait(self.runner, found.cores[0])):
            return Network(False, shares={Part(START, START): 1.0}, length=wait)
        self.network = network = Network(is_chance, found.cores, notes=tuple(found.notes))
        self.visits = Visits(network, self.runner)
        self._pilot(2 if len(found.cores) > 1 else 1)
        for place, core in enumerate(found.cores):
            for goal in self._goals(place, core.cloud, core.relaxation):
                self._connect(place, goal)
        self._ensure_arrival()
        if found.cores:
            self._pilot(3 if len(found.cores) > 1 else 1)
            self._outlast_escapes()
            self._connect_start()
        cost = self._share_out()
        if self.method == "auto" and not is_chance and not network.notes:
            steps = math.exp(min(self._log_value(), 700)) / self.runner.kind.tick
            if steps < _PREFERENCE * cost and not self._has_traps():
                return Network(False, shares={Part(START, START): 1.0}, length=steps)
        return network

    def _log_value(self) -> float:
        return float(solve(self.network, totals(self.visits.sums)).value[0])

    def _has_traps(self) -> bool:
        """Tell whether a core that few paths come to holds much of the time."""
        solution = solve(self.network, totals(self.visits.sums))
        return any(stay[0] > solution.value[0] + 2 for stay in solution.stays.values())

    def _pilot(self, n_sweeps: int) -> None:
        """Sweep until the states in which paths come to each core have been passed on."""
        network, visits = self.network, self.visits
        watch = max((2 * core.settling for core in network.cores), default=self.runner.kind.tick)
        n = self.runner.affordable(_PILOT, watch)
        for _ in range(n_sweeps):
            sizes = {Part(START, START): n * (_PILOT_STARTS // _PILOT if network.cores else 1)}
            for (place, goal), edge in network.edges.items():
                for origin in [SETTLED] * (place != START) + self._early_origins(place, goal):
                    sizes[Part(place, origin, goal)] = max(_TRIAL, N_GROUPS * fewest(edge, origin))
            network.shares = dict.fromkeys(sizes, 0.0)
            visits.forget()
            visits.sweep(sizes, n)
            rates = solve(network, totals(visits.sums)).rates
        self._rates = {place: math.exp(rate[0]) for place, rate in rates.items()}

    def _outlast_escapes(self) -> None:
        """Let paths settle for several escapes' time, where a real share of them is under way."""
        sums, has_grown = totals(self.visits.sums), False
        for key in (key for key in sums if key.name == "delay" and sums[key] > -np.inf):
            core, left = self.network.cores[key.place], sums[key._replace(name="left")]
            under_way = float(sums[key][0] - sums[Key("time", key.place, SETTLED)][0])
            n_times = min(0.7 * (under_way - math.log(_NEGLIGIBLE)), 5)
            if (settling := n_times * math.exp((sums[key] - left)[0])) > core.settling:
                core.settling, has_grown = settling, True
        if has_grown:
            self._pilot(1)

    def _early_origins(self, place: int, goal: int) -> list[int]:
        """Return the origins of visits whose escapes before they settle may be rare, yet matter."""
        if place == START:
            return [START]
        if len(self.network.cores) == 1 and self.runner.stopping.avoid is None:
            return []
        origins = [origin for core, origin in self.visits.entries if core == place]
        return [origin for origin in origins if self._count("left", place, origin, goal) < 30]

    def _count(self, *key: object) -> float:
        logs = self.visits.sums.get(Key(*key))  # type: ignore[arg-type]
        return 0.0 if logs is None else float(np.exp(logs).sum())

    def _goals(self, place: int, states: np.ndarray, time: float) -> list[int]:
        """Return the places that hot paths from `place` come to next."""
        if not self.runner.others(place) and self.runner.stopping.avoid is None:
            return [TARGET]
        counts: dict[int, int] = {}
        for _, ends in heated(self.runner, states, place, time):
            for goal in set(ends.tolist()) - {RUNNING, LOST}:
                counts[goal] = counts.get(goal, 0) + int((ends == goal).sum())
        return sorted(counts)

    def _waiting(self, place: int, goal: int) -> float:
        """Return the plain steps for one event along an edge; infinity if few were seen."""
        if place == START:
            count, time = (
                self._count(name, START, START, g) for name, g in (("left", goal), ("time", None))
            )
        else:
            count = self._count("left", place, SETTLED, goal)
            time = self._count("time", place, SETTLED)
            if time == 0:  # no path stays for long enough to settle
                return 0.0
        return time / self.runner.kind.tick / count if count >= 10 else math.inf

    def _connect(self, place: int, goal: int) -> None:
        """Give an edge a control or splitting, unless it is better to wait for plain paths."""
        runner, waiting = self.runner, self._waiting(place, goal)
        is_lost = goal == AVOID and not self.network.is_chance
        # From the start no marks keep escapes short, so a control gains less.
        cheap = _CHEAP * runner.patience * (5 if place == START else 1)
        if is_lost or (waiting <= cheap and (self.method == "auto" or not waiting)):
            return
        best = Trial(None, waiting if self.method == "auto" else math.inf)
        markings = [None] if place == START else self.network.cores[place].markings
        methods = ["control", "splitting"] if self.method == "auto" else [self.method]
        trials = [(method, marks) for method in methods for marks in markings]
        is_dear = place != START and are_trials_dear(runner, self.network.cores[place])
        if "control" in methods and self._can_steer(place):
            trials.insert(0 if is_dear else len(markings), ("steering", markings[0]))
        for method, marks in trials:
            if best.error > _GOOD and not (is_dear and best.edge and best.edge.steering):
                best = min(best, self._try(place, goal, method, marks), key=lambda t: t.cost)
        if best.edge is not None:
            self.network.edges[place, goal] = best.edge

    def _can_steer(self, place: int) -> bool:
        if place == START or boltzmann_bath(self.runner) is None:
            return False
        keys = [key for key in self.visits.sums if key[:3] == ("left", place, SETTLED)]
        n_left, time = sum(self._count(*key) for key in keys), self._count("time", place, SETTLED)
        return n_left * self.network.cores[place].relaxation < TIGHT * time

    def _try(self, place: int, goal: int, method: str, marks: Marks | None) -> Trial:
        runner, n_iter = self.runner, cast(object, 0)
        self.bar.set_postfix_str(f"{method} from {named(place)} to {named(goal)}")
        cloud = runner.starts(_PILOT) if place == START else self.network.cores[place].cloud
        n = {"control": _TRIAL * 2, "splitting": N_GROUPS * REPLICAS, "steering": _TRIAL // 2}[
            method
        ]
        starts = marked_starts(runner, cloud, None if method == "steering" else marks, n)
        edge, trial = Edge(marks, None), Trial(None, math.inf)
        try:
            if method == "control":
                problem = runner.escape(place, goal, marks, starts[:: n // 256])
                with quiet(ConvergenceWarning):  # the escapes themselves tell how good it is
                    fitted = self.learn(problem, runner.stream())
                edge.control, n_iter = cast(Control, fitted["control_"]), fitted["n_iter_"]
            elif marks is not None:
                edge.lifetime = 2 / float(np.mean(evaluated(marks, cloud)))
            if method == "steering":
                edge.steering = Steerer(runner, place, goal).barrier()
                tally = steered(runner, place, goal, edge.steering, starts).tally
            else:
                tally = escapes(runner, place, goal, edge, starts).tally
        except SimulationError as error:
            self.failure = error
        else:
            edge.length, error_ = tally.n_steps / n, tally.path_relative_error
            # A steered trial is small, and its effective size always too low for a verdict.
            is_sound = tally.ess > 5 if edge.steering else not diagnose(tally, tail_index(tally))
            doubt = 1.0 if is_sound else 100.0
            cost = (error_**2 + 0.1) * edge.length * DEARNESS * doubt
            trial = Trial(edge, cost, error_ * doubt) if tally.n_counted else trial
        row = {"source": named(place), "goal": named(goal), "method": method, "n_iter": n_iter}
        seconds = time.perf_counter() - self.began
        self.rows.append(
            row | {"path_relative_error": trial.error, "cost": trial.cost, "time": seconds}
        )
        self.bar.update()
        return trial

    def _ensure_arrival(self) -> None:
        """Try the target from each core that has no way to it yet; heat may not have shown it."""
        tried = {(row["source"], row["goal"]) for row in self.rows}
        for place in reversed(range(len(self.network.cores))):
            if not self._leads_out(place) and (named(place), named(TARGET)) not in tried:
                self._connect(place, TARGET)
        for place, core in enumerate(self.network.cores):
            if not self._leads_out(place):
                where = [float(f"{value:.4g}") for value in core.center]
                raise SimulationError(
                    f"Paths settle around x={shown(where)}, and no way was found from there to "
                    f"target={self.runner.problem.target!r}. If there is none, the mean time is "
                    f"infinite: enlarge the target. {self.failure}".strip()
                )

    def _leads_out(self, place: int) -> bool:
        ways = {(key.place, key.goal) for key in self.visits.sums if key.name == "left"}
        ways |= set(self.network.edges)
        reached = {place}
        for _ in range(len(self.network.cores)):
            reached |= {goal for source, goal in ways if source in reached and goal is not None}
        return TARGET in reached or (self.network.is_chance and AVOID in reached)

    def _connect_start(self) -> None:
        """Give edges to the ways from the start that are rare, and would change the value."""
        runner, sums, n_edges = self.runner, self.visits.sums, len(self.network.edges)
        if not (duration := self._count("time", START, START) / self._count("count", START, START)):
            return
        value = self._log_value()
        for goal in self._goals(START, runner.starts(_PILOT), duration):
            more = added(sums, {Key("left", START, START, goal): log_sums(np.arange(3))})
            if abs(solve(self.network, totals(more)).value[0] - value) > 0.003:
                self._connect(START, goal)
        if len(self.network.edges) > n_edges:
            self._pilot(2)

    def _share_out(self) -> float:
        """Complete the network from the last pilot. Return the work for a variance of 1."""
        network, visits = self.network, self.visits
        network.shares, network.length, work = shared_out(visits, _NEGLIGIBLE)
        used = {(part.place, part.goal) for part in network.shares}
        network.edges = {way: edge for way, edge in network.edges.items() if way in used}
        network.entries = {way: x[:: 1 + len(x) // 256] for way, x in visits.entries.items()}
        network.rates, network.log_visits = self._rates, visits.log_visits
        return work


def attributes(
    network: Network, runner: Runner, rows: list[dict[str, object]]
) -> dict[str, object]:
    """Return the fitted attributes of an estimator that has a network."""
    controls = [edge.control for (_, goal), edge in network.edges.items() if goal == TARGET]
    history = pd.DataFrame(rows)
    return {
        "control_": (controls[-1] if controls else None) or runner.neutral,
        "history_": history,
        "n_iter_": int(history["n_iter"].sum()) if rows else 0,
        "engine_": runner.engine.name,
        "_network_": network,
    }


def named(place: int) -> str:
    return {START: "start", TARGET: "target", AVOID: "avoid"}.get(place, f"core {place}")
