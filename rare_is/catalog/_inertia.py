"""Langevin dynamics with inertia. Stored problems name the functions here: keep them in place."""

import math

import numpy as np
from scipy import linalg
from torch import Tensor

from rare_is._util._validation import check_real
from rare_is.catalog._diffusions import _wells
from rare_is.problems._langevin import LangevinProblem
from rare_is.sets import Box


def inertial_well(
    beta: float = 8.0, *, friction: float = 1.0, **changes: object
) -> LangevinProblem:
    """The probability of crossing `(x^2 - 1)^2` by time 10, from rest at -1 to `x >= 1`.

    Parameters
    ----------
    beta : float, default=8
    friction : float, default=1
    **changes
        Fields of `LangevinProblem` to override, such as `v0=None` or `dt`.

    Returns
    -------
    LangevinProblem
    """
    problem = LangevinProblem(
        potential=_wells,
        x0=-np.ones(1),
        v0=0.0,
        beta=beta,
        friction=friction,
        target=Box(low=[1.0]),
        horizon=10.0,
        dt=0.02,
    )
    return problem.replace(**changes)


def _spring(x: Tensor) -> Tensor:
    return x.square().sum(1) / 2


def oscillator_tail(
    deviations: float = 6.0,
    *,
    mass: float = 3.0,
    friction: float = 0.5,
    horizon: float = 4.0,
    **changes: object,
) -> LangevinProblem:
    """The probability that an oscillator ends so many standard deviations out: a normal tail.

    The potential is `x^2 / 2` and the temperature 1. It starts from 0, with Maxwell velocities.

    Parameters
    ----------
    deviations : float, default=6
    mass : float, default=3
    friction : float, default=0.5
    horizon : float, default=4
    **changes
        Fields of `LangevinProblem` to override.

    Returns
    -------
    LangevinProblem
    """
    friction, horizon = check_real("friction", friction, 0), check_real("horizon", horizon, 0)
    # The variance is that of equilibrium, less the part that a random x0 would still explain.
    generator = [[0, 1], [-1 / check_real("mass", mass, 0), -friction]]
    kept = linalg.expm(horizon * np.array(generator))[0, 0]
    edge = check_real("deviations", deviations) * math.sqrt(1 - kept**2)
    problem = LangevinProblem(
        potential=_spring,
        x0=np.zeros(1),
        temperature=1.0,
        mass=mass,
        friction=friction,
        target=Box(low=[edge]),
        stop_at_target=False,
        horizon=horizon,
        dt=horizon / 200,
    )
    return problem.replace(**changes)
