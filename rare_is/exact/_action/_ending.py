"""A model of the target and the terminal cost where a route ends: a Gaussian, and a wall."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from rare_is.exact._action._landscape import Landscape
from rare_is.exact._action._search import Route
from rare_is.exact._action._tube import Expansion, Tube, end_derivatives
from rare_is.problems._seams import costs_of
from rare_is.schemes._thin import onto_boundary

#: The most dimensions in which the end's law is sampled, and the chains that do it.
_MOST_SAMPLED, _N_CHAINS = 32, 384


class Wall(NamedTuple):
    """Paths count if `offset + normal . y + y' bend y / 2 <= 0`, at y from the mean end.

    The tube is that of the cost `price` times this level, in place of the wall.
    """

    price: float
    offset: float
    normal: np.ndarray
    bend: np.ndarray


class Ending(NamedTuple):
    tube: Tube
    wall: Wall | None
    #: The route's part of Psi under this model, Gaussian prefactor included; NaN if it has none.
    log_weight: float


def ending_of(land: Landscape, route: Route, trust: float) -> Ending:
    """Expand to second order where that describes the end, and else match its moments."""
    expansion, d = Expansion(land, route), land.dim
    (normal, bend), (slope, curvature) = (end_derivatives(land, route, k) for k in (0, 1))
    has_end = land.stopping.has_target or "terminal_cost" in costs_of(land.problem).functions
    if route.is_smooth or not has_end:
        tube = expansion.tube(np.zeros(d), curvature + route.multiplier * bend, trust, False)
        level = land.at_end(route.states[-1:], route.duration)[0, 0]
        wall = Wall(route.multiplier, level, normal, bend) if route.multiplier else None
        if _describes(land, route, tube, wall, slope, curvature):
            log_weight = -route.action - tube.entropies.sum()
            if wall is not None:
                spread = math.sqrt(abs(normal @ tube.covariance @ normal))
                log_weight += math.log(special.erfcx(wall.price * spread / math.sqrt(2)) / 2)
            return Ending(tube, wall, log_weight)
    bare = expansion.tube(np.zeros(d), np.zeros((d, d)), trust, False)
    if d <= _MOST_SAMPLED and (matched := _matched(land, route, expansion, trust)) is not None:
        return matched
    wall = Wall(route.multiplier, 0.0, normal, 0 * bend) if route.multiplier else None
    return Ending(bare, wall, math.nan)


def _roots(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R (d, r) with `R R' = covariance`, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    sizes = np.sqrt(values[kept])
    return vectors[:, kept] * sizes, (vectors[:, kept] / sizes).T


def _describes(
    land: Landscape,
    route: Route,
    tube: Tube,
    wall: Wall | None,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> bool:
    """Tell whether ends drawn from the model count, and cost what it says."""
    rng, root = np.random.default_rng(0), _roots(tube.covariance)[0]
    y = rng.standard_normal((64, root.shape[1])) @ root.T
    if wall is not None:
        way, depth = tube.covariance @ wall.normal, rng.exponential(1 / wall.price, len(y))
        depth = np.minimum(depth, math.sqrt(abs(way @ wall.normal)))
        for _ in range(3):
            level = wall.offset + y @ wall.normal + (y @ wall.bend * y).sum(1) / 2
            y -= np.outer(level + 2 * depth, way / (way @ wall.normal))
    level, cost = land.at_end(route.states[-1] + y * land.spread, route.duration)
    errors = cost - y @ slope - (y @ curvature * y).sum(1) / 2
    is_inside = level <= 0
    is_sure = is_inside.mean() > 0.85 or (land.is_free and wall is None)
    return bool(is_sure and np.subtract(*np.quantile(errors, [0.9, 0.1])) < 1.5)


def _matched(land: Landscape, route: Route, expansion: Expansion, trust: float) -> Ending | None:
    """Sample the ends of the linearised paths under the true target and cost."""
    d, force = land.dim, route.adjoints[-1] * land.spread
    plain = expansion.tube(-force, np.zeros((d, d)), trust, True)
    root, inverse = _roots(plain.covariance)

    def log_factor(y: np.ndarray) -> np.ndarray:
        x = route.states[-1] + (plain.shifts[-1] + y @ root.T) * land.spread
        level, cost = land.at_end(x, route.duration)
        return np.where((level <= 0) & (cost == cost), -cost, -np.inf)

    end, target = torch.from_numpy(route.states[-1:]), land.stopping.target
    if target is not None and route.multiplier:
        end = onto_boundary(target, end)
    y = _sampled(
        log_factor, inverse @ ((end[0].numpy() - route.states[-1]) / land.spread - plain.shifts[-1])
    )
    if y is None:
        return None
    mean, r = y.mean(0), y.shape[1]
    distance = float(np.linalg.norm(mean))
    way = mean / distance
    # Far beyond its wall, an open target needs paths that a Gaussian would not send there.
    far = log_factor(y[:_N_CHAINS] + way * 8 / max(distance, 2)) - log_factor(y[:_N_CHAINS])
    is_open = distance > 1.5 and np.median(np.nan_to_num(far, nan=-np.inf)) > -1
    deviations = y - mean
    covariance = deviations.T @ deviations / len(y)
    # The mean of the factor, by importance sampling from the Gaussian with these moments.
    normals, wide = np.random.default_rng(0).standard_normal((2048, r)), _roots(covariance)[0]
    if wide.shape[1] < r:
        return None
    trial = mean + normals @ wide.T
    logs = log_factor(trial) + (np.square(normals) - np.square(trial)).sum(1) / 2
    log_weight = special.logsumexp(logs) - math.log(len(logs)) + np.linalg.slogdet(wide)[1]
    saved = ((route.slack * plain.kicks).sum() - force @ plain.shifts[-1]) / 2
    paid = route.action - land.at_end(route.states[-1:], route.duration)[1, 0]
    log_weight -= paid + saved + plain.entropies.sum()
    if is_open:
        across = np.eye(r) - np.outer(way, way)
        covariance, mean = across @ covariance @ across + np.outer(way, way), way * (y @ way).min()
    variances, axes = np.linalg.eigh(covariance)
    # Only what stands out from the sampling noise is narrowed, and a little too little.
    is_narrow = variances < 0.9 * (1 - math.sqrt(r / _N_CHAINS)) ** 2
    precision = axes * np.where(is_narrow, 1 / np.minimum(1.15 * variances, 1) - 1, 0) @ axes.T
    curvature = inverse.T @ precision @ inverse
    slope = -inverse.T @ (mean + precision @ mean) - curvature @ plain.shifts[-1]
    tube = expansion.tube(slope - force, curvature, trust, True)
    wall = Wall(max(float(mean @ way), 0.1), 0.0, -inverse.T @ way, 0 * curvature)
    return Ending(tube, wall if is_open else None, log_weight)


def _sampled(log_factor: Callable[[np.ndarray], np.ndarray], near: np.ndarray) -> np.ndarray | None:
    """Draw from a standard normal law times a factor, by differential evolution from `near`."""
    rng, n, r = np.random.default_rng(0), _N_CHAINS, len(near)

    def log_density(y: np.ndarray) -> np.ndarray:
        return log_factor(y) - np.square(y).sum(1) / 2

    sizes = np.geomspace(1e-5, 0.03, 4 * n)[:, None]
    y = near + sizes * (near * rng.exponential(1, sizes.shape) + rng.standard_normal((4 * n, r)))
    logs = log_density(y)
    best = np.flatnonzero(logs > logs.max() - 5)[-n:]
    if len(best) <= 2 * r:
        return None
    y, logs = y[np.resize(best, n)], logs[np.resize(best, n)]
    kept, size, n_rounds = [], 1.7 / math.sqrt(r), 40 + 12 * r
    for count in range(n_rounds):
        trial = y + size * (y[rng.permutation(n)] - y[rng.permutation(n)])
        new = log_density(trial)
        moves = new - logs > -rng.standard_exponential(n)
        y[moves], logs[moves] = trial[moves], new[moves]
        size *= math.exp(moves.mean() - 0.3)
        if 2 * count > n_rounds and count % r == 0:
            kept.append(y.copy())
    return np.concatenate(kept)
