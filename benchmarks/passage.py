"""Mean passage times: how soon, beside plain simulation and splitting, and do error bars cover?"""

import functools
import warnings

import numpy as np

from benchmarks.answers import Case, table
from rare_is import FirstPassageEstimator, Problem, sets
from tests.passages import PASSAGES, rugged

TIMED = ["passage-10", "passage-25", "passage-inertia", "triple", "turned-6d"]
#: Their steps err by much less than the error bars of `N_PATHS` paths.
COVERED = ["passage-10", "passage-25", "triple", "turned-6d", "side-well", "barrier-top", "common"]
FITS, ESTIMATES, N_PATHS = 2, 20, 4000


def _committor():
    ends = {"target": sets.Box(high=[-3.748]), "avoid": sets.Box(low=[3.677])}
    return Problem(potential=rugged, beta=4.0, x0=[3.5], **ends), 0.013097, 0.0


def cases():
    def case(name, rtol=0.01, method="auto"):
        known, estimator = PASSAGES[name], functools.partial(FirstPassageEstimator, method=method)
        problem = known.make().replace(max_steps=10**9) if method == "plain" else known.make()
        return Case(lambda: (problem, known.value(), known.allowance), rtol, 1, estimator)

    methods = ("auto", "splitting", "plain")
    return {
        **{name: case(name) for name in TIMED},
        "committor through wells": Case(_committor),
        **{f"passage-10 to 5 %, {m}": case("passage-10", 0.05, m) for m in methods},
    }


def measure():
    return table(cases)


def coverage(names=COVERED, n_fits=FITS, n_estimates=ESTIMATES):
    """It needs no idle machine."""
    rows, everything = [], []
    for name in names:
        problem, value, found = PASSAGES[name].make(), PASSAGES[name].value(), []
        for fit in range(n_fits):
            model = FirstPassageEstimator(random_state=fit).fit(problem)
            with warnings.catch_warnings(action="ignore"):
                seeds = range(100 * fit, 100 * fit + n_estimates)
                results = [model.estimate(N_PATHS, random_state=seed) for seed in seeds]
            found += [
                (r.ci()[0] <= value <= r.ci()[1], r.reliable, r.value / value) for r in results
            ]
        rows.append(_summary(name, found))
        everything += found
    return [*rows, _summary("all", everything)]


def _summary(name, found):
    covered, reliable, ratios = np.array(found).T
    return {
        "problem": name,
        "estimates": len(found),
        "95 % intervals that cover": f"{covered.mean():.1%}",
        "reliable": f"{reliable.mean():.0%}",
        "mean error": f"{ratios.mean() - 1:+.2%} +- {ratios.std(ddof=1) / len(found) ** 0.5:.2%}",
    }
