"""The L2 error of a control, against integrals known in closed form."""

import math

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError

from rare_is import FunctionControl, HJBSolver, MonteCarloEstimator, Problem, catalog, l2_error


@pytest.fixture(scope="module")
def plain():
    return MonteCarloEstimator().fit(catalog.ornstein_uhlenbeck())


def test_every_form_of_reference_gives_the_integral(plain):
    def optimal(x, t):
        return -math.sqrt(2) * torch.exp(t - 5)

    expected = (2 * np.exp(2 * (0.05 * np.arange(100) - 5))).sum() * 0.05
    assert l2_error(plain, optimal) == pytest.approx(expected)
    assert l2_error(plain, FunctionControl(optimal, 1)) == pytest.approx(expected)
    assert l2_error(plain, HJBSolver().fit(plain.problem_)) == pytest.approx(expected, rel=0.005)
    assert l2_error(plain, plain) == 0


def test_it_follows_the_paths_of_the_model_also_when_they_are_thinned():
    # X = 2 t + W, so E int (2 - (2 + X))^2 dt = 4/3 + 1/2. One path's variance is below 2.5.
    problem = Problem(x0=0.0, sigma=1.0, horizon=1.0)
    model = MonteCarloEstimator(control=FunctionControl(lambda x: 0 * x + 2, 1)).fit(problem)
    found = l2_error(model, lambda x: 2 + x, 4000)
    assert found == pytest.approx(11 / 6, abs=4 * math.sqrt(2.5 / 4000) + 0.01)
    assert found == l2_error(model, lambda x: 2 + x, 4000)
    assert found != l2_error(model, lambda x: 2 + x, 4000, random_state=1)


def test_a_unit_gap_measures_the_stopping_time():
    model = MonteCarloEstimator().fit(catalog.shell())
    mean_time = (1 - 1.5**2) / 2 + 4 * math.log(1.5) / math.log(3)
    found = l2_error(model, lambda x: 0 * x + x.new_tensor([1.0, 0.0]), 4000)
    assert found == pytest.approx(mean_time, abs=4 * 0.8 / math.sqrt(4000))


def test_bad_arguments(plain):
    with pytest.raises(NotFittedError):
        l2_error(MonteCarloEstimator(), plain)
    with pytest.raises(ValueError, match="reference is an unfitted"):
        l2_error(plain, HJBSolver())
    with pytest.raises(ValueError, match="reference is for d=2"):
        l2_error(plain, FunctionControl(torch.neg, 2))
    with pytest.raises(TypeError, match="reference must be"):
        l2_error(plain, 3.0)
    with pytest.raises(ValueError, match="n_paths"):
        l2_error(plain, plain, 0)
