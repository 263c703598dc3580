import math

import numpy as np
import openmm
import pytest
import torch
from openmm import unit

from rare_is import molecules

PHI = molecules.dihedral(0, 1, 2, 3)


def twisted(degrees):
    angles = np.radians(degrees)
    return np.array([[1, 0, 0, 0, 0, 0, 0, 0, 1, np.cos(a), np.sin(a), 1] for a in angles])


@pytest.mark.parametrize(
    ("name", "atoms"), [("distance", [3, 1]), ("angle", [2, 0, 4]), ("dihedral", [4, 0, 3, 1])]
)
def test_values_and_slopes_are_openmms(molecule, name, atoms):
    system, labels = openmm.System(), ",".join(f"p{k + 1}" for k in range(len(atoms)))
    force = openmm.CustomCompoundBondForce(len(atoms), f"{name}({labels})")
    force.addBond(atoms)
    system.addForce(force)
    for _ in range(5):
        system.addParticle(1)
    x = np.random.default_rng(0).standard_normal((40, 15))
    values, forces = molecule(system, x[0].reshape(5, 3)).energies_and_forces(x)
    variable, leaf = getattr(molecules, name)(*atoms), torch.tensor(x, requires_grad=True)
    np.testing.assert_allclose(variable(leaf).detach(), values, atol=1e-9)
    slopes = torch.autograd.grad(variable(leaf).sum(), leaf)[0]
    np.testing.assert_allclose(slopes, -forces, atol=1e-8)
    for form in (x, x.tolist(), np.hstack([x, -x]), x.reshape(40, 5, 3) * 10 * unit.angstrom):
        np.testing.assert_allclose(variable(form), values, atol=1e-9)


def test_an_arc_may_cross_the_cut_however_it_is_written():
    x = twisted([165, 175, 180, -175, -165, 0])
    for low, high in [(170, -170), (170, 190), (-190, -170)]:
        arc = PHI.between(low * unit.degrees, math.radians(high))
        np.testing.assert_allclose(np.degrees(arc.level(x)), [5, -5, -10, -5, 5, 170], atol=1e-9)
    assert PHI.between(-3.0, 3.0).contains(x).tolist() == [True, False, False, False, True, True]


def test_a_side_may_be_open():
    x, gap = twisted([0, 180]), molecules.distance(0, 3)
    assert gap.between(high=15 * unit.angstrom).contains(x).tolist() == [True, False]
    np.testing.assert_allclose(gap.between(0, 3).level(x), gap(x) - 3)
    assert molecules.angle(0, 1, 3).between(low=1.6).contains(x).tolist() == [False, True]


def test_atoms_of_a_topology_serve_as_numbers(alanine):
    atoms = list(alanine().topology.atoms())
    assert repr(molecules.distance(atoms[4], np.int64(6))) == "distance(4, 6)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: molecules.distance(1, 1), "must all differ"),
        (lambda: molecules.angle(0, -1, 2), "j must be a whole number >= 0"),
        (lambda: molecules.distance(0, 4)(twisted([0])), "N > 4"),
        (lambda: PHI.between(40, 80), "low must be in radians"),
        (lambda: PHI.between(0.5), "periodic"),
        (lambda: PHI.between(-math.pi, math.pi), "periodic"),
        (lambda: PHI.between(1 * unit.nanometer, 2), "low must be a number in radians"),
        (lambda: molecules.distance(0, 1).between(0.5, 0.2), "low below high"),
        (lambda: molecules.angle(0, 1, 2).between(4.0), "runs from 0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
