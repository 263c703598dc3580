"""Reflecting walls, against images, Boltzmann's law and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from rare_is import ControlledISEstimator, HJBSolver, MonteCarloEstimator, Problem, sets
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._walls import Walls

FLOOR = sets.Box(high=[0])
SCHEMES = ["euler", "second_order"]
SKEW = np.array([[1.0, 0.0], [0.9, 0.5]])
#: The chance that Brownian motion from 0.1, reflected at 0, reaches 3 by time 1; by images.
REACHES_THREE = 2 * stats.norm.sf(2.9) + 2 * stats.norm.sf(3.1)
ROOMS = {
    "disc": ~sets.Ball(0, 1),
    "square": ~sets.Box(-1, 1),
    "triangle": sets.Box(high=[-0.5, None])
    | sets.HalfSpace([1, 2], 1)
    | sets.HalfSpace([1, -2], 1),
    "pillars": ~sets.Box(-1, 1) | sets.Ball([0.5, 0.4], 0.3) | sets.Box([-0.7, -0.8], [-0.2, 0.1]),
    "two rooms": ~(sets.Ball([-0.3, 0], 0.6) | sets.Box([0.1, -0.3], [1, 0.9])),
    "door": ~sets.Box(-1, 1) | (sets.Box([0.2, None], [0.201, None]) & ~sets.Ball([0.2, 0], 0.6)),
}


def estimate(problem, n_paths, **settings):
    return MonteCarloEstimator(random_state=0, **settings).fit(problem).estimate(n_paths)


def ends(problem, n_paths, **settings):
    model = MonteCarloEstimator(random_state=0, **settings).fit(problem)
    engine, seed = model._engine(problem, 1), np.random.SeedSequence(0)
    return engine.simulate(model.control_, n_paths, seed).final_states


def close(result, exact, allowance=0.0):
    return abs(result.value - exact) < 4 * result.stderr + allowance * exact and result.reliable


@pytest.mark.parametrize("name", ROOMS)
def test_a_line_is_free_up_to_its_first_hit_and_no_further(name):
    walls, rng = Walls(ROOMS[name], np.zeros((1, 2))), np.random.default_rng(0)
    x = rng.uniform(-1, 1, (600, 2))
    x = x[~ROOMS[name].contains(x)]
    line = rng.standard_normal(x.shape) * (rng.random(x.shape) < 0.9)
    share = walls.first_hit(torch.tensor(x), torch.tensor(line)).numpy()[:, None]
    way = x + np.linspace(0, 1 - 1e-6, 2000)[:, None, None] * share * line
    assert not ROOMS[name].contains(way.reshape(-1, 2)).any()
    assert ROOMS[name].contains((x + (share + 1e-8) * line)[share[:, 0] < 1]).all()


@pytest.mark.parametrize(
    ("name", "sigma", "settings"),
    [(name, SKEW, {}) for name in ROOMS]
    + [("square", [1.0, 9.0], {}), ("pillars", 1.0, {"dtype": "float32"})]
    + [("disc", SKEW, {"engine": "torch"})],
)
def test_the_uniform_law_is_kept_at_any_step(name, sigma, settings):
    x = np.random.default_rng(0).uniform([-1, -1], [1, 1], (60_000, 2))
    x = x[~ROOMS[name].contains(x)]
    problem = Problem(x0=x, sigma=sigma, walls=ROOMS[name], horizon=0.8, dt=0.05)
    found = ends(problem, 20_000, **settings)
    assert ROOMS[name].level(found).min() > -1e-6
    counts = np.array([np.histogram2d(*p.T, 6, [(-1, 1)] * 2)[0].ravel() for p in (x, found)])
    assert stats.chi2_contingency(counts[:, counts[0] > 30]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("engine", "scheme", "dt"),
    [("fused", "euler", 0.004), ("fused", "second_order", 0.05), ("torch", "second_order", 0.05)],
)
def test_reflected_brownian_motion_reaches_a_level_under_a_control(engine, scheme, dt):
    problem = Problem(
        x0=[0.1], sigma=1, walls=FLOOR, target=sets.Box(low=[3]), horizon=1, dt=dt, scheme=scheme
    )
    result = estimate(problem, 30_000, engine=engine, control=lambda x: 3 * torch.tanh(3 * x))
    assert close(result, REACHES_THREE, 0.005)


@pytest.mark.parametrize("walls", [sets.Box(high=[0, None]), sets.HalfSpace([-1, -1], 0)])
def test_a_drift_into_the_wall_leaves_no_error_of_first_order(walls):
    """A plain mirror would put the mean height 10 % too high."""
    normal = np.array([1.0, 0]) if isinstance(walls, sets.Box) else np.full(2, 0.5**0.5)
    pull = torch.tensor(-normal)
    problem = Problem(
        x0=[0, 0], drift=lambda x: pull + 0 * x, sigma=1, walls=walls, horizon=20, dt=0.1
    )
    assert (ends(problem, 100_000) @ normal).mean() == pytest.approx(0.5, rel=4 / 316 + 0.005)


def test_equilibrium_is_boltzmanns_under_skew_noise():
    mobility = torch.tensor(SKEW @ SKEW.T / 2)
    problem = Problem(
        x0=[0.5, 0],
        drift=lambda x: -4 * x @ mobility,
        sigma=SKEW,
        walls=sets.Box(high=[0.2, None]),
        horizon=20,
        dt=0.02,
        scheme="second_order",
    )
    x, y = ends(problem, 20_000).T
    assert stats.kstest(2 * x, stats.truncnorm(0.4, np.inf).cdf).pvalue > 1e-3
    assert stats.kstest(2 * y, "norm").pvalue > 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("target", [sets.Box(low=[0.002]), sets.Region(lambda x: 0.002 - x[:, 0])])
def test_nothing_is_reached_through_a_wall_thinner_than_a_step(scheme, target):
    problem = Problem(
        x0=[-0.1],
        sigma=1,
        walls=sets.Box(0, 0.001),
        target=target,
        horizon=1,
        dt=0.05,
        scheme=scheme,
    )
    paths = MonteCarloEstimator(random_state=0).fit(problem).sample(2000)
    assert not paths.counted.any() and paths.steps.states.max() <= 0


@pytest.mark.parametrize("face", [0.0, -0.001])
def test_a_target_on_the_face_of_a_wall_is_reached(face):
    problem = Problem(
        x0=[-1],
        sigma=1,
        walls=sets.Box(low=[0]),
        target=sets.Box(low=[face]),
        horizon=1,
        dt=0.1,
        scheme="second_order",
    )
    assert close(estimate(problem, 200_000), 2 * stats.norm.sf(1 + face))


def test_a_channel_narrower_than_a_step_leaves_crossings_right():
    problem = Problem(
        x0=[0, 0],
        sigma=1,
        walls=~sets.Box([None, -0.01], [None, 0.01]),
        horizon=1,
        dt=0.1,
        target=sets.Box(low=[1, None]),
        scheme="second_order",
    )
    assert close(estimate(problem, 200_000), 2 * stats.norm.sf(1))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_function_is_asked_about_the_inside_of_a_wall(scheme, monkeypatch):
    # The search for routes is slow on functions that do not compile, and forgives their errors.
    monkeypatch.setattr("rare_is.exact._action._atlas.has_one_way", lambda _: True)

    def strict(formula):
        def function(x):
            assert (np.asarray(x) >= 0).all()
            return formula(np.asarray(x)[:, 0])

        return function

    problem = Problem(
        x0=[0.0],
        potential=strict(lambda x: x**1.5),
        sigma=strict(lambda x: 1 + 0 * x),
        terminal_cost=strict(np.sqrt),
        running_cost=strict(np.zeros_like),
        walls=FLOOR,
        horizon=4,
        dt=0.025,
        scheme=scheme,
    )
    top, bottom = (
        integrate.quad(lambda x, k=k: math.exp(-2 * x**1.5 - k * x**0.5), 0, 20)[0] for k in (1, 0)
    )
    assert close(estimate(problem, 2000, engine="torch"), top / bottom, 0.005)


def test_steps_that_bounce_too_often_are_reported():
    walls = sets.HalfSpace([1, 1], 0.01) | sets.HalfSpace([-1, -1], 0.01)
    with pytest.warns(ReliabilityWarning, match="bounce too often"):
        estimate(Problem(x0=[0, 0], sigma=1, walls=walls, horizon=1, dt=0.01), 200)


def test_the_main_method_learns_beside_a_wall():
    problem = Problem(
        x0=[0.1], sigma=1, walls=FLOOR, target=sets.Box(low=[3]), horizon=1, dt="auto"
    )
    result = ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.003)
    assert close(result, REACHES_THREE) and result.path_relative_error < 1.5


def test_the_grid_has_no_flux_through_flat_walls():
    problem = Problem(x0=[0.1], sigma=1, walls=FLOOR, target=sets.Box(low=[3]), horizon=1)
    model = HJBSolver().fit(problem)
    assert model.value_ == pytest.approx(REACHES_THREE, rel=1e-5)
    assert model.predict_value([[-1.0]])[0] == np.inf
    walls = sets.Box(high=[0, None]) | ~sets.Box([None, -1], [None, 0.3])
    target = sets.Box(low=[2, None])
    problem = Problem(x0=[0.2, 0], sigma=[1, 2], walls=walls, target=target, running_cost=2.0)
    assert HJBSolver().fit(problem).value_ == pytest.approx(math.cosh(0.4) / math.cosh(4), rel=1e-5)


def test_the_grid_follows_a_round_wall():
    problem = Problem(
        x0=[1.2, 0.9], sigma=1, walls=~sets.Ball(0, 2), target=sets.Ball(0, 0.5), running_cost=0.5
    )
    model, r = HJBSolver().fit(problem), np.array([1.5, 0.5])
    psi = special.k0(r) * special.i1(2) + special.i0(r) * special.k1(2)
    assert model.value_ == pytest.approx(psi[0] / psi[1], rel=model.discretization_error_)
    assert model.mean_hitting_time() == pytest.approx(4 * math.log(3) - 1, rel=2e-3)


def test_the_grid_sees_a_wall_thinner_than_a_cell():
    problem = Problem(
        x0=[0],
        potential=lambda x: 5 * x[:, 0],
        sigma=1,
        walls=sets.Box(-1e-5, 0),
        target=sets.Box(low=[1.3]),
        running_cost=2.0,
    )
    model = HJBSolver().fit(problem)
    assert model.mean_hitting_time() == pytest.approx((math.expm1(13) / 10 - 1.3) / 5, rel=1e-4)
    with pytest.raises(ValueError, match="infinite"):
        model.mean_hitting_time([[-0.5]])


@pytest.mark.parametrize(
    ("walls", "error", "message"),
    [
        (sets.Ball(0, 2), ValueError, r"x0=\[1.0\] is inside walls.*complement"),
        (FLOOR | sets.Region(lambda x: 2 - x[:, 0]), ValueError, "walls holds Region"),
        (sets.Box(high=[0, 0]), ValueError, "walls: .* 2 dimensions"),
        (lambda x: x < 0, TypeError, "walls must be a set"),
    ],
)
def test_bad_walls_are_named(walls, error, message):
    with pytest.raises(error, match=message):
        Problem(x0=[1], sigma=1, horizon=1, walls=walls)
