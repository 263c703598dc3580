"""Ready-made problems, for trying the library and for checking a method."""

from rare_is.catalog._diffusions import (
    channels,
    dimer_bond,
    double_well,
    geometric_barrier,
    hjb,
    maier_stein,
    many_wells,
    ornstein_uhlenbeck,
    ornstein_uhlenbeck_rate,
    shell,
    solvated_dimer,
    underdamped,
    well_exit,
)

__all__ = [
    "channels",
    "dimer_bond",
    "double_well",
    "geometric_barrier",
    "hjb",
    "maier_stein",
    "many_wells",
    "ornstein_uhlenbeck",
    "ornstein_uhlenbeck_rate",
    "shell",
    "solvated_dimer",
    "underdamped",
    "well_exit",
]
