"""Holds back BLAS threads, which spin after each call and so take cores from the simulation."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from rare_is._util._locks import Lock

_LOCK = Lock(finish_first=True)
#: One entry for each block that is open, on any thread. The first restores the limits.
_OPEN: list[Any] = []


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit numpy and scipy to one thread, until the last such block ends."""
    with _LOCK:
        _OPEN.append(None if _OPEN else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if (limit := _OPEN.pop()) is not None:
                limit.restore_original_limits()
