"""The learners of Markov chains and decision processes, against exact answers."""

import math

import numpy as np

from benchmarks.timing import row, timed
from rare_is import DoobSolver, KLActorCritic, PolicyOnlyLearner, catalog, scgf_sweep

LOG_EXCURSION = -6.462702
#: The SCGF of the ring, by bias.
RING = {-0.25: 0.0438563, -0.1: 0.0079192}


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
    yield row("KLActorCritic, excursion_soft", f"KL divergence {divergence:.1g}", seconds)

    overflow = math.log((7 / 3 - 1) / ((7 / 3) ** 55 - 1))
    for name, exact in [("excursion", LOG_EXCURSION), ("birth_death", overflow)]:
        model, seconds = _learn(getattr(catalog, name)())
        measured = f"ln Psi = {model.estimate().log_value:.6f}; exactly, {exact:.6f}"
        yield row(f"KLActorCritic, {name}", measured, seconds)


def _rings():
    for s, exact in RING.items():
        model, seconds = _learn(catalog.ring(s))
        measured = f"SCGF off by {abs(model.scgf_ - exact):.1g}"
        yield row(f"KLActorCritic, ring at s = {s}", measured, seconds)

    model, seconds = timed(DoobSolver().fit, catalog.ring(-0.25, 100_000))
    measured = f"bounds on the SCGF {np.ptp(model.scgf_bounds_):.1g} apart"
    yield row("DoobSolver, ring of 100 000 sites", measured, seconds)


def _sweep():
    biases = np.linspace(-0.5, 0.5, 101)
    learned, seconds = timed(scgf_sweep, catalog.ring, biases, random_state=0)
    error = (learned["scgf"] - scgf_sweep(catalog.ring, biases, DoobSolver())["scgf"]).abs().max()
    measured = f"SCGF off by at most {error:.1g}; {(~learned['reliable']).sum()} flagged"
    yield row("scgf_sweep, ring at 101 biases", measured, seconds)


def _networks():
    model, seconds = _learn(catalog.excursion_soft(), approximation="network")
    rate = np.mean([path.min() == 0 and path[-1, 0] == 0 for path in model.sample(4000)])
    case = "KLActorCritic with a network, excursion_soft"
    yield row(case, f"{100 * rate:.1f} % of paths are excursions", seconds)

    model, seconds = _learn(catalog.ornstein_uhlenbeck_rate(1.0))
    error = abs(model.scgf_ / ((1 - math.sqrt(3)) / 2) - 1)
    yield row("KLActorCritic, ornstein_uhlenbeck_rate", f"SCGF off by {100 * error:.2f} %", seconds)


def _policies():
    for name, problem, best in [
        ("three_stage, shared", catalog.three_stage(shared=True), 7 / 24),
        ("two_state", catalog.two_state(), 0.75),
    ]:
        model, seconds = timed(PolicyOnlyLearner(random_state=0).fit, problem)
        measured = f"average cost {model.average_cost_:.4f}; the least is {best:.4f}"
        yield row(f"PolicyOnlyLearner, {name}", measured, seconds)


def measure():
    """Run each case once, with default hyperparameters. `seconds` is the time of the fit."""
    _warm_up()
    return [*_tables(), *_rings(), *_sweep(), *_networks(), *_policies()]
