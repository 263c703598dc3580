"""Finds faults that the weights cannot show: NaNs, an unstable step, a set or a wall unseen."""

import numpy as np
import torch
from torch import Tensor

from rare_is._util._validation import shown
from rare_is.engines._leaps import potential_leap
from rare_is.exceptions import SimulationError
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, functions_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths
from rare_is.schemes._choice import crossings_of, scheme_of
from rare_is.schemes._reflection import Move, reflection_of
from rare_is.schemes._thin import shape_near

_N_STATES = 64


def audit(problem: Diffusion, paths: Paths) -> list[str]:
    """Return warnings about a batch of paths, or raise if most of them diverged.

    It sees most with some of their steps, as `Options.trail` records them.
    """
    found = []
    diverged = paths.outcomes == Outcome.DIVERGED
    if diverged.any():
        cause = divergence_cause(problem, paths)
        if diverged.mean() > 0.5:
            raise SimulationError(f"{diverged.sum()} of {len(paths)} paths diverged. {cause}")
        found.append(cause)
    x, t = visited(problem, paths)
    with torch.no_grad():
        found += (
            _unstable(problem, x, t) + _crowded(problem, x, t) + _unseen_sets(problem, paths, x)
        )
    return found + leap_notes(problem, paths)


def leap_notes(problem: Diffusion, paths: Paths) -> list[str]:
    """Return a warning if the potential jumps or is infinite along the recorded steps."""
    with torch.no_grad():
        leap = potential_leap(problem, paths)
    if leap is None:
        return []
    return [
        f"potential {leap.what} at {_place(leap.x)}, where paths go. Only its gradient moves them, "
        "so they pass as if it did not. Smooth it over several steps' lengths, or give a hard wall "
        "as walls= or avoid=."
    ]


