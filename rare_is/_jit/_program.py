"""Compiles a trace into a loop over lanes, one state in each.

Arrays are laid out as (blocks, rows, BLOCK): sixteen lanes of one row are contiguous, and so
is a whole block, which keeps the working set in cache however many rows there are.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from rare_is._jit._graph import FAULTS
from rare_is._jit._trace import Trace
from rare_is._jit._vectors import compile_module
from rare_is._jit._writer import BLOCK, Place, Writer

__all__ = ["BLOCK", "Place", "Program"]


class Program:
    """Machine code for `f(array0, ..., array3, data, n_lanes)`.

    Parameters
    ----------
    trace : Trace
    arrays : sequence of ndarray
        Examples of the arrays, for their dtypes and numbers of rows.
    inputs, outputs : sequence of Place
        For the trace's inputs and outputs. An output may overwrite an input.
    dtype : numpy dtype
        The highest precision of the arithmetic. With float64, each value has its traced dtype.
    flag : int, optional
        An output; the function returns whether it is nonzero in any lane.
    rough : bool
        Any values near torch's will do: all arithmetic is fast, and integers have 32 bits.
    """

    def __init__(
        self,
        trace: Trace,
        arrays: Sequence[np.ndarray],
        inputs: Sequence[Place],
        outputs: Sequence[Place],
        dtype: np.dtype,
        flag: int | None = None,
        rough: bool = False,
    ) -> None:
        writer = Writer(trace, arrays, inputs, dtype == np.float32, rough)
        for nodes, place in zip(trace.outputs, outputs, strict=True):
            for offset, node in enumerate(nodes):
                writer.store(node, Place(place.array, place.row + offset))
        writer.report_faults()
        raised = None if flag is None else writer.value(trace.outputs[flag][0]).to("i1")
        self._code = compile_module(writer.builder.finish(raised))
        self.address = self._code.address
        #: About how many operations one lane takes.
        self.cost = len(writer.needed) + writer.n_products // 2
        #: Some of its values are in single precision.
        self.is_single = "float" in writer.kinds
        self._data = writer.data.packed(trace.graph)

    def data(self, parameters: Sequence[Tensor]) -> np.ndarray:
        """Pack the present values of the trace's parameters, and the constant tables, as bytes."""
        return self._data.filled(parameters)

    def __call__(self, arrays: Sequence[np.ndarray], data: np.ndarray, n_lanes: int) -> None:
        self._code([*arrays, data], n_lanes)
        raise_faults(data)


def raise_faults(data: np.ndarray) -> None:
    """Raise the error that torch would have, if the code met one while it ran with `data`."""
    for (error, message), happened in zip(FAULTS.values(), data[: len(FAULTS)], strict=False):
        if happened:
            raise error(
                f"In one of your functions {message}, at a state that a path reached. Make the "
                "function defined wherever paths go; engine='torch' shows the line."
            )
