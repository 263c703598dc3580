"""Are all routes sampled, and at what price? A few at a time:

python -m benchmarks.routes near-ball two-sided --seeds 2
python -m benchmarks.routes --random 0 5
"""

import argparse
import functools
import math
import warnings

from benchmarks.timing import in_new_process, peak_gigabytes, row, show, timed
from rare_is import ControlledISEstimator
from tests import routes
from tests.references import REFERENCES, z_score

#: The problem, its reference's own error, `rtol`, and the most path relative error and seconds.
NAMED = {
    "near-ball": (routes.near_ball, 0, 0.005, None, None),
    "near-ball as one Region": (routes.near_ball_region, 0, 0.005, None, None),
    "near-ball as a cost": (routes.near_ball_cost, 0, 0.005, None, None),
    "two-sided": (routes.two_sided, 0, 0.005, 2, None),
    "lorenz-40": (routes.lorenz_40, 0.024, 0.01, 2, 60),
    "hjb-100d": (functools.partial(routes.hjb, 100), 0, 0.001, None, 2),
    "hjb-1000d": (functools.partial(routes.hjb, 1000), 0, 0.001, None, 60),
}
PLAIN = ("well-4", "exit-50", "ou", "underdamped", "shell-2", "wells-2d")
N_RANDOM = 50


def _solved(name, seed):
    make, allowance, rtol, *_ = NAMED[name]
    problem, value = make()
    model = ControlledISEstimator(random_state=seed)
    result, seconds = timed(lambda: model.fit(problem).estimate(rtol=rtol))
    is_right = result.reliable and z_score(result, value, allowance) < 4
    return is_right, result.path_relative_error, seconds, peak_gigabytes()


def named(names=tuple(NAMED), n_seeds=10):
    for name in names:
        rtol, most_error, most_seconds = NAMED[name][2:]
        runs = [in_new_process(_solved, name, seed) for seed in range(n_seeds)]
        n_right = sum(run[0] for run in runs)
        error, seconds, memory = (max(run[k] for run in runs) for k in (1, 2, 3))
        limits = [f"path relative error {most_error}"] * bool(most_error)
        limits += [f"{most_seconds} s"] * bool(most_seconds)
        met = error <= (most_error or math.inf) and seconds < (most_seconds or math.inf)
        yield row(
            f"{name}: fit and estimate to {100 * rtol:g} %",
            ", ".join(["right", *limits, "2 GB"]),
            f"{n_right} of {n_seeds} right; path relative error {error:.2f}, {memory:.2f} GB",
            seconds,
            met and n_right == n_seeds and memory < 2,
        )


def _plain(name, searches):
    problem = REFERENCES[name].task()[0]
    model = ControlledISEstimator(random_state=0, routes=searches)
    model._reweights = searches  # no guard either
    return timed(lambda: model.fit(problem).estimate(rtol=1e-3))[1]


def price(names=PLAIN):
    for name in names:
        without, seconds = (
            min(in_new_process(_plain, name, searches) for _ in range(3))
            for searches in (False, True)
        )
        measured = f"{seconds / without:.2f} times"
        target = "1.5 times the time without search or guard"
        yield row(f"{name} to 0.1 %", target, measured, seconds, seconds <= 1.5 * without)


def _random(seed):
    problem, value = routes.random_problem(seed)
    with warnings.catch_warnings(action="ignore"):
        model = ControlledISEstimator(random_state=seed, max_time=60)
        result, seconds = timed(lambda: model.fit(problem).estimate(20_000))
    # A huge error bar covers anything.
    is_right = z_score(result, value) < 4 and result.relative_error < 0.1
    return is_right, result.reliable, seconds


def at_random(seeds=range(N_RANDOM)):
    runs = [_random(seed) for seed in seeds]
    n_right = sum(is_right and is_reliable for is_right, is_reliable, _ in runs)
    n_wrong = sum(is_reliable and not is_right for is_right, is_reliable, _ in runs)
    yield row(
        f"{len(runs)} random problems",
        "90 % right and reliable; none wrong and reliable",
        f"{n_right} right and reliable; {n_wrong} wrong and reliable",
        max(seconds for *_, seconds in runs),
        n_wrong == 0 and n_right >= 0.9 * len(runs),
    )


def measure():
    return [*named(), *price(), *at_random()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join([*NAMED, *PLAIN])}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--random", type=int, nargs=2, metavar=("FIRST", "END"))
    given = parser.parse_args()
    rows = [
        *named([name for name in given.names if name not in PLAIN], given.seeds),
        *price([name for name in given.names if name in PLAIN]),
        *(at_random(range(*given.random)) if given.random else ()),
    ]
    show(rows or measure())
