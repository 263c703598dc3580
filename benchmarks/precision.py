"""Seconds to a relative error of 1 % and of 0.1 %, fit included, for each estimator.

An estimate runs until it gets there, or for `PATIENCE` seconds. In that case the time is scaled up
by the square of the error still to be gained, and marked "~".
"""

import math
import warnings

import rare_is
from benchmarks.timing import in_new_process, timed
from rare_is import catalog
from tests.references import REFERENCES

PATIENCE, FIT_TIME = 1.5, 6.0
ESTIMATORS = {
    "ControlledIS": rare_is.ControlledISEstimator,
    "MonteCarlo": rare_is.MonteCarloEstimator,
    "Splitting": rare_is.SplittingEstimator,
    "HJB": rare_is.HJBSolver,
    "LSMC": rare_is.LSMCSolver,
    "DeepBSDE": rare_is.DeepBSDESolver,
    "Reinforce": rare_is.ReinforceControlLearner,
    "TD3": rare_is.TD3ControlLearner,
    "KLActorCritic": rare_is.KLActorCritic,
    "Doob": rare_is.DoobSolver,
}
DIFFUSIONS = ["well-4", "exit-50", "exit-35", "ou", "shell-2", "channels-3", "hjb-100d"]


def tasks():
    """Yield names, problems, answers and allowances."""
    for name in DIFFUSIONS:
        yield name, *REFERENCES[name].task()
    yield "excursion", catalog.excursion(), math.exp(-6.462702), 0.0


def time_to(model, rtol, patience):
    """Return the last estimate, and the seconds that it took, or would take, to reach `rtol`."""
    estimate, seconds = timed(lambda: model.estimate(rtol=rtol, max_time=patience))
    return estimate, seconds * max(estimate.relative_error / rtol, 1) ** 2


def _written(seconds, is_scaled):
    return "~" * is_scaled + f"{float(f'{seconds:.2g}'):g}"


def cell(estimator, problem, value, allowance):
    model = estimator(random_state=0)
    if "max_time" in model.get_params() and estimator is not rare_is.ControlledISEstimator:
        model.set_params(max_time=FIT_TIME)
    try:
        _, fitting = timed(lambda: model.fit(problem))
    except (TypeError, ValueError):  # it refuses this kind of problem
        return ""
    except rare_is.exceptions.SimulationError:
        return "no hits"
    estimate, seconds = time_to(model, 0.01, PATIENCE)
    if estimate.relative_error > 0.3:
        return "no hits" if estimate.value == 0 else "too noisy"
    parts = [_written(fitting + seconds, estimate.relative_error > 0.01)]
    if 30 * seconds > 10 * PATIENCE:
        seconds *= 100 * min(estimate.relative_error / 0.01, 1) ** 2
    else:
        estimate, seconds = time_to(model, 0.001, PATIENCE)
    parts.append(_written(fitting + seconds, estimate.relative_error > 0.001))
    if not estimate.reliable:
        return " / ".join(parts) + ", flagged"
    right = abs(estimate.value - value) < 4 * estimate.stderr + allowance * value
    return " / ".join(parts) + ("" if right else ", **wrong**")


def _fill_the_disk_cache():
    """Compile the loops that are compiled once after installing, those of the route search too."""
    rare_is.ControlledISEstimator(random_state=0).fit(catalog.ornstein_uhlenbeck())


def measure():
    in_new_process(_fill_the_disk_cache)
    with warnings.catch_warnings(action="ignore"):
        return [
            {"problem": name} | {label: cell(cls, *task) for label, cls in ESTIMATORS.items()}
            for name, *task in tasks()
        ]
