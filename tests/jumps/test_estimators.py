"""The learned control, splitting, long-time rates and passage times of jump processes."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from numpy.random import SeedSequence

from rare_is import (
    ControlledISEstimator,
    DoobSolver,
    FirstPassageEstimator,
    JumpProblem,
    MonteCarloEstimator,
    SplittingEstimator,
    catalog,
    load_control,
    plot,
    scgf_sweep,
    sets,
)
from rare_is.engines._choice import make_engine
from rare_is.exceptions import SimulationError
from tests.jumps.oracle import assert_agrees, exact
from tests.jumps.questions import COMMON, RARE, SLOW, current, turnover


def learn(problem, **settings):
    return ControlledISEstimator(random_state=0, **settings).fit(problem)


@pytest.fixture(scope="module")
def production():
    return learn(catalog.production())


def test_production(production):
    result = production.estimate(rtol=0.003)
    assert_agrees(result, 2.985961e-7)
    assert result.path_relative_error < 0.6
    assert production.predict_value([[40]]) == pytest.approx(-math.log(2.985961e-7), abs=0.1)
    birth, death = production.predict([[60]], 50.0)[0]
    assert birth > 1 and death < 0.025 * 60


def test_futile_cycle():
    result = learn(catalog.futile_cycle()).estimate(4000)
    assert_agrees(result, 1.738153e-7)
    assert result.path_relative_error < 1.5


@pytest.mark.parametrize(
    "name", [*RARE, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_the_learned_control_agrees_with_the_master_equation(name):
    problem = (RARE | SLOW)[name]
    model = learn(problem)
    assert len(model.history_) < 100  # a fit that goes round in circles runs to max_iter
    result = model.estimate(8000)
    assert_agrees(result, DoobSolver(tol=1e-6).fit(problem).value_)
    assert result.path_relative_error < 2


@pytest.mark.slow
def test_yeast_agrees_with_splitting():
    learned = learn(catalog.yeast()).estimate(rtol=0.01)
    split = SplittingEstimator(random_state=0).fit(catalog.yeast()).estimate(rtol=0.05)
    assert learned.reliable
    assert_agrees(split, learned.value, 0.04)


def test_gradients_are_those_of_the_log_probability(production):
    # The score has mean 0, and its covariance with a function is that function's derivative.
    problem, control, seed = production.problem_, production.control_, SeedSequence(0)
    change = np.random.default_rng(0).normal(size=control.coefficients.numel()) * 0.05
    for name, n in (("fused", 20_000), ("torch", 600)):
        paths = make_engine(problem, engine=name).simulate(control, n, seed, gradients=True)
        score = paths._gradients @ change
        assert abs(score.mean()) < 4 * score.std() / math.sqrt(n)
        if name == "fused":
            spread = score.std()
    assert score.std() == pytest.approx(spread, rel=0.15)


def test_a_control_goes_through_a_file_and_on_to_a_harder_problem(production, tmp_path):
    production.control_.save(tmp_path / "control")
    control, X = load_control(tmp_path / "control"), [[45], [70]]
    assert np.allclose(control.predict(X, 30.0), production.predict(X, 30.0), rtol=1e-12)
    fixed = MonteCarloEstimator(control=control, random_state=0).fit(catalog.production())
    assert_agrees(fixed.estimate(2000), 2.985961e-7)
    harder = learn(catalog.production(84), init=control)
    assert_agrees(harder.estimate(2000), DoobSolver().fit(catalog.production(84)).value_)
    with pytest.raises(ValueError, match="is for the jumps"):
        learn(catalog.futile_cycle(), init=control)


def test_an_exact_control_with_sets_and_costs_goes_through_a_file(tmp_path):
    problem = COMMON["committor"][0].replace(running_cost=lambda x: 0.1 * x[:, 0])
    model = DoobSolver().fit(problem)
    model.control_.save(tmp_path / "control")
    rates = load_control(tmp_path / "control").predict([[1], [3]])
    assert np.allclose(rates, model.predict([[1], [3]])) and rates[0, 1] == 0


def test_a_target_that_cannot_be_reached_is_refused():
    problem = JumpProblem.from_reactions(
        {"A <-> B": (1, 1)}, {"A": 10}, target=sets.Box(low={"B": 11}), horizon=5.0
    )
    with pytest.raises(SimulationError, match="impossible to reach"):
        learn(problem)


@pytest.mark.parametrize("name", ["horizon", "tail", "committor", "survival", "discounted"])
def test_splitting(name):
    problem, highest = COMMON[name]
    model = SplittingEstimator(n_replicas=512, random_state=0).fit(problem)
    assert_agrees(model.estimate(16_384), exact(problem, highest))


def test_splitting_keeps_whole_paths():
    problem = turnover(target=sets.Box(low=18), horizon=3.0)
    paths = SplittingEstimator(n_replicas=128, random_state=0).fit(problem).sample(40)
    assert paths.counted.any()
    for k in range(40):
        assert paths[k][0] == 5 and (np.abs(np.diff(paths[k], axis=0)) == 1).all()
        assert paths.times(k)[0] == 0 and (np.diff(paths.times(k)) > 0).all()
        assert paths.times(k)[-1] <= paths.final_times[k] <= 3


@pytest.mark.parametrize("estimator", [None, DoobSolver()], ids=["learned", "exact"])
def test_a_sweep_over_the_bias_of_a_current(estimator):
    biases = np.array([-0.8, 0.0])
    table = scgf_sweep(current, biases, estimator, random_state=0)
    rates = [[exact(current(s + h), [3]) for s in biases] for h in (0, -1e-5, 1e-5)]
    assert table["reliable"].all()
    assert np.allclose(table["scgf"], rates[0], atol=1e-3 if estimator is None else 1e-9)
    slopes = (np.array(rates[1]) - rates[2]) / 2e-5
    assert np.allclose(table["observable"], slopes, rtol=0.05 if estimator is None else 1e-6)


def extinction_time(n, reproduction):
    """The mean time for a birth-death chain to step down, summed from n // 2 to 1."""
    steps = [1 / n]
    for i in range(n - 1, 0, -1):
        steps.append((1 + reproduction * i * (n - i) / n * steps[-1]) / i)
    return sum(steps[-(n // 2) :])


@pytest.mark.parametrize("population", [10, 100])
def test_the_mean_time_to_extinction(population):
    model = FirstPassageEstimator(random_state=0).fit(catalog.extinction(population))
    assert_agrees(model.estimate(rtol=0.02), extinction_time(population, 2.0))


def test_a_mean_time_is_infinite_where_paths_can_come_to_rest():
    problem = JumpProblem(
        x0=[3], jumps=[[1], [-1]], rates=lambda x: torch.cat([x, x], 1), target=sets.Box(low=6)
    )
    with pytest.raises(SimulationError, match=r"state \[0.0\], which has no way out"):
        FirstPassageEstimator(random_state=0).fit(problem)


def test_plots_go_by_species(production):
    birth, death = plot.control(production, t=50.0, coordinates="X").lines
    assert (birth.get_label(), birth.axes.get_xlabel()) == ("-> X", "X")
    x = birth.get_xdata()[:, None]
    assert np.allclose(birth.get_ydata(), production.predict(x, 50.0)[:, 0])
    assert death.get_ydata()[-1] < 1
    value, _ = plot.value(production, DoobSolver().fit(production.problem_)).lines
    assert np.allclose(value.get_ydata(), production.predict_value(value.get_xdata()))
    assert plot.paths(production, 3, coordinates="X").get_ylabel() == "X"
    plt.close("all")
