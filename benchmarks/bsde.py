"""HJBSolver, LSMCSolver and DeepBSDESolver, with their defaults, against the references."""

import math
import statistics

from benchmarks.timing import row, show, timed
from rare_is import DeepBSDESolver, HJBSolver, LSMCSolver
from tests.references import REFERENCES, z_score

N_SEEDS, N_PATHS = 5, 10_000
#: What is compared with the reference, and the largest relative error allowed.
TARGETS = [
    *((HJBSolver, f"well-{beta}", "value", 0.001) for beta in (1, 4, 16, 32)),
    *((HJBSolver, f"exit-{noise}", "value", 0.001) for noise in (75, 50, 35)),
    (HJBSolver, "wells-2d", "value", 0.01),
    (LSMCSolver, "ou", "value", 0.02),
    (LSMCSolver, "shell-2", "value", 0.02),
    (LSMCSolver, "shell-10", "value", 0.02),
    (LSMCSolver, "exit-75", "value", 0.1),
    (DeepBSDESolver, "ou", "free energy", 0.01),
    (DeepBSDESolver, "hjb-100d", "free energy", 0.002),
    (DeepBSDESolver, "shell-2", "value", 0.03),
    (DeepBSDESolver, "well-1", "value", 0.03),
]
#: On exit-50, where Table I of Hartmann et al. has 2.76.
PATH_ERROR = 1.5


def _fits(solver, name):
    """Return the answer, the fitted models, and the median seconds of a fit."""
    reference, models, seconds = REFERENCES[name], [], []
    for seed in range(1 if solver is HJBSolver else N_SEEDS):
        models.append(solver(random_state=seed))
        seconds.append(timed(models[-1].fit, reference.make())[1])
    return reference.limit or reference.chain, models, statistics.median(seconds)


def _row(solver, name, target, measured, met, answer, models, seconds):
    """Return a row. A learner meets its target only if every `estimate` is right as well."""
    if solver is not HJBSolver:
        allowance = REFERENCES[name].allowance
        worst = max(z_score(model.estimate(N_PATHS), answer, allowance) for model in models)
        measured += f", worst of {len(models)} seeds; estimates within {worst:.1f} standard errors"
        met = met and worst < 4
    return row(f"{solver.__name__}, {name}", target, measured, seconds, met)


def _accuracy(solver, name, quantity, tolerance):
    answer, models, _ = fits = _fits(solver, name)
    if quantity == "value":
        error = max(abs(model.value_ / answer - 1) for model in models)
    else:
        error = max(abs(model.log_value_ / math.log(answer) - 1) for model in models)
    target = f"{quantity} within {100 * tolerance:g} %"
    return _row(solver, name, target, f"{100 * error:.2g} %", error <= tolerance, *fits)


def _variance():
    _, models, _ = fits = _fits(LSMCSolver, "exit-50")
    error = max(model.estimate(N_PATHS).path_relative_error for model in models)
    target = f"path relative error at most {PATH_ERROR}"
    return _row(LSMCSolver, "exit-50", target, f"{error:.2f}", error <= PATH_ERROR, *fits)


def measure():
    """Return one row for each target."""
    return [*(_accuracy(*target) for target in TARGETS), _variance()]


if __name__ == "__main__":
    show(measure())
