"""`dt="auto"`: how often its intervals cover the continuous-time answer, and what it costs."""

import functools
import warnings

import numpy as np

from benchmarks.timing import in_new_process, timed
from rare_is import ControlledISEstimator
from tests.references import CONTINUOUS, REFERENCES

N_FITS, N_ESTIMATES, RTOL = 1, 12, 0.02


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


def _call(name, rtol, **changes):
    problem, model = REFERENCES[name].make(**changes), ControlledISEstimator(random_state=0)
    ControlledISEstimator().fit(REFERENCES["ou"].make())  # loads the library's own loops
    result, seconds = timed(lambda: model.fit(problem).estimate(rtol=rtol))
    off = 100 * (result.value / REFERENCES[name].limit - 1)
    return f"{off:+.2f} ± {100 * result.relative_error:.2f} %", seconds, problem.dt


def cost():
    rows = []
    for name, rtol in [("well-16", 1e-3), ("exit-50", 1e-3), ("channels", 3e-3)]:
        off, seconds, _ = in_new_process(functools.partial(_call, dt="auto"), name, rtol)
        fixed_off, fixed_seconds, dt = in_new_process(_call, name, rtol)
        rows.append(
            {
                "problem": name,
                "auto: off the limit": off,
                "auto: seconds": seconds,
                "fixed dt": dt,
                "fixed: off the limit": fixed_off,
                "time of auto over fixed": f"{seconds / fixed_seconds:.1f}",
            }
        )
    return rows
