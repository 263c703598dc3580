"""Draws paths in waves until a count, a precision or a time is reached.

Every wave is sized before it starts and runs to its end. Keeping only the paths that finish
by a deadline would favour short paths and bias the result.
"""

import dataclasses
import functools
import math
import operator
import time
from collections.abc import Callable
from typing import Any

from numpy.random import SeedSequence
from tqdm.auto import tqdm

from rare_is._util._validation import check_int, check_real
from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, stream_name
from rare_is.results._diagnostics import MIN_ESS, may_be_lone_weight
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths
from rare_is.results._tally import Tally

DEFAULT_PATHS = 10_000
_FIRST_WAVE = 512
_LARGEST_WAVE = 2**21
#: A variance from fewer paths is too rough to stop on.
_FEWEST_FOR_RTOL = 4096
#: And so many tell a lone large weight from a heavy tail.
_FOR_TAIL = 2**15
#: In units of `Engine.patience`: the most work that `rtol` alone may ask for.
_LONGEST_RUN = 1000


@dataclasses.dataclass(frozen=True)
class Budget:
    """When to stop: at whichever of the given limits comes first."""

    n_paths: int | None = None
    rtol: float | None = None
    max_time: float | None = None

    @classmethod
    def checked(cls, n_paths: object, rtol: object, max_time: object) -> "Budget":
        return cls(
            None if n_paths is None else check_int("n_paths", n_paths, 2),
            None if rtol is None else check_real("rtol", rtol, 0, 1),
            None if max_time is None else check_real("max_time", max_time, 0),
        )

    @property
    def is_empty(self) -> bool:
        return self == Budget()


def progress_bar(verbose: bool, description: str, total: int | None, unit: str) -> tqdm:
    """Return the bar that all long work shows under `verbose`."""
    return tqdm(
        desc=description, total=total, unit=unit, unit_scale=unit == "path", disable=not verbose
    )


def draw_estimate(
    engine: Engine,
    control: Control,
    budget: Budget,
    seed: SeedSequence,
    verbose: bool = False,
    tally_of: Callable[[Paths], Tally] = Tally.of,
    **options: Any,
) -> Estimate:
    """Estimate Psi from fresh paths. The keywords are the fields of the engine's `Options`."""
    budget = Budget(DEFAULT_PATHS) if budget.is_empty else budget
    began = time.time()
    # Paths still running long after the time is up are cut, and flagged as truncated.
    options["deadline"] = began + 2 * (budget.max_time or math.inf) + 2
    with progress_bar(verbose, "estimate", budget.n_paths, "path") as bar:
        size = min(_FIRST_WAVE if engine.threaded else _FEWEST_FOR_RTOL, budget.n_paths or 2**62)
        pilot = _first_wave(engine, control, size, child(seed, 0), options | {"trail": True})
        tally, notes = tally_of(pilot), engine.audit(pilot)
        del pilot
        options["weights_only"] = tally_of == Tally.of
        pace, wave = (time.time() - began) / size, 0
        while True:
            bar.update(size)
            if verbose:
                bar.set_postfix_str(
                    f"{math.exp(min(tally.log_value, 709)):.5g} +- {tally.relative_error:.2%}"
                )
            affordable = (began + (budget.max_time or math.inf) - time.time()) / pace
            size = _next_wave(tally, budget, affordable, engine.patience)
            if size == 0:
                break
            wave, wave_began = wave + 1, time.time()
            options["path_length"] = tally.n_steps / tally.n_paths
            parts = engine.map(tally_of, control, size, child(seed, wave), **options)
            tally = functools.reduce(operator.add, parts, tally)
            pace = (time.time() - wave_began) / size
    if _is_out_of_reach(tally, budget, engine.patience) and tally.n_counted:
        notes.append(
            f"rtol={budget.rtol:g} would take about {_paths_for_rtol(tally, budget):.1g} paths, so "
            "the run stopped early. Fit a better control, raise rtol, or insist with n_paths or "
            "max_time."
        )
    return Estimate._from_tally(tally, notes, _streams=frozenset([stream_name(seed)]))


def _first_wave(
    engine: Engine, control: Control, size: int, seed: SeedSequence, options: dict[str, Any]
) -> Paths:
    """Run the first paths, but not to the bitter end if none of them shows a sign of arriving."""
    limit = engine.trial_steps(control, size)
    if limit is not None and "max_steps" not in options:
        trial = engine.simulate(control, size, seed, max_steps=limit, **options)
        cut = trial.n_steps >= limit
        if not cut.any() or (cut.mean() > 0.5 and not trial.counted.any()):
            return trial
    return engine.simulate(control, size, seed, **options)  # the same paths, continued


def _paths_for_rtol(tally: Tally, budget: Budget) -> float:
    if budget.rtol is None or not tally.n_counted:
        return math.inf
    for_precision = (tally.path_relative_error / budget.rtol) ** 2
    for_trust = 2 * MIN_ESS * tally.n_paths / tally.ess
    # Weights that are all but equal do not rule out one path in n that differs.
    for_equal_weights = 1 / budget.rtol
    for_tail = _FOR_TAIL * (tally.n_paths < _FOR_TAIL and may_be_lone_weight(tally))
    return max(for_precision, for_trust, for_equal_weights, for_tail, _FEWEST_FOR_RTOL)


def _is_out_of_reach(tally: Tally, budget: Budget, patience: float) -> bool:
    """Tell whether an open-ended run has had a fair try and would still take hours."""
    if budget.n_paths is not None or budget.max_time is not None or tally.n_steps < patience:
        return False
    steps_needed = _paths_for_rtol(tally, budget) * tally.n_steps / tally.n_paths
    return steps_needed > _LONGEST_RUN * patience


def _next_wave(tally: Tally, budget: Budget, affordable: float, patience: float) -> int:
    """Return the size of the next wave, or 0 to stop."""
    n = tally.n_paths
    needed = _paths_for_rtol(tally, budget)
    never_ending = (
        not tally.n_counted and tally.n_truncated > n / 2 and tally.n_steps > patience / 10
    )
    if n >= needed or never_ending or _is_out_of_reach(tally, budget, patience):
        return 0
    if affordable < max(n / 100, 16):
        return 0
    # Aim a little past the goal, lest noise in the variance call for many small waves.
    wanted = max(1.02 * needed - n, _FIRST_WAVE)
    by_work = max(patience / 2 * n / max(tally.n_steps, 1), _FIRST_WAVE)
    # A rough variance or pace may be far off, so such runs grow by steps.
    by_growth = math.inf if budget == Budget(budget.n_paths) else 7 * n
    left = (budget.n_paths or math.inf) - n
    return int(min(wanted, by_work, by_growth, left, affordable, _LARGEST_WAVE))
