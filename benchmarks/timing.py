"""Clocks, memory readings and processes that the benchmarks share."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time


def timed(function, *arguments, **keywords):
    """Return the result of the call, and the seconds it took."""
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, time.perf_counter() - began


def best_time(function, budget=0.7):
    """Return the least time of up to seven calls, stopping once `budget` seconds are spent.

    A first call that spends the budget may have compiled something, so there are at least two.
    """
    times = [timed(function)[1] for _ in range(2)]
    while len(times) < 7 and sum(times) < budget:
        times.append(timed(function)[1])
    return min(times)


def peak_gigabytes():
    """Return the most memory that this process has held."""
    # On Linux, ru_maxrss starts from the parent's size.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(s.split()[1]) for s in status if s.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def new_processes(n_workers):
    """Return a pool whose every task starts with nothing compiled, and its own peak memory."""
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(n_workers, context, max_tasks_per_child=1)


def in_new_process(function, *arguments):
    with new_processes(1) as pool:
        return pool.submit(function, *arguments).result()


def row(case, measured, seconds):
    return {"case": case, "measured": measured, "seconds": seconds}