def visited(problem: Diffusion, paths: Paths, n: int = _N_STATES) -> tuple[Tensor, Tensor]:
    """Return up to about `n` states at which paths were still running, and their times."""
    kept = np.isin(paths.outcomes, (Outcome.HORIZON, Outcome.TRUNCATED))
    kept |= (paths.outcomes == Outcome.TARGET) & (not problem.stop_at_target)
    parts = [(paths.final_states[kept], paths.final_times[kept])]
    if paths.steps is not None:
        whole = paths.outcomes[paths.steps.path_index] != Outcome.DIVERGED
        parts.append((paths.steps.states[whole], paths.steps.times[whole]))
    parts = [(x[:: 1 + len(x) // n], t[:: 1 + len(x) // n]) for x, t in parts]
    starts = starts_of(problem)[:8]
    x, t = (np.concatenate(c) for c in zip(*parts, (starts, np.zeros(len(starts))), strict=True))
    return torch.from_numpy(x), torch.from_numpy(t)


def _unstable(problem: Diffusion, x: Tensor, t: Tensor) -> list[str]:
    # An unstable step can also throw a path into the target, which looks like an honest hit.
    dt, limit = stepping_of(problem).dt, scheme_of(problem).stable_limit
    rates = relaxation_rates(problem, x, t) * dt
    if (rates > limit).double().mean() <= 0.1:
        return []
    safe = 0.1 * limit * dt / float(rates[rates > limit].median())
    return [
        f"dt={dt:g} is too large: the step is unstable where paths go, so they overshoot or blow "
        f'up. Lower dt to about {safe:.1g}, or set dt="auto".'
    ]


def _crowded(problem: Diffusion, x: Tensor, t: Tensor) -> list[str]:
    if (reflection := reflection_of(problem)) is None:
        return []
    x, t, dt = x.repeat(16, 1), t.repeat(16), stepping_of(problem).dt
    kicks = torch.from_numpy(np.random.default_rng(0).standard_normal((len(x), problem.noise_dim)))
    velocity = dynamics_of(problem).velocity(x, t)
    goal = x + velocity * dt + reflection.noise.times(x, kicks * dt**0.5, t)
    lost = 1 - float(reflection.bounced(Move(x, goal, velocity, t))[1].double().mean())
    if lost <= 0.003:
        return []
    return [
        f"walls are so close together that {100 * lost:.2g} % of the steps bounce too often to be "
        "followed, which slows paths down. Lower dt."
    ]


def _unseen_sets(problem: Diffusion, paths: Paths, x: Tensor) -> list[str]:
    found, scheme = [], scheme_of(problem)
    size = stepping_of(problem).dt ** scheme.roughness
    for name, crossing in crossings_of(problem).items() if problem.crossing != "discrete" else ():
        region, states = crossing.region, x
        if region._is_flat:
            ends = paths.final_states[paths.outcomes == Outcome[name.upper()]]
            states = torch.cat([x, torch.from_numpy(ends[: 8 * _N_STATES])])
            if problem.noise_dim > 1 and scheme.roughness < 1:
                found.append(
                    f"{region!r} gives booleans with no boundary normal, so crossings between grid "
                    "times are corrected only in part. Return a number that is <= 0 inside, or "
                    'set crossing="discrete".'
                )
        try:
            shape = shape_near(region, states, scheme.scatter, size)
        except Exception:  # it need not be defined deep inside
            continue
        if shape.is_small or (shape.is_thin and not crossing.is_thin):
            found.append(
                f"{name}={region!r} is thinner than a step where paths meet it, so they jump over "
                "it. Lower dt, or let the set take in what lies behind it."
            )
    return found


def refuse_empty_target(problem: Diffusion, pilots: list[Paths]) -> None:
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


def divergence_cause(problem: Diffusion, paths: Paths) -> str:
    """Say why the first diverged path did so."""
    first, dt = int(np.argmax(paths.outcomes == Outcome.DIVERGED)), stepping_of(problem).dt
    x = torch.from_numpy(paths.final_states[first : first + 1])
    t, where = x.new_tensor([paths.final_times[first] - dt]), _place(x[0])
    start = torch.from_numpy(starts_of(problem))
    with torch.no_grad():
        if x.abs().max() > 1e6 * (start.abs() + 30 * _step_sizes(problem, start)).max():
            return f"Paths blow up (one reached {where}): dt={dt:g} is too large. Lower dt."
        values = {name: function(x, t) for name, function in functions_of(problem).items()}
        values["The gradient of potential"] = dynamics_of(problem).velocity(x, t)
    for name, value in values.items():
        if value.isnan().any():
            return f"{name} returns NaN at {where}. Make it finite wherever paths can go."
    for name, value in values.items():
        if not value.isfinite().all():
            return f"{name} is infinite at {where}. Make it finite, or lower dt if paths blow up."
    for name, region in stopping_of(problem).absorbing.items():
        if not region._is_distance:
            return f"{name} returns NaN near {where}. Make it return numbers everywhere."
    if scheme_of(problem).order > 1:
        return f"A function, or the control, is not finite near {where}. Make it finite there."
    return f"The control is not finite at {where}. Fit it again."


def _place(x: Tensor) -> str:
    return f"x={shown([float(f'{value:.4g}') for value in x.tolist()])}"


def _step_sizes(problem: Diffusion, x: Tensor, t: Tensor | None = None) -> Tensor:
    """Return about how far each coordinate moves in a step, of shape (d,)."""
    dynamics, dt = dynamics_of(problem), stepping_of(problem).dt
    kicks = torch.from_numpy(np.random.default_rng(0).standard_normal((len(x), problem.noise_dim)))
    moves = dynamics.noise.times(x, kicks, t).abs() * dt**0.5 + dynamics.velocity(x, t).abs() * dt
    return moves.nan_to_num(0, 0, 0).median(0).values


def relaxation_rates(problem: Diffusion, x: Tensor, t: Tensor) -> Tensor:
    """Estimate the spectral radius of the drift's Jacobian at each state, by power iteration."""
    velocity = dynamics_of(problem).velocity
    with torch.no_grad():
        base, sizes = velocity(x, t), _step_sizes(problem, x, t)
        # Each coordinate is nudged on its own scale, which leaves the eigenvalues as they are.
        sizes = 1e-2 * torch.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)
        sizes = sizes + 1e-8 * x.abs().amax(0)
        direction = torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(x.shape)))
        growth = []
        for _ in range(6):
            direction = (direction / direction.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
            direction = (velocity(x + sizes * direction, t) - base) / sizes
            growth.append(direction.norm(dim=1))
    # Two steps, since position and velocity trade places in second-order dynamics.
    return (growth[-1] * growth[-2]).sqrt().nan_to_num(0.0)
