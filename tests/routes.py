"""Problems with several routes or many coupled coordinates, and answers found without this library.

Each function returns a problem and its answer. The benchmarks use them too.
"""

import functools
import math
import operator

import numpy as np
import torch
from scipy import linalg, stats

from rare_is import Problem, catalog, sets

PLANE = {"sigma": 0.2, "x0": [0.0, 0.0], "horizon": 1.0, "dt": 0.01}
CENTER = torch.tensor([0.0, -1.06], dtype=torch.float64)
#: Of ending in `x >= 1.2`, and within 0.06 of `CENTER`: a normal and a noncentral chi-square tail.
FAR_SIDE, NEAR_BALL = stats.norm.sf(6), stats.ncx2.cdf(0.3**2, 2, 5.3**2)


def near_ball(**changes):
    """Heat finds the half-plane; the small ball holds 98 % of the answer."""
    target = sets.HalfSpace([1, 0], 1.2) | sets.Ball(CENTER, 0.06)
    fields = PLANE | {"target": target, "stop_at_target": False} | changes
    return Problem(**fields), FAR_SIDE + NEAR_BALL


def near_ball_region():
    return near_ball(
        target=sets.Region(lambda x: torch.minimum(1.2 - x[:, 0], (x - CENTER).norm(dim=1) - 0.06))
    )


def wells(centers, widths, covariance, log_heights=0.0):
    """Return minus the log of a sum of Gaussians, and the mean of that sum under a centred one."""
    centers, widths = np.array(centers, dtype=float), np.array(widths, dtype=float)
    log_heights, unit = np.broadcast_to(log_heights, widths.shape).copy(), np.eye(len(covariance))
    c, w, h = (torch.from_numpy(part) for part in (centers, widths, log_heights))
    logs = [
        stats.multivariate_normal(cov=covariance + width**2 * unit).logpdf(center)
        + len(unit) * math.log(math.sqrt(2 * math.pi) * width)
        for center, width in zip(centers, widths, strict=True)
    ]

    def cost(x):
        return -torch.logsumexp(h - (x[:, None] - c).square().sum(2) / (2 * w**2), 1)

    return cost, np.exp(logs + log_heights)


def near_ball_cost():
    """One wide well and one narrow."""
    cost, parts = wells([[1.8, 0], CENTER.tolist()], [0.2, 0.04], 0.04 * np.eye(2))
    return Problem(terminal_cost=cost, **PLANE), parts.sum()


def linear(matrix, sigma, horizon, dt):
    """Return the fields of `dX = matrix X dt + sigma dW`, and its Euler chain's last covariance."""
    unit, transposed = np.eye(len(matrix)), torch.tensor(matrix.T)
    step, covariance = unit + dt * matrix, 0 * unit
    for _ in range(round(horizon / dt)):
        covariance = step @ covariance @ step.T + sigma**2 * dt * unit
    fields = {"sigma": sigma, "x0": np.zeros(len(unit)), "horizon": horizon, "dt": dt}
    return fields | {"drift": lambda x: x @ transposed}, covariance


def two_sided():
    rng, d = np.random.default_rng(2), 8
    matrix = -np.eye(d) + rng.normal(size=(d, d)) * 0.7 / math.sqrt(d)
    fields, covariance = linear(matrix, 0.5, 2.0, 0.01)
    a = rng.normal(size=d)
    s = math.sqrt(a @ covariance @ a)
    target = sets.HalfSpace(a, 5.5 * s) | sets.HalfSpace(-a, 5.7 * s)
    return Problem(target=target, stop_at_target=False, **fields), stats.norm.sf([5.5, 5.7]).sum()


def lorenz_40(**changes):
    """The answer, to 1.2 %, is by shifting the noise along a least-action path found elsewhere."""
    fields = {"sigma": 0.3, "x0": np.full(40, 0.7), "horizon": 3.0, "dt": 0.01}
    fields |= {"target": sets.HalfSpace(np.eye(40)[0], 2.3), "stop_at_target": False} | changes

    def drift(x):
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 0.7

    return Problem(drift=drift, **fields), 4.033e-11


def hjb(dim):
    """`x . x / 2` is chi-square."""
    law = stats.chi2(dim)
    low, high = law.ppf([1e-12, 1 - 1e-12])
    return catalog.hjb(dim), law.expect(lambda q: 2 / (1 + 2 * q), lb=low, ub=high)


def random_problem(seed):
    """Linear dynamics in 2 to 20 dimensions, with two to four far half-spaces, balls or wells.

    The parts differ in width, and by up to a factor of 100 in their shares of the answer. They lie
    so far apart that their overlap is negligible.
    """
    rng = np.random.default_rng([seed, 1])
    d, k = round(2 * 10 ** rng.random()), int(rng.integers(2, 5))
    kind = ("half-spaces", "balls", "wells")[seed % 3]
    turn = rng.normal(size=(d, d)) * 0.7 / math.sqrt(d)
    sigma, horizon = 10 ** rng.uniform(-1, 1), rng.uniform(0.5, 2)
    dt, pull = horizon / 100, rng.uniform(0, 1.5)
    if kind == "balls":  # if each step is a rotation, the law stays round, as their formula needs
        turn = (linalg.expm((turn - turn.T) * dt / 2) * (1 - pull * dt) - np.eye(d)) / dt
    fields, covariance = linear(turn - (kind != "balls") * pull * np.eye(d), sigma, horizon, dt)
    root, spread = np.linalg.cholesky(covariance), math.sqrt(np.trace(covariance) / d)
    while True:
        ways = rng.normal(size=(k, d))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        if np.triu(ways @ ways.T, 1).max() < 0.25:
            break
    wanted = 10 ** (rng.uniform(-12, -7) - rng.uniform(0, 2, k))
    # A control cannot narrow the last step, so no part is narrower than that.
    step = sigma * math.sqrt(dt)
    widths = np.exp(
        rng.uniform(math.log(1.5 * step * (1 + d / 10)), math.log(max(spread, 6 * step)), k)
    )
    if kind == "wells":
        centers = rng.uniform(5, 7, (k, 1)) * ways @ root.T
        heights = np.log(wanted / wells(centers, widths, covariance)[1])
        cost, parts = wells(centers, widths, covariance, heights)
        return Problem(terminal_cost=cost, **fields), parts.sum()
    regions, parts = [], []
    for index, (way, width, chance) in enumerate(zip(ways, widths, wanted, strict=True)):
        if kind == "balls" and (index or seed % 2):
            radius, far = min(width / spread, 0.5) * math.sqrt(d), np.arange(4, 14, 0.01)
            chances = stats.ncx2.cdf(radius**2, d, far**2)
            best = np.abs(np.log(chances / chance)).argmin()
            regions.append(sets.Ball(far[best] * spread * way, radius * spread))
            parts.append(chances[best])
        else:
            regions.append(sets.HalfSpace(np.linalg.solve(root.T, way), stats.norm.isf(chance)))
            parts.append(chance)
    target = functools.reduce(operator.or_, regions)
    return Problem(target=target, stop_at_target=False, **fields), sum(parts)
