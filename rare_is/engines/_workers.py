"""Runs independent tasks on threads, or on whichever joblib backend the user has chosen."""

import numbers
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
import torch
from joblib.parallel import get_active_backend

from rare_is._validation import shown

T = TypeVar("T")

_local = threading.local()


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return `n_jobs` if joblib can read it."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {shown(n_jobs)}."
        )
    return None if n_jobs is None else int(n_jobs)


def cancelled() -> bool:
    """Tell a long task that its caller has gone, as after Ctrl-C."""
    event = getattr(_local, "cancel", None)
    return event is not None and event.is_set()


def run_tasks(
    tasks: Sequence[Callable[[], T]], n_jobs: int | None, *, threaded: bool = True
) -> list[T]:
    """Return the tasks' results, in order.

    With `n_jobs=None`, `threaded` tasks (those that release the GIL) get as many threads as
    torch may use, but only one inside another parallel job.
    """
    backend, configured = get_active_backend(prefer="threads")
    nested = bool(backend.nesting_level) or hasattr(_local, "cancel")
    if nested and n_jobs is None:
        n_jobs = 1
    if not getattr(backend, "uses_threads", False) or type(backend).__name__.startswith("Dask"):
        if n_jobs is None:
            n_jobs = -1 if configured in (None, 1) else configured
        if n_jobs != 1:
            return joblib.Parallel(n_jobs)(joblib.delayed(task)() for task in tasks)
    if n_jobs is None and configured in (None, 1):
        n_jobs = min(torch.get_num_threads(), _CORES) if threaded else 1
    n_threads = min(backend.effective_n_jobs(n_jobs or configured), len(tasks))
    return _run_on_threads(tasks, n_threads) if n_threads > 1 else [task() for task in tasks]


_CORES = joblib.cpu_count()


def _run_on_threads(tasks: Sequence[Callable[[], T]], n_threads: int) -> list[T]:
    # joblib's own thread backend polls every 10 ms, which is as long as a step of a fit.
    cancel = threading.Event()
    pool = ThreadPoolExecutor(n_threads, initializer=setattr, initargs=(_local, "cancel", cancel))
    try:
        return [future.result() for future in [pool.submit(task) for task in tasks]]
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
