"""Problems whose mean passage times are known without this library. The benchmarks use them too."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, stats

from rare_is import LangevinProblem, Problem, sets


class Passage(NamedTuple):
    make: Callable
    value: Callable
    #: The share by which the time step, or the reference itself, may err.
    allowance: float
    n_cores: int


def well(x):
    return (x[:, 0] ** 2 - 1) ** 2


def triple(x):
    """The middle well is the deepest."""
    return 6.75 * x[:, 0] ** 2 * well(x) + 0.4 * x[:, 0] ** 2


def side_well(x):
    """Behind the start lies a well that few paths enter, and that holds most of the mean time."""
    x = x[:, 0]
    bumps = 0.5 * torch.exp(-8 * (x + 2) ** 2) - 0.3 * torch.exp(-2 * (x + 3) ** 2)
    return 2 * torch.cos(torch.pi * x) + 5 * (x + 3.5).clamp_max(0) ** 2 + bumps


def rugged(x):
    x = x[:, 0]
    dips = 0.6 * torch.exp(-12.5 * (x + 2) ** 2) + 0.7 * torch.exp(-12.5 * (x - 1.8) ** 2)
    return (0.5 * x**6 - 15 * x**4 + 119 * x**2 + 28 * x + 50) / 200 - dips


def mean_time(potential, beta, start, end, low=-6.0):
    """Return `beta int_start^end e^(beta V(y)) int_low^y e^(-beta V(z)) dz dy`."""
    x = np.linspace(low, end, 200_001)
    energy = beta * potential(torch.from_numpy(x)[:, None]).numpy()
    inner = integrate.cumulative_trapezoid(np.exp(-energy), x, initial=0)
    ahead = x >= start
    return beta * integrate.trapezoid(np.exp(energy[ahead]) * inner[ahead], x[ahead])


def double_well(beta, **fields):
    usual = {"potential": well, "x0": [-1.0], "target": sets.Box(low=[1.0])}
    return Problem(beta=beta, **usual | fields)


def _on_a_line(potential, beta, n_cores, start=-1.0, **fields):
    make = functools.partial(double_well, beta, potential=potential, x0=[start], **fields)
    value = functools.partial(mean_time, potential, beta, start, 1.0)
    return Passage(make, value, 0.003, n_cores)


def turned():
    axes = torch.from_numpy(stats.ortho_group.rvs(6, random_state=1))
    stiffness, way = torch.tensor([0.5, 1, 2, 3, 4]), axes[:, 0].numpy()
    return Problem(
        potential=lambda x: well(x @ axes) + ((x @ axes)[:, 1:] ** 2 * stiffness).sum(1),
        beta=10.0,
        x0=-way,
        target=sets.HalfSpace(way, 1.0),
    )


def inertia():
    usual = {"potential": well, "x0": [-1.0], "target": sets.Box(low=[1.0])}
    return LangevinProblem(beta=8.0, friction=1.0, v0=0.0, dt=0.02, **usual)


def _pace(y):
    return 1 + 0.9 * torch.tanh(y)


def gated():
    """A slow coordinate y sets the clock of x. It starts far out, so no early cycle is typical."""
    return Problem(
        drift=lambda x: torch.stack(
            [-4 * x[:, 0] * (x[:, 0] ** 2 - 1) * _pace(x[:, 1]), -x[:, 1] / 4], 1
        ),
        sigma=lambda x: torch.stack([0.2 * _pace(x[:, 1]), 0.5 + 0 * x[:, 1]], 1).sqrt(),
        x0=[-1.0, 4.0],
        target=sets.Box(low=[1.0, None]),
        dt=0.002,
    )


PASSAGES = {
    "passage-10": _on_a_line(well, 10.0, 1),
    "passage-25": _on_a_line(well, 25.0, 1),
    # By plain BAOAB paths, to 2 %.
    "passage-inertia": Passage(inertia, lambda: 8783.0, 0.02, 1),
    "triple": _on_a_line(triple, 12.0, 2, scheme="second_order"),
    "turned-6d": Passage(turned, lambda: mean_time(well, 10.0, -1.0, 1.0), 0.003, 1),
    "side-well": _on_a_line(side_well, 4.0, 2, scheme="second_order"),
    "barrier-top": _on_a_line(well, 12.0, 1, start=0.05),
    "common": _on_a_line(well, 2.0, 0),
    # The clock runs at a mean pace of 1, and gains some 7 units of time at first.
    "gated": Passage(gated, lambda: mean_time(well, 10.0, -1.0, 1.0), 0.01, 1),
}
