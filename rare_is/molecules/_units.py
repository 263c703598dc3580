"""Reads OpenMM's quantities, and numbers that are in its units already."""

import numpy as np

from rare_is._util._validation import as_array, import_extra, shown

#: In kJ/mol/K.
GAS_CONSTANT = 8.31446261815324e-3

#: Powers of the units in `openmm.unit`.
_UNITS = {
    "nm": {"nanometer": 1},
    "ps": {"picosecond": 1},
    "1/ps": {"picosecond": -1},
    "nm/ps": {"nanometer": 1, "picosecond": -1},
    "kelvin": {"kelvin": 1},
    "radians": {"radian": 1},
}


def in_unit(name: str, value: object, unit: str) -> object:
    """Return a quantity, or a list of them, as numbers in `unit`, and anything else as it is."""
    if isinstance(value, list | tuple):
        return [in_unit(name, entry, unit) for entry in value]
    if not hasattr(value, "value_in_unit"):
        return value
    units = import_extra("openmm.unit", "openmm")
    wanted = units.dimensionless
    for base, power in _UNITS[unit].items():
        wanted = wanted * getattr(units, base) ** power
    try:
        return value.value_in_unit(wanted)
    except TypeError:
        raise ValueError(
            f"{name} must be a number in {unit}, or a quantity that converts to it; got "
            f"{shown(value)}, in {getattr(value, 'unit', 'another unit')}."
        ) from None


def as_conformations(name: str, value: object, n_atoms: int, unit: str = "nm") -> np.ndarray:
    """Return one vector for each atom, or several sets of them, in shape (n, 3 N)."""
    array = as_array(name, in_unit(name, value, unit))
    is_flat = array.ndim in (1, 2) and array.shape[-1] == 3 * n_atoms
    if not array.size or not (is_flat or (array.ndim < 4 and array.shape[-2:] == (n_atoms, 3))):
        raise ValueError(
            f"{name} must have shape ({n_atoms}, 3) or ({3 * n_atoms},) for {n_atoms} atoms, or be "
            f"several such; got shape {array.shape}."
        )
    return array.reshape(-1, 3 * n_atoms)
