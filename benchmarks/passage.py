"""Mean passage times: how soon, beside plain simulation and splitting, and do error bars cover?"""

import warnings

import numpy as np

from benchmarks.timing import in_new_process, row, show, timed
from rare_is import ControlledISEstimator, FirstPassageEstimator, Problem, sets
from tests.passages import PASSAGES, rugged
from tests.references import z_score

#: Seconds allowed for 1 %.
LIMITS = {"passage-10": 10, "passage-25": 10, "passage-inertia": 60}
#: Their steps err by much less than the error bars of `N_PATHS` paths.
COVERED = ["passage-10", "passage-25", "triple", "turned-6d", "side-well", "barrier-top", "common"]
FITS, ESTIMATES, N_PATHS = 5, 12, 4000


def _solved(name, rtol, method="auto"):
    model = FirstPassageEstimator(method=method, random_state=0)
    return timed(lambda: model.fit(PASSAGES[name].make()).estimate(rtol=rtol))


def _committor():
    ends = {"target": sets.Box(high=[-3.748]), "avoid": sets.Box(low=[3.677])}
    problem = Problem(potential=rugged, beta=4.0, x0=[3.5], **ends)
    return timed(lambda: ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.01))


def _row(case, limit, result, seconds, value, allowance):
    is_right = result.reliable and z_score(result, value, allowance) < 3
    measured = f"{result.value:.4g} +- {result.relative_error:.1%}, against {value:.4g}"
    target = "agrees" + (f", in {limit} s" if limit else "")
    return row(case, target, measured, seconds, is_right and seconds < (limit or np.inf))


def measure():
    """Each run is a new process, with the fit and all compiling included."""
    rows = []
    for name, (_, value, allowance, _) in PASSAGES.items():
        run = in_new_process(_solved, name, 0.01)
        rows.append(_row(f"{name}, 1 %", LIMITS.get(name), *run, value(), allowance))
    rows.append(_row("committor through wells, 1 %", 30, *in_new_process(_committor), 0.013097, 0))
    for method in ("auto", "splitting", "plain"):
        run = in_new_process(_solved, "passage-10", 0.05, method)
        rows.append(_row(f"passage-10, 5 %, {method}", None, *run, 25527.09, 0.003))
    return rows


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


if __name__ == "__main__":
    show(measure())
    show(coverage())
