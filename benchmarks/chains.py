"""The learners of Markov chains and decision processes against their targets."""

import math

import numpy as np

from benchmarks.timing import row, show, timed
from rare_is import DoobSolver, KLActorCritic, PolicyOnlyLearner, catalog, scgf_sweep

LOG_EXCURSION = -6.462702
#: The bias, the SCGF of the ring there, and the error allowed.
RING = [(-0.25, 0.0438563, 2e-4), (-0.1, 0.0079192, 2e-4), (0.5, 0.0795259, 2e-4), (0.075, 0, 5e-4)]


def _learn(problem, **settings):
    return timed(KLActorCritic(random_state=0, **settings).fit, problem)


def _warm_up():
    """Load the compiled kernels, so that no case pays for them."""
    for problem in (catalog.excursion(4), catalog.birth_death(4), catalog.ring(n_sites=5)):
        DoobSolver().fit(problem)
        KLActorCritic(random_state=0).fit(problem).estimate()
    PolicyOnlyLearner(max_iter=1).fit(catalog.two_state())


def _tables():
    model, seconds = _learn(catalog.excursion_soft())
    exact = DoobSolver().fit(model.problem_).log_value_
    divergence = max(model.estimate(100_000).variational_bound + exact, 0.0)
    target, met = "KL divergence at most 0.1 in 10 s", divergence <= 0.1 and seconds < 10
    yield row("KLActorCritic, excursion-soft", target, f"{divergence:.1g}", seconds, met)

    overflow = math.log((7 / 3 - 1) / ((7 / 3) ** 55 - 1))
    for name, problem, exact in [
        ("excursion", catalog.excursion(), LOG_EXCURSION),
        ("birth-death", catalog.birth_death(), overflow),
    ]:
        model, seconds = _learn(problem)
        result = model.estimate()
        agrees = abs(result.log_value - exact) < 4 * result.relative_error
        yield row(
            f"KLActorCritic, {name}",
            f"ln Psi = {exact:.6f}, path relative error at most 0.5",
            f"{result.log_value:.6f}, path relative error {result.path_relative_error:.1g}",
            seconds,
            agrees and result.path_relative_error <= 0.5,
        )


def _rings():
    for s, exact, allowed in RING:
        model, seconds = _learn(catalog.ring(s))
        error = abs(model.scgf_ - exact)
        case, target = f"KLActorCritic, ring at s = {s}", f"SCGF within {allowed:g}"
        yield row(case, target, f"off by {error:.1g}", seconds, error <= allowed)

    model, seconds = timed(DoobSolver().fit, catalog.ring(-0.25, 100_000))
    width = np.ptp(model.scgf_bounds_)
    case, measured = "DoobSolver, ring of 100 000 sites", f"bounds {width:.1g} apart"
    yield row(case, "SCGF within 1e-7", measured, seconds, width <= 1e-7)


def _sweep():
    biases = np.linspace(-0.5, 0.5, 101)
    learned, seconds = timed(scgf_sweep, catalog.ring, biases, random_state=0)
    error = (learned["scgf"] - scgf_sweep(catalog.ring, biases, DoobSolver())["scgf"]).abs().max()
    target, met = "in under 120 s, within 5e-4", seconds < 120 and error <= 5e-4
    yield row("scgf_sweep, ring at 101 biases", target, f"off by {error:.1g}", seconds, met)


def _networks():
    model, seconds = _learn(catalog.excursion_soft(), approximation="network")
    rate = np.mean([path.min() == 0 and path[-1, 0] == 0 for path in model.sample(4000)])
    case = "KLActorCritic with a network, excursion-soft"
    yield row(case, "success rate at least 95 %", f"{100 * rate:.1f} %", seconds, rate >= 0.95)

    for s in (1.0, -0.3):
        model, seconds = _learn(catalog.ornstein_uhlenbeck_rate(s))
        error = abs(model.scgf_ / ((1 - math.sqrt(1 + 2 * s)) / 2) - 1)
        case, measured = f"KLActorCritic, ou-rate at s = {s:g}", f"off by {100 * error:.2f} %"
        yield row(case, "SCGF within 2 %", measured, seconds, error <= 0.02)


def _policies():
    for name, problem, best in [
        ("three-stage, shared", catalog.three_stage(shared=True), 7 / 24),
        ("three-stage", catalog.three_stage(), 0.0),
        ("two-state", catalog.two_state(), 0.75),
    ]:
        model, seconds = timed(PolicyOnlyLearner(random_state=0).fit, problem)
        target, cost = f"average cost within 0.001 of {best:.4f}", model.average_cost_
        yield row(f"PolicyOnlyLearner, {name}", target, f"{cost:.4f}", seconds, cost < best + 1e-3)


def measure():
    """Run each case once, with default hyperparameters. `seconds` is the time of the fit."""
    _warm_up()
    return [*_tables(), *_rings(), *_sweep(), *_networks(), *_policies()]


if __name__ == "__main__":
    show(measure())
