"""Compiles the library's own loops with numba, and keeps them on disk where it can."""

import functools
from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` when first called. It releases the GIL."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


#: For loops that allocate nothing. Counting references to their arrays would treble their time.
compiled_in_place = functools.partial(compiled, _nrt=False)
