"""How paths in continuous time begin and end, whatever drives them."""

import numpy as np
import torch

from rare_is.engines._base import Options
from rare_is.problems._question import Question
from rare_is.problems._seams import costs_of, drawn_starts, stopping_of
from rare_is.results._paths import Outcome, Paths


def draw_starts(
    problem: Question, n_paths: int, rng: np.random.Generator, options: Options
) -> np.ndarray:
    """Return a start for each path."""
    if options.starts is not None:
        return options.starts
    return drawn_starts(problem, n_paths, rng, options.heat)


def weighed(problem: Question, options: Options, paths: Paths) -> Paths:
    """Decide which paths count, charge the terminal cost, and set the weights; all in place."""
    stopping, prices = stopping_of(problem), costs_of(problem)
    target, outcomes, costs = stopping.target, paths.outcomes, paths.costs
    with torch.no_grad():
        if target is not None and not stopping.stop_at_target:
            level = target._level(torch.from_numpy(paths.final_states)).numpy()
            arrived = outcomes == Outcome.HORIZON
            outcomes[arrived & (level <= options.target_growth)] = Outcome.TARGET
            outcomes[arrived & np.isnan(level)] = Outcome.DIVERGED
        counts = outcomes == (Outcome.HORIZON if target is None else Outcome.TARGET)
        if "terminal_cost" in prices.functions:
            x, t = (torch.from_numpy(a[counts]) for a in (paths.final_states, paths.final_times))
            terminal = prices.terminal(x, t).numpy()
            best = terminal[np.isfinite(terminal)].min(initial=0.0)
        else:
            terminal = best = np.asarray(problem.terminal_cost)
    costs[counts] += terminal
    # A cut path is charged the least terminal cost in sight, so its weight bounds what is lost.
    costs[outcomes == Outcome.TRUNCATED] += best
    outcomes[counts & ~(costs > -np.inf)] = Outcome.DIVERGED
    with np.errstate(invalid="ignore"):
        logs = paths.log_likelihood_ratios - costs
        paths.log_weights = np.where(counts & np.isfinite(costs), logs, -np.inf)
    return paths


def in_order_of_path(n_paths: int, owners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sort recorded rows by the path that owns each, and keep their order within it."""
    small = owners.astype(np.uint16 if n_paths <= 2**16 else np.int64)
    return np.take(rows, np.argsort(small, kind="stable"), axis=0)
