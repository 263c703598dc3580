"""Holds back the thread pools of BLAS and torch. They spin around each small operation, which takes
cores from the simulation, and on a busy machine makes every operation wait for a time slice."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

import torch
from threadpoolctl import ThreadpoolController

from rare_is._util._locks import Lock

_LOCK = Lock(finish_first=True)
#: An entry for each block that is open, on any thread. The first knows what to restore.
_BLAS_BLOCKS: list[Callable[[], None] | None] = []
_TORCH_BLOCKS: list[int] = []
_LOCAL = threading.local()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit numpy and scipy to one thread, until the last such block ends."""
    with _LOCK:
        limit = None if _BLAS_BLOCKS else _libraries().limit(limits=1)
        _BLAS_BLOCKS.append(limit and limit.restore_original_limits)
    try:
        yield
    finally:
        with _LOCK:
            if (restore := _BLAS_BLOCKS.pop()) is not None:
                restore()


def allowed_threads() -> int:
    """Return how many threads the user lets torch have, whatever `one_torch_thread` has set."""
    with _LOCK:
        return _TORCH_BLOCKS[0] if _TORCH_BLOCKS else torch.get_num_threads()


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run this thread's torch operations on it alone. Each thread has its own setting."""
    if getattr(_LOCAL, "is_held", False):
        yield
        return
    with _LOCK:
        _LOCAL.is_held = True
        _TORCH_BLOCKS.append(allowed := allowed_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            _LOCAL.is_held = False
            _TORCH_BLOCKS.pop()
            torch.set_num_threads(allowed)
