"""Writes a control file. docs/storage.md specifies it."""

import json
import os
import zipfile
from typing import Any

import numpy as np
import torch

from rare_is._functions._user import UserFunction
from rare_is._jit._graph import TraceError
from rare_is._jit._replay import ReplayedFunction
from rare_is._storage import FORMAT, atomic_write
from rare_is._util._calculus import autograd_on
from rare_is._util._version import __version__
from rare_is.controls._archive import HEADER, KIND, check_size
from rare_is.controls._frame import LevelFeature
from rare_is.controls._phase import PhaseFeature


def save_control(control: torch.nn.Module, path: str | os.PathLike[str]) -> None:
    """Write `control` to `path`, atomically."""
    arrays: list[np.ndarray] = []
    with autograd_on():
        description = _encode(control, arrays, 0)
    header = {
        "kind": KIND,
        "format": FORMAT,
        "written_by": __version__,
        "control": description,
        "state": _encode(dict(control.state_dict()), arrays, 0),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, json.dumps(header))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        check_size(archive, "This control")


def _encode(value: Any, arrays: list[np.ndarray], dim: int) -> Any:
    """Return JSON for `value`, and move its arrays to `arrays`. `dim` is for tracing functions."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays, dim) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays, dim) for key, item in value.items()}}
    if isinstance(value, np.ndarray | torch.Tensor):
        is_array = isinstance(value, np.ndarray)
        arrays.append(
            torch.Tensor.numpy(value, force=True) if isinstance(value, torch.Tensor) else value
        )
        return {"array" if is_array else "tensor": len(arrays) - 1}
    try:
        if isinstance(value, UserFunction | LevelFeature | PhaseFeature):
            value = ReplayedFunction.record(value, dim)
        if not (type(value).__module__.startswith("rare_is.") and hasattr(value, "_arguments")):
            raise TraceError(f"it is a {type(value).__name__}")
    except TraceError as error:
        raise ValueError(
            f"This control holds a function that a file without code cannot store: {error}. "
            "Write the function in torch, or store the control with pickle."
        ) from error
    arguments = _encode(value._arguments(), arrays, getattr(value, "dim", dim))
    return {"class": type(value).__name__, "arguments": arguments}
