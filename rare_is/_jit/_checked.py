"""Compiles a torch function, checks the code against it, and keeps the code for next time."""

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
from torch import Tensor

from rare_is._jit._compare import differing
from rare_is._jit._graph import TraceError
from rare_is._jit._modes import TRACING, values_of
from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._signature import signature
from rare_is._jit._trace import input_facts, trace

#: The programs used last, oldest first. `TRACING` guards it.
_RECENT: dict[Hashable, Program] = {}
_KEPT = 48


def compile_checked(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    parameters: Sequence[Tensor],
    arrays: Sequence[np.ndarray],
    input_places: Sequence[Place],
    output_places: Sequence[Place],
    precisions: Sequence[np.dtype],
    flag: int | None = None,
    noise: Collection[int] = (),
) -> Program:
    """Compile in the first precision at which the code agrees with `function` on `inputs`.

    The inputs fill two blocks of lanes. Precisions before the last are tried `rough`. The other
    arguments are those of `trace` and `Program`.
    """

    def compiled() -> Program:
        traced = trace(function, inputs, parameters, noise)
        for precision in precisions:
            rough = precision != precisions[-1]
            if rough and traced.graph.faults:  # rounding must not cause one, or hide one
                continue
            program = Program(traced, arrays, input_places, output_places, precision, flag, rough)
            for x, (array, row) in zip(inputs, input_places, strict=True):
                arrays[array][:, row : row + x[0].numel()] = to_lanes(x)
            program(arrays, program.data(parameters), 2 * BLOCK)
            found = [
                from_lanes(arrays[array][:, row : row + len(nodes)])
                for nodes, (array, row) in zip(traced.outputs, output_places, strict=True)
            ]
            single = program.is_single or any(part.dtype == np.float32 for part in found)
            if differing(found, function, inputs, single, rough) is None:
                return program
        raise TraceError("its compiled form gave other values than the original on sample states")

    layout = [(array.shape, array.dtype) for array in arrays], input_places, output_places
    try:
        with TRACING:
            settings = repr((layout, precisions, flag, input_facts(inputs, noise)))
            key = signature(function, inputs, parameters), settings
            _RECENT[key] = program = _RECENT.pop(key, None) or compiled()
            if len(_RECENT) > _KEPT:
                del _RECENT[next(iter(_RECENT))]
            return program
    except TraceError:
        raise
    except Exception as error:  # the user's code may object to being traced in any way
        raise TraceError(f"tracing it raised {error!r}") from error


def to_lanes(tensor: Tensor) -> np.ndarray:
    """Lay (n, ...) out as (blocks, rows, BLOCK), for n that is a multiple of BLOCK."""
    return values_of(tensor).reshape(len(tensor) // BLOCK, BLOCK, -1).transpose(0, 2, 1)


def from_lanes(lanes: np.ndarray) -> np.ndarray:
    return lanes.transpose(0, 2, 1).reshape(len(lanes) * BLOCK, -1)
