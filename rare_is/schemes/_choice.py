"""The table of schemes, and the choice of how each set is watched."""

import contextlib
import weakref
from collections.abc import Callable

import numpy as np
import torch

from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of, starts_of, stepping_of, stopping_of
from rare_is.schemes._baoab import Baoab
from rare_is.schemes._base import Scheme
from rare_is.schemes._crossing import Bridge, Crossing, Shifted
from rare_is.schemes._euler import Euler
from rare_is.schemes._halts import PartByPart, watched_parts
from rare_is.schemes._heun import Heun
from rare_is.schemes._thin import is_cornered, onto_boundary, shape_near
from rare_is.sets import Set

_SCHEMES: dict[str, Callable[[Diffusion], Scheme]] = {
    "euler": Euler,
    "second_order": Heun,
    "baoab": Baoab,
}
_CHOSEN: weakref.WeakKeyDictionary[Diffusion, dict[str, Crossing]] = weakref.WeakKeyDictionary()


def scheme_of(problem: Diffusion) -> Scheme:
    return _SCHEMES[dynamics_of(problem).scheme](problem)


def crossings_of(problem: Diffusion) -> dict[str, Crossing]:
    """Return a rule for each set that stops paths, by its name."""
    if problem not in _CHOSEN:
        scheme, sets = scheme_of(problem), stopping_of(problem).absorbing
        is_plain = problem.crossing == "discrete"
        parts = [part for region in sets.values() for part in watched_parts(region)]
        thin = {part: not is_plain and _is_thin(problem, part) for part in parts}
        rule = Bridge if scheme.order > 1 or any(thin.values()) else Shifted
        chosen = Crossing if is_plain or scheme.roughness == 1 else rule
        rules = {part: chosen(part, scheme.scatter, thin[part]) for part in parts}
        _CHOSEN[problem] = {
            name: rules.get(region) or PartByPart(region, scheme.scatter, rules)
            for name, region in sets.items()
        }
    return _CHOSEN[problem]


def has_corners(problem: Diffusion) -> bool:
    """Tell whether a set that stops paths has an edge that points at them."""
    size, found = stepping_of(problem).dt ** scheme_of(problem).roughness, False
    for region in stopping_of(problem).absorbing.values() if problem.dim > 1 else ():
        with contextlib.suppress(Exception), torch.no_grad():
            found = found or is_cornered(region, _around(problem, region, size))
    return found


def _is_thin(problem: Diffusion, region: Set) -> bool:
    scheme = scheme_of(problem)
    size = stepping_of(problem).dt ** scheme.roughness
    with contextlib.suppress(Exception), torch.no_grad():  # it need not be defined so far out
        return shape_near(region, _around(problem, region, size), scheme.scatter, size).is_thin
    return False


def _around(problem: Diffusion, region: Set, size: float) -> torch.Tensor:
    """Return states on all sides of the starts, about as far away as the set is."""
    rng, starts = np.random.default_rng(0), starts_of(problem)
    x = torch.from_numpy(starts[rng.integers(len(starts), size=48)])
    kicks = torch.from_numpy(rng.standard_normal((len(x), problem.noise_dim)))
    ways = scheme_of(problem).scatter.times(x, kicks)
    x = x + ways * size  # a level may have no slope at the very start
    distances = (onto_boundary(region, x, rounds=12) - x).norm(dim=1) * torch.linspace(0, 3, len(x))
    return x + (ways * (distances / ways.norm(dim=1))[:, None]).nan_to_num(0, 0, 0)
