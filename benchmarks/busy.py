"""Two default fits at once, beside one alone. Each takes every core that it finds."""

import concurrent.futures
import multiprocessing
import warnings

import rare_is
from benchmarks.timing import timed
from rare_is import catalog

ESTIMATORS = {
    "ControlledIS": rare_is.ControlledISEstimator,
    "HJB": rare_is.HJBSolver,
    "LSMC": rare_is.LSMCSolver,
    "DeepBSDE": rare_is.DeepBSDESolver,
    "Reinforce": rare_is.ReinforceControlLearner,
    "TD3": rare_is.TD3ControlLearner,
    "FirstPassage": rare_is.FirstPassageEstimator,
}


def _seconds(name, barrier=None):
    problem = catalog.double_well(1.0)
    if name == "FirstPassage":
        problem = catalog.double_well(10.0, running_cost=0.0)
    model = ESTIMATORS[name](random_state=0)
    with warnings.catch_warnings(action="ignore"):
        rare_is.ControlledISEstimator(max_iter=1).fit(catalog.double_well(1.0))  # loads its loops
        if barrier is not None:
            barrier.wait()
        return timed(model.fit, problem)[1]


def measure():
    context, ratios = multiprocessing.get_context("spawn"), {}
    pool = concurrent.futures.ProcessPoolExecutor(2, context, max_tasks_per_child=1)
    with context.Manager() as manager, pool:
        for name in ESTIMATORS:
            pool.submit(_seconds, name).result()  # fills the disk cache of compiled loops
            alone = pool.submit(_seconds, name).result()
            together = max(pool.map(_seconds, [name] * 2, [manager.Barrier(2)] * 2))
            ratios[name] = f"{together / alone:.1f}"
    return [ratios]
