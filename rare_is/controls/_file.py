"""The control file: a zip of one JSON header and `.npy` arrays. docs/storage.md specifies it."""

import json
import os
import zipfile
from typing import Any

import numpy as np
import torch

from rare_is._functions._user import UserFunction
from rare_is._jit._graph import TraceError
from rare_is._jit._replay import ReplayedFunction
from rare_is._storage import FORMAT, atomic_write, check_format
from rare_is._util._calculus import autograd_on
from rare_is._util._former import present_name
from rare_is._util._validation import shown
from rare_is._util._version import __version__
from rare_is.controls._base import Control
from rare_is.controls._frame import Frame, LevelFeature
from rare_is.exceptions import FormatError
from rare_is.problems._noise import Noise

_HEADER = "header.json"
_KIND = "rare_is control"


def _classes() -> dict[str, Any]:
    """Return the only classes that a file may name: our own."""
    found: list[type] = [Control]
    for known in found:
        found.extend(known.__subclasses__())
    found += [Frame, Noise, ReplayedFunction]
    return {cls.__name__: cls for cls in found if cls.__module__.startswith("rare_is.")}


def save_control(control: Control, path: str | os.PathLike[str]) -> None:
    """Write `control` to `path`, atomically."""
    arrays: list[np.ndarray] = []
    with autograd_on():
        description = _encode(control, arrays, 0)
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": __version__,
        "control": description,
        "state": _encode(dict(control.state_dict()), arrays, 0),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load_control(path: str | os.PathLike[str]) -> Control:
    """Read a file written by `Control.save`. Loading runs no code from the file.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Control
        On the CPU. To estimate with it, use `MonteCarloEstimator(control=...)`; to train it
        further, `init=`.

    Raises
    ------
    FormatError
        If the file is damaged, is no control file, or comes from a newer release.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path; got {shown(path)}.")
    name = repr(os.fspath(path))
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive, autograd_on():
                header = json.loads(archive.read(_HEADER))
                if header["kind"] != _KIND:
                    raise ValueError(f"it holds a {header['kind']}")
                check_format(header["format"], name)
                control = _decode(header["control"], archive)
                if not isinstance(control, Control):
                    raise ValueError(f"it holds a {type(control).__name__}")
                control.load_state_dict(_decode(header["state"], archive), assign=True)
                return control
        except FormatError:
            raise
        except Exception as error:  # damage can surface in zip, zlib, json, numpy or torch
            raise FormatError(
                f"{name} is not a whole rare_is control file ({error}). It may be truncated, or of "
                "another kind: this reads what control_.save wrote, and a pickle needs pickle.load."
            ) from error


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
        if isinstance(value, UserFunction | LevelFeature):
            value = ReplayedFunction.record(value, dim)
        if _classes().get(type(value).__name__) is not type(value):
            raise TraceError(f"it is a {type(value).__name__}")
    except TraceError as error:
        raise ValueError(
            f"This control holds a function that a file without code cannot store: {error}. "
            "Write the function in torch, or store the control with pickle."
        ) from error
    arguments = _encode(value._arguments(), arrays, getattr(value, "dim", dim))
    return {"class": type(value).__name__, "arguments": arguments}


def _decode(data: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(data, list):
        return [_decode(item, archive) for item in data]
    if not isinstance(data, dict):
        return data
    if "class" in data:
        name = present_name(data["class"])
        if name not in _classes():
            raise ValueError(f"rare_is {__version__} has no control called {shown(name)}")
        return _classes()[name](**_decode(data["arguments"], archive))
    ((tag, content),) = data.items()
    if tag == "tuple":
        return tuple(_decode(content, archive))
    if tag == "dict":
        return {key: _decode(item, archive) for key, item in content.items()}
    with archive.open(f"{content}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested only at the end
    return torch.from_numpy(array) if tag == "tensor" else array
