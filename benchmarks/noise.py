"""The floor under any simulator: normal numbers, and nothing else."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.random import SeedSequence

from rare_is._jit._noise import noise_code, noise_state

_BUFFER = 2**18


def draw_normals(count, n_threads):
    """Draw about `count` numbers from the fused engine's generator."""
    fill = noise_code()

    def draw(seed):
        state, out = noise_state(SeedSequence(seed)), np.empty(_BUFFER, np.float32)
        for _ in range(round(count / n_threads / _BUFFER)):
            fill([state, out], _BUFFER // 2)

    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(draw, range(n_threads)))
