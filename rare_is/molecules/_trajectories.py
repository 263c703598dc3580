"""Writes a path for molecular viewers, through OpenMM's writers."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rare_is._storage import atomic_write, writable_path
from rare_is._util._validation import as_array, check_real, import_extra, shown
from rare_is.molecules._units import as_conformations, in_unit
from rare_is.results._paths import Paths

if TYPE_CHECKING:
    from openmm.app import Topology
    from openmm.unit import Quantity


def write_trajectory(
    file: str | os.PathLike[str],
    topology: "Topology",
    states: ArrayLike,
    *,
    dt: "float | Quantity" = 0.001,
    align: bool = True,
) -> None:
    """Write conformations as a DCD or PDB file.

    Parameters
    ----------
    file : str or path
        Ends in ".dcd" or ".pdb". A failure leaves an earlier file whole.
    topology : openmm.app.Topology
    states : array-like of shape (n, 6 N), (n, 3 N) or (n, N, 3)
        One path, such as `paths[0]` or `paths[0][::10]`, or positions in nm.
    dt : Quantity or float, default=0.001
        The time between frames in ps, which a DCD file notes.
    align : bool, default=True
        Move and turn each frame to fit the first, since a free molecule drifts and tumbles.
    """
    app, unit = (import_extra(f"openmm.{name}", "openmm") for name in ("app", "unit"))
    writable_path("file", file)
    suffix = Path(file).suffix.lower()
    if suffix not in (".dcd", ".pdb"):
        raise ValueError(f"file must end in .dcd or .pdb; got {os.fspath(file)!r}.")
    if not isinstance(topology, app.Topology):
        raise TypeError(f"topology must be an openmm.app.Topology; got {shown(topology)}.")
    if isinstance(states, Paths):
        raise TypeError(f"states must be one path, such as paths[0]; got {states!r}.")
    n_atoms, array = topology.getNumAtoms(), as_array("states", in_unit("states", states, "nm"))
    if array.shape[-1:] == (6 * n_atoms,):
        array = array[..., : 3 * n_atoms]
    frames = as_conformations("states", array, n_atoms).reshape(-1, n_atoms, 3)
    frames = _aligned(frames) if align else frames
    step = check_real("dt", in_unit("dt", dt, "ps"), 0)
    with atomic_write(file) as binary:
        if suffix == ".dcd":
            writer = app.DCDFile(binary, topology, step * unit.picosecond)
            for frame in frames:
                writer.writeModel(unit.Quantity(frame, unit.nanometer))
            return
        text = io.TextIOWrapper(binary, "utf-8")
        app.PDBFile.writeHeader(topology, text)
        for number, frame in enumerate(frames, 1):
            app.PDBFile.writeModel(topology, unit.Quantity(frame, unit.nanometer), text, number)
        app.PDBFile.writeFooter(topology, text)
        text.detach()


def _aligned(frames: np.ndarray) -> np.ndarray:
    """Return frames (n, N, 3) at the least distance from the first (Kabsch 1976)."""
    centres = frames.mean(1, keepdims=True)
    frames = frames - centres
    left, _, right = np.linalg.svd(frames.transpose(0, 2, 1) @ frames[0])
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]  # never a mirror image
    return frames @ left @ right + centres[0]
