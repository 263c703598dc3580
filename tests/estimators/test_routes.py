"""Least-action paths, mixtures of controls, and the guard against a missed route."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from scipy import stats

from rare_is import (
    ControlledISEstimator,
    DeepBSDESolver,
    HJBSolver,
    MonteCarloEstimator,
    Problem,
    catalog,
    load_control,
    plot,
    sets,
)
from rare_is.controls._mixture import MixtureControl
from rare_is.controls._simple import FunctionControl, ZeroControl
from rare_is.engines._choice import make_engine
from rare_is.exceptions import ReliabilityWarning
from tests import routes
from tests.references import z_score


@pytest.fixture(scope="module")
def two_sided():
    problem, value = routes.two_sided()
    return ControlledISEstimator(random_state=11).fit(problem), value


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_mixture_weighs_paths_by_its_whole_density(engine):
    problem = Problem(sigma=1.0, x0=[0.0], horizon=1.0, dt=0.1, running_cost=0.5)
    pushes, chances = np.array([2.0, -1.0, 0.0]), np.array([0.5, 0.3, 0.2])
    parts = [FunctionControl(lambda x, c=c: 0 * x + c, 1) for c in pushes[:2].tolist()]
    mixture = MixtureControl([*parts, ZeroControl(1, 1)], chances.tolist())
    starts = np.linspace(-1, 1, 600)[:, None]
    paths = make_engine(problem, engine=engine).simulate(
        mixture, 600, SeedSequence(0), record=1, starts=starts
    )
    moved = paths.final_states - starts
    density = np.exp(moved * pushes - pushes**2 / 2) @ chances
    np.testing.assert_allclose(paths.log_weights, -np.log(density) - 0.5, atol=1e-5)
    np.testing.assert_array_equal([paths[k][0] for k in range(600)], starts)
    np.testing.assert_array_equal(paths.steps.controls[::10, 0], pushes[paths._parts])
    assert stats.chisquare(np.bincount(paths._parts), 600 * chances).pvalue > 1e-3


@pytest.mark.parametrize(
    "make",
    [
        routes.near_ball_region,
        routes.near_ball_cost,
        pytest.param(routes.near_ball, marks=pytest.mark.slow),
    ],
)
def test_a_narrow_route_is_sampled(make):
    problem, value = make()
    model = ControlledISEstimator(random_state=1).fit(problem)
    result = model.estimate(20_000)
    assert result.reliable and z_score(result, value) < 4 and result.path_relative_error < 2
    narrow, wide = model.routes_.itertuples()
    assert narrow.share > 0.97 and wide.share > 0.01
    assert narrow.path[-1, 1] < -0.99 and wide.path[-1, 0] > 0.89


def test_both_sides_are_sampled_in_many_dimensions(two_sided):
    model, value = two_sided
    result, table = model.estimate(20_000), model.routes_
    assert result.reliable and z_score(result, value) < 4 and result.path_relative_error < 2
    np.testing.assert_allclose(table.action, [5.5**2 / 2, 5.7**2 / 2], rtol=1e-3)
    np.testing.assert_allclose(table.share, stats.norm.sf([5.5, 5.7]) / value, atol=0.04)
    assert table.path[0].shape == (len(table.times[0]), 8) and table.duration[0] == 2
    assert model.predict_value(np.zeros((1, 8)))[0] == pytest.approx(-math.log(value), abs=0.1)


def test_a_mixture_is_stored_whole(two_sided, tmp_path):
    model, _ = two_sided
    model.control_.save(tmp_path / "control")
    loaded = MonteCarloEstimator(control=load_control(tmp_path / "control")).fit(model.problem_)
    expected = model.estimate(2000, random_state=0, n_jobs=1)
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert twin.estimate(2000, random_state=0, n_jobs=2) == expected


def test_a_control_that_misses_a_route_is_told_which():
    problem, _ = routes.near_ball()
    push = torch.tensor([6.0, 0.0])
    model = MonteCarloEstimator(control=lambda x: 0 * x + push, random_state=0).fit(problem)
    with pytest.warns(ReliabilityWarning, match=r"miss roughly 9\d % .* route 0 of routes_"):
        result = model.estimate()
    assert z_score(result, routes.FAR_SIDE) < 4 and not result.reliable
    with pytest.warns(ReliabilityWarning):
        assert not result.merge(model.estimate(random_state=1)).reliable
    alone = problem.replace(target=sets.HalfSpace([1, 0], 1.2))
    assert model.fit(alone).estimate().reliable


def test_routes_are_drawn_with_their_shares(two_sided):
    ax = plot.routes(two_sided[0], coordinates=(0, 2))
    table = two_sided[0].routes_
    assert [line.get_label()[:7] for line in ax.lines] == ["route 0", "route 1"]
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), table.path[1][:, [0, 2]])
    assert ax.lines[0].get_linewidth() > ax.lines[1].get_linewidth()
    with pytest.raises(ValueError, match="no routes"):
        plot.routes(MonteCarloEstimator().fit(catalog.excursion_soft(horizon=4)))


def test_many_coupled_coordinates_need_no_features():
    problem, value = routes.lorenz_40()
    model = ControlledISEstimator(random_state=0).fit(problem)
    result = model.estimate(4000)
    assert model.routes_.action.item() == pytest.approx(20.135, abs=0.01)
    assert result.reliable and z_score(result, value, 0.024) < 4 and result.path_relative_error < 2


def test_little_is_learned_where_little_is_needed():
    problem, value = routes.hjb(100)
    model = ControlledISEstimator(random_state=0).fit(problem)
    assert model.n_iter_ < 6 and model.engine_ == "fused" and z_score(model.estimate(), value) < 4
    assert model.predict_value(problem.x0[None])[0] == pytest.approx(-math.log(value), abs=0.02)


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 15))]
)
def test_random_problems_are_right(seed):
    problem, value = routes.random_problem(seed)
    result = ControlledISEstimator(random_state=seed).fit(problem).estimate(20_000)
    assert result.reliable and z_score(result, value) < 4


def test_a_route_too_narrow_for_any_control_is_flagged():
    problem, _ = routes.near_ball(target=sets.HalfSpace([1, 0], 1.3) | sets.Ball([0, -0.9], 5e-4))
    model = MonteCarloEstimator(control=lambda x: 0 * x + torch.tensor([6.5, 0]), random_state=0)
    with pytest.warns(ReliabilityWarning, match="route 0"):
        model.fit(problem).estimate()


def test_plain_paths_that_miss_a_cheap_region_are_flagged():
    problem = Problem(
        terminal_cost=lambda x: -20.0 * ((x - routes.CENTER).norm(dim=1) < 0.06), **routes.PLANE
    )
    with pytest.warns(ReliabilityWarning, match="route 0"):
        MonteCarloEstimator(random_state=0).fit(problem).estimate()


def test_the_minor_channel_is_missed_by_a_control_for_the_other():
    problem = catalog.channels(3.0, dt=0.004)
    walled = problem.replace(avoid=problem.avoid | sets.Box(low=[None, 1.0]))
    control = HJBSolver(rtol=0.02).fit(walled).control_
    model = MonteCarloEstimator(control=lambda x: control(x).clamp(-30, 30), random_state=0)
    with pytest.warns(ReliabilityWarning, match="route 1"):
        model.fit(problem).estimate()
    direct, upper = model.routes_.path[:2]
    assert direct[:, 1].max() < 0.3 and upper[:, 1].max() > 1.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # of a fit that is cut short, and of its results
@pytest.mark.parametrize("seed", range(3))
def test_a_rough_control_that_neglects_the_minor_channel_is_right_or_flagged(seed):
    problem = catalog.channels(3.0)
    right = ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.002)
    model = DeepBSDESolver(max_iter=220, random_state=seed).fit(problem)
    for stream in range(3):
        result = model.estimate(16_000, random_state=stream)
        error = math.hypot(result.stderr, right.stderr)
        assert not result.reliable or abs(result.value - right.value) < 5 * error


def test_paths_that_stop_early_are_led_along_the_adjoints():
    """The first coordinate of a rotated Brownian motion obeys the reflection principle."""
    normal = np.random.default_rng(0).standard_normal(16)
    normal /= np.linalg.norm(normal)
    target = sets.HalfSpace(normal, 5.0) | sets.HalfSpace(-normal, 5.3)
    problem = Problem(
        sigma=1.0, x0=np.zeros(16), target=target, horizon=1.0, dt=0.02, scheme="second_order"
    )
    model = ControlledISEstimator(random_state=0).fit(problem)
    result = model.estimate()
    assert result.reliable and z_score(result, 2 * stats.norm.sf([5, 5.3]).sum()) < 4
    assert abs(model.control_.frame.axes.numpy() @ normal).item() == pytest.approx(1, abs=1e-3)
