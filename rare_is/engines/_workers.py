"""Runs independent tasks on threads, or on whichever joblib backend the user has chosen."""

import numbers
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend

from rare_is._storage import seal, unseal
from rare_is._util._threads import allowed_threads
from rare_is._util._validation import shown

T = TypeVar("T")

_CORES = joblib.cpu_count()
_local = threading.local()


def check_n_jobs(n_jobs: object) -> int | None:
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
    torch may use. Inside another parallel job, which has the other cores busy already, only a
    positive `n_jobs` gives more than one.
    """
    backend, _ = get_active_backend(prefer="threads")
    if backend.nesting_level or hasattr(_local, "cancel") or _on_dask_worker():
        return _run_on_threads(tasks, max(n_jobs or 1, 1))
    n_jobs = n_jobs or get_active_backend()[1]
    if n_jobs != 1 and not getattr(backend, "uses_threads", False):
        n_workers = backend.effective_n_jobs(n_jobs or -1)
        return _run_elsewhere(tasks, min(n_workers, n_jobs) if (n_jobs or 0) > 0 else n_workers)
    n_jobs = n_jobs or (min(allowed_threads(), _CORES) if threaded else 1)
    return _run_on_threads(tasks, backend.effective_n_jobs(n_jobs))


def _on_dask_worker() -> bool:
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(state, "execution_state")


def _run_elsewhere(tasks: Sequence[Callable[[], T]], n_workers: int) -> list[T]:
    """Send each worker one parcel of tasks, which share an engine and so compile only once."""
    n = min(n_workers, len(tasks))
    if n <= 1:
        return [task() for task in tasks]
    # As bytes, a parcel carries the user's own modules along. It also stays in Dask's task graph,
    # whereas joblib would scatter a large object, which is lost with the worker that holds it.
    parcels = [seal(tasks[first::n]) for first in range(n)]
    parts = joblib.Parallel(n, batch_size=1)(joblib.delayed(_run_parcel)(*p) for p in parcels)
    return [parts[index % n][index // n] for index in range(len(tasks))]


def _run_parcel(*sealed: Any) -> list[Any]:
    return [task() for task in unseal(*sealed)]


def _run_on_threads(tasks: Sequence[Callable[[], T]], n_threads: int) -> list[T]:
    if min(n_threads, len(tasks)) <= 1:
        return [task() for task in tasks]
    # joblib's own thread backend polls every 10 ms, which is as long as a step of a fit.
    cancel = threading.Event()
    pool = ThreadPoolExecutor(n_threads, initializer=setattr, initargs=(_local, "cancel", cancel))
    try:
        return [future.result() for future in [pool.submit(task) for task in tasks]]
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
