"""Inertia and walls: seconds to 1 %, fit and compilation included, each in a new process."""

import math

from scipy import stats

import rare_is
from benchmarks.timing import in_new_process, row, show, timed
from rare_is import catalog, sets


def _reflected():
    walls, target = sets.Box(high=[0]), sets.Box(low=[3])
    return rare_is.Problem(x0=[0.1], sigma=1, walls=walls, target=target, horizon=1, dt="auto")


#: Each problem, its answer with the relative error of that, and the seconds allowed. The first two
#: answers come from plain paths of another BAOAB code; None stands for the answer of splitting.
CASES = {
    "barrier, friction 1": (catalog.inertial_well, (5.655e-4, 0.02), 30),
    "barrier, friction 0.1": (
        lambda: catalog.inertial_well(5.0, friction=0.1),
        (5.22e-5, 0.04),
        30,
    ),
    "barrier, beta 20": (lambda: catalog.inertial_well(20.0), None, 60),
    "barrier, fast start": (
        lambda: catalog.inertial_well(15.0, friction=0.02, v0=None, horizon=3.0),
        None,
        60,
    ),
    "oscillator, six deviations": (catalog.oscillator_tail, (stats.norm.sf(6), 0.0), 30),
    "reflected Brownian motion": (_reflected, (2 * stats.norm.sf([2.9, 3.1]).sum(), 0.0), 30),
}


def _measured(name):
    build, known, limit = CASES[name]
    model = rare_is.ControlledISEstimator(random_state=0)
    found, seconds = timed(lambda: model.fit(build()).estimate(rtol=0.01))
    if known is None:
        split = rare_is.SplittingEstimator(random_state=0).fit(build()).estimate(rtol=0.03)
        known = split.value, split.relative_error
    value, error = known
    agrees = abs(found.value / value - 1) < 3 * math.hypot(error, found.relative_error)
    target = f"{value:.4g}" + f" to {100 * error:.1g} %" * (error > 0) + f", in {limit} s"
    measured = f"{found.value:.4g} to {100 * found.relative_error:.1g} %"
    return row(name, target, measured, seconds, agrees and found.reliable and seconds < limit)


def measure():
    return [in_new_process(_measured, name) for name in CASES]


if __name__ == "__main__":
    show(measure())
