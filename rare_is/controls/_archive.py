"""The zip archive of a control file: its limits, and its arrays' shapes before their data."""

import json
import math
import zipfile
from typing import Any

import numpy as np

from rare_is._util._validation import MEMORY_LIMIT
from rare_is.exceptions import FormatError

HEADER = "header.json"
KIND = "rare_is control"
#: The most bytes in the header, unpacked. All members together may take `MEMORY_LIMIT`.
_HEADER_LIMIT = 2**25
#: Deflate cannot shrink anything further.
_BEST_RATIO = 1032


def check_size(archive: zipfile.ZipFile, what: str) -> None:
    """Refuse an archive that would unpack to too much."""
    header, total = archive.getinfo(HEADER).file_size, sum(m.file_size for m in archive.infolist())
    if total > MEMORY_LIMIT or header > _HEADER_LIMIT:
        raise FormatError(
            f"{what} unpacks to {total} bytes, {header} of them in its header. The limit for a "
            f"control file is {MEMORY_LIMIT >> 30} GiB, and {_HEADER_LIMIT >> 20} MiB for its "
            "header. Store a larger control with pickle."
        )


class Archive:
    """An open control file of `n_bytes`, whose sizes have been checked."""

    def __init__(self, archive: zipfile.ZipFile, n_bytes: int, name: str) -> None:
        check_size(archive, name)
        members = archive.infolist()
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it is not compressed with deflate")
        if sum(member.file_size for member in members) > _BEST_RATIO * n_bytes:
            raise ValueError("its members claim more bytes than it can hold")
        self._archive = archive
        with archive.open(HEADER) as member:
            self.header: dict[str, Any] = json.loads(member.read(archive.getinfo(HEADER).file_size))

    def outline(self, number: int) -> np.ndarray:
        """Return zeros with the shape and dtype of an array, which take no memory."""
        info, formats = self._archive.getinfo(f"{number}.npy"), np.lib.format
        with self._archive.open(info) as member:
            if formats.read_magic(member) != (1, 0):
                raise ValueError(f"{info.filename} is not in version 1 of numpy's format")
            shape, _, dtype = formats.read_array_header_1_0(member)
            if dtype.hasobject:
                raise ValueError("Object arrays cannot be loaded")
            if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
                raise ValueError(f"{info.filename} does not hold its stated shape {shape}")
        return np.lib.stride_tricks.as_strided(np.zeros(1, dtype), shape, [0] * len(shape))

    def read(self, number: int) -> np.ndarray:
        """Return an array whose outline has been seen."""
        with self._archive.open(f"{number}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read(1)  # the checksum is tested only at the end
        return array
