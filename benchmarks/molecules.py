"""Alanine dipeptide: steps a second beside OpenMM, and mean times to turn about phi."""

import functools
import time
from pathlib import Path

import openmm
from numpy.random import SeedSequence
from openmm import app, unit

from benchmarks.timing import in_new_process, timed
from rare_is import FirstPassageEstimator, MonteCarloEstimator, molecules
from rare_is.engines._choice import neutral_control

PDB = app.PDBFile(str(Path(__file__).parents[1] / "examples" / "alanine-dipeptide.pdb"))
PHI, PSI = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)
TARGET = PHI.between(40 * unit.degrees, 80 * unit.degrees)
FIELDS = {"vacuum": ["amber99sb.xml"], "GBSA": ["amber99sb.xml", "amber99_obc.xml"]}
#: The temperature, `rtol` and seed of each mean time.
RUNS = [(700, 0.1, 0), (450, 0.2, 0), (300, 0.3, 0), (300, 0.3, 1)]


def system_of(medium="vacuum"):
    return app.ForceField(*FIELDS[medium]).createSystem(PDB.topology, removeCMMotion=False)


def problem_at(kelvin, medium="vacuum", **question):
    bath = {"temperature": kelvin, "friction": 1, "dt": 0.001}
    return molecules.from_openmm(system_of(medium), PDB.positions, **bath, **question)


def _rate(run, n_steps):
    began = time.process_time()
    run()
    return n_steps / (time.process_time() - began) / 1000


def _openmm_rate(medium, platform, n_steps=10_000):
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.001)
    threads = {"Threads": "1"} if platform == "CPU" else {}
    found = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system_of(medium), integrator, found, threads)
    context.setPositions(PDB.positions)
    integrator.step(100)
    return _rate(lambda: integrator.step(n_steps), n_steps)


def speed(n_paths=512, n_steps=4000):
    """Return thousands of steps a second, on one core."""
    rows = []
    for medium in FIELDS:
        found = {f"OpenMM, {name}": _openmm_rate(medium, name) for name in ("Reference", "CPU")}
        best, problem = max(found.values()), problem_at(300, medium, target=TARGET, horizon=4)
        for dtype in ("float64", "float32"):
            engine = MonteCarloEstimator(engine="fused", dtype=dtype)._engine(problem, 1)
            run = functools.partial(engine.simulate, neutral_control(problem), seed=SeedSequence(0))
            compiling = timed(run, 8)[1]
            ours = _rate(functools.partial(run, n_paths), n_paths * n_steps)
            found[f"rare_is, {dtype}"] = f"{ours:.0f} ({ours / best:.1f} times)"
        rows.append({"medium": medium, **found, "compiling, s": compiling})
    return rows


def _row(kelvin, method, value, error, seconds, is_reliable=True):
    return {
        "kelvin": kelvin,
        "method": method + ", flagged" * (not is_reliable),
        "mean time, ps": f"{value:.3g} ± {100 * error:.0f} %",
        "seconds": seconds,
    }


def _passage(kelvin, rtol, seed):
    model = FirstPassageEstimator(features=[PHI, PSI], random_state=seed)
    problem = problem_at(kelvin, target=TARGET)
    found, seconds = timed(lambda: model.fit(problem).estimate(rtol=rtol, max_time=600))
    return _row(kelvin, model.method_, found.value, found.relative_error, seconds, found.reliable)


def _watched(kelvin=450):
    """The wait is exponential, so its mean is the time that was watched over the events."""
    problem = problem_at(kelvin, target=TARGET, horizon=1250)
    engine = MonteCarloEstimator(engine="fused")._engine(problem, None)
    paths, seconds = timed(engine.simulate, neutral_control(problem), 256, SeedSequence(0))
    n = int(paths.counted.sum())
    return _row(kelvin, f"plain, {n} events", paths.final_times.sum() / n, n**-0.5, seconds)


def measure():
    rows = [in_new_process(_passage, *run) for run in RUNS]
    return sorted([*rows, in_new_process(_watched)], key=lambda row: -row["kelvin"])
