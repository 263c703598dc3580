"""ControlledISEstimator with its defaults: hard problems, and the start of a session."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.answers import Case, by_splitting, table
from rare_is import ControlledISEstimator, catalog
from tests.references import REFERENCES

QUICKSTART = Path(__file__).parents[1] / "examples" / "quickstart.py"
_TIMED = """
import runpy, time
clock = [time.perf_counter()]
import cloudpickle, joblib, numba, numpy, pandas, scipy, sklearn.base, torch, tqdm
clock.append(time.perf_counter())
import rare_is
clock.append(time.perf_counter())
runpy.run_path({path!r}, run_name="__main__")
print(clock[1] - clock[0], clock[2] - clock[1], time.perf_counter() - clock[2])
"""


def cases():
    bond = catalog.dimer_bond
    return {
        "well-32": Case(REFERENCES["well-32"].task, 0.001, 5),
        "wells-10d": Case(REFERENCES["wells-10d"].task),
        "wells-10d-turned": Case(REFERENCES["wells-10d-turned"].task),
        "dimer": Case(
            lambda: by_splitting(catalog.solvated_dimer(), 0.05, reaction_coordinate=bond),
            0.02,
            estimator=functools.partial(ControlledISEstimator, features=bond),
        ),
    }


def measure():
    return table(cases)


def start_up():
    rows, command = [], [sys.executable, "-c", _TIMED.format(path=str(QUICKSTART))]
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first after installing", "later"):
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
            seconds = map(float, output.stdout.split()[-3:])
            names = ("importing the dependencies", "importing rare_is", "fit and estimate")
            rows.append({"run": run, **dict(zip(names, seconds, strict=True))})
    return rows
