"""Alanine dipeptide, beside OpenMM. Each row can be run by itself.

python -m benchmarks.molecules [forces] [distributions] [speed] [700] [450] [300]

The last two take an hour or so, and are left out of the default table.
"""

import sys
import time
from pathlib import Path

import numpy as np
import openmm
import torch
from numpy.random import SeedSequence
from openmm import app, unit

from benchmarks.timing import in_new_process, row, show, timed
from rare_is import FirstPassageEstimator, MonteCarloEstimator, molecules
from rare_is.engines._choice import neutral_control
from rare_is.molecules._units import GAS_CONSTANT

PDB = app.PDBFile(str(Path(__file__).parents[1] / "examples" / "alanine-dipeptide.pdb"))
PHI, PSI = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)
TARGET = PHI.between(40 * unit.degrees, 80 * unit.degrees)
#: The mean time in ps at 700 K under OpenMM's LangevinMiddleIntegrator, and its relative error.
REFERENCE = 453.0, 0.15


def system_of(files="amber99sb.xml", model=PDB):
    field, is_cut = app.ForceField(*files.split()), model is not PDB
    return field.createSystem(model.topology, removeCMMotion=False, ignoreExternalBonds=is_cut)


def problem_at(kelvin, system=None, model=PDB, **question):
    bath = {"temperature": kelvin, "friction": 1, "dt": 0.001}
    return molecules.from_openmm(system or system_of(), model.positions, **bath, **question)


def context_of(system, kelvin=300, platform="Reference", model=PDB):
    integrator = openmm.LangevinMiddleIntegrator(kelvin, 1, 0.001)
    integrator.setRandomNumberSeed(1)
    threads = {"Threads": "1"} if platform == "CPU" else {}
    found = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, integrator, found, threads)
    context.setPositions(model.positions)
    return context


def plain(quantity):
    return np.ravel(quantity.value_in_unit_system(unit.md_unit_system))


def simulate(problem, n_paths, dtype="float64", n_jobs=None):
    engine = MonteCarloEstimator(engine="fused", dtype=dtype)._engine(problem, n_jobs)
    return engine.simulate(neutral_control(problem), n_paths, SeedSequence(0))


def forces():
    protein = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    peptide = app.Modeller(protein.topology, protein.positions)
    peptide.delete(list(peptide.topology.residues())[4:])
    fields = ["amber99sb.xml", "amber14-all.xml", "amber03.xml amber03_obc.xml"]
    began, energy_errors, force_errors = time.perf_counter(), [], []
    for files, model in [*((files, PDB) for files in fields), (fields[1], peptide)]:
        system = system_of(files, model)
        problem = problem_at(300, system, model, horizon=1)
        context = context_of(system, model=model)
        for x in np.random.default_rng(0).normal(problem.x0, 0.01, (50, len(problem.x0))):
            context.setPositions(x.reshape(-1, 3))
            state = context.getState(getEnergy=True, getForces=True)
            leaf, expected = torch.tensor(x[None], requires_grad=True), plain(state.getForces(True))
            (energy := problem.potential(leaf)).backward()
            energy_errors.append(abs(energy.item() - plain(state.getPotentialEnergy())[0]))
            force_errors.append(abs(leaf.grad.numpy() + expected).max() / abs(expected).max())
    energy, force = max(energy_errors), max(force_errors)
    case = "energies and forces: three force fields, and a second peptide"
    measured, met = f"{energy:.0e} kJ/mol, {force:.0e}", energy < 1e-3 and force < 1e-6
    return [row(case, "1e-3 kJ/mol, 1e-6 relative", measured, time.perf_counter() - began, met)]


def distributions(n_blocks=50, kelvin=400):
    began, problem = time.perf_counter(), problem_at(kelvin, horizon=30)
    context, states = context_of(system_of(), kelvin), []
    context.getIntegrator().step(30_000)
    for _ in range(n_blocks * 100):
        context.getIntegrator().step(500)
        state = context.getState(getPositions=True, getVelocities=True)
        states.append([*plain(state.getPositions(True)), *plain(state.getVelocities(True))])

    def observed(x):
        waves = [f(k * angle(x)) for angle in (PHI, PSI) for k in (1, 2) for f in (np.cos, np.sin)]
        heat = (problem.mass * x[:, 66:] ** 2).mean(1) / GAS_CONSTANT
        return np.stack([*waves, problem.potential(x[:, :66]).numpy(), heat], 1)

    ours = observed(simulate(problem, 20 * n_blocks).final_states)
    theirs = observed(np.array(states)).reshape(n_blocks, 100, -1).mean(1)
    errors = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
    # OpenMM's velocities are those of half steps, whose temperature has no error of order dt^2.
    worst = (abs(ours.mean(0) - theirs.mean(0)) / errors)[:-1].max()
    heat, their_heat = ours[:, -1].mean(), theirs[:, -1].mean()
    case = f"at {kelvin} K: eight moments of phi and psi, the energy, and the temperature"
    target = "OpenMM's, within 4 standard errors and 4 %"
    measured = f"within {worst:.1f}; {heat:.0f} K beside {their_heat:.0f} K"
    met = worst < 4 and abs(heat / their_heat - 1) < 0.04
    return [row(case, target, measured, time.perf_counter() - began, met)]


