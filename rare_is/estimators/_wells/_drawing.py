"""Sweeps a network until a budget is spent, and judges the result."""

import dataclasses
import math
import time

import numpy as np

from rare_is.engines._seeds import stream_name
from rare_is.estimators._shared._waves import Budget, progress_bar
from rare_is.estimators._wells._escapes import fewest
from rare_is.estimators._wells._network import SETTLED, Network, Part
from rare_is.estimators._wells._planning import named
from rare_is.estimators._wells._renewal import (
    N_GROUPS,
    Key,
    Solution,
    influences,
    solve,
    totals,
    variance,
)
from rare_is.estimators._wells._runner import AVOID, Runner
from rare_is.estimators._wells._shares import influence, shared_out
from rare_is.estimators._wells._visits import Visits
from rare_is.results._diagnostics import MIN_ESS, diagnose, tail_index
from rare_is.results._estimate import Estimate
from rare_is.results._tally import Tally

DEFAULT_PATHS = 10_000
#: The fewest paths in a first wave, and the most.
_FIRST_WAVE = (128, 2048)
#: The most numbers in the states of one wave.
_LARGEST_WAVE = 2**20
#: In units of `Engine.patience`: the most work that `rtol` alone may ask for.
_LONGEST_RUN = 1000
#: The weights of a part whose influence is below this are not judged.
_MINOR = 0.01


