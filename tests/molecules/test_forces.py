"""Energies and forces against OpenMM's Reference platform."""

import itertools
from pathlib import Path

import numpy as np
import openmm
import pytest
import torch
from openmm import app, unit

from rare_is.molecules._system import read_system


def assert_agrees(molecule, spread=0.01, n=12):
    start = molecule.positions.ravel()
    x = start + spread * np.random.default_rng(0).standard_normal((n, molecule.positions.size))
    energies, forces = molecule.energies_and_forces(x)
    leaf = torch.tensor(x, requires_grad=True)
    ours = read_system(molecule.system)[0](leaf)
    np.testing.assert_allclose(ours.detach(), energies, rtol=1e-9, atol=1e-6)
    errors = np.abs(torch.autograd.grad(ours.sum(), leaf)[0].numpy() + forces)
    assert (errors.max(1) <= 1e-8 * np.abs(forces).max(1)).all()


@pytest.mark.parametrize(
    "files",
    ["amber99sb.xml", "amber14-all.xml", "amber03.xml", "amber96.xml amber96_obc.xml"],
)
@pytest.mark.parametrize("spread", [0.005, 0.04])
def test_alanine_dipeptide(alanine, files, spread):
    assert_agrees(alanine(*files.split()), spread)


@pytest.mark.parametrize("files", ["amber14-all.xml", "amber99sbildn.xml amber99_obc.xml"])
def test_a_charged_peptide_with_rings(molecule, files):
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    model = app.Modeller(pdb.topology, pdb.positions)
    model.delete(list(model.topology.residues())[10:])
    field = app.ForceField(*files.split())
    system = field.createSystem(model.topology, ignoreExternalBonds=True)
    assert_agrees(molecule(system, model.positions.value_in_unit(unit.nanometer)))


def invented(molecule, seed):
    """Every kind of term, on any atoms in any order, with spheres that engulf each other."""
    rng, n, system = np.random.default_rng(seed), 7, openmm.System()
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    periodic, series = openmm.PeriodicTorsionForce(), openmm.RBTorsionForce()
    pairs, solvent = openmm.NonbondedForce(), openmm.GBSAOBCForce()
    for _ in range(n):
        system.addParticle(rng.uniform(1, 16))
        atoms = rng.permutation(n)[:4].tolist()
        bonds.addBond(*atoms[:2], rng.uniform(0.1, 0.3), rng.uniform(0, 1e3))
        angles.addAngle(*atoms[1:], rng.uniform(1, np.pi), rng.uniform(0, 100))
        for order in (atoms, atoms[::-1], rng.permutation(atoms).tolist()):
            phase = rng.choice([0, np.pi, rng.uniform(-4, 4)])
            periodic.addTorsion(*order, int(rng.integers(1, 7)), phase, rng.normal(0, 9))
        series.addTorsion(*rng.permutation(n)[:4].tolist(), *rng.normal(0, 9, 6))
        pairs.addParticle(rng.normal(), rng.uniform(0.02, 0.06), rng.uniform(0, 1))
        solvent.addParticle(rng.normal(), rng.uniform(0.05, 0.4), rng.uniform(0.5, 1.1))
    for i, j in rng.permutation(list(itertools.combinations(range(n), 2)))[:6].tolist():
        pairs.addException(j, i, rng.normal() * (i % 2), 0.05, rng.uniform() * (j % 2))
    pairs.addGlobalParameter("coupling", 0.4)
    pairs.addParticleParameterOffset("coupling", 2, 0.5, 0.01, 0.2)
    pairs.addExceptionParameterOffset("coupling", 1, -0.3, 0.01, 0.1)
    solvent.setSoluteDielectric(2.0)
    solvent.setSolventDielectric(30.0)
    solvent.setSurfaceAreaEnergy(5.0)
    for force in (bonds, angles, periodic, series, pairs, solvent):
        system.addForce(force)
    return molecule(system, rng.normal(0, 0.12, (n, 3)))


@pytest.mark.parametrize("seed", range(4))
def test_invented_systems_whole_and_force_by_force(molecule, seed):
    assert_agrees(invented(molecule, seed), 0.05)
    for kept in range(6):
        part = invented(molecule, seed)
        for index in set(range(6)) - {kept}:
            part.system.removeForce(int(index > kept))
        assert_agrees(part, 0.05)


def test_a_straight_molecule_has_finite_forces(molecule):
    system, angles = openmm.System(), openmm.HarmonicAngleForce()
    for mass in (16, 12, 16):
        system.addParticle(mass)
    angles.addAngle(0, 1, 2, np.pi, 400)
    system.addForce(angles)
    straight = molecule(system, [[-0.116, 0, 0], [0, 0, 0], [0.116, 0, 0]])
    assert_agrees(straight)
    for dtype in (torch.float32, torch.float64):
        x = torch.tensor(straight.positions.ravel(), dtype=dtype)[None].requires_grad_()
        assert torch.autograd.grad(straight.problem().potential(x), x)[0].abs().max() < 1e-2


@pytest.mark.slow
def test_higher_derivatives_and_transforms_work(molecule):
    problem = invented(molecule, 0).problem()
    x = torch.tensor(problem.x0)[None].requires_grad_()
    assert torch.autograd.gradcheck(problem.potential, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(problem.potential, x, fast_mode=True)
    gradient = torch.func.vmap(torch.func.grad(lambda y: problem.potential(y[None])[0]))(x)
    torch.testing.assert_close(gradient, torch.autograd.grad(problem.potential(x), x)[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own, of TorchScript
def test_forward_derivatives_work(butane):
    problem = butane().problem()
    x = torch.tensor(problem.x0 + np.linspace(0, 0.1, 12) ** 2)[None].requires_grad_()
    assert torch.autograd.gradcheck(problem.potential, x, check_forward_ad=True, fast_mode=True)


def test_batches_of_any_size_agree(alanine):
    problem = alanine().problem()
    x = torch.from_numpy(problem.x0 + np.random.default_rng(0).normal(0, 0.01, (700, 66)))
    energies = problem.potential(x)
    torch.testing.assert_close(energies[-1:], problem.potential(x[-1:]))
    torch.testing.assert_close(energies[:3], problem.potential(x[:3].numpy().reshape(3, 22, 3)))
    assert problem.potential(x[:0]).shape == (0,)
