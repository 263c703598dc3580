"""Sets that a step can jump over, functions that end at a set, and potentials that jump."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from rare_is import (
    ControlledISEstimator,
    HJBSolver,
    MonteCarloEstimator,
    Problem,
    SplittingEstimator,
    sets,
)
from rare_is.exceptions import ReliabilityWarning
from tests.references import z_score

SCHEMES = pytest.mark.parametrize("scheme", ["euler", "second_order"])


def plainly(problem, n_paths=100_000, **settings):
    return MonteCarloEstimator(random_state=0, **settings).fit(problem).estimate(n_paths)


THIN = {
    "kink": sets.Region(lambda x: (x[:, 0] - 0.5).abs() < 0.001),
    "parabola": sets.Region(lambda x: (x[:, 0] - 0.5) ** 2 - 1e-6),
    "curved": sets.Region(lambda x: (x[:, 0] ** 3 - 0.499**3).abs() <= 1e-9),
    "box": sets.Box(0.499, 0.501),
    "ball": sets.Ball(0.5, 0.001),
    "point": sets.Region(lambda x: x[:, 0] == 0.499),
}


@SCHEMES
@pytest.mark.parametrize("name", THIN)
def test_a_thin_set_is_hit_as_a_wall_is(name, scheme):
    problem = Problem(sigma=1.0, x0=[0.0], target=THIN[name], horizon=0.25, dt=0.01, scheme=scheme)
    estimate = plainly(problem)
    assert estimate.reliable
    assert z_score(estimate, 2 * stats.norm.sf(0.499 / 0.5)) < 4


def test_a_thin_sheet_is_hit_in_two_dimensions_in_any_units_and_on_either_engine():
    sheet = sets.Region(lambda x: (x[:, 0] + x[:, 1] - 1e-9).abs() - 1e-13)
    problem = Problem(sigma=[0.6e-9, 0.8e-9], x0=[0, 0], target=sheet, horizon=1.0, dt=0.05)
    for engine, n_paths in (("fused", 100_000), ("torch", 20_000)):
        estimate = plainly(problem, n_paths, engine=engine)
        assert estimate.reliable
        assert z_score(estimate, 2 * stats.norm.sf(1)) < 4


def test_a_thin_part_of_a_union_is_hit():
    target = sets.Box(low=[0.8]) | sets.Box(-1.001, -1.0)
    avoid = sets.Box(low=[0.8])
    problem = Problem(sigma=1.0, x0=[0.0], target=target, avoid=avoid, dt=0.01)
    assert z_score(plainly(problem), 0.8 / 1.8) < 4


def test_a_point_can_be_avoided():
    avoid = sets.Region(lambda x: x[:, 0] == 0)
    fields = {"drift": lambda x: -x, "sigma": 1.0, "x0": [0.5], "dt": 0.01}
    estimate = plainly(Problem(target=sets.Box(low=[2.0]), avoid=avoid, **fields), 400_000)
    # The integral of exp(x^2) to 0.5, over that to 2. Euler steps raise it by about 1 %.
    assert z_score(estimate, 0.03312, allowance=0.015) < 4


@pytest.mark.parametrize(
    ("target", "x0"),
    [
        (sets.Ball([0.3, 0.0], 0.03), [0.0, 0.0]),
        (sets.Region(lambda x: np.isin(np.floor(np.asarray(x)[:, 0] * 50), [25])), [0.0]),
    ],
    ids=["small ball", "booleans"],
)
def test_a_thin_set_that_cannot_be_hit_rightly_is_flagged(target, x0):
    problem = Problem(sigma=1.0, x0=x0, target=target, horizon=0.25, dt=0.01)
    with pytest.warns(ReliabilityWarning, match="thinner than a step"):
        assert not plainly(problem, 4000, engine="torch").reliable


def test_a_wedge_is_not_called_thin():
    wedge = sets.HalfSpace([1, 2], 1) & sets.HalfSpace([1, -2], 1)
    assert plainly(Problem(sigma=1.0, x0=[0, 0], target=wedge, horizon=1.0, dt=0.01)).reliable


def test_noise_need_not_be_defined_inside_the_target():
    fields = {"drift": lambda x: x, "sigma": lambda x: (2 * x).sqrt(), "horizon": 2.0}
    problem = Problem(x0=[10.0], target=sets.Box(high=[0.0]), **fields)
    estimate = ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.01)
    assert estimate.reliable
    # Feller's extinction probability. The time step adds about 2 %.
    assert z_score(estimate, math.exp(-10 / (1 - math.exp(-2))), allowance=0.03) < 4


@SCHEMES
def test_no_function_is_asked_about_a_nan_or_a_state_in_which_paths_have_stopped(scheme):
    def strict(x):
        assert np.all(np.asarray(x) > 0) or not running
        return 0 * np.asarray(x)

    running = False
    fields = {"drift": strict, "sigma": lambda x: strict(x) + 1, "dt": 0.02, "scheme": scheme}
    cost = lambda x: strict(x)[:, 0]  # noqa: E731
    problem = Problem(x0=[1.0], target=sets.Box(high=[0]), horizon=1, running_cost=cost, **fields)
    running = True
    assert z_score(plainly(problem, 20_000, engine="torch"), 2 * stats.norm.sf(1), 0.005) < 4


COMMITTOR = {"x0": [0.5], "target": sets.Box(low=[3.0]), "avoid": sets.Box(high=[0.0]), "dt": 0.01}


@pytest.mark.parametrize(
    "estimator", [MonteCarloEstimator, ControlledISEstimator, SplittingEstimator]
)
def test_a_potential_that_jumps_is_named(estimator):
    problem = Problem(potential=lambda x: 5.0 * ((x > 1) & (x < 2))[:, 0], beta=1.0, **COMMITTOR)
    with pytest.warns(ReliabilityWarning, match=r"potential jumps by 5 .* at x=\[[12]\.0?\]"):
        assert not estimator(random_state=0).fit(problem).estimate(4096).reliable


def test_the_grid_solver_names_it_too():
    problem = Problem(potential=lambda x: 5.0 * ((x > 1) & (x < 2))[:, 0], beta=1.0, **COMMITTOR)
    with pytest.warns(ReliabilityWarning, match="potential jumps by 5"):
        HJBSolver(random_state=0).fit(problem)


def test_a_jump_that_only_later_levels_of_splitting_reach_is_named():
    def potential(x):
        return 4 * x[:, 0] - 2.0 * (x[:, 0] > 2.6)

    model = SplittingEstimator(random_state=0).fit(
        Problem(potential=potential, beta=1, **COMMITTOR)
    )
    with pytest.warns(ReliabilityWarning, match=r"potential jumps by 2 .* at x=\[2\.6\]"):
        model.estimate(8192)


def test_a_potential_that_is_infinite_beside_the_way_is_named():
    def potential(x):
        return torch.where(x[:, 1].abs() > 1, math.inf, 0 * x[:, 0])

    fields = {"target": sets.HalfSpace([1, 0], 2.0), "horizon": 1.0, "dt": 0.01}
    with pytest.warns(ReliabilityWarning, match="potential is infinite"):
        plainly(Problem(potential=potential, beta=1.0, x0=[0, 0], **fields), 4096)


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: (x[:, 0] - 1.5).abs(),
        lambda x: 0.3 * torch.sin(12 * x[:, 0]) + 1e6,
        lambda x: torch.where(x[:, 0] > 3, math.inf, 0 * x[:, 0]),
    ],
    ids=["kink", "rough", "infinite in the target"],
)
def test_other_potentials_are_let_pass(potential):
    assert plainly(Problem(potential=potential, beta=1.0, **COMMITTOR), 4096).reliable


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_stability_is_judged_alike_in_all_units(unit):
    def problem(dt):
        return Problem(
            potential=lambda x: ((x[:, 0] / unit) ** 2 - 1) ** 2 * unit**2,
            temperature=unit**2 / 16,
            x0=[-unit],
            horizon=3 * dt,
            dt=dt,
        )

    assert plainly(problem(0.005), 1000).reliable
    with pytest.warns(ReliabilityWarning, match="unstable"):
        plainly(problem(0.3), 1000)


TAIL = {"x0": [0.0], "target": sets.Box(low=[3.0]), "horizon": 2.0, "stop_at_target": False}


@pytest.mark.parametrize(
    ("sigma", "variance"),
    [
        (lambda t: 1 / (1 + t * t), 0.2 + math.atan(2) / 2),
        (lambda x, t: t.sqrt(), 2.0),
        ([[0.6, 0.8]], 2.0),
        (lambda x, t: torch.stack([t.cos(), t.sin()], 1)[:, None], 2.0),
    ],
    ids=["time alone", "from nothing", "two columns", "two that turn"],
)
def test_noise_may_depend_on_time_and_have_more_columns_than_rows(sigma, variance):
    problem = Problem(sigma=sigma, dt=0.01, scheme="second_order", **TAIL)
    estimate = ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.005)
    assert z_score(estimate, stats.norm.sf(3 / math.sqrt(variance))) < 4
    assert estimate.path_relative_error < 1
