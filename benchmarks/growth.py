"""Time and memory at ten times the paths, their length and their dimension; and with two cores."""

import numpy as np

from benchmarks.noise import draw_normals
from benchmarks.timing import best_time, in_new_process, peak_gigabytes, row, timed
from rare_is import ControlledISEstimator, MonteCarloEstimator, catalog

BASE = {"n_paths": 200_000, "horizon": 1.0, "dim": 2}


def _cost(n_paths, horizon, dim):
    problem = catalog.double_well(dim=dim, target=None, horizon=horizon)
    model = MonteCarloEstimator(random_state=0).fit(problem)
    model.estimate(1000)
    return best_time(lambda: model.estimate(n_paths), budget=2), peak_gigabytes()


def measure():
    base_time, base_memory = in_new_process(_cost, *BASE.values())
    rows = [row("200 000 paths of 200 steps, d = 2", f"{base_memory:.2f} GB", base_time)]
    for key, name in (("n_paths", "paths"), ("horizon", "steps"), ("dim", "dimension")):
        seconds, memory = in_new_process(_cost, *(BASE | {key: 10 * BASE[key]}).values())
        slower, larger = seconds / base_time, memory / base_memory
        measured = f"time x {slower:.1f}, memory x {larger:.2f}"
        rows.append(row(f"ten times the {name}", measured, seconds))
    return [*rows, _two_cores()]


def _two_cores():
    """Take turns, and the median of the ratios, since a shared machine changes its pace."""
    model = ControlledISEstimator(random_state=0).fit(catalog.double_well())
    works = (lambda n: model.estimate(10**6, n_jobs=n), lambda n: draw_normals(10**9, n))
    times = np.array([[[timed(work, n)[1] for n in (1, 2)] for work in works] for _ in range(7)])
    ours, bare = np.median(times[..., 0] / times[..., 1], axis=0)
    measured = f"{ours:.2f} times one core; noise alone gains {bare:.2f}"
    return row("well-4, a million paths, two cores", measured, times[:, 0, 1].min())
