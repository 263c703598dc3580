"""Draws the paths along an edge, under its control, by splitting or by steering."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from rare_is.engines._base import Engine, Options
from rare_is.engines._seeds import child
from rare_is.estimators._splitting._coordinates import coordinate_for
from rare_is.estimators._splitting._runs import Population, Setup
from rare_is.estimators._wells._network import Edge, Steering
from rare_is.estimators._wells._renewal import N_GROUPS
from rare_is.estimators._wells._runner import Runner
from rare_is.estimators._wells._steering import Steerer
from rare_is.results._paths import Paths
from rare_is.results._tally import Tally

#: The fewest replicas in a run of splitting. Each group is a run, or several.
REPLICAS, _MOST_REPLICAS = 64, 2048


class Escapes(NamedTuple):
    """Paths that reached the goal. The sum of their weights estimates that of `Psi` over starts."""

    #: The start that each comes from.
    sources: np.ndarray
    log_weights: np.ndarray
    times: np.ndarray
    states: np.ndarray
    #: Of the starts, each with the weight of all that comes from it.
    tally: Tally


def escapes(runner: Runner, place: int, goal: int, edge: Edge, starts: np.ndarray) -> Escapes:
    """Run paths from `starts`, whose number the groups must divide if `edge` is split."""
    engine = runner.cached(
        (place, goal, edge.marks), lambda: runner.escape(place, goal, edge.marks, starts[:64])
    )
    if edge.control is None:
        found = _split(runner, engine, edge, starts)
    else:
        options = {"starts": starts, "deadline": runner.deadline, "path_length": edge.length}
        paths = engine.simulate(
            edge.control, len(starts), runner.stream(), weights_only=True, **options
        )
        found = _of_paths(paths)
    runner.n_steps += found.tally.n_steps
    return found


def steered(runner: Runner, place: int, goal: int, plan: Steering, starts: np.ndarray) -> Escapes:
    """Return escapes from settled `starts`, which stand for marks at the rate `Core.even_marks`."""
    found = Steerer(runner, place, goal).crossings(plan, starts)
    log_weights = found.log_weights - math.log(runner.cores[place].even_marks.height)
    by_founder = np.full(len(starts), -np.inf)
    np.logaddexp.at(by_founder, found.founders, log_weights)
    times, states = found.halves.times, found.halves.states[found.after]
    tally = Tally.of_log_weights(by_founder) + found.losses
    return Escapes(
        found.founders, log_weights, times[found.before] + times[found.after], states, tally
    )


def fewest(edge: Edge, origin: int) -> int:
    """Return the fewest paths in a group of escapes."""
    return REPLICAS // 4 if edge.is_steered(origin) else REPLICAS if edge.control is None else 1


def _of_paths(paths: Paths) -> Escapes:
    rows = np.flatnonzero(paths.counted)
    columns = paths.log_weights, paths.final_times, paths.final_states
    weights, times, states = (column[rows] for column in columns)
    return Escapes(rows, weights, times, states, Tally.of(paths))


def _split(runner: Runner, engine: Engine, edge: Edge, starts: np.ndarray) -> Escapes:
    problem, seed = engine.problem, runner.stream()
    coordinate = coordinate_for(problem, None)
    engine.prepare(runner.neutral, Options(score=coordinate))
    lifetime = None if edge.lifetime is None else max(round(edge.lifetime / runner.kind.tick), 16)
    setup = Setup(problem, engine, coordinate, 0.5, 10_000, lifetime, runner.deadline)
    size = len(starts) // N_GROUPS
    together = 2 ** int(np.clip(math.log2(4 * _MOST_REPLICAS / size), 0, 5))
    firsts = range(0, len(starts), together * size)
    tasks = [
        functools.partial(_runs, setup, starts[k : k + together * size], size, k, child(seed, k))
        for k in firsts
    ]
    *columns, tallies = zip(*engine.run_tasks(tasks, engine.n_jobs), strict=True)
    sources, log_weights, times, states = map(np.concatenate, columns)
    return Escapes(sources, log_weights, times, states, sum(tallies, Tally()))


def _runs(setup: Setup, starts: np.ndarray, size: int, first: int, seed: SeedSequence) -> Escapes:
    population = Population(setup, len(starts) // size, size, seed)
    population.heads["x"] = starts
    runs = population.run()
    # A replica that has arrived is never retired early, so these are all.
    rows = np.flatnonzero(population.log_payoffs > -np.inf)
    log_weights = population.log_weights[rows // size] + population.log_payoffs[rows]
    heads = population.heads[rows]
    tally = dataclasses.replace(
        Tally.of_log_weights(population.log_by_founder + math.log(size)),
        n_steps=sum(run.n_steps for run in runs),
        n_truncated=sum(run.n_truncated for run in runs),
        n_diverged=sum(run.n_diverged for run in runs),
        log_truncated=np.logaddexp.reduce([run.log_truncated for run in runs]) + math.log(size),
    )
    times = heads["time"].copy()
    sources = first + population.founders[rows]
    return Escapes(sources, log_weights + math.log(size), times, heads["x"].copy(), tally)
