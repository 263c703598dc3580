"""Reads the forces of an OpenMM `System`, and refuses what cannot be translated."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial

from rare_is._util._validation import import_extra, shown
from rare_is.molecules._bonded import Bonded, Series, Spring, periodic_series
from rare_is.molecules._force_field import ForceField
from rare_is.molecules._geometry import Term
from rare_is.molecules._nonbonded import Nonbonded
from rare_is.molecules._solvent import OFFSET, Solvent

if TYPE_CHECKING:
    from openmm import Force, GBSAOBCForce, NonbondedForce, System

MAX_ATOMS = 500

_TRANSLATED = (
    *("HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce", "RBTorsionForce"),
    *("NonbondedForce", "GBSAOBCForce"),
)
_OTHER_FIELD = "Use a force field without it, such as amber14-all.xml or amber99sb.xml."
_ADVICE = {
    "CustomGBForce": "For implicit solvent use ForceField('amber99sb.xml', 'amber99_obc.xml'), or "
    "createSystem(implicitSolvent=OBC2) with no salt on Amber files: those give a GBSAOBCForce.",
    "CustomExternalForce": "Remove it, and give it in torch as force=, on positions (n, 3 N).",
    "AndersenThermostat": "Remove it: the Langevin dynamics keeps the temperature.",
    "Barostat": "Remove it: with no box there is no pressure.",
}
_METHODS = ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")


def read_system(system: "System") -> tuple[ForceField, np.ndarray]:
    """Return the energy and the masses (N,)."""
    if not isinstance(system, import_extra("openmm", "openmm").System):
        raise TypeError(
            f"system must be an openmm.System, as createSystem returns; got {shown(system)}."
        )
    n_atoms = system.getNumParticles()
    masses = np.array([_plain([system.getParticleMass(i)])[0] for i in range(n_atoms)])
    forces = [force for force in system.getForces() if _acts(force)]
    if faults := list(dict.fromkeys(_faults(system, forces, masses))):
        raise ValueError(" ".join(["system cannot be translated.", *faults]))
    terms: list[Term] = [_bonded(forces, n_atoms)]
    terms += [_nonbonded(force) for force in _of_kind(forces, "NonbondedForce")]
    terms += [_solvent(force) for force in _of_kind(forces, "GBSAOBCForce")]
    return ForceField(n_atoms, terms), masses


def _kind(force: "Force") -> str:
    return type(force).__name__


def _of_kind(forces: "list[Force]", kind: str) -> "list[Force]":
    return [force for force in forces if _kind(force) == kind]


def _acts(force: "Force") -> bool:
    """Force fields leave lists of terms empty where a molecule has no use for them."""
    counts = (getattr(force, f"getNum{what}", None) for what in ("Bonds", "Angles", "Torsions"))
    return _kind(force) != "CMMotionRemover" and all(count() for count in counts if count)


def _faults(system: "System", forces: "list[Force]", masses: np.ndarray) -> Iterator[str]:
    n_atoms = len(masses)
    if not 0 < n_atoms <= MAX_ATOMS:
        yield (
            f"It has {n_atoms} atoms, and must have from 1 to {MAX_ATOMS}. Leave out the solvent, "
            "or make it implicit."
        )
    if count := system.getNumConstraints():
        yield f"It has {count} constraints. Use createSystem(constraints=None, rigidWater=False)."
    if sites := [i for i in range(n_atoms) if system.isVirtualSite(i)]:
        yield (
            f"It has virtual sites (particles {shown(sites)}). Use a model without them, such as "
            "tip3p.xml for water."
        )
    if fixed := sorted(set(np.flatnonzero(masses <= 0).tolist()) - set(sites)):
        yield f"Particles {shown(fixed)} have no mass, which fixes them. Give them one."
    for force in forces:
        kind = _kind(force)
        if kind not in _TRANSLATED:
            advice = next((text for key, text in _ADVICE.items() if key in kind), _OTHER_FIELD)
            yield f"It has a {kind}, which is not one of {', '.join(_TRANSLATED)}. {advice}"
        elif not hasattr(force, "getNonbondedMethod"):
            if force.usesPeriodicBoundaryConditions():
                yield (
                    f"Its {kind} uses a periodic box. Call its "
                    "setUsesPeriodicBoundaryConditions(False)."
                )
        elif method := force.getNonbondedMethod():
            yield (
                f"Its {kind} uses {'a periodic box' if method > 1 else 'a cutoff'} "
                f"({_METHODS[method]}). Use createSystem(nonbondedMethod=NoCutoff)."
            )
        elif force.getNumParticles() != n_atoms:
            yield f"Its {kind} has {force.getNumParticles()} particles. Give it all {n_atoms}."


def _plain(values: list) -> list:
    """OpenMM returns quantities in its own units, so dropping those converts nothing."""
    return [v.value_in_unit(v.unit) if hasattr(v, "unit") else v for v in values]


def _listed(force: "Force", what: str, getter: str = "Parameters") -> list[list]:
    get = getattr(force, f"get{what}{getter}")
    count = getattr(force, f"getNum{what}{getter.removesuffix('Parameters')}s")()
    return [_plain(get(index)) for index in range(count)]


def _check_atoms(kind: str, atoms: list[int], n_atoms: int) -> None:
    if len(set(atoms)) < len(atoms) or not 0 <= min(atoms) <= max(atoms) < n_atoms:
        raise ValueError(
            f"system: its {kind} has a term on atoms {atoms}. They must differ, and lie between 0 "
            f"and {n_atoms - 1}."
        )


def _bonded(forces: "list[Force]", n_atoms: int) -> Bonded:
    def entries(kind: str, what: str, size: int) -> Iterator[tuple[tuple[int, ...], list]]:
        for force in _of_kind(forces, kind):
            for row in _listed(force, what):
                _check_atoms(kind, row[:size], n_atoms)
                yield tuple(row[:size]), row[size:]

    def springs(what: str, size: int) -> list[Spring]:
        listed = entries(f"Harmonic{what}Force", what, size)
        return [(atoms, rest, k) for atoms, (rest, k) in listed if k]

    parts = [(a, periodic_series(*row)) for a, row in entries("PeriodicTorsionForce", "Torsion", 4)]
    for atoms, row in entries("RBTorsionForce", "Torsion", 4):  # in powers of cos(phi - pi)
        parts.append((atoms, (Polynomial(row * (-1.0) ** np.arange(6)), Polynomial([0.0]))))
    torsions: dict[tuple[int, ...], Series] = {}
    for atoms, (even, odd) in parts:
        if even.coef.any() or odd.coef.any():
            key = min(atoms, atoms[::-1])
            earlier = torsions.get(key, (0, 0))
            torsions[key] = even + earlier[0], odd + earlier[1]
    return Bonded(springs("Bond", 2), springs("Angle", 3), torsions)


def _nonbonded(force: "NonbondedForce") -> Nonbonded:
    atoms, exceptions = np.array(_listed(force, "Particle")), _listed(force, "Exception")
    special = np.reshape([row[2:] for row in exceptions], (-1, 3))
    defaults = {
        force.getGlobalParameterName(k): force.getGlobalParameterDefaultValue(k)
        for k in range(force.getNumGlobalParameters())
    }
    for what, table in (("Particle", atoms), ("Exception", special)):
        for name, index, *offsets in _listed(force, what, "ParameterOffset"):
            table[index] += defaults[name] * np.array(offsets)
    q, sigma, epsilon = atoms.T
    mixed = np.outer(q, q), np.add.outer(sigma, sigma) / 2, np.sqrt(np.outer(epsilon, epsilon))
    parameters = np.stack(mixed, 2)
    for (i, j, *_), row in zip(exceptions, special, strict=True):
        _check_atoms("NonbondedForce", [i, j], len(atoms))
        parameters[i, j] = parameters[j, i] = row
    pairs = np.triu_indices(len(atoms), 1)
    return Nonbonded(np.stack(pairs, 1), parameters[pairs] * force.getIncludeDirectSpace())


def _solvent(force: "GBSAOBCForce") -> Solvent:
    atoms = np.array(_listed(force, "Particle"))
    if (small := np.flatnonzero(atoms[:, 1] <= OFFSET)).size:
        raise ValueError(
            f"system: its GBSAOBCForce gives atom {small[0]} the radius {atoms[small[0], 1]:g} nm. "
            f"Radii must exceed {OFFSET} nm."
        )
    tension = _plain([force.getSurfaceAreaEnergy()])[0]
    return Solvent(atoms, force.getSoluteDielectric(), force.getSolventDielectric(), tension)
