from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app, unit

from rare_is import molecules


class Molecule:
    """An OpenMM system with positions (N, 3) in nm, and OpenMM's own answers for it."""

    def __init__(self, system, positions, topology=None):
        self.system, self.topology = system, topology
        self.positions = np.array(positions, float)

    def problem(self, **changes):
        settings = {"temperature": 300, "friction": 1, "dt": 0.001}
        settings |= {} if "target" in changes else {"horizon": 0.1}
        positions = changes.pop("positions", self.positions)
        return molecules.from_openmm(self.system, positions, **settings | changes)

    def context(self, integrator=None):
        platform = openmm.Platform.getPlatformByName("Reference")
        context = openmm.Context(self.system, integrator or openmm.VerletIntegrator(1e-3), platform)
        context.setPositions(self.positions)
        return context

    def energies_and_forces(self, conformations):
        context, energies, forces = self.context(), [], []
        for x in conformations:
            context.setPositions(x.reshape(-1, 3))
            state = context.getState(getEnergy=True, getForces=True)
            energies.append(state.getPotentialEnergy().value_in_unit_system(unit.md_unit_system))
            forces.append(state.getForces(True).value_in_unit_system(unit.md_unit_system).ravel())
        return np.array(energies), np.array(forces)


@pytest.fixture(scope="session")
def molecule():
    return Molecule


@pytest.fixture(scope="session")
def alanine():
    pdb = app.PDBFile(str(Path(__file__).parents[2] / "examples" / "alanine-dipeptide.pdb"))

    def build(*files, **options):
        system = app.ForceField(*files or ["amber99sb.xml"]).createSystem(pdb.topology, **options)
        return Molecule(system, pdb.positions.value_in_unit(unit.nanometer), pdb.topology)

    return build


@pytest.fixture(scope="session")
def butane():
    """Four united atoms with a Ryckaert-Bellemans torsion, in the trans state."""

    def build(coefficients=(9.28, 12.16, -13.12, -3.06, 26.24, -31.5)):
        system = openmm.System()
        bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
        torsions = openmm.RBTorsionForce()
        for mass in (15, 14, 14, 15):
            system.addParticle(mass)
        for i in range(3):
            bonds.addBond(i, i + 1, 0.153, 1e5)
        for i in range(2):
            angles.addAngle(i, i + 1, i + 2, 1.91, 500)
        torsions.addTorsion(0, 1, 2, 3, *coefficients)
        for force in (bonds, angles, torsions):
            system.addForce(force)
        return Molecule(system, [[0.125 * i, 0.088 * (i % 2), 0] for i in range(4)])

    return build
