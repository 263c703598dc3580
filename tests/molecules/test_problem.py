"""What `from_openmm` takes and refuses, and what becomes of its problems."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
import torch
from openmm import app, unit

import rare_is
from rare_is import molecules
from rare_is._storage import seal
from rare_is.exceptions import SlowEngineWarning

TARGET = molecules.dihedral(4, 6, 8, 14).between(40 * unit.degrees, 80 * unit.degrees)


def test_quantities_in_any_units_mean_the_same_as_numbers(butane):
    model = butane()
    plain = model.problem(friction=2.0, horizon=1.5, v0=np.full((4, 3), 0.1))
    given = model.problem(
        positions=[openmm.Vec3(*row) * unit.angstrom for row in (10 * model.positions).tolist()],
        temperature=300 * unit.kelvin,
        friction=2000 / unit.nanosecond,
        dt=1 * unit.femtosecond,
        horizon=1500 * unit.femtosecond,
        v0=np.full((4, 3), 100.0) * unit.meter / unit.second,
    )
    for name in ("x0", "v0", "temperature", "friction", "dt", "horizon", "mass"):
        np.testing.assert_allclose(getattr(given, name), getattr(plain, name), rtol=1e-12)
    energy = (unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin).value_in_unit(unit.kilojoule_per_mole)
    assert plain.temperature == pytest.approx(energy, rel=1e-12)
    assert plain.mass.tolist() == [15] * 3 + [14] * 6 + [15] * 3


def test_several_starts_and_a_friction_for_each_atom(butane):
    model = butane()
    problem = model.problem(positions=[model.positions, model.positions + 1], friction=[1, 2, 3, 0])
    assert problem.x0.shape == (2, 12)
    assert problem.friction.tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 3, 0, 0, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": np.zeros((5, 3))}, r"positions must have shape \(4, 3\)"),
        ({"positions": np.zeros((4, 3))}, "NaN or inf"),
        ({"positions": np.arange(12.0)}, "positions must be in nm"),
        ({"temperature": 2.5 * unit.kilojoule_per_mole}, "temperature must be a number in kelvin"),
        ({"temperature": -1}, "temperature must be a finite number > 0"),
        ({"friction": 1 * unit.picosecond}, "friction must be a number in 1/ps"),
        ({"dt": 2, "horizon": 100}, "dt=2 ps is too large"),
        ({"mass": 1.0}, "takes no mass"),
        ({"taget": None}, "taget"),
    ],
)
def test_bad_arguments_are_named(butane, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        butane().problem(**changes)


def test_what_cannot_be_translated_is_named_with_its_cure(alanine):
    def refusal(model):
        with pytest.raises(ValueError, match="system cannot be translated") as caught:
            model.problem()
        return str(caught.value)

    both = refusal(alanine(constraints=app.HBonds, nonbondedMethod=app.CutoffNonPeriodic))
    assert "12 constraints. Use createSystem(constraints=None" in both
    assert "a cutoff (CutoffNonPeriodic). Use createSystem(nonbondedMethod=NoCutoff)" in both
    solvent = refusal(alanine("amber99sb.xml", "implicit/gbn2.xml"))
    assert "CustomGBForce" in solvent and "amber99_obc.xml" in solvent

    model = alanine()
    forces = {type(force).__name__: force for force in model.system.getForces()}
    forces["NonbondedForce"].setNonbondedMethod(openmm.NonbondedForce.PME)
    forces["HarmonicBondForce"].setUsesPeriodicBoundaryConditions(True)
    model.system.addForce(openmm.MonteCarloBarostat(1, 300))
    model.system.addForce(openmm.CustomBondForce("r"))
    model.system.getForces()[-1].addBond(0, 1, [])
    model.system.setVirtualSite(0, openmm.TwoParticleAverageSite(1, 2, 0.5, 0.5))
    model.system.setParticleMass(3, 0)
    text = refusal(model)
    for words in ("periodic box (PME)", "HarmonicBondForce uses a periodic box", "Barostat"):
        assert words in text
    for words in ("CustomBondForce", "virtual sites (particles [0])", "[3] have no mass"):
        assert words in text
    for _ in range(500):
        model.system.addParticle(1)
    assert "522 atoms" in refusal(model)
    with pytest.raises(TypeError, match=r"openmm\.System"):
        molecules.from_openmm(model.topology, model.positions, temperature=1, friction=1, dt=1)


def test_a_force_with_no_terms_is_no_obstacle(butane):
    model = butane()
    model.system.addForce(openmm.CMAPTorsionForce())
    assert model.problem().dim == 24


def test_a_molecule_too_large_to_compile_is_told_so(molecule):
    system, pairs = openmm.System(), openmm.NonbondedForce()
    for _ in range(100):
        system.addParticle(40)
        pairs.addParticle(0, 0.34, 1.0)
    system.addForce(pairs)
    with pytest.warns(SlowEngineWarning, match="100 atoms"):
        molecule(system, 0.4 * np.indices((4, 5, 5)).reshape(3, -1).T).problem()


def test_a_problem_opens_without_openmm_and_holds_no_bytecode(alanine, tmp_path):
    problem = alanine("amber99sb.xml", "amber99_obc.xml").problem(target=TARGET)
    assert seal(problem)[1] is None
    (tmp_path / "problem").write_bytes(pickle.dumps(problem))
    script = (
        "import pickle, sys; sys.modules['openmm'] = None\n"
        "problem = pickle.load(open(sys.argv[1], 'rb')).replace(horizon=1.0)\n"
        "print(problem.potential(problem.x0).item(), problem.target.level(problem.x0).item())"
    )
    command = [sys.executable, "-c", script, tmp_path / "problem"]
    root = Path(rare_is.__file__).parents[1]
    printed = subprocess.run(command, cwd=root, check=True, capture_output=True).stdout
    energy = problem.potential(torch.tensor(problem.x0)[None]).item()
    assert list(map(float, printed.split())) == pytest.approx([energy, *TARGET.level(problem.x0)])


@pytest.fixture(scope="module")
def path(alanine):
    model = alanine()
    problem = model.problem(horizon=0.01)
    return model, rare_is.MonteCarloEstimator(engine="torch").fit(problem).sample(1, random_state=0)


@pytest.mark.parametrize("align", [False, True])
def test_a_path_is_written_as_pdb(path, tmp_path, align):
    model, paths = path
    states = paths[0][::5]
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    states[-1, :66] = (states[-1, :66].reshape(22, 3) @ turn + 1).ravel()
    molecules.write_trajectory(tmp_path / "path.pdb", model.topology, states, align=align)
    pdb = app.PDBFile(str(tmp_path / "path.pdb"))
    assert pdb.getNumFrames() == 3
    last, expected = pdb.getPositions(True, 2), (paths[0][-1] if align else states[-1])[:66]
    found = last.value_in_unit(unit.nanometer).ravel()
    np.testing.assert_allclose(found, expected, atol=0.01 if align else 1e-4)
    phi = molecules.dihedral(4, 6, 8, 14)
    assert phi(last) == pytest.approx(phi(states[-1]), abs=0.005)


def test_a_path_is_written_as_dcd_and_a_failure_loses_nothing(path, tmp_path):
    (model, paths), file = path, tmp_path / "path.dcd"
    molecules.write_trajectory(file, model.topology, paths[0], align=False)
    data = file.read_bytes()
    assert data[4:8] == b"CORD" and np.frombuffer(data, "<i4", 1, 8) == 11
    last = np.frombuffer(data[-3 * 4 * 24 :], "<f4").reshape(3, 24)[:, 1:-1]  # a record an axis
    np.testing.assert_allclose(last.T.ravel(), 10 * paths[0][-1, :66], atol=1e-5)
    for name, states in [(file, paths), (file, paths[0][:, :60]), (tmp_path / "a.xyz", paths[0])]:
        with pytest.raises((ValueError, TypeError), match=r"states must|file must"):
            molecules.write_trajectory(name, model.topology, states)
    assert file.read_bytes() == data and list(tmp_path.iterdir()) == [file]
