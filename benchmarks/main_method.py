"""ControlledISEstimator, with its defaults, against the references and its promised speed."""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import in_new_process, peak_gigabytes, row, show, timed
from rare_is import ControlledISEstimator, SplittingEstimator, catalog
from tests.references import REFERENCES, z_score

#: Seeds, the largest path relative error, and the most seconds for a fit.
HARD = {
    "well-4": (5, 0.3, None),
    "well-32": (5, 0.7, None),
    "exit-50": (5, 0.35, None),
    "channels": (10, 1.5, 60),
    "channels-3": (10, 1.5, 60),
    "wells-10d": (5, 3, 120),
    "wells-10d-turned": (2, 5, 600),
}
QUICKSTART = Path(__file__).parents[1] / "examples" / "quickstart.py"
_AFTER_IMPORTS = """
import time, runpy, cloudpickle, joblib, numba, numpy, pandas, scipy, sklearn.base, torch, tqdm
began = time.perf_counter()
runpy.run_path({path!r}, run_name="__main__")
print(time.perf_counter() - began)
"""


def _to_a_thousandth(name):
    problem, value, _ = REFERENCES[name].task()
    model = ControlledISEstimator(random_state=0)
    estimate, seconds = timed(lambda: model.fit(problem).estimate(rtol=1e-3))
    return z_score(estimate, value), seconds, peak_gigabytes()


def speed():
    for name, limit in (("well-4", 5), ("exit-50", 20), ("hjb-100d", None)):
        z, seconds, memory = in_new_process(_to_a_thousandth, name)
        target = f"{limit} s, 1 GB" if limit else "right"
        measured = f"{z:.1f} standard errors off, {memory:.2f} GB"
        met = z < 4 and (not limit or (seconds < limit and memory < 1))
        yield row(f"{name}: fit and estimate to 0.1 %", target, measured, seconds, met)
    command = [sys.executable, "-c", _AFTER_IMPORTS.format(path=str(QUICKSTART))]
    with tempfile.TemporaryDirectory() as cache:
        for case, limit in (("first run, compiling", 30), ("second run", 3)):
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
            seconds = float(output.stdout.split()[-1])
            yield row(f"quickstart, {case}", f"{limit} s", "", seconds, seconds < limit)


def accuracy():
    for name, (n_seeds, error_limit, time_limit) in HARD.items():
        problem, value, allowance = REFERENCES[name].task()
        errors, times, n_right = [], [], 0
        for seed in range(n_seeds):
            model = ControlledISEstimator(random_state=seed)
            times.append(timed(model.fit, problem)[1])
            estimate = model.estimate(100_000 if problem.dim > 2 else 20_000)
            errors.append(estimate.path_relative_error)
            n_right += z_score(estimate, value, allowance) < 4
        target = f"path relative error {error_limit}" + (f", {time_limit} s" if time_limit else "")
        measured = f"at most {max(errors):.2f}; seeds right: {n_right} of {n_seeds}"
        in_time = max(times) < (time_limit or math.inf)
        met = n_right == n_seeds and max(errors) <= error_limit and in_time
        yield row(f"{name}: fit", target, measured, max(times), met)


def dimer():
    problem, bond = catalog.solvated_dimer(), catalog.dimer_bond
    model = ControlledISEstimator(features=bond, random_state=0)
    ours, seconds = timed(lambda: model.fit(problem).estimate(rtol=0.02))
    check = (
        SplittingEstimator(reaction_coordinate=bond, random_state=0).fit(problem).estimate(2**15)
    )
    measured = "; splitting ".join(
        f"{e.value:.3g} +- {e.relative_error:.1%}" for e in (ours, check)
    )
    met = abs(ours.value - check.value) < 4 * math.hypot(ours.stderr, check.stderr)
    yield row("dimer in 32 coordinates, by its bond", "agrees", measured, seconds, met)


def measure():
    return [*speed(), *accuracy(), *dimer()]


if __name__ == "__main__":
    show(measure())
