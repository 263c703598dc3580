"""The row that most tables share: fit and estimate a problem with a known answer, on some seeds."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.timing import in_new_process, peak_gigabytes, timed
from rare_is import ControlledISEstimator, SplittingEstimator
from tests.references import z_score


class Case(NamedTuple):
    #: Returns the problem, its answer, and that answer's own relative error or allowance.
    task: Callable
    rtol: float = 0.01
    n_seeds: int = 1
    estimator: Callable = ControlledISEstimator


def by_splitting(problem, rtol=0.03, **settings):
    """Return the task of a problem that has no other reference."""
    found = SplittingEstimator(random_state=0, **settings).fit(problem).estimate(rtol=rtol)
    return problem, found.value, 2 * found.relative_error


def _row(cases, name):
    case, runs = cases()[name], []
    problem, value, allowance = case.task()
    for seed in range(case.n_seeds):
        model = case.estimator(random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            runs.append(timed(lambda m=model: m.fit(problem).estimate(rtol=case.rtol)))
    results, seconds = zip(*runs, strict=True)
    n_right = sum(z_score(result, value, allowance) < 4 for result in results)
    n_flagged = sum(not result.reliable for result in results)
    return {
        "problem": name,
        "answer": f"{value:.4g}",
        "first estimate": f"{results[0].value:.4g} ± {100 * results[0].relative_error:.1g} %",
        "seeds right": f"{n_right} of {len(results)}" + f", {n_flagged} flagged" * bool(n_flagged),
        "path relative error": f"{max(result.path_relative_error for result in results):.2g}",
        "seconds": max(seconds),
        "GB": math.ceil(10 * peak_gigabytes()) / 10,
    }


def table(cases):
    """Return a row for each of `cases()`. Each has a new process, so the first seed compiles."""
    return [in_new_process(_row, cases, name) for name in cases()]
