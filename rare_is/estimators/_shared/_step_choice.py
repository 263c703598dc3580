"""Chooses the step for `dt="auto"`: coarse, but short beside each of the problem's time scales."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.engines._audit import relaxation_rates, visited
from rare_is.engines._base import Engine
from rare_is.engines._choice import neutral_control
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import (
    at_step,
    costs_of,
    dynamics_of,
    starts_of,
    stepping_of,
    stopping_of,
    with_step,
)
from rare_is.results._paths import Outcome
from rare_is.schemes._choice import scheme_of
from rare_is.schemes._thin import onto_boundary, shape_near

#: By this share a step may differ from the one before it, given the same noise.
_CHANGE = 0.2
#: The most that the running cost may add in a step.
_COST = 0.05
#: The fewest steps in a path that matters.
_FEWEST_STEPS = 64
_PILOT_PATHS, _PILOT_STEPS = 128, 512


def with_chosen_step(
    problem: BaseProblem, engine_for: Callable[[Diffusion], Engine]
) -> BaseProblem:
    """Return the problem with its step chosen, if its `dt` is "auto". No user's seed enters."""
    if not isinstance(problem, Diffusion) or problem.dt != "auto":
        return problem
    with torch.no_grad():
        return with_step(problem, _chosen(problem, engine_for))


def _chosen(problem: Diffusion, engine_for: Callable[[Diffusion], Engine]) -> float:
    stopping, starts = stopping_of(problem), torch.from_numpy(starts_of(problem)[:16])
    ways, crossing_time = _ways_to_sets(problem, starts)
    longest = (stopping.horizon or crossing_time) / _FEWEST_STEPS
    x, t = starts.repeat(16 // len(starts), 1), None
    dt = _resolving(problem, x, t, stepping_of(problem).dt, longest)
    for _ in range(8):
        version = at_step(problem, dt)
        paths = engine_for(version).simulate(
            neutral_control(version),
            _PILOT_PATHS,
            SeedSequence(0),
            max_steps=_PILOT_STEPS,
            trail=True,
        )
        x, t = visited(version, paths)
        ended = paths.outcomes != Outcome.TRUNCATED
        # A mean by time spent is not swayed by the many paths that stop at once. Those that
        # matter take longer still.
        duration = (paths.final_times**2).sum() / paths.final_times.sum()
        limit = 4 * duration / _FEWEST_STEPS / _holding(problem, 2 / duration)
        limit = min(longest, limit if ended.mean() > 0.95 else math.inf)
        last, dt = dt, _resolving(problem, x, t, dt, min(limit, 100 * dt))
        if (paths.outcomes == Outcome.DIVERGED).mean() > 0.05:
            longest = dt = min(dt, last / 2)
        elif 0.5 < dt / last < 2:
            break
    if len(ways):  # rare paths go there too, unless the straight way is a poor guess
        dt = max(_resolving(problem, ways, None, dt, dt, share=0.5), dt / 16)
    scheme = scheme_of(problem)
    for region in stopping.absorbing.values():
        with contextlib.suppress(Exception):  # it need not be defined deep inside
            for _ in range(4):
                if not shape_near(region, x, scheme.scatter, 3 * dt**scheme.roughness).is_small:
                    break
                dt /= 4
    return dt


def _holding(problem: Diffusion, rate: float) -> float:
    """Return how much shorter steps must be where a control holds paths, against a loss at `rate`,
    all the way to the horizon. It cannot narrow a step, so each adds to the weights' variance."""
    stopping = stopping_of(problem)
    ends_sooner = stopping.has_target and stopping.stop_at_target
    return 1.0 if ends_sooner else float(np.clip(rate * (stopping.horizon or 0) - 1, 1, 32))


def _ways_to_sets(problem: Diffusion, starts: Tensor) -> tuple[Tensor, float]:
    """Return states on the straight ways to the sets, and the time to diffuse along the longest."""
    stopping, scheme = stopping_of(problem), scheme_of(problem)
    ways, times = [starts[:0]], []
    for region in (stopping.target, stopping.avoid):
        if region is None or region._is_flat or region._level(starts[:1]) <= 0:
            continue
        line = onto_boundary(region, starts[:1], rounds=12) - starts[:1]
        ways.append(starts[:1] + torch.linspace(0.02, 0.98, 24)[:, None] * line)
        reach = scheme.scatter.transposed_times(starts[:1], line).norm()
        times.append(float(line.square().sum() / reach) ** (1 / scheme.roughness))
    return torch.cat(ways), max((time for time in times if time > 0), default=math.inf)


def _resolving(
    problem: Diffusion, x: Tensor, t: Tensor | None, dt: float, longest: float, share: float = 0.9
) -> float:
    """Return the longest step, up to `longest`, that resolves what happens at the states."""
    if t is None:
        t = torch.linspace(0, stopping_of(problem).horizon or 0, len(x), dtype=x.dtype)
    dt, first = min(dt, longest), dt
    for _ in range(24):
        try:
            strain = _strain(at_step(problem, dt), x, t, share)
        except Exception:  # so long a step may leave a function's domain
            strain = math.inf
        if 0.8 < strain < 1.1 or (strain < 1 and dt >= longest):
            return dt
        dt = min(dt * float(np.clip(1 / max(strain, 1e-9), 0.03, 30)), longest)
    # It has swung about a kink, or else nothing here has a time scale.
    return dt if 1e-20 < dt / first < 1e20 else min(first, longest)


def _strain(problem: Diffusion, x: Tensor, t: Tensor, share: float) -> float:
    """Return how many times too long the problem's step is."""
    scheme, dt, d = scheme_of(problem), x.new_tensor(stepping_of(problem).dt), x.shape[1]
    normal = np.random.default_rng(0).standard_normal((len(x), problem.noise_dim))
    kick = torch.from_numpy(normal) * dt.sqrt()
    once = scheme.step(scheme.start(x, t), t, kick, dt)
    going = once.isfinite().all(1)
    if going.double().mean() < 0.5:
        return math.inf
    for region in stopping_of(problem).absorbing.values():
        going &= region._level(torch.where(going[:, None], once[:, :d], x)) > 0
    if (walls := dynamics_of(problem).walls) is not None:  # a bounce is abrupt at any step
        free = (
            dynamics_of(problem).noise.times(x, kick, t) + dynamics_of(problem).velocity(x, t) * dt
        )
        going &= walls.first_hit(x, 3 * free) == 1
    strains = [relaxation_rates(problem, x, t).quantile(share) * dt * 2 / scheme.stable_limit]
    if going.any():
        first = (once[:, :d] - x)[going]
        second = (scheme.step(once[going], t[going] + dt, kick[going], dt) - once[going])[:, :d]
        # Coordinates without noise may start from rest, and so change by any share.
        is_noisy = dynamics_of(problem).noise.times(x, kick, t + dt).any(0)
        change = (second - first).nan_to_num(0).norm(dim=0) / first.norm(dim=0)
        strains.append(
            torch.where(is_noisy, change, 0).square().mean().sqrt() * (d / is_noisy.sum()) ** 0.5
        )
    rates = costs_of(problem).running(x, t).nan_to_num(0, 0, 0)
    if not stopping_of(problem).absorbing:
        rates = rates - rates.median()
    rate = rates.abs().quantile(share)
    strains.append(rate * _holding(problem, float(rate) / 10) * dt * _CHANGE / _COST)
    return float(torch.stack(strains).nan_to_num(0).max()) / _CHANGE
