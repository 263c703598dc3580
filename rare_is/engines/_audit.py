"""Finds faults that the weights cannot show: NaNs, an unstable step, an empty target."""

import numpy as np
import torch
from torch import Tensor

from rare_is._util._validation import shown
from rare_is.exceptions import SimulationError
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths


def audit(problem: Problem, paths: Paths) -> list[str]:
    """Return warnings about a batch of paths, or raise if most of them diverged."""
    found = []
    diverged = paths.outcomes == Outcome.DIVERGED
    if diverged.any():
        cause = divergence_cause(problem, paths)
        if diverged.mean() > 0.5:
            raise SimulationError(f"{diverged.sum()} of {len(paths)} paths diverged. {cause}")
        found.append(cause)
    # An unstable step can also throw a path into the target, which looks like an honest hit.
    x = torch.from_numpy(
        np.concatenate([paths.final_states[~diverged][:64], starts_of(problem)[:8]])
    )
    t = torch.from_numpy(np.append(paths.final_times[~diverged][:64], [0.0] * 8)[: len(x)])
    rates = _relaxation_rates(problem, x, t) * stepping_of(problem).dt
    if (rates > 2).double().mean() > 0.1:
        safe = 0.2 * stepping_of(problem).dt / float(rates[rates > 2].median())
        found.append(
            f"dt={problem.dt:g} is too large: the Euler step is unstable where paths go, so they "
            f"overshoot or blow up. Lower dt to about {safe:.1g}."
        )
    blind = [
        s
        for s in (stopping_of(problem).target, stopping_of(problem).avoid)
        if s is not None and s._is_flat
    ]
    stops = problem.stop_at_target or (
        (avoid := stopping_of(problem).avoid) is not None and avoid._is_flat
    )
    if blind and stops and problem.crossing == "continuous" and problem.noise_dim > 1:
        found.append(
            f"{blind[0]!r} gives booleans with no boundary normal, so crossings between grid times "
            "are corrected only in part. Return a number that is <= 0 inside, or set "
            'crossing="discrete".'
        )
    return found


def refuse_empty_target(problem: Problem, pilots: list[Paths]) -> None:
    """Raise unless Newton steps on the target's level lead into it from the end of some path.

    `pilots` have ever more noise. With enough, the crossing correction alone would let paths
    count at an empty set.
    """
    target = stopping_of(problem).target
    if target is None or target._is_flat or pilots[0].counted.any():
        return
    states = np.concatenate([paths.final_states for paths in pilots])
    x = torch.from_numpy(states[:: 1 + len(states) // 512])
    near = 1e-3 * float(target._level(torch.from_numpy(starts_of(problem))).detach().min())
    for _ in range(100):
        level, normal = (value.detach() for value in target._level_and_normal(x))
        if (level <= max(near, 0)).any():
            return
        x = x - (normal * (level / normal.square().sum(1))[:, None]).nan_to_num(0, 0, 0)
    raise SimulationError(
        f"target={problem.target!r} seems to be empty, and so impossible to reach: no path comes "
        "to it, and descending its level finds no state in it. Check how it is built; a Region is "
        "where its function is <= 0."
    )


def divergence_cause(problem: Problem, paths: Paths) -> str:
    """Say why the first diverged path did so."""
    first = int(np.argmax(paths.outcomes == Outcome.DIVERGED))
    x = torch.from_numpy(paths.final_states[first : first + 1])
    t = x.new_tensor([paths.final_times[first] - stepping_of(problem).dt])
    where = f"x={shown([float(f'{value:.4g}') for value in x[0].tolist()])}"
    blow_up = f"Paths blow up (one reached {where}): dt={problem.dt:g} is too large. Lower dt."
    if x.abs().max() > 1e6 * (1 + np.abs(starts_of(problem)).max()):
        return blow_up
    with torch.no_grad():
        values = {name: function(x, t) for name, function in functions_of(problem).items()}
        values["The gradient of potential"] = dynamics_of(problem).velocity(x, t)
    for name, value in values.items():
        if value.isnan().any():
            return f"{name} returns NaN at {where}. Make it finite wherever paths can go."
    if all(value.isfinite().all() for value in values.values()):
        for name, region in (
            ("target", stopping_of(problem).target),
            ("avoid", stopping_of(problem).avoid),
        ):
            if region is not None and not region._is_distance:
                return f"{name} returns NaN near {where}. Make it return numbers everywhere."
        return f"The control is not finite at {where}. Fit it again."
    name = next(name for name, value in values.items() if not value.isfinite().all())
    return f"{name} is infinite at {where}. Make it finite, or lower dt if paths blow up."


def _relaxation_rates(problem: Problem, x: Tensor, t: Tensor) -> Tensor:
    """Estimate the spectral radius of the drift's Jacobian at each state, by power iteration."""
    with torch.no_grad():
        base = dynamics_of(problem).velocity(x, t)
        size = 1e-4 * (x.norm(dim=1, keepdim=True) + 1e-3)
        direction = torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(x.shape)))
        growth = []
        for _ in range(6):
            direction = direction / direction.norm(dim=1, keepdim=True)
            direction = (dynamics_of(problem).velocity(x + size * direction, t) - base) / size
            growth.append(direction.norm(dim=1))
    # Two steps, since position and velocity trade places in second-order dynamics.
    return (growth[-1] * growth[-2]).sqrt().nan_to_num(0.0)
