"""Random streams as a tree: each piece of work names its own, so order never matters."""

import numbers
import secrets
import zlib

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._util._types import RandomState
from rare_is._util._validation import shown


def root_seed(random_state: RandomState, fallback: int | None = None) -> SeedSequence:
    """Return the stream that `random_state` stands for; `fallback` seeds None."""
    if random_state is None:
        return SeedSequence(secrets.randbits(128) if fallback is None else fallback)
    if isinstance(random_state, SeedSequence):
        return random_state
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return SeedSequence(int.from_bytes(random_state.bytes(16)))
    if isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        return SeedSequence(int(random_state))
    raise ValueError(
        "random_state must be None, a whole number >= 0, or a numpy Generator, RandomState or "
        f"SeedSequence; got {shown(random_state)}."
    )


def child(seed: SeedSequence, *names: int | str) -> SeedSequence:
    """Return the stream called `names` below `seed`; the same names give the same stream."""
    key = tuple(zlib.crc32(name.encode()) if isinstance(name, str) else name for name in names)
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def stream_name(seed: SeedSequence) -> str:
    """Return a name that only this stream has."""
    return seed.generate_state(4).tobytes().hex()


def torch_generator(seed: SeedSequence, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a torch generator on that stream, leaving the global one alone."""
    return torch.Generator(device).manual_seed(int(seed.generate_state(1, np.uint64)[0]))
