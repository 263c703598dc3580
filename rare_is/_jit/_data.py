"""The bytes that compiled code reads its parameters and tables from."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._graph import Graph
from rare_is._jit._vectors import ARRAY_TYPES, BITS

#: The code sets one of the first bytes for each kind of fault. They have a cache line's room.
_HEADER = 64


class Packed(NamedTuple):
    """The constants in place, and for each kind of number which parameters go where."""

    template: np.ndarray
    slots: list[tuple[type, np.ndarray, np.ndarray]]

    def filled(self, parameters: Sequence[Tensor]) -> np.ndarray:
        data = self.template.copy()
        if self.slots:
            flat = torch.cat([tensor.detach().reshape(-1).double().cpu() for tensor in parameters])
            for dtype, places, positions in self.slots:
                data.view(dtype)[places] = flat.numpy()[positions]
        return data


class Layout:
    """Gives constant and parameter nodes their places."""

    def __init__(self) -> None:
        self._size = _HEADER
        self._parts: dict[str, list[tuple[int, np.ndarray]]] = collections.defaultdict(list)

    def place(self, kind: str, numbers: np.ndarray) -> int:
        """Store nodes side by side, and return the first one's position among numbers of `kind`."""
        itemsize = BITS[kind] // 8
        start = -(-self._size // itemsize)
        self._parts[kind].append((start, numbers.ravel()))
        self._size = (start + numbers.size) * itemsize
        return start

    def packed(self, graph: Graph) -> Packed:
        packed = Packed(np.zeros(-(-self._size // 8) * 8, np.uint8), [])
        for kind, parts in self._parts.items():
            places = np.concatenate([start + np.arange(len(part)) for start, part in parts])
            numbers, dtype = np.concatenate([part for _, part in parts]), ARRAY_TYPES[kind]
            fixed = numbers >= 0
            # Node 0 pads tables of any dtype.
            values = np.array([graph.value(n) if n else 0 for n in numbers[fixed].tolist()])
            with np.errstate(over="ignore"):
                packed.template.view(dtype)[places[fixed]] = values
            if not fixed.all():
                packed.slots.append((dtype, places[~fixed], ~numbers[~fixed]))
        return packed
