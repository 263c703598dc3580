"""Dynamics with inertia, and walls."""

from scipy import stats

from benchmarks.answers import Case, by_splitting, table
from rare_is import Problem, catalog, sets


def _reflected():
    walls, target = sets.Box(high=[0]), sets.Box(low=[3])
    problem = Problem(x0=[0.1], sigma=1, walls=walls, target=target, horizon=1, dt="auto")
    return problem, 2 * stats.norm.sf([2.9, 3.1]).sum(), 0.0


def cases():
    barrier = catalog.inertial_well
    # The first two answers come from plain paths of another BAOAB code, to 2 and 4 %.
    return {
        "inertia-1": Case(lambda: (barrier(), 5.655e-4, 0.04)),
        "inertia-0.1": Case(lambda: (barrier(5.0, friction=0.1), 5.22e-5, 0.08)),
        "inertia-1 at beta 20": Case(lambda: by_splitting(barrier(20.0), 0.05)),
        "oscillator": Case(lambda: (catalog.oscillator_tail(), stats.norm.sf(6), 0.0)),
        "reflected": Case(_reflected),
    }


def measure():
    return table(cases)
