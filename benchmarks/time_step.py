"""`dt="auto"`: how often its intervals cover the continuous-time answer, and what it costs."""

import warnings

import numpy as np

from benchmarks.timing import in_new_process, show, timed
from rare_is import ControlledISEstimator
from tests.references import CONTINUOUS, REFERENCES

N_FITS, N_ESTIMATES, RTOL = 2, 10, 0.01


def coverage():
    rows = []
    for name, (make, value) in CONTINUOUS.items():
        results = []
        for seed in range(N_FITS):
            model = ControlledISEstimator(random_state=seed).fit(make())
            streams = range(seed * N_ESTIMATES, (seed + 1) * N_ESTIMATES)
            with warnings.catch_warnings(action="ignore"):
                results += [model.estimate(rtol=RTOL, random_state=k) for k in streams]
        rows.append(
            {
                "problem": name,
                "runs": len(results),
                "intervals that cover": sum(r.ci()[0] <= value <= r.ci()[1] for r in results),
                "flagged": sum(not result.reliable for result in results),
                "mean miss, in error bars": np.mean(
                    [(r.value - value) / r.stderr for r in results]
                ),
            }
        )
    totals = {key: sum(row[key] for row in rows) for key in list(rows[0])[1:4]}
    return [*rows, {"problem": "all", **totals, "mean miss, in error bars": ""}]


def _call(name, dt, rtol):
    problem = REFERENCES[name].make()
    ControlledISEstimator().fit(REFERENCES["ou"].make())  # loads the cached loops
    model = ControlledISEstimator(random_state=0)
    problem = problem.replace(dt=dt or problem.dt)
    result, seconds = timed(lambda: model.fit(problem).estimate(rtol=rtol))
    return {
        "problem": name,
        "dt": dt or problem.dt,
        "rtol": rtol,
        "off the limit": f"{result.value / REFERENCES[name].limit - 1:+.2%}",
        "error bar": f"{result.relative_error:.2%}",
        "seconds": seconds,
    }


def cost():
    cases = [("well-4", 1e-3), ("well-16", 1e-3), ("exit-50", 1e-3), ("channels", 3e-3)]
    return [in_new_process(_call, name, dt, rtol) for name, rtol in cases for dt in ("auto", None)]


if __name__ == "__main__":
    show(cost())
    show(coverage())
