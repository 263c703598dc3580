"""Are all routes sampled, and at what price?"""

import functools
import warnings

from benchmarks.answers import Case, table
from benchmarks.timing import timed
from rare_is import ControlledISEstimator
from tests import routes
from tests.references import REFERENCES, z_score

PLAIN = ("well-4", "exit-50", "ou", "underdamped", "shell-2", "wells-2d")


def cases():
    def case(make, rtol, n_seeds=10, allowance=0.0):
        return Case(lambda: (*make(), allowance), rtol, n_seeds)

    return {
        "near-ball": case(routes.near_ball, 0.005),
        "near-ball as one Region": case(routes.near_ball_region, 0.005),
        "near-ball as a cost": case(routes.near_ball_cost, 0.005),
        "two-sided": case(routes.two_sided, 0.005),
        "lorenz-40": case(routes.lorenz_40, 0.01, allowance=0.024),
        "hjb-100d": case(functools.partial(routes.hjb, 100), 0.001),
        "hjb-1000d": case(functools.partial(routes.hjb, 1000), 0.001, 1),
    }


def measure():
    return table(cases)


class _Unguarded(ControlledISEstimator):
    _reweights = False


def _seconds(name, searches):
    problem = REFERENCES[name].task()[0]
    model = (ControlledISEstimator if searches else _Unguarded)(random_state=0, routes=searches)
    return timed(lambda: model.fit(problem).estimate(rtol=1e-3))[1]


def price():
    ratios = {}
    for name in PLAIN:
        runs = [[_seconds(name, searches) for searches in (False, True)] for _ in range(2)]
        without, seconds = map(min, zip(*runs, strict=True))
        ratios[name] = f"{seconds / without:.2f}"
    return [ratios]


def _verdict(seed):
    problem, value = routes.random_problem(seed)
    with warnings.catch_warnings(action="ignore"):
        result = ControlledISEstimator(random_state=seed, max_time=60).fit(problem).estimate(20_000)
    # A huge error bar covers anything.
    is_right = z_score(result, value) < 4 and result.relative_error < 0.1
    return "flagged" if not result.reliable else "right" if is_right else "wrong and not flagged"


def at_random(n_problems=50):
    verdicts = [_verdict(seed) for seed in range(n_problems)]
    kinds = ("right", "flagged", "wrong and not flagged")
    return [{"problems": n_problems} | {kind: verdicts.count(kind) for kind in kinds}]