def draw(
    network: Network, runner: Runner, budget: Budget, verbose: bool
) -> tuple[Estimate, Solution]:
    """Estimate the network's value from fresh paths. Each wave is sized before it starts."""
    budget = Budget(DEFAULT_PATHS) if budget.is_empty else budget
    began, max_time, patience = time.time(), budget.max_time or math.inf, runner.patience
    runner.cores, runner.deadline = network.cores, began + 2 * max_time + 2
    shares = network.shares
    visits, largest = Visits(network, runner), _LARGEST_WAVE / runner.problem.dim
    largest = max(min(largest, patience / 2 / network.length), _FIRST_WAVE[0])
    size = int(np.clip(patience / 100 / network.length, *_FIRST_WAVE))
    if budget == Budget(budget.n_paths):
        size = int(largest)
    size = min(size, budget.n_paths or size)
    if len(network.cores) > 1:  # the states that the fit saw must not be shared by all runs
        visits.sweep(_sizes(network, shares, size // 2), N_GROUPS)
        visits.forget()
    with progress_bar(verbose, "estimate", budget.n_paths, "path") as bar:
        while size > 0:
            wave_began = time.time()
            visits.sweep(_sizes(network, shares, size), N_GROUPS)
            result, solution, shortfall = _judged(visits)
            bar.set_postfix_str(f"{result.value:.5g} +- {result.relative_error:.2%}", refresh=False)
            bar.update(result.n_paths - bar.n)
            if network.cores:  # another start, or another step, may call for other shares
                best = shared_out(visits)[0]
                shares = {
                    p: 0.8 * best.get(p, 0.0) + 0.2 * network.shares.get(p, 0.0)
                    for p in best | shares
                }
            n, now = result.n_paths, time.time()
            needed = math.inf
            if budget.rtol is not None:
                # A variance that happens to be low must not end the run.
                needed = n * max(1.05 * (result.relative_error / budget.rtol) ** 2, shortfall)
            is_open = budget == Budget(rtol=budget.rtol) and result.n_steps > patience
            if is_open and needed / n * result.n_steps > _LONGEST_RUN * patience:
                note = (
                    f"rtol={budget.rtol:g} is out of reach, so the run stopped early. Raise it, or "
                    "insist with n_paths or max_time."
                )
                result = dataclasses.replace(result, warnings=(note, *result.warnings))
                break
            affordable = (began + max_time - now) / (now - wave_began) * size
            left = (budget.n_paths or math.inf) - n
            size = int(min(max(1.1 * needed - n, n / 8), 7 * n, affordable, left, largest))
            is_small = size < 4 * sum(_sizes(network, shares, 0).values()) and size < left
            if n >= needed or result.n_truncated > n / 200 or (is_small and affordable < n / 8):
                break
    return dataclasses.replace(result, _streams=frozenset([stream_name(runner.seed)])), solution


def _sizes(network: Network, shares: dict[Part, float], total: int) -> dict[Part, int]:
    """Share out `total` paths, or as many more as it takes for each part to fill its groups."""
    if len(shares) == 1:
        return dict.fromkeys(shares, max(total, 1))
    sizes, loose = {}, []
    for part, share in shares.items():
        least = (
            1 if part.goal is None else fewest(network.edges[part.place, part.goal], part.origin)
        )
        sizes[part] = N_GROUPS * max(int(share * total / N_GROUPS), least)
        loose += [] if least > 1 else [part]
    largest = max(loose, key=sizes.__getitem__)
    sizes[largest] = max(
        sizes[largest] + total - sum(sizes.values()), sizes[largest] // 2, N_GROUPS
    )
    return sizes


def _judged(visits: Visits) -> tuple[Estimate, Solution, float]:
    """Return the estimate so far, and how many times more paths it needs to be trusted."""
    network, sums = visits.network, visits.sums
    solution, slopes = solve(network, totals(sums)), influences(network, sums)
    log_value, whole = float(solution.value[0]), sum(visits.tallies.values(), Tally())
    error = math.sqrt(variance(sums, slopes)) if math.isfinite(log_value) else math.inf
    if not network.cores:  # the paths themselves are independent
        error = whole.relative_error
    error = error if error > 1e-12 else 1 / whole.n_paths
    notes, tail, shortfall = [*network.notes, *(visits.audit or ())], 0.0, 0.0
    for part, tally in visits.tallies.items():
        weight = influence(part, slopes)
        if part.goal is None:
            notes += _lost(tally)
        if weight > _MINOR or (part.origin == SETTLED and not tally.n_counted):
            tail = max(tail, own := tail_index(tally))
            shortfall = max(shortfall, 2 * MIN_ESS * min(weight, 1) ** 2 / max(tally.ess, 1))
            if tally.ess >= MIN_ESS or tally.ess < MIN_ESS * weight**2 or not tally.n_counted:
                notes += [_in(part, network) + note for note in diagnose(tally, own)]
    rarest = _rarest_count(visits, slopes)
    if rarest < MIN_ESS / 2 or not math.isfinite(log_value):
        notes.append("Too few plain paths left a well for an error bar. Draw more paths.")
    if not network.is_chance and any(key.goal == AVOID for key in sums):
        notes.append(
            "Some paths come to a state that they cannot leave: the mean time is infinite."
        )
    notes += _drift(visits, slopes, error)
    n, path_error = whole.n_paths, error * math.sqrt(whole.n_paths)
    result = Estimate(
        log_value=log_value,
        relative_error=error,
        path_relative_error=path_error,
        ess=n / (1 + path_error**2),
        hit_fraction=_hit_fraction(visits, whole),
        n_paths=n,
        n_steps=visits.runner.n_steps,
        n_truncated=whole.n_truncated,
        tail_index=tail,
        warnings=tuple(dict.fromkeys(notes)),
        _dof=(min(N_GROUPS, n) if network.cores else n) - 1,
    )
    return result, solution, max(shortfall, MIN_ESS / rarest)


def _hit_fraction(visits: Visits, whole: Tally) -> float:
    escaping = sum((t for part, t in visits.tallies.items() if part.goal is not None), Tally())
    if escaping.n_paths:
        return escaping.n_counted / escaping.n_paths
    return 1 - (whole.n_truncated + whole.n_diverged) / whole.n_paths


def _in(part: Part, network: Network) -> str:
    if not network.cores:
        return ""
    return f"From {named(part.place)}" + (
        ": " if part.goal is None else f" to {named(part.goal)}: "
    )


def _lost(tally: Tally) -> list[str]:
    found = diagnose(tally, 0.0)[:1] if tally.n_diverged else []
    if tally.n_truncated:
        found.append(
            f"{tally.n_truncated} of {tally.n_paths} plain paths were cut before they ended, so "
            "the value may be too low. Raise max_steps (and max_time, if set); and check that "
            "every path can reach the target."
        )
    return found


def _rarest_count(visits: Visits, slopes: dict[Key, float]) -> float:
    """Return the fewest plain events that the value rests on, each scaled by its influence."""
    fewest = math.inf
    for key, slope in slopes.items():
        is_plain = key.origin != SETTLED or (key.place, key.goal) not in visits.network.edges
        if key.name == "left" and is_plain and abs(slope) > _MINOR:
            fewest = min(fewest, float(np.exp(visits.sums[key]).sum()) / slope**2)
    return fewest


def _drift(visits: Visits, slopes: dict[Key, float], error: float) -> list[str]:
    """Compare the rates of leaving in the second half of the watch with those in all of it."""
    late, change, pulls, sums = visits.late, 0.0, dict[Key, float](), dict(visits.sums)
    for key in late:
        watch = Key("time", key.place, SETTLED)
        logs = [np.logaddexp.reduce(table[k]) for k in (key, watch) for table in (late, sums)]
        if key.name == "left" and np.isfinite(logs).all():
            slope = slopes[key] + slopes.get(key._replace(name="marked"), 0.0)
            change += slope * math.expm1(logs[0] - logs[1] - logs[2] + logs[3])
            for k, sign in ((key, 1), (watch, -1)):
                twin = k._replace(name=f"late {k.name}")
                sums[twin] = late[k]
                pulls[twin] = pulls.get(twin, 0.0) + sign * slope
                pulls[k] = pulls.get(k, 0.0) - sign * slope
    if not pulls or abs(change) < max(4.5 * math.sqrt(variance(sums, pulls)), error / 2):
        return []
    return [
        f"The rate of leaving a well was still changing, by {abs(change):.1%}, after paths seemed "
        "to have settled. A slow coordinate is hidden: add it to features, or leave them out."
    ]
