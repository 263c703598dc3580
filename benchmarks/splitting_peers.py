"""The splitting codes that a user might pick instead: pyREVS, and OpenTURNS' subset sampling."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import openturns

from benchmarks import pyrevs_exit
from benchmarks.pyrevs_exit import REPLICAS, exit_step
from benchmarks.timing import timed
from rare_is import ControlledISEstimator
from tests.references import REFERENCES

SAMPLES = 5000


def _pyrevs():
    """One run has no error bar. It gets that of an ideal score, which no real one beats."""
    command = [sys.executable, Path(pyrevs_exit.__file__).resolve()]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    value, seconds = map(float, output.split()[-2:])
    return value, math.sqrt(-math.log(REFERENCES["exit-50"].chain) / REPLICAS), seconds


def _highest(normals):
    x = top = np.full(normals.shape[1], -1.0)
    for normal in normals:
        x = exit_step(x, normal)
        top = np.maximum(top, x)
    return top


def _oscillator_end(normals):
    x = v = np.zeros(normals.shape[1])
    for normal in normals:
        x, v = x + 0.01 * v, v - 0.01 * (x + v) + math.sqrt(2 / 8 * 0.01) * normal
    return x


def _subset(height, n_steps, threshold):
    """The inputs are the normal numbers of all steps, and numpy runs whole batches of paths."""
    openturns.RandomGenerator.SetSeed(0)
    function = openturns.PythonFunction(
        n_steps, 1, func_sample=lambda z: height(np.asarray(z).T.copy())[:, None]
    )
    noise = openturns.RandomVector(openturns.Normal(n_steps))
    output = openturns.CompositeRandomVector(function, noise)
    run = openturns.SubsetSampling(openturns.ThresholdEvent(output, openturns.Greater(), threshold))
    run.setBlockSize(SAMPLES)
    run.setMaximumOuterSampling(1)
    seconds, found = timed(run.run)[1], run.getResult()
    return found.getProbabilityEstimate(), found.getCoefficientOfVariation(), seconds


def _ours(name):
    model = ControlledISEstimator(random_state=0)
    return timed(lambda: model.fit(REFERENCES[name].task()[0]).estimate(rtol=0.01))[1]


def measure():
    _ours("ou")  # loads the library's own loops
    ours, rows = {name: _ours(name) for name in ("exit-50", "underdamped")}, []
    for name, peer, run in [
        ("exit-50", f"pyREVS, {REPLICAS} trajectories", _pyrevs),
        ("exit-50", f"OpenTURNS, {SAMPLES} a level", lambda: _subset(_highest, 1000, 0.0)),
        (
            "underdamped",
            f"OpenTURNS, {SAMPLES} a level",
            lambda: _subset(_oscillator_end, 300, 1.5),
        ),
    ]:
        value, error, seconds = run()
        ratio = float(f"{seconds * (100 * error) ** 2 / ours[name]:.1g}")
        rows.append(
            {
                "problem": name,
                "peer": peer,
                "off the answer": f"{value / REFERENCES[name].chain - 1:+.0%}",
                "error bar": f"{error:.0%}",
                "seconds": seconds,
                "time to 1 %, over ours": f"~{ratio:.0f}",
            }
        )
    return rows