def speed(n_paths=512):
    def rate(run, n_steps):
        run()
        began = time.process_time()
        run()
        return n_steps / (time.process_time() - began)

    rows = []
    for name, files in [("vacuum", "amber99sb.xml"), ("solvent", "amber99sb.xml amber99_obc.xml")]:
        system = system_of(files)
        contexts = [context_of(system, platform=platform) for platform in ("Reference", "CPU")]
        best = max(rate(lambda c=c: c.getIntegrator().step(10_000), 10_000) for c in contexts)
        problem = problem_at(300, system, target=TARGET, horizon=8)
        for dtype, factor in [("float32", 10), ("float64", 6)]:
            engine = MonteCarloEstimator(engine="fused", dtype=dtype)._engine(problem, 1)
            arguments = neutral_control(problem), n_paths, SeedSequence(0)
            ours, seconds = timed(rate, lambda e=engine, a=arguments: e.simulate(*a), 8e3 * n_paths)
            measured = f"{ours:.3g} beside {best:.3g}: {ours / best:.1f} times"
            case = f"steps a second on one core, {name}, {dtype}"
            rows.append(
                row(case, f"{factor} times OpenMM", measured, seconds, ours > factor * best)
            )
    return rows


def passage(kelvin, rtol, seed=0, max_time=900):
    """Return the estimate, its description, and the seconds of the fit and the run."""
    began = time.perf_counter()
    model = FirstPassageEstimator(features=[PHI, PSI], random_state=seed)
    model.fit(problem_at(kelvin, target=TARGET))
    result = model.estimate(rtol=rtol, max_time=max(max_time - time.perf_counter() + began, 60))
    text = f"{result.value:.3g} ps +- {result.relative_error:.0%} by {model.method_}"
    return result, text + ", flagged" * (not result.reliable), time.perf_counter() - began


def agree(result, value, error):
    return abs(result.log_value - np.log(value)) < 3 * np.hypot(result.relative_error, error)


def hot():
    result, text, seconds = passage(700, 0.1)
    met = result.reliable and agree(result, *REFERENCE) and result.relative_error <= 0.1
    target = "453 ps +- 15 %; to 10 % in 200 s"
    return [row("mean time at 700 K", target, text, seconds, met and seconds < 200)]


def warm():
    """The wait is exponential, so its mean is the time that was watched over the events."""
    paths, waited = timed(simulate, problem_at(450, target=TARGET, horizon=2000), 256)
    n_events = paths.counted.sum()
    mean, waited = paths.final_times.sum() / n_events, waited * 25 / n_events
    result, text, seconds = passage(450, 0.2)
    target = f"plain: {mean:.3g} ps +- {n_events**-0.5:.0%}; to 20 % in a fifth of {waited:.0f} s"
    met = result.reliable and agree(result, mean, n_events**-0.5) and result.relative_error <= 0.2
    return [row("mean time at 450 K", target, text, seconds, met and 5 * seconds < waited)]


def cold():
    runs = [passage(300, 0.3, seed) for seed in (0, 1)]
    (first, second), texts, seconds = zip(*runs, strict=True)
    met = all(r.reliable and r.relative_error <= 0.3 for r in (first, second))
    met = met and agree(first, second.value, second.relative_error) and max(seconds) < 900
    target = "two runs agree, each to 30 % in 900 s"
    return [row("mean time at 300 K", target, "; ".join(texts), max(seconds), met)]


ROWS = {"forces": forces, "distributions": distributions, "speed": speed}
ROWS |= {"700": hot, "450": warm, "300": cold}


def measure(names=("forces", "distributions", "speed", "700")):
    return [found for name in names for found in in_new_process(ROWS[name])]


if __name__ == "__main__":
    show(measure(sys.argv[1:]) if sys.argv[1:] else measure())
