"""Molecules from OpenMM, in nm, ps, daltons and kJ/mol, on flat positions (n, 3 N).

Translating a system and writing a trajectory need the extra `openmm`. Nothing else does.
"""

from rare_is.molecules._problem import from_openmm
from rare_is.molecules._trajectories import write_trajectory
from rare_is.molecules._variables import CollectiveVariable, angle, dihedral, distance

__all__ = ["CollectiveVariable", "angle", "dihedral", "distance", "from_openmm", "write_trajectory"]
