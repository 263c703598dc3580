"""Time and memory at ten times the paths, their length and their dimension; and with two cores."""

from benchmarks.timing import best_time, in_new_process, peak_gigabytes, row, show
from rare_is import ControlledISEstimator, MonteCarloEstimator, catalog

BASE = {"n_paths": 200_000, "horizon": 1.0, "dim": 2}


def _cost(n_paths, horizon, dim):
    problem = catalog.double_well(dim=dim, target=None, horizon=horizon)
    model = MonteCarloEstimator(random_state=0).fit(problem)
    model.estimate(1000)
    return best_time(lambda: model.estimate(n_paths), budget=2), peak_gigabytes()


def measure():
    base_time, base_memory = in_new_process(_cost, *BASE.values())
    rows = [row("200 000 paths of 200 steps, d = 2", "", f"{base_memory:.2f} GB", base_time, "")]
    for key, name in (("n_paths", "paths"), ("horizon", "steps"), ("dim", "dimension")):
        seconds, memory = in_new_process(_cost, *(BASE | {key: 10 * BASE[key]}).values())
        slower, larger = seconds / base_time, memory / base_memory
        measured, met = f"time x {slower:.1f}, memory x {larger:.2f}", slower < 11 and larger < 1.2
        rows.append(row(f"ten times the {name}", "time x 10, flat memory", measured, seconds, met))
    model = ControlledISEstimator(random_state=0).fit(catalog.double_well())
    one, two = (best_time(lambda n=n: model.estimate(500_000, n_jobs=n), budget=5) for n in (1, 2))
    measured = f"{one / two:.2f} times one core"
    return [*rows, row("well-4, 500 000 paths, two cores", "1.8", measured, two, one / two >= 1.8)]


if __name__ == "__main__":
    show(measure())
