"""From an OpenMM `System` to a `LangevinProblem`."""

import math
import warnings
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rare_is._jit._graph import MAX_NODES
from rare_is._util._validation import as_array, check_real
from rare_is.exceptions import SlowEngineWarning
from rare_is.molecules._bonded import Bonded
from rare_is.molecules._force_field import ForceField
from rare_is.molecules._solvent import Solvent
from rare_is.molecules._system import read_system
from rare_is.molecules._units import GAS_CONSTANT, as_conformations, in_unit
from rare_is.problems._langevin import LangevinProblem

if TYPE_CHECKING:
    from openmm import System
    from openmm.unit import Quantity

Amount: TypeAlias = "float | Quantity"

_GIVEN_BY = {"x0": "positions", "mass": "system", "potential": "system", "beta": "temperature"}
#: About how much a step's graph grows with each atom; and each pair, in vacuum and in solvent.
_NODES_AN_ATOM, _NODES_A_PAIR = 270, (31, 97)


def from_openmm(
    system: "System",
    positions: "ArrayLike | Quantity",
    *,
    temperature: Amount,
    friction: "ArrayLike | Quantity",
    dt: "Amount | Literal['auto']",
    **question: object,
) -> LangevinProblem:
    """Translate an OpenMM system into a problem in nm, ps, daltons and kJ/mol.

    Positions are flat, of shape (n, 3 N), and `problem.potential(x)` is the energy. The problem
    keeps nothing of OpenMM's. Its own `temperature` is an energy, 2.494 kJ/mol for 300 K.

    Parameters
    ----------
    system : openmm.System
        With harmonic bonds and angles, periodic and Ryckaert-Bellemans torsions, a
        `NonbondedForce` and a `GBSAOBCForce`, or some of them; with no cutoff and no constraints.
        A `CMMotionRemover` is dropped: the centre of mass moves independently of the rest.
    positions : Quantity or array-like of shape (N, 3) or (3 N,)
        The start, in nm; or several, on a first axis, to draw from uniformly.
    temperature : Quantity or float
        In kelvin.
    friction : Quantity, float or array-like of shape (N,)
        In 1/ps.
    dt : Quantity, float or "auto"
        In ps.
    **question
        `target`, `avoid`, `horizon` and the other fields of `LangevinProblem`. `horizon` may be a
        quantity, and `v0` is given like `positions`.

    Returns
    -------
    LangevinProblem
    """
    for name in _GIVEN_BY.keys() & question.keys():
        raise TypeError(f"from_openmm takes no {name}: it comes from {_GIVEN_BY[name]}.")
    field, masses = read_system(system)
    x0 = as_conformations("positions", positions, len(masses))
    kelvin = check_real("temperature", in_unit("temperature", temperature, "kelvin"), 0)
    rates = as_array("friction", in_unit("friction", friction, "1/ps"))
    step = in_unit("dt", dt, "ps")
    _check_scales(field, masses, x0, 0.0 if isinstance(step, str) else check_real("dt", step, 0))
    question["horizon"] = in_unit("horizon", question.get("horizon"), "ps")
    if (v0 := question.get("v0")) is not None and not np.isscalar(v0):
        question["v0"] = _one_or_many(as_conformations("v0", v0, len(masses), "nm/ps"))
    _check_size(field)
    return LangevinProblem(
        potential=field,
        x0=_one_or_many(x0),
        mass=masses.repeat(3),
        temperature=GAS_CONSTANT * kelvin,
        friction=rates.repeat(3) if rates.shape == masses.shape else rates,
        dt=step,  # type: ignore[arg-type]
        **question,  # type: ignore[arg-type]
    )


def _one_or_many(rows: np.ndarray) -> np.ndarray:
    return rows[0] if len(rows) == 1 else rows


def _check_size(field: ForceField) -> None:
    n = field.n_atoms
    nodes = _NODES_AN_ATOM * n + sum(
        len(term.pairs) * _NODES_A_PAIR[isinstance(term, Solvent)] for term in field.terms
    )
    if nodes > MAX_NODES:
        warnings.warn(
            f"With {n} atoms, system is probably too large to compile: that takes up to about 90 "
            "atoms, or 45 with implicit solvent. The torch engine would run it instead, more "
            "slowly than OpenMM on a CPU. Use a smaller molecule.",
            SlowEngineWarning,
            stacklevel=3,
        )


def _check_scales(field: ForceField, masses: np.ndarray, x0: np.ndarray, dt: float) -> None:
    """Catch angstroms and femtoseconds, by the lengths and the frequencies of the bonds."""
    for term in field.terms:
        if not isinstance(term, Bonded) or not len(term.bonds):
            continue
        ends, (rest, stiffness) = term.pairs[term.bonds], term.bond_springs.T
        atoms = x0.reshape(len(x0), -1, 3)
        length = np.median(np.linalg.norm(atoms[:, ends[:, 0]] - atoms[:, ends[:, 1]], axis=2))
        if 0 < 5 * np.median(rest) < length:
            raise ValueError(
                f"positions must be in nm, but make the bonds {length:.3g} long where system has "
                f"{np.median(rest):.3g}. Divide angstroms by 10, or give a quantity."
            )
        frequency = math.sqrt((stiffness * (1 / masses[ends]).sum(1)).max(initial=0))
        if dt * frequency >= 2:
            raise ValueError(
                f"dt={dt:g} ps is too large: the fastest bond has a period of "
                f"{2 * math.pi / frequency:.2g} ps, and paths would blow up. Use about "
                f"dt={0.6 / frequency:.1g}, or a quantity."
            )
