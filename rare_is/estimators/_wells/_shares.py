"""Shares out paths among the parts of a network, by their variance and their cost."""

import math

from rare_is.estimators._wells._network import SETTLED, Part
from rare_is.estimators._wells._renewal import Key, influences, variance
from rare_is.estimators._wells._visits import Visits

#: What a step under a control, or in splitting, costs beside a plain one.
DEARNESS = 3.0
#: What it costs to begin and to end a path, in steps.
_OVERHEAD = 50


def influence(part: Part, slopes: dict[Key, float]) -> float:
    """Return by how much of its own relative error a part's mean moves the value."""
    if part.goal is None:
        return abs(slopes.get(Key("time", part.place, part.origin), 0.0))
    names = ("left", "marked") if part.origin == SETTLED else ("marked",)
    return abs(sum(slopes.get(Key(name, *part), 0.0) for name in names))


def shared_out(visits: Visits, least: float = -1.0) -> tuple[dict[Part, float], float, float]:
    """Return the best shares, a path's mean steps under them, and the work for a variance of 1.

    Escapes of unsettled paths get no share unless their influence is above `least`.
    """
    slopes, tallies = influences(visits.network, visits.sums), visits.tallies
    needs = {
        part: (influence(part, slopes) * min(tally.relative_error, 1)) ** 2
        for part, tally in tallies.items()
        if part.goal is not None and (part.origin == SETTLED or influence(part, slopes) > least)
    }
    for part in (part for part in tallies if part.goal is None):
        own = {k: slope for k, slope in slopes.items() if k.place == part.place}
        own = {k: slope for k, slope in own.items() if k.origin in (part.origin, SETTLED)}
        whole = min(variance(visits.sums, own), 1.0)
        escaping = sum(v for p, v in needs.items() if p.place == part.place and p.goal is not None)
        needs[part] = max(whole - escaping, 0.2 * whole)
    steps = {part: tallies[part].n_steps / tallies[part].n_paths for part in needs}
    prices = {p: (steps[p] + _OVERHEAD) * (1 if p.goal is None else DEARNESS) for p in needs}
    sizes = {p: math.sqrt(needs[p] * tallies[p].n_paths / prices[p]) + 1e-12 for p in needs}
    total = sum(sizes.values())
    shares = {part: size / total for part, size in sizes.items()}
    length = sum(share * steps[part] for part, share in shares.items())
    return shares, length, sum(sizes[part] * prices[part] for part in needs) ** 2
