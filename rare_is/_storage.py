"""Versioned pickling, and writing a file so that a failure leaves the old one whole."""

import contextlib
import copy
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Self

import cloudpickle
import numpy as np
import pandas as pd
import torch

from rare_is._version import __version__
from rare_is.exceptions import FormatError

#: Raise this, and migrate in `Stored.__setstate__`, whenever stored attributes change.
FORMAT = 1

_REGISTRY_LOCK = threading.RLock()
_INSTALLED = tuple(
    os.path.realpath(path) + os.sep
    for path in (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
)


def check_format(found: object, what: str) -> None:
    """Refuse anything that a newer release wrote."""
    if not isinstance(found, int) or found < 1:
        raise FormatError(f"{what} has no valid rare_is format version; got {found!r}.")
    if found > FORMAT:
        raise FormatError(
            f"{what} is stored in format {found}, but rare_is {__version__} reads formats up to "
            f"{FORMAT}. Upgrade rare_is to open it."
        )


# Pickles name the next two functions, so they must stay importable from here.
def _tensor(values: np.ndarray, parameter: bool, requires_grad: bool) -> torch.Tensor:
    tensor = torch.from_numpy(values.copy())
    return torch.nn.Parameter(tensor, requires_grad) if parameter else tensor


def _frame(columns: dict[Any, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(columns)


def _is_local(module: types.ModuleType) -> bool:
    """Tell whether a module is the user's own file, which may be gone at loading time."""
    path = getattr(module, "__file__", None)
    return (
        path is not None
        and path.endswith(".py")
        and module.__name__.partition(".")[0] not in ("rare_is", "__main__")
        and not os.path.realpath(path).startswith(_INSTALLED)
    )


class _Pickler(cloudpickle.Pickler):
    """Stores users' code by value, and tensors and tables as plain CPU arrays."""

    def __init__(self, file: IO[bytes], cleanup: contextlib.ExitStack) -> None:
        super().__init__(file, protocol=5)
        self._cleanup = cleanup

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in (torch.Tensor, torch.nn.Parameter) and obj.layout == torch.strided:
            parameter = isinstance(obj, torch.nn.Parameter)
            return _tensor, (obj.detach().cpu().numpy(), parameter, obj.requires_grad)
        if type(obj) is pd.DataFrame and obj.index.equals(pd.RangeIndex(len(obj))):
            return _frame, ({name: obj[name].to_numpy() for name in obj.columns},)
        if isinstance(obj, types.ModuleType):
            self._embed(obj)
        elif isinstance(obj, types.FunctionType | type):
            self._embed(sys.modules.get(obj.__module__))
        return super().reducer_override(obj)

    def _embed(self, module: types.ModuleType | None) -> None:
        if (
            module is not None
            and _is_local(module)
            and sys.modules.get(module.__name__) is module
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ):
            cloudpickle.register_pickle_by_value(module)
            self._cleanup.callback(cloudpickle.unregister_pickle_by_value, module)


def dumps(obj: object) -> bytes:
    """Pickle `obj` so that it loads without the user's scripts or devices."""
    buffer = io.BytesIO()
    with _REGISTRY_LOCK, contextlib.ExitStack() as cleanup:
        _Pickler(buffer, cleanup).dump(obj)
    return buffer.getvalue()


class Stored:
    """Mixin that makes plain `pickle` work, lambdas included, and stamps the format."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "payload": dumps(self.__dict__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), f"This {type(self).__name__}")
        attributes = pickle.loads(state["payload"])
        restore = getattr(super(), "__setstate__", None)
        if isinstance(self, torch.nn.Module) and restore is not None:
            restore(attributes)  # fills in what a newer torch expects of a module
        else:
            self.__dict__.update(attributes)

    # Copies stay in this process, so they keep their devices and share their functions.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {os.fspath(path)!r}: its folder does not exist. Create it first."
        )
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
