"""The Euler step, the Girsanov weight and the stopping rule. Both engines run this code."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.engines._base import Options
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import costs_of, dynamics_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths, Steps
from rare_is.sets import Set

#: -zeta(1/2) / sqrt(2 pi): how far, in steps' standard deviations, a walk overshoots a boundary.
#: Moving the boundary in by as much removes the sqrt(dt) error (Gobet and Menozzi 2010).
OVERSHOOT = 0.5825971579390106


class Lanes(NamedTuple):
    """Paths in flight. `x` has shape (n, d) and the rest (n,); `outcome` is 0 while running."""

    x: Tensor
    step: Tensor
    cost: Tensor
    log_ratio: Tensor
    outcome: Tensor


def settings_of(problem: Problem, options: Options) -> Tensor:
    """Return the numbers that `advance` takes at run time, so that they need no recompiling."""
    last = min(stepping_of(problem).max_steps, options.max_steps or math.inf)
    values = [
        stepping_of(problem).dt,
        options.heat,
        options.target_growth,
        options.avoid_growth,
        last,
    ]
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def advance(
    problem: Problem, settings: Tensor, lanes: Lanes, normal: Tensor, u: Tensor | None
) -> Lanes:
    """Take one step with standard normal numbers (n, m) under the control's values (n, m)."""
    dt, heat, target_growth, avoid_growth, last_step = settings.unbind()
    x, t, log_ratio = lanes.x, lanes.step * dt, lanes.log_ratio
    spread = heat * dt.sqrt()
    kick = spread * normal
    if u is not None:
        shift = u * dt
        log_ratio = log_ratio - (shift * (kick + 0.5 * shift)).sum(1) / spread**2
        kick = kick + shift
    moved = x + dynamics_of(problem).velocity(x, t) * dt + dynamics_of(problem).noise.times(x, kick)
    cost = lanes.cost + costs_of(problem).running(x, t) * dt
    step = lanes.step + 1

    # Later tests overrule earlier ones.
    outcome = torch.where(step >= last_step, float(Outcome.TRUNCATED), torch.zeros_like(step))
    checksum = moved.sum(1) + cost + log_ratio
    reach = OVERSHOOT * spread if problem.crossing == "continuous" else None
    if (end := stepping_of(problem).horizon_steps) is not None:
        outcome = torch.where(step >= end, float(Outcome.HORIZON), outcome)
    for region, growth, name in (
        (
            stopping_of(problem).target if problem.stop_at_target else None,
            target_growth,
            Outcome.TARGET,
        ),
        (stopping_of(problem).avoid, avoid_growth, Outcome.AVOID),
    ):
        if region is not None:
            level = _shifted_level(problem, region, moved, reach)
            outcome = torch.where(level <= growth, float(name), outcome)
            if not region._is_distance:
                checksum = torch.where(level == level, checksum, math.nan)
    finite = checksum.abs() < math.inf
    outcome = torch.where(finite, outcome, float(Outcome.DIVERGED))
    # A path that diverges keeps its last finite state, which tells why.
    return Lanes(torch.where(finite[:, None], moved, x), step, cost, log_ratio, outcome)


def _shifted_level(problem: Problem, region: Set, x: Tensor, reach: Tensor | None) -> Tensor:
    """Return the level of `region` with its boundary moved `reach * |sigma' n|` towards `x`."""
    noise = dynamics_of(problem).noise
    if reach is None:
        return region._level(x)
    if region._is_distance and noise.is_scalar:
        return region._level(x) - noise.times(x, reach.expand(len(x), 1))[:, 0]
    level, normal = region._level_and_normal(x)
    along = noise.transposed_times(x, normal)
    size = along.square().sum(1).sqrt()
    if region._is_distance:
        return level - reach * size
    # A level need not be linear even over one step, so look at the shifted points themselves.
    shifts = [-along / size.clamp_min(1e-30)[:, None]]
    if region._is_flat:  # with no normal, try each Brownian motion both ways
        axes = torch.eye(noise.noise_dim, dtype=x.dtype, device=x.device)
        shifts += [axis.expand(len(x), -1) for axis in (*axes, *-axes)]
    for shift in shifts:
        nearer = region._level(x + noise.times(x, reach * shift))
        level = torch.where(nearer < level, nearer, level)
    return level


