"""Compiles a torch function, checks the code against it, and keeps the code for next time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from rare_is._jit._graph import TraceError
from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._signature import signature
from rare_is._jit._trace import trace

#: The programs used last, oldest first. Callers hold a lock, as tracing needs one anyway.
_RECENT: dict[Any, Program] = {}
_KEPT = 24


def compile_checked(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    parameters: Sequence[Tensor],
    arrays: Sequence[np.ndarray],
    input_places: Sequence[Place],
    output_places: Sequence[Place],
    precisions: Sequence[np.dtype],
    flag: int | None = None,
) -> Program:
    """Compile in the first precision at which the code agrees with `function` on `inputs`.

    The inputs fill two blocks of lanes. The other arguments are those of `trace` and `Program`.
    """

    def lanes(tensor: Tensor) -> np.ndarray:
        return tensor.detach().double().numpy().reshape(2, BLOCK, -1).transpose(0, 2, 1)

    layout = [(array.shape, array.dtype) for array in arrays], input_places, output_places
    try:
        key = signature(function, inputs, parameters), repr((layout, precisions, flag))
        if key in _RECENT:
            return _remembered(key, _RECENT.pop(key))
        traced = trace(function, inputs, parameters)
        expected = [lanes(output) for output in function(*inputs)]
    except TraceError:
        raise
    except Exception as error:  # the user's code may object to being traced in any way
        raise TraceError(f"tracing it raised {error!r}") from error
    for precision in precisions:
        program = Program(traced, arrays, input_places, output_places, precision, flag)
        for values, (array, row) in zip(map(lanes, inputs), input_places, strict=True):
            arrays[array][:, row : row + values.shape[1]] = values
        program(arrays, program.data(parameters), 2 * BLOCK)
        if all(
            _close(arrays[array][:, row : row + values.shape[1]], values, precision)
            for values, (array, row) in zip(expected, output_places, strict=True)
        ):
            return _remembered(key, program)
    raise TraceError("its compiled form gave other values than the original on sample states")


def _remembered(key: Any, program: Program) -> Program:
    _RECENT[key] = program
    if len(_RECENT) > _KEPT:
        del _RECENT[next(iter(_RECENT))]
    return program


def _close(found: np.ndarray, expected: np.ndarray, precision: np.dtype) -> bool:
    # Users' own constants and modules may be in single precision.
    tolerance = 1e-6 if precision == found.dtype == np.float64 else 1e-3
    usable = np.abs(expected) < 1e30
    if not usable.any():
        return True
    scale = np.abs(expected[usable]) + np.abs(expected[usable]).mean() + 1e-30
    return bool((np.abs(found[usable] - expected[usable]) <= tolerance * scale).all())
