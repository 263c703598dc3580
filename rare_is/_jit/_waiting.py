"""The random numbers of a jump: a uniform one that picks it, and an exponential one that times it.

They come from the generators of `_noise`. The first has 52 bits, so that a jump of any
probability is picked fairly; the second is in single precision, and reaches 29.
"""

import functools

from rare_is._jit._elementary import log_of_normal
from rare_is._jit._noise import STREAMS, _next_word
from rare_is._jit._vectors import Builder, MachineCode, compile_module


@functools.cache
def waiting_code() -> MachineCode:
    """Return `f(state, out, _, _, _, count)`, for `out` of doubles (blocks, 2, STREAMS)."""
    builder = Builder(STREAMS)
    builder.start_loop()
    state = [builder.load("%a0", "i32", STREAMS * k) for k in range(4)]
    first, second, third = (_next_word(state) for _ in range(3))
    for k, word in enumerate(state):
        builder.store(word, "%a0", STREAMS * k)
    out = builder.pointer("%a1", "double", builder.emit("shl i64 %i, 1"))
    uniform = (first >> 1).to("double") * 2.0**-31 + (third >> 11).to("double") * 2.0**-52
    builder.store(uniform, out, 0)
    other = (second >> 1).to("float") * 2.0**-31 + ((third & 0x7FF).to("float") + 0.5) * 2.0**-42
    builder.store(log_of_normal(other).intrinsic("fabs").to("double"), out, STREAMS)
    return compile_module(builder.finish())