def draw_starts(
    problem: Problem, n_paths: int, rng: np.random.Generator, options: Options
) -> np.ndarray:
    """Return the first rows of `Lanes` for each path, x and step, as an array (n, d + 1)."""
    starts = np.zeros((n_paths, problem.dim + 1))
    if options.starts is not None:
        starts[:, :-1] = options.starts
    elif len(starts_of(problem)) == 1:
        starts[:, :-1] = starts_of(problem)
    else:
        starts[:, :-1] = starts_of(problem)[rng.integers(len(starts_of(problem)), size=n_paths)]
    if options.start_steps is not None:
        starts[:, -1] = options.start_steps
    return starts


def finish(problem: Problem, options: Options, starts: np.ndarray, ends: np.ndarray) -> Paths:
    """Turn the last `Lanes` of each path, as an array (n, d + 4), into weighted paths."""
    ends = ends.astype(np.float64, copy=False)
    states = np.ascontiguousarray(ends[:, :-4])
    steps, costs, log_ratios, outcomes = np.ascontiguousarray(ends[:, -4:].T)
    outcomes = np.where(outcomes == 0, Outcome.TRUNCATED, outcomes).astype(np.int8)
    times = steps * stepping_of(problem).dt
    with torch.no_grad():
        if (target := stopping_of(problem).target) is not None and not problem.stop_at_target:
            level = target._level(torch.from_numpy(states)).numpy()
            arrived = outcomes == Outcome.HORIZON
            outcomes[arrived & (level <= options.target_growth)] = Outcome.TARGET
            outcomes[arrived & np.isnan(level)] = Outcome.DIVERGED
        counts = outcomes == (
            Outcome.HORIZON if stopping_of(problem).target is None else Outcome.TARGET
        )
        if callable(problem.terminal_cost):
            x, t = torch.from_numpy(states[counts]), torch.from_numpy(times[counts])
            terminal = costs_of(problem).terminal(x, t).numpy()
            costs[counts] += terminal
            best = terminal[np.isfinite(terminal)].min(initial=0.0)
        else:
            costs[counts] += problem.terminal_cost
            best = problem.terminal_cost
    # A cut path is charged the least terminal cost in sight, so its weight bounds what is lost.
    costs[outcomes == Outcome.TRUNCATED] += best
    outcomes[counts & ~(costs > -np.inf)] = Outcome.DIVERGED
    with np.errstate(invalid="ignore"):
        log_weights = np.where(counts & np.isfinite(costs), log_ratios - costs, -np.inf)
    n_steps = (steps - starts[:, -1]).astype(np.int64)
    return Paths(log_weights, log_ratios, costs, outcomes, n_steps, states, times)


def recorded_steps(problem: Problem, n_paths: int, owners: np.ndarray, rows: np.ndarray) -> Steps:
    """Sort recorded rows by path. Each holds x, step, cost, log ratio, u, normal and score."""
    d, m, dt = problem.dim, problem.noise_dim, stepping_of(problem).dt
    order = np.argsort(owners.astype(np.uint16 if n_paths <= 2**16 else np.int64), kind="stable")
    rows = np.take(rows, order, axis=0)

    def columns(index: slice | int) -> np.ndarray:
        return np.array(rows[:, index], dtype=np.float64)

    return Steps(
        counts=np.bincount(owners, minlength=n_paths),
        states=columns(slice(d)),
        times=columns(d) * dt,
        costs=columns(d + 1),
        controls=columns(slice(d + 3, d + 3 + m)),
        increments=columns(slice(d + 3 + m, d + 3 + 2 * m)) * math.sqrt(dt),
        _log_ratios=columns(d + 2),
        _scores=columns(-1),
    )
