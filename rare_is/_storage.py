"""Versioned pickling, and writing a file so that a failure leaves the old one whole.

A `Stored` object pickles as one call, `unseal(format, python, payload)`. All else, its own class
included, is inside the payload, which this module reads. So a later release is free to

- move or rename a class or function, with an entry in `_util/_former.MOVED`;
- add a hyperparameter: it gets its default;
- change other attributes, with a `__setstate__` that upgrades the old ones and a higher `FORMAT`.
"""

import contextlib
import copy
import io
import os
import pickle
import shutil
import sys
import sysconfig
import types
import uuid
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import IO, Any, Self, SupportsIndex

import cloudpickle
import numpy as np
import pandas as pd
import torch

from rare_is._util._calculus import autograd_on
from rare_is._util._former import MOVED
from rare_is._util._locks import Lock
from rare_is._util._validation import shown
from rare_is._util._version import __version__
from rare_is.exceptions import FormatError

FORMAT = 2

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_REGISTRY_LOCK = Lock()
_STANDARD_LIBRARY = os.path.realpath(sysconfig.get_path("stdlib")) + os.sep
#: Never stored by value, even where they are run from a source tree.
_LIBRARIES = {"__main__", "rare_is", "numba", "numpy", "pandas", "scipy", "sklearn", "torch"}


def check_format(found: object, what: str) -> None:
    """Refuse anything that a newer release wrote."""
    if not isinstance(found, int) or found < 1:
        raise FormatError(f"{what} has no valid rare_is format version; got {found!r}.")
    if found > FORMAT:
        raise FormatError(
            f"{what} is stored in format {found}, but rare_is {__version__} reads formats up to "
            f"{FORMAT}. Upgrade rare_is to open it."
        )


def seal(obj: object, *, keep_devices: bool = False) -> tuple[int, str | None, bytes]:
    """Return the arguments from which `unseal` rebuilds `obj`, without the user's scripts."""
    try:
        return _Pickler(keep_devices, embed=True).seal(obj)
    except Exception:  # a module of the user's holds something like a lock, and can only be named
        return _Pickler(keep_devices, embed=False).seal(obj)


def unseal(found: int, *sealed: Any) -> Any:
    """Rebuild an object. Every pickle names this function, so it must stay here."""
    check_format(found, "This pickle")
    python, payload = sealed
    if python not in (None, _PYTHON):  # foreign bytecode would crash, or compute something else
        raise FormatError(
            f"This pickle holds functions as bytecode of {python}, which {_PYTHON} cannot run. "
            f"Open it in {python}, and carry its control over with control_.save(path)."
        )
    with autograd_on():
        return _Unpickler(io.BytesIO(payload)).load()


def _tensor(values: np.ndarray, parameter: bool, requires_grad: bool, device: str) -> torch.Tensor:
    tensor = torch.from_numpy(values.copy()).to(device)
    if parameter:
        return torch.nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_(requires_grad)


def _script(saved: bytes) -> torch.jit.ScriptModule:
    return torch.jit.load(io.BytesIO(saved), map_location="cpu")


def _frame(columns: dict[Hashable, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(columns)


def _is_plain_table(obj: pd.DataFrame) -> bool:
    """Tell whether its columns, as arrays, describe `obj` in full."""
    return (
        obj.index.equals(pd.RangeIndex(len(obj)))
        and obj.columns.is_unique
        and all(isinstance(dtype, np.dtype | pd.StringDtype) for dtype in obj.dtypes)
    )


def _is_local(module: types.ModuleType) -> bool:
    """Tell whether a module is the user's own file, which may be gone at loading time."""
    path = os.path.realpath(getattr(module, "__file__", None) or "")
    return (
        path.endswith(".py")
        and module.__name__.partition(".")[0] not in _LIBRARIES
        and not path.startswith(_STANDARD_LIBRARY)
        and {"site-packages", "dist-packages"}.isdisjoint(path.split(os.sep))
    )


class _Pickler(cloudpickle.Pickler):
    """Stores users' code by value, and tensors and tables as plain arrays."""

    def __init__(self, keep_devices: bool, embed: bool) -> None:
        self._buffer, self._cleanup = io.BytesIO(), contextlib.ExitStack()
        self._keep_devices, self._embeds, self._has_code = keep_devices, embed, False
        super().__init__(self._buffer, protocol=5)

    def seal(self, obj: object) -> tuple[int, str | None, bytes]:
        with _REGISTRY_LOCK, self._cleanup:
            self.dump(obj)
        return FORMAT, _PYTHON if self._has_code else None, self._buffer.getvalue()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Stored):  # one payload for all, so that what is shared stays shared
            return object.__reduce_ex__(obj, 5)
        if type(obj) in (torch.Tensor, torch.nn.Parameter):
            parameter = isinstance(obj, torch.nn.Parameter)
            device = str(obj.device) if self._keep_devices else "cpu"
            with contextlib.suppress(TypeError):  # numpy has no sparse or bfloat16 arrays
                return _tensor, (obj.numpy(force=True), parameter, obj.requires_grad, device)
        if isinstance(obj, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            return _script, (obj.save_to_buffer(_extra_files={}),)
        if type(obj) is pd.DataFrame and _is_plain_table(obj):  # pandas' pickles need one version
            return _frame, ({name: obj[name].to_numpy() for name in obj.columns},)
        if isinstance(obj, types.CodeType):
            self._has_code = True
        elif isinstance(obj, types.ModuleType):
            self._embed(obj)
        elif isinstance(obj, types.FunctionType | type):
            self._embed(sys.modules.get(obj.__module__))
        return super().reducer_override(obj)

    def _embed(self, module: types.ModuleType | None) -> None:
        if (
            self._embeds
            and module is not None
            and _is_local(module)
            and sys.modules.get(module.__name__) is module
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ):
            cloudpickle.register_pickle_by_value(module)
            self._cleanup.callback(cloudpickle.unregister_pickle_by_value, module)


class _Unpickler(pickle.Unpickler):
    """Finds our own classes and functions wherever they have moved."""

    def find_class(self, module: str, name: str) -> object:
        if module.partition(".")[0] != "rare_is":
            return super().find_class(module, name)
        try:
            return super().find_class(*MOVED.get((module, name), (module, name)))
        except (ImportError, AttributeError) as error:
            raise FormatError(
                f"This pickle needs {module}.{name}, which rare_is {__version__} does not have. "
                "Open it with the release that wrote it, or a newer one."
            ) from error


class Stored:
    """Mixin that makes plain `pickle` work, lambdas included, and stamps the format."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return unseal, seal(self)

    # Copies stay in this process, so they keep their devices and share their functions.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        with autograd_on():  # or a copy made in inference mode could never be trained
            twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


def writable_path(name: str, path: object) -> Path:
    """Return the file that `path` stands for, if one can be put there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path; got {shown(path)}.")
    target, given = Path(path).expanduser().resolve(), f"{name}={os.fspath(path)!r}"
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {given} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{given} is a folder or a device. Give the name of a file.")
    return target


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` only once it is complete and on disk."""
    target = writable_path("path", path)
    partial = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there may be no old file
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
