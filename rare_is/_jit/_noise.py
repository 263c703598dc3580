"""Standard normal numbers in single precision, made sixteen pairs at a time.

Sixteen xoshiro128++ generators (Blackman and Vigna 2021) feed the Box-Muller transform. Of each
pair's 64 bits, 39 give the radius, which therefore reaches 7.4; 23 the angle; 2 the signs.
"""

import functools
import math

import numpy as np
from numpy.random import SeedSequence

from rare_is._jit._elementary import log_of_normal, small_sin_cos
from rare_is._jit._vectors import Builder, MachineCode, Vector, compile_module

#: Generators side by side. A call with `count` lanes writes 2 * count numbers, rounded up.
STREAMS = 16


def noise_state(seed: SeedSequence) -> np.ndarray:
    """Return the generators' state."""
    return seed.generate_state(4 * STREAMS, np.uint32)


@functools.cache
def noise_code() -> MachineCode:
    """Return `f(state, out, _, _, _, count)`."""
    builder = Builder(STREAMS)
    builder.start_loop()
    state = [builder.load("%a0", "i32", STREAMS * k) for k in range(4)]
    first, second = _next_word(state), _next_word(state)
    for k, word in enumerate(state):
        builder.store(word, "%a0", STREAMS * k)

    uniform = (first >> 1).to("float") * 2.0**-31 + ((second & 0xFF).to("float") + 0.5) * 2.0**-39
    # This is the radius over sqrt(2). Rounding can bring `uniform` to 1, but never above.
    radius = log_of_normal(uniform).intrinsic("fabs").intrinsic("sqrt")
    angle = (((second >> 8) & (2**23 - 1)).to("float") + (0.5 - 2**22)) * (math.pi / 2 / 2**23)
    sine, cosine = small_sin_cos(angle)
    out = builder.pointer("%a1", "float", builder.emit("shl i64 %i, 1"))
    # Turned by 45 degrees the point covers one quadrant, and two random signs cover the rest.
    for k, (side, sign) in enumerate(
        [(cosine + sine, first << 31), (cosine - sine, second & 2**31)]
    ):
        builder.store(((radius * side).bits() ^ sign).bits(), out, STREAMS * k)
    return compile_module(builder.finish())


def _next_word(s: list[Vector]) -> Vector:
    word = _rotated(s[0] + s[3], 7) + s[0]
    carried = s[1] << 9
    s[2] = s[2] ^ s[0]
    s[3] = s[3] ^ s[1]
    s[1] = s[1] ^ s[2]
    s[0] = s[0] ^ s[3]
    s[2] = s[2] ^ carried
    s[3] = _rotated(s[3], 11)
    return word


def _rotated(word: Vector, bits: int) -> Vector:
    return (word << bits) | (word >> (32 - bits))
