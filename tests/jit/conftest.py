import numpy as np
import pytest
import torch

from rare_is._jit._checked import from_lanes, to_lanes
from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._trace import trace


def run_compiled(function, x, dtype=np.float64):
    """Return the tensors of `function(x)` through machine code; len(x) is a multiple of BLOCK."""
    results = []

    def noted(states):
        results.extend(function(states))
        return results

    traced, rows, places = trace(noted, [x]), [0, 0, 0], []
    for result, nodes in zip(results, traced.outputs, strict=True):
        array = 1 if result.is_floating_point() else 2
        places.append(Place(array, rows[array]))
        rows[array] += len(nodes)
    lanes = to_lanes(x).astype(dtype, order="C")
    floats = np.zeros((len(lanes), rows[1], BLOCK), dtype)
    arrays = [lanes, floats, np.zeros((len(lanes), rows[2], BLOCK), np.int64), floats]
    program = Program(traced, arrays, [Place(0, 0)], places, np.dtype(dtype))
    program(arrays, program.data([]), len(x))
    return [
        torch.from_numpy(from_lanes(arrays[array][:, row : row + result[0].numel()]))
        .reshape(len(x), *result.shape[1:])
        .to(result.dtype)
        for result, (array, row) in zip(results, places, strict=True)
    ]


@pytest.fixture
def compiled_all():
    return run_compiled


@pytest.fixture
def compiled():
    """Apply `function` to states (n, d), and return an array (n, k)."""

    def run(function, x, dtype=np.float64):
        (result,) = run_compiled(lambda states: [function(states)], torch.from_numpy(x), dtype)
        return result.numpy().reshape(len(x), -1)

    return run
