"""A lock that a forked child does not inherit from a thread that it lacks."""

import os
import threading
import weakref

_ALL: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class Lock:
    """A re-entrant lock, for `with`.

    Parameters
    ----------
    finish_first : bool
        A fork waits until the lock is free. For work that leaves broken state when cut off,
        and that never waits for users' code.
    """

    def __init__(self, finish_first: bool = False) -> None:
        self._lock = threading.RLock()
        _ALL.add(self)
        if finish_first and hasattr(os, "register_at_fork"):
            leave = self.__exit__
            os.register_at_fork(before=self.__enter__, after_in_parent=leave, after_in_child=leave)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


def _free_all() -> None:
    for lock in _ALL:
        if lock._lock.acquire(blocking=False):  # it is free, or this thread's own
            lock._lock.release()
        else:
            lock._lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_all)
