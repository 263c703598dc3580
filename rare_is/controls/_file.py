"""Reads a control file. docs/storage.md specifies it."""

import math
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from rare_is._jit._replay import ReplayedFunction
from rare_is._storage import check_format
from rare_is._util._calculus import autograd_on
from rare_is._util._former import present_name
from rare_is._util._validation import shown
from rare_is._util._version import __version__
from rare_is.controls._archive import KIND, Archive
from rare_is.controls._base import Control
from rare_is.controls._frame import Frame
from rare_is.exceptions import FormatError
from rare_is.problems._noise import Noise

#: Arrays of up to this many bytes in all are read before their shapes are checked.
_SMALL = 2**22
_FACTORIES = {torch.empty, torch.full, torch.ones, torch.rand, torch.randn, torch.zeros}


def _classes() -> dict[str, Any]:
    """Return the only classes that a file may name: our own."""
    found: list[type] = [Control]
    for known in found:
        found.extend(known.__subclasses__())
    found += [Frame, Noise, ReplayedFunction]
    return {cls.__name__: cls for cls in found if cls.__module__.startswith("rare_is.")}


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
        If the file is damaged, is no control file, unpacks to more than 4 GiB, or comes from a
        newer release.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path; got {shown(path)}.")
    name = repr(os.fspath(path))
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as opened, autograd_on():
                archive = Archive(opened, os.fstat(file.fileno()).st_size, name)
                if archive.header["kind"] != KIND:
                    raise ValueError(f"it holds a {archive.header['kind']}")
                check_format(archive.header["format"], name)
                return _load(archive)
        except FormatError:
            raise
        except Exception as error:  # damage can surface in zip, zlib, json, numpy or torch
            raise FormatError(
                f"{name} is not a whole rare_is control file ({error}). It may be truncated, or of "
                "another kind: this reads what control_.save wrote, and a pickle needs pickle.load."
            ) from error


def _load(archive: Archive) -> Control:
    """Build the control from the outlines of its arrays, and read them only if they fit it."""
    seen: dict[int, int] = {}

    def preview(number: int) -> np.ndarray:
        outline = archive.outline(number)
        if number in seen:
            raise ValueError(f"it uses {number}.npy twice")
        seen[number] = outline.nbytes
        return archive.read(number) if sum(seen.values()) <= _SMALL else outline

    description, stored = archive.header["control"], archive.header["state"]
    state = _decode(stored, preview)
    with _Allowance(sum(tensor.numel() for tensor in state.values())):
        control = _decode(description, preview)
    if not isinstance(control, Control):
        raise ValueError(f"it holds a {type(control).__name__}")
    needed, found = (
        {k: tuple(v.shape) for k, v in s.items()} for s in (control.state_dict(), state)
    )
    for key in needed | found:
        if needed.get(key) != found.get(key):
            raise ValueError(f"{key} has shape {found.get(key)}, and not {needed.get(key)}")
    if sum(seen.values()) > _SMALL:
        control, state = _decode(description, archive.read), _decode(stored, archive.read)
    control.load_state_dict(state, assign=True)
    return control


class _Allowance(torch.overrides.TorchFunctionMode):
    """Stops the constructor of any control from making tensors that the file could not fill.

    So a constructor must size its tensors in torch before it sizes anything in numpy.
    """

    def __init__(self, n_stored: int) -> None:
        super().__init__()
        self.n_stored, self.left = n_stored, 2 * n_stored + 2**20

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs, repeats = kwargs or {}, func is torch.Tensor.repeat
        if (repeats or func in _FACTORIES) and kwargs.get("device") != "meta":
            sizes = args[repeats:]
            shape = sizes[0] if isinstance(sizes[0], Sequence) else sizes
            # The objects around a tensor cost as much as some hundred numbers.
            self.left -= max(math.prod(shape) * (args[0].numel() if repeats else 1), 256)
            if self.left < 0:
                raise ValueError(
                    f"its header asks for a tensor of shape {tuple(shape)}, but its arrays hold "
                    f"{self.n_stored} numbers in all"
                )
        return func(*args, **kwargs)


def _decode(data: Any, fetch: Callable[[int], np.ndarray]) -> Any:
    if isinstance(data, list):
        return [_decode(item, fetch) for item in data]
    if not isinstance(data, dict):
        return data
    if "class" in data:
        name = present_name(data["class"])
        if name not in _classes():
            raise ValueError(f"rare_is {__version__} has no control called {shown(name)}")
        return _classes()[name](**_decode(data["arguments"], fetch))
    ((tag, content),) = data.items()
    if tag == "tuple":
        return tuple(_decode(content, fetch))
    if tag == "dict":
        return {key: _decode(item, fetch) for key, item in content.items()}
    array = fetch(int(content))
    return torch.from_numpy(array) if tag == "tensor" else array
