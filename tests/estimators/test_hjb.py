"""HJBSolver against closed forms, quadrature, and the catalog's limits."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from sklearn.base import clone

from rare_is import HJBSolver, Problem, catalog
from rare_is.exceptions import ReliabilityWarning
from rare_is.sets import Ball, Box, HalfSpace
from tests.estimators.storing import assert_stored_whole

pytestmark = pytest.mark.filterwarnings("error::rare_is.exceptions.ReliabilityWarning")

CORRELATED = [[1.0, 0.0], [0.8, 0.6]]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def brownian(x0=0.0, **fields):
    return Problem(x0=x0, **{"sigma": 1.0} | fields)


@pytest.fixture(scope="module")
def well():
    return HJBSolver(random_state=0).fit(catalog.double_well())


@pytest.fixture(scope="module")
def exit_50():
    return HJBSolver(rtol=1e-3, random_state=0).fit(catalog.well_exit())


# From closed forms, or from a separately written finite-volume generator.
@pytest.mark.parametrize(
    ("problem", "limit", "tolerance"),
    [
        (catalog.double_well(1.0), 0.1640165, 1e-4),
        (catalog.double_well(32.0), 1.766557e-15, 1e-4),
        (catalog.well_exit(0.35), 4.6020e-8, 1e-3),
        (catalog.double_well(dim=2), 1.308e-4, 3e-3),
        (catalog.channels(), 2.7396e-7, 2e-3),
        (catalog.shell(), math.log(1.5) / math.log(3), 1e-3),
        slow(catalog.double_well(16.0), 2.048764e-8, 1e-4),
        slow(catalog.well_exit(0.75), 3.02853e-2, 1e-3),
        slow(catalog.channels(3.0), 6.1167e-4, 2e-3),
        slow(catalog.shell(3), 2 / 3, 1e-2),
    ],
)
def test_catalog_limits(problem, limit, tolerance):
    assert HJBSolver().fit(problem).value_ / limit == pytest.approx(1, abs=tolerance)


_BARRIER = math.log(3)
CLOSED_FORMS = {
    "escaping drift": (
        brownian(1.0, drift=torch.ones_like, sigma=0.5, target=Box(high=0.0)),
        -8.0,
    ),
    "several starts": (
        brownian([[0.1], [2.0]], target=Ball(1.0, 0.1), running_cost=2.0),
        math.log((math.exp(-1.6) + math.exp(-1.8)) / 2),
    ),
    "start next to avoid": (
        brownian(1e-5, target=Box(low=1.0), avoid=Box(high=0.0)),
        math.log(1e-5),
    ),
    "deep traps and no cost": (
        Problem(
            x0=0.0,
            potential=lambda x: -torch.cos(math.pi * x[:, 0]),
            beta=40.0,
            target=Box(low=3.0),
            avoid=Box(high=-1.0),
        ),
        math.log(0.25),
    ),
    "a wall far thinner than a cell": (
        brownian(target=Box(low=1.0), avoid=Box(-2.00001, -2.0)),
        math.log(2 / 3),
    ),
    "negative cost": (brownian(target=~Ball(0.0, 1.0), running_cost=-0.5), -math.log(math.cos(1))),
    "terminal cost at the target": (
        brownian(target=~Box(-1.0, 3.0), terminal_cost=lambda x: 900 + x[:, 0]),
        math.log(0.75 * math.e + 0.25 * math.exp(-3)) - 900,
    ),
    "tail": (
        brownian(target=Box(low=5.0), horizon=1.0, stop_at_target=False),
        stats.norm.logsf(5),
    ),
    "long survival": (
        brownian(avoid=~Ball(0.0, 1.0), horizon=20.0),
        math.log(4 / math.pi) - 20 * math.pi**2 / 8,
    ),
    "drift in time": (
        brownian(drift=lambda x, t: torch.cos(3 * t), horizon=1.0, terminal_cost=lambda x: x),
        0.5 - math.sin(3) / 3,
    ),
    "cost in time and no horizon": (
        brownian(running_cost=lambda x, t: 2 + 0 * t, target=Box(low=1.0)),
        -2.0,
    ),
    "noise that depends on the state": (
        catalog.geometric_barrier(),
        math.log(
            stats.norm.sf((_BARRIER - 0.03) / 0.2) + 3**1.5 * stats.norm.sf((_BARRIER + 0.03) / 0.2)
        ),
    ),
    "correlated noise": (
        brownian(
            [0.0, 0.0],
            sigma=CORRELATED,
            drift=lambda x: 0 * x - 0.5,
            target=HalfSpace([1, 1], 6),
            running_cost=1.0,
        ),
        -6 * (1 + math.sqrt(8.2)) / 3.6,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_lie_within_the_stated_error(name):
    problem, expected = CLOSED_FORMS[name]
    model = HJBSolver(rtol=3e-3).fit(problem)
    stated = model.discretization_error_ + model.domain_error_
    assert stated < 3e-3
    assert abs(model.log_value_ - expected) < 2 * stated + 1e-7


@pytest.mark.slow
def test_three_dimensions_in_time():
    problem = brownian(np.zeros(3), drift=torch.neg, horizon=1.0, terminal_cost=lambda x: x.sum(1))
    assert HJBSolver().fit(problem).log_value_ == pytest.approx(0.75 * -math.expm1(-2), abs=0.01)


def test_control_and_value_of_the_linear_problem():
    model = HJBSolver().fit(catalog.ornstein_uhlenbeck())
    x, t = np.linspace(-3, 3, 11), np.linspace(0, 5, 11)
    value = x * np.exp(t - 5) + np.expm1(2 * (t - 5)) / 2
    np.testing.assert_allclose(model.predict_value(x, t), value, atol=1e-3)
    np.testing.assert_allclose(model.predict(x, t)[:, 0], -(2**0.5) * np.exp(t - 5), atol=3e-3)
    assert model.predict_value([0.0])[0] == pytest.approx(-model.log_value_, abs=1e-12)


def test_value_up_to_curved_boundaries_and_inside_them():
    model = HJBSolver().fit(catalog.shell())
    radii = np.array([1.01, 1.2, 2.0, 2.99])
    x = radii[:, None] * [math.cos(1), math.sin(1)]
    expected = -np.log(np.log(radii) / math.log(3))
    np.testing.assert_allclose(model.predict_value(x), expected, atol=0.02)
    np.testing.assert_allclose(model.predict(x[1:3]), (x.T / radii**2 / np.log(radii)).T[1:3], 0.03)
    assert model.predict_value([[0, 0], [9, 0]]).tolist() == [math.inf, 0]
    times = (1 - radii**2) / 2 + 4 * np.log(radii) / math.log(3)
    np.testing.assert_allclose(model.mean_hitting_time(x), times, atol=1e-3)


@pytest.mark.parametrize("beta", [1.0, 100.0])
def test_mean_hitting_time_against_quadrature(beta):
    def weight(x, sign):
        return math.exp(sign * beta * (x * x - 1) ** 2)

    def inner(y):
        return weight(y, 1) * integrate.quad(weight, -3, y, args=(-1,), points=[-1])[0]

    model = HJBSolver().fit(catalog.double_well(beta))
    expected = beta * integrate.quad(inner, -1, 1, points=[0])[0]
    assert model.mean_hitting_time() == pytest.approx(expected, rel=1e-4)
    assert model.mean_hitting_time([[2.0]]).tolist() == [0]


def test_the_control_compiles_and_nearly_removes_the_variance(exit_50):
    result = exit_50.estimate(4000)
    assert exit_50.value_ == pytest.approx(2.68726e-4, rel=1e-3)
    assert exit_50.engine_ == "fused"
    assert result.path_relative_error < 0.3
    assert abs(result.value - 2.68726e-4) < 4 * result.stderr + 0.003 * result.value


def test_a_drift_that_is_no_gradient_agrees_with_simulation():
    model = HJBSolver(random_state=0).fit(catalog.maier_stein())
    result = model.estimate(4000)
    assert abs(result.value - model.value_) < 4 * result.stderr + 0.005 * result.value


def test_pickle_and_save(exit_50, tmp_path):
    assert_stored_whole(exit_50, tmp_path)


def test_warns_beyond_the_grid_unless_given_a_domain(well):
    with pytest.warns(ReliabilityWarning, match="beyond the grid"):
        well.predict_value([[-6.0]])
    wide = clone(well).set_params(domain=[-7, 1.5]).fit(well.problem_)
    assert wide.predict_value([[-6.0]]) > wide.predict_value([[-3.0]])
    assert wide.value_ == pytest.approx(5.496025e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "problem", "message"),
    [
        ({"max_cells": 24}, catalog.double_well(32.0), "too coarse"),
        ({"domain": [-1.2, 1.5]}, catalog.double_well(), "leave the box"),
        ({"max_cells": 48}, catalog.underdamped(), "too coarse"),
        (
            {"max_cells": 48},
            brownian([0, 0], sigma=[[1], [0.7]], target=HalfSpace([1, 1], 3), running_cost=1.0),
            "singular",
        ),
        (
            {},
            brownian(1.0, drift=lambda x: 0 * x.sqrt(), target=Box(low=2.0), running_cost=1.0),
            "not finite",
        ),
    ],
)
def test_a_doubtful_value_warns(settings, problem, message):
    with pytest.warns(ReliabilityWarning) as caught:
        HJBSolver(**settings).fit(problem)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("settings", "problem", "message"),
    [
        ({}, catalog.many_wells(), "3 dimensions.*ControlledISEstimator"),
        ({"max_cells": 1000}, catalog.shell(3), "limit is 4 GiB"),
        ({}, catalog.ornstein_uhlenbeck_rate(), "KLActorCritic"),
        ({"rtol": 0}, catalog.shell(), "rtol"),
        ({"domain": [0, 1]}, catalog.double_well(), "domain"),
        ({}, brownian(target=~Ball(0.0, 1.0), running_cost=-2.0), "infinite"),
        ({}, brownian(target=Box(low=3.0), avoid=Box(1.0, 1.001)), "no path can reach"),
    ],
)
def test_refusals(settings, problem, message):
    with pytest.raises(ValueError, match=message):
        HJBSolver(**settings).fit(problem)


def test_an_infinite_mean_time_is_refused():
    model = HJBSolver().fit(brownian(target=Box(low=1.0), running_cost=1.0))
    with pytest.raises(ValueError, match="infinite"):
        model.mean_hitting_time()
