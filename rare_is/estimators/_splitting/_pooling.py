"""Draws independent runs until a budget is spent, and pools them into an estimate."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.random import SeedSequence

from rare_is.engines._seeds import child, stream_name
from rare_is.estimators._shared._waves import Budget, progress_bar
from rare_is.estimators._splitting._runs import Population, Run, Setup
from rare_is.results._diagnostics import MIN_ESS, tail_index
from rare_is.results._estimate import Estimate
from rare_is.results._tally import Tally

#: Runs when no limit is given; the fewest that a precision is judged from; and that are trusted.
DEFAULT_RUNS, _FEWEST_FOR_RTOL, _FEWEST_TRUSTED = 32, 16, 8
#: With fewer founders, a run's value is too skewed for a mean of a few runs to be normal.
_FEWEST_FOUNDERS = 2.5
#: Above this Pareto index the variance is infinite. Sound runs stay far below it.
_MAX_TAIL_INDEX = 0.5
#: In units of `Engine.patience`: the most work that `rtol` alone may ask for.
_LONGEST = 1000
_LARGEST_WAVE = 1024

_CURE = "Raise n_replicas, or give a better reaction_coordinate."


@dataclasses.dataclass(frozen=True)
class Pool:
    """Finished runs. Add pools to join them."""

    runs: tuple[Run, ...] = ()
    #: The engine's warnings.
    notes: tuple[str, ...] = ()
    #: Of the first replicas, each with the summed weight of its descendants.
    founders: Tally = dataclasses.field(default_factory=Tally)

    def __add__(self, other: "Pool") -> "Pool":
        notes = self.notes or other.notes
        return Pool(self.runs + other.runs, notes, self.founders + other.founders)


def run_many(setup: Setup, sizes: Sequence[int], seed: SeedSequence, n_jobs: int | None) -> Pool:
    """Make one run for each number of replicas."""
    tasks: list[Callable[[], Pool]] = []
    for size, equal in itertools.groupby(sizes):
        n_runs = len(list(equal))
        # Runs share calls of the engine, whose fixed cost is high in torch.
        together = min(8192 // size, n_runs // 4) if setup.engine.threaded else 32_768 // size
        for first in range(0, n_runs, together := max(together, 1)):
            group = min(together, n_runs - first), size, child(seed, len(tasks))
            tasks.append(functools.partial(_task, setup, *group))
    return sum(setup.engine.run_tasks(tasks, n_jobs), Pool())


def _task(setup: Setup, n_runs: int, size: int, seed: SeedSequence) -> Pool:
    population = Population(setup, n_runs, size, seed)
    runs = tuple(population.run())
    return Pool(runs, tuple(population.notes), Tally.of_log_weights(population.log_by_founder))


def draw_runs(
    setup: Setup, size: int, budget: Budget, seed: SeedSequence, n_jobs: int | None, verbose: bool
) -> Estimate:
    """Estimate Psi in waves of runs. As in `draw_estimate`, a wave is sized before it starts."""
    budget = Budget(DEFAULT_RUNS * size) if budget.is_empty else budget
    most, spare = math.inf, 0
    if budget.n_paths is not None:
        most = max(math.ceil(budget.n_paths / size), min(_FEWEST_FOR_RTOL, budget.n_paths // 2), 2)
        size, spare = divmod(budget.n_paths, most)
    began, max_time = time.time(), budget.max_time or math.inf
    setup = dataclasses.replace(setup, deadline=began + 2 * max_time + 2)
    pool = Pool()
    count = int(min(2 if budget.max_time else _FEWEST_FOR_RTOL, most))
    with progress_bar(verbose, "estimate", budget.n_paths, "path") as bar:
        for wave in itertools.count():
            sizes = [size + (len(pool.runs) + index < spare) for index in range(count)]
            wave_began = time.time()
            pool += run_many(setup, sizes, child(seed, wave), n_jobs)
            result, n_runs = pooled(pool, setup.max_levels), len(pool.runs)
            bar.set_postfix_str(f"{result.value:.5g} +- {result.relative_error:.2%}")
            bar.update(sum(sizes))
            needed = _runs_for_rtol(result, n_runs, budget)
            affordable = (began + max_time - time.time()) * count / (time.time() - wave_began)
            open_ended = budget == Budget(rtol=budget.rtol)
            patience = setup.engine.patience
            if open_ended and result.n_steps * needed / n_runs > _LONGEST * patience:
                note = f"rtol={budget.rtol:g} is out of reach, so it stopped early. {_CURE}"
                result = dataclasses.replace(result, warnings=(note, *result.warnings))
                break
            wanted = max(1.05 * needed - n_runs, 4)
            count = int(min(wanted, most - n_runs, affordable, 3 * n_runs, _LARGEST_WAVE))
            if count < 1 or n_runs >= needed:
                break
    return dataclasses.replace(result, _streams=frozenset([stream_name(seed)]))


def _runs_for_rtol(result: Estimate, n_runs: int, budget: Budget) -> float:
    if budget.rtol is None or not result.ess:
        return math.inf
    # A variance from few runs is rough, and stopping when it happens to be low would flatter it.
    caution = 1 + 4 / n_runs
    growth = max(caution * (result.relative_error / budget.rtol) ** 2, MIN_ESS / result.ess)
    return max(n_runs * growth, _FEWEST_FOR_RTOL)


def pooled(pool: Pool, max_levels: int) -> Estimate:
    """Return the mean of independent runs, with the error bar that their scatter gives."""
    table, n = pd.DataFrame(list(pool.runs)), len(pool.runs)
    logs, founders = table["log_value"].to_numpy(), table["n_founders"].to_numpy()
    n_paths, n_truncated = int(table["n_replicas"].sum()), int(table["n_truncated"].sum())
    log_value, error, ess = float(np.logaddexp.reduce(logs) - math.log(n)), math.inf, 0.0
    doubts, tail = list(pool.notes), tail_index(pool.founders)
    if log_value > -math.inf:
        values = np.exp(logs - log_value)
        # Equal runs do not rule out one path in all that differs.
        error = float(values.std(ddof=1)) / math.sqrt(n)
        error = error if error > 1e-12 else 1 / n_paths
        ess = float(n**2 / (values**2 / np.maximum(founders, 1)).sum())
    if table["n_diverged"].any():
        doubts.append(
            f"{table['n_diverged'].sum()} replicas blew up or met a NaN, and were given no weight. "
            "Lower dt, and check that the functions are finite wherever paths go."
        )
    log_missing = np.logaddexp.reduce(table["log_truncated"].to_numpy()) - math.log(n)
    if n_truncated and log_missing >= log_value + math.log(0.2 * min(error, 1)):
        doubts.append(
            f"{n_truncated} replicas were truncated with weight enough to matter, so the value may "
            "be too low. Raise max_steps (and max_time, if set), or give a horizon."
        )
    if not ess:
        stalled = table["n_levels"].max() < max_levels
        cure = "Check the sets and the noise, or give a reaction_coordinate that grows towards it."
        doubts.append(
            f"None of {n} runs reached the event. {cure if stalled else 'Raise max_levels.'}"
        )
    elif n < _FEWEST_TRUSTED:
        doubts.append(f"{n} runs are too few for an error bar. Raise n_paths or max_time.")
    elif np.median(founders) < _FEWEST_FOUNDERS or error * math.sqrt(n) > 1.5:
        doubts.append(
            f"The runs are skewed: they scatter by {error * math.sqrt(n):.0%}, and a typical one "
            f"descends from {np.median(founders):.2g} of its first replicas. The value may be too "
            f"low and its error bar too small. {_CURE}"
        )
    elif ess < MIN_ESS:
        doubts.append(
            f"The effective sample size is {ess:.3g}, below {MIN_ESS}: too few of the first "
            f"replicas carry the weight for an error bar. Raise n_paths. {_CURE}"
        )
    elif tail > _MAX_TAIL_INDEX:
        doubts.append(
            f"The weights have a heavy tail (Pareto index {tail:.2f}, above {_MAX_TAIL_INDEX}), so "
            "the value may be too low and its error bar too small. Give a reaction_coordinate that "
            "grows with the weight still to gain, or use ControlledISEstimator."
        )
    return Estimate(
        log_value=log_value,
        relative_error=error,
        path_relative_error=error * math.sqrt(n_paths),
        ess=ess,
        hit_fraction=float(table["n_counted"].sum() / n_paths),
        n_paths=n_paths,
        n_steps=int(table["n_steps"].sum()),
        n_truncated=n_truncated,
        tail_index=tail,
        warnings=tuple(doubts),
        _dof=n - 1,
    )
