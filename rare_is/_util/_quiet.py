"""Silences warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that overlap in it
restore each other's, and leave one in force for good.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator


class _InThread(threading.local):
    """Stands for a filter's pattern. It matches nothing, but where a thread has set its own."""

    match: Callable[[str], object] = re.compile("(?!)").match


@contextlib.contextmanager
def quiet(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings of `category` that this thread gives."""
    pattern, filters = _InThread(), warnings.filters
    entry = ("ignore", pattern, category, None, 0)
    pattern.match = re.compile("").match
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del pattern.match
        for held in (filters, warnings.filters):  # other code may have swapped the list
            with contextlib.suppress(ValueError):
                held.remove(entry)  # type: ignore[attr-defined]
