"""Problems with answers found without this library. The benchmarks use them too.

`limit` is the continuous-time answer, from a closed form or a refined finite-volume generator;
`crossing="continuous"` must meet it within `allowance`, the time-step error. `chain` is the exact
answer of the Euler chain, by quadrature of its kernel or a closed form; `crossing="discrete"`
must meet it within the statistical error alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from rare_is import Problem, catalog, sets


class Reference(NamedTuple):
    make: Callable
    limit: float | None = None
    allowance: float = 0.0
    chain: float | None = None

    def task(self, crossing=None):
        """Return a problem, its answer and the allowance; by default the chain's, if known."""
        if crossing == "discrete" or (crossing is None and self.chain):
            return self.make(crossing="discrete"), self.chain, 0.0
        return self.make(), self.limit, self.allowance


def z_score(estimate, value, allowance=0.0):
    """Return by how many standard errors `estimate` misses `value`, beyond the allowance."""
    if estimate.stderr == math.inf:
        return 0.0
    return max(abs(estimate.value - value) - allowance * value, 0.0) / estimate.stderr


def oscillator_tail(beta=8.0, friction=1.0, threshold=1.5, horizon=3.0, dt=0.01):
    """The Euler chain of a linear oscillator is Gaussian; its covariance obeys a recursion."""
    step, covariance = np.eye(2) + dt * np.array([[0, 1], [-1, -friction]]), np.zeros((2, 2))
    for _ in range(round(horizon / dt)):
        covariance = step @ covariance @ step.T + np.diag([0, 2 * friction / beta * dt])
    return stats.norm.sf(threshold / math.sqrt(covariance[0, 0]))


def barrier_probability(barrier=3.0, growth=0.05, volatility=0.2):
    """The log of the price is a Brownian motion with drift: the reflection principle applies."""
    level, drift = math.log(barrier) / volatility, growth / volatility - volatility / 2
    return stats.norm.sf(level - drift) + math.exp(2 * drift * level) * stats.norm.sf(level + drift)


_well, _exit = catalog.double_well, catalog.well_exit
_ROTATION = stats.ortho_group.rvs(10, random_state=0)

REFERENCES = {
    "well-1": Reference(partial(_well, 1.0), 0.1640165, 0.005, 0.1581245),
    "well-4": Reference(partial(_well, 4.0), 5.496025e-3, 0.005, 5.354742e-3),
    "well-16": Reference(partial(_well, 16.0), 2.048764e-8, 0.005, 2.001647e-8),
    "well-32": Reference(partial(_well, 32.0), 1.766557e-15, 0.005, 1.727639e-15),
    "exit-75": Reference(partial(_exit, 0.75), 3.02853e-2, 0.003, 2.88447e-2),
    "exit-50": Reference(partial(_exit, 0.5), 2.68726e-4, 0.003, 2.54764e-4),
    "exit-35": Reference(partial(_exit, 0.35), 4.6020e-8, 0.003, 4.34111e-8),
    "ou": Reference(catalog.ornstein_uhlenbeck, chain=math.exp(0.512803)),
    "shell-2": Reference(partial(catalog.shell, 2), 0.369070, 0.01),
    "shell-10": Reference(partial(catalog.shell, 10), 0.964750, 0.01),
    "wells-2d": Reference(partial(_well, 4.0, dim=2), 1.308e-4, 0.02),
    "channels": Reference(catalog.channels, 2.7396e-7, 0.03),
    "channels-3": Reference(partial(catalog.channels, 3.0), 6.1167e-4, 0.03),
    "wells-10d": Reference(catalog.many_wells, chain=9.10471e-19),
    "wells-10d-turned": Reference(
        partial(catalog.many_wells, rotation=_ROTATION), chain=9.10471e-19
    ),
    "hjb-100d": Reference(catalog.hjb, chain=math.exp(-4.590162)),
    "underdamped": Reference(catalog.underdamped, chain=oscillator_tail()),
    # Euler steps of a price are skewed, which lowers a tail z = 5.5 deviations out by about
    # volatility * dt * z^3 / 2 = 1.7 %.
    "barrier": Reference(catalog.geometric_barrier, barrier_probability(), 0.025),
}


def _automatic(**fields):
    return partial(Problem, dt="auto", **fields)


def _tail(threshold, **fields):
    return _automatic(x0=[0.0], target=sets.Box(low=[threshold]), stop_at_target=False, **fields)


def _quadrant_survival(x, y, time):
    """Return the chance that Brownian motion from (x, y) stays out of the negative quadrant.

    It is the Bessel series for a wedge of angle 3 pi / 2.
    """
    angle, z = 1.5 * math.pi, (x * x + y * y) / (4 * time)
    theta, k = math.atan2(y, x) + math.pi / 2, np.arange(1, 200, 2)
    order = k * math.pi / angle
    bessels = special.ive((order + 1) / 2, z) + special.ive((order - 1) / 2, z)
    return math.sqrt(8 * z / math.pi) * float((np.sin(order * theta) / k) @ bessels)


#: Problems with `dt="auto"`, and their continuous-time answers: the limits above that are known to
#: four digits, and closed forms.
CONTINUOUS = {
    name: (partial(reference.make, dt="auto"), reference.limit)
    for name, reference in REFERENCES.items()
    if reference.limit and name != "wells-2d"
} | {
    "ou": (partial(catalog.ornstein_uhlenbeck, dt="auto"), math.exp(0.499977)),
    "stiff": (
        _tail(0.15, drift=lambda x: -500 * x, sigma=1.0, horizon=0.1),
        stats.norm.sf(0.15 * math.sqrt(1000)),
    ),
    "driven": (
        _tail(4.0, drift=lambda x, t: 0 * x + 20 * (40 * t[:, None]).sin(), sigma=1.0, horizon=1.0),
        stats.norm.sf(4 - (1 - math.cos(40)) / 2),
    ),
    "feller": (
        _automatic(
            drift=lambda x: x,
            sigma=lambda x: (2 * x).sqrt(),
            x0=[10.0],
            target=sets.Box(high=[0.0]),
            horizon=2.0,
        ),
        math.exp(-10 / (1 - math.exp(-2))),
    ),
    # Levy's arcsine law.
    "occupation": (
        _automatic(sigma=1.0, x0=[0.0], horizon=1.0, running_cost=lambda x: 4.0 * (x[:, 0] > 0)),
        special.ive(0, 2),
    ),
    "corner": (
        _automatic(sigma=1.0, x0=[1.0, 0.5], target=sets.Box(high=0.0), horizon=0.25),
        1 - _quadrant_survival(1.0, 0.5, 0.25),
    ),
    "sphere": (
        _automatic(sigma=1.0, x0=[2.0, 0, 0], target=sets.Ball(0.0, 0.5), horizon=0.25),
        0.25 * 2 * stats.norm.sf(3),
    ),
    "metres and picoseconds": (
        _automatic(
            potential=lambda x: 1e-6 * ((x[:, 0] / 1e-9) ** 2 - 1) ** 2,
            temperature=1e-6 / 4,
            x0=[-1e-9],
            target=sets.Box(low=[1e-9]),
            running_cost=1e12,
        ),
        REFERENCES["well-4"].limit,
    ),
}
