import numpy as np
import pytest
import torch

from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._trace import trace


@pytest.fixture
def compiled():
    """Apply `function` to states (n, d) through machine code; n must be a multiple of BLOCK."""

    def run(function, x, dtype=np.float64):
        traced = trace(lambda states: [function(states)], [torch.from_numpy(x)])
        lanes = x.reshape(-1, BLOCK, x.shape[1]).transpose(0, 2, 1).astype(dtype, order="C")
        out = np.zeros((len(lanes), len(traced.outputs[0]), BLOCK), dtype)
        arrays = [lanes, out, out, out]
        program = Program(traced, arrays, [Place(0, 0)], [Place(1, 0)], np.dtype(dtype))
        program(arrays, program.data([]), len(x))
        return out.transpose(0, 2, 1).reshape(len(x), -1)

    return run
