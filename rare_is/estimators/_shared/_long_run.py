"""`estimate` and `score` where the answer is an average over a long time."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import special

from rare_is.controls._base import Control
from rare_is.engines._audit import relaxation_rates
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, stream_name
from rare_is.estimators._shared._waves import Budget, progress_bar
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import lattice_of, starts_of, stepping_of
from rare_is.results._diagnostics import FALSE_ALARM
from rare_is.results._paths import Outcome, Paths
from rare_is.results._rate import RateEstimate
from rare_is.results._tally import Moments

#: Maps states (n, d) to relative values (n,).
Values = Callable[[np.ndarray], np.ndarray]

_FIRST_WAVE = 64
_LARGEST_WAVE = 4096


def burn_in(problem: BaseProblem, control: Control) -> int:
    """Return how many steps of a long path are discarded. As many again are averaged over."""
    if cap := getattr(problem, "max_steps", None):
        return max(cap // 2, 2)
    if isinstance(problem, Diffusion):  # twenty times the time to relax near the start
        x = torch.from_numpy(starts_of(problem)[:8])
        rate = float(relaxation_rates(problem, x, torch.zeros_like(x[:, 0])).max())
        return int(np.clip(20 / (rate * stepping_of(problem).dt or 1e-3), 4000, 100_000))
    if isinstance(problem, MDP | JumpProblem):
        return 10_000
    if (states := getattr(control, "states", None)) is not None:
        return int(np.clip(20 * len(states), 5000, 100_000))
    return 1000


def stretch(
    engine: Engine, control: Control, n_steps: int, seed: SeedSequence
) -> dict[str, object]:
    """Return the options that cut paths after about `n_steps`.

    Jump paths are cut at a time, for a number of jumps would favour the fast states.
    """
    if not isinstance(problem := engine.problem, JumpProblem):
        return {"max_steps": n_steps}
    times = engine.simulate(control, 16, child(seed, "stretch"), max_steps=n_steps).final_times
    # Paths may come to rest, and need little more time then.
    return {"end_time": max(float(np.median(times)), 1 / (lattice_of(problem).pace or 1))}


def run_on(engine: Engine, control: Control, n: int, seed: SeedSequence, **options: Any) -> Paths:
    """Return a stretch of `n` long paths, all of them whole."""
    paths = engine.simulate(control, n, seed, **options)
    if (paths.outcomes == Outcome.DIVERGED).any():
        raise SimulationError(engine.audit(paths)[0])
    if (paths.outcomes == Outcome.AVOID).any():
        raise SimulationError(
            "Paths reach states from which log_weight forbids every move, so the mean return is "
            "-inf. Use a finite penalty in place of -inf."
        )
    return paths


def draw_rate(
    engine: Engine,
    control: Control,
    values: Values,
    budget: Budget,
    seed: SeedSequence,
    *,
    lower_bound: bool,
    verbose: bool = False,
) -> RateEstimate:
    """Average the return over independent long paths.

    The change of `values` along a path is added to its return. That has mean zero in the steady
    state, and under the exact control it cancels all the noise.
    """
    problem, budget = engine.problem, Budget(_FIRST_WAVE) if budget.is_empty else budget
    burn = burn_in(problem, control)
    first, later = (stretch(engine, control, n, seed) for n in (burn, burn // 2))
    rates, drifts, notes = Moments(), Moments(), []
    fields = {"lower_bound": lower_bound, "_is_cost": isinstance(problem, MDP)}
    size, wave, began = min(_FIRST_WAVE, budget.n_paths or _FIRST_WAVE), 0, time.time()
    with progress_bar(verbose, "estimate", budget.n_paths, "path") as bar:
        while size > 0:
            paths = run_on(engine, control, size, child(seed, wave, 0), **first)
            halves = []
            for half in (1, 2):
                starts, stream = paths.final_states, child(seed, wave, half)
                paths = run_on(engine, control, size, stream, starts=starts, **later)
                change = values(paths.final_states) - values(starts)
                returns = paths.log_likelihood_ratios - paths.costs + change
                halves.append(returns / paths.final_times)
            notes += engine.audit(paths)
            rates += Moments.of((halves[0] + halves[1]) / 2)
            drifts += Moments.of(halves[1] - halves[0])
            result = RateEstimate._from_moments(rates, [], n_steps=2 * burn * rates.n, **fields)
            bar.update(size)
            bar.set_postfix_str(f"{result.value:.5g} +- {result.stderr:.2g}", refresh=False)
            size, wave = _next_wave(result, budget, time.time() - began), wave + 1
            open_ended = budget.n_paths is None and budget.max_time is None
            if size and open_ended and result.n_steps > engine.patience:
                notes.append(
                    f"rtol={budget.rtol:g} was not reached, perhaps because the value is near 0. "
                    "Give n_paths or max_time instead."
                )
                break
    limit = -special.stdtrit(drifts.n - 1, FALSE_ALARM / 2) * math.sqrt(drifts.variance / drifts.n)
    # A learned rate is off by an unknown amount in any case, so a slight drift is no news.
    if abs(drifts.mean) > limit + 1e-6 + (1e-3 if lower_bound else 1e-6) * abs(rates.mean):
        notes.append(
            f"The mean return still drifts after {burn} steps, so paths have not reached their "
            "steady state. Raise the problem's max_steps, or fit for longer."
        )
    streams = frozenset([stream_name(seed)])
    return RateEstimate._from_moments(
        rates, notes, n_steps=result.n_steps, _streams=streams, **fields
    )


def _next_wave(result: RateEstimate, budget: Budget, elapsed: float) -> int:
    n = result.n_paths
    limits = [_LARGEST_WAVE, 7 * n, (budget.n_paths or math.inf) - n]
    if budget.max_time is not None:
        limits.append((budget.max_time - elapsed) * n / max(elapsed, 1e-9))
    if budget.rtol is not None:
        needed = n * (result.relative_error / budget.rtol) ** 2
        limits.append(max(1.05 * needed - n, 16) if needed > n else 0)
    return int(min(limits))
