"""The search for least-action paths, against actions and weights in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from rare_is import LangevinProblem, Problem, catalog, sets
from rare_is.exact._action._atlas import atlas_of, search
from rare_is.exact._action._landscape import Bundle, Landscape
from rare_is.exact._action._sweeps import AIM, AIM_STEP, COST, OBJECTIVE, PENALTY
from tests import routes

TAIL = {"horizon": 1.0, "dt": 0.01, "stop_at_target": False}


def guides_of(problem):
    with torch.no_grad():
        return search(problem).guides


def test_the_adjoint_is_the_gradient():
    problem = Problem(
        potential=lambda x: (x**4).sum(1) / 4 + x[:, 0] * x[:, 1],
        drift=lambda x, t: torch.sin(t)[:, None] * x.flip(1),
        sigma=lambda x, t: 0.5 + 0.1 * torch.cos(x + t[:, None]),
        x0=[0.1, 0.2],
        target=sets.Ball([2, 1], 0.5),
        avoid=sets.HalfSpace([0, -1], 0.0),
        running_cost=lambda x, t: t * x[:, 0] ** 2,
        terminal_cost=lambda x, t: t * x[:, 1],
        horizon=2.0,
    )
    with torch.no_grad():
        land, rng = Landscape(problem), np.random.default_rng(0)
    point, way = rng.standard_normal((2, 2 * land.n_steps + 1))
    bundle = Bundle.of(point + 1e-6 * np.outer([0, 1, -1], way), np.tile(problem.x0, (3, 1)))
    bundle.tasks[:, [AIM, AIM_STEP, COST, PENALTY]] = 2, 5, 1, 3
    gradient = land.follow(bundle)[2][0]
    _, above, below = bundle.results[:, OBJECTIVE]
    assert land.field.program is not None
    assert gradient @ way == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("metres", "seconds"), [(1, 1), (1e-9, 1e-12), (1e5, 1e4)])
def test_actions_and_prefactors_in_any_units(metres, seconds):
    target = sets.HalfSpace([1, 0], 6.2 * metres) | sets.Ball(
        [5 * metres, -1.06 * metres], 0.06 * metres
    )
    problem = routes.near_ball(
        target=target,
        x0=[5 * metres, 0],
        sigma=0.2 * metres / seconds**0.5,
        horizon=seconds,
        dt=seconds / 100,
    )[0]
    guides = guides_of(problem)
    np.testing.assert_allclose([guide.action for guide in guides], [12.5, 18], rtol=1e-3)
    weights = np.log([routes.NEAR_BALL, routes.FAR_SIDE])
    np.testing.assert_allclose([guide.log_weight for guide in guides], weights, atol=0.1)


def test_a_narrow_well_is_found_in_twenty_dimensions():
    centers = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 2)))[0].T * [[7], [5]]
    cost, parts = routes.wells(centers, [1.0, 0.15], np.eye(20), [0, 30])
    guides = guides_of(
        Problem(sigma=1.0, x0=np.zeros(20), terminal_cost=cost, horizon=1.0, dt=0.01)
    )
    np.testing.assert_allclose([g.log_weight for g in guides], np.log(parts[::-1]), atol=0.02)


def test_a_side_is_found_from_which_the_level_slopes_away():
    target = sets.Region(lambda x: (5 - x[:, 0]) * (x[:, 0] - 0.18))
    problem = Problem(sigma=lambda x: 0.3 * x, x0=np.ones(5), target=target, **TAIL)
    ends = sorted(guide.states[-1, 0] for guide in guides_of(problem))
    np.testing.assert_allclose(ends, [0.18, 5], rtol=0.01)


@pytest.mark.parametrize("flat", [False, True])
def test_sets_in_numpy_are_searched(flat):
    def level(x):
        x = x.detach().numpy()
        gaps = np.minimum(1.2 - x[:, 0], np.linalg.norm(x - routes.CENTER.numpy(), axis=1) - 0.06)
        return gaps <= 0 if flat else gaps

    guides = guides_of(routes.near_ball(target=sets.Region(level))[0])
    np.testing.assert_allclose([guide.action for guide in guides], [12.5, 18], rtol=0.01)


def test_a_drift_that_hides_its_gradient_is_differenced():
    def drift(x):
        return -x.detach()

    fields = {"sigma": 1.0, "x0": [0.0], "target": sets.Box(low=[3.0])} | TAIL | {"dt": 0.125}
    (guide,) = guides_of(Problem(drift=drift, **fields))
    variance = 0.125 * sum(0.875 ** (2 * k) for k in range(8))
    assert guide.action == pytest.approx(4.5 / variance, rel=1e-3)
    assert guide.log_weight == pytest.approx(stats.norm.logsf(3 / math.sqrt(variance)), abs=0.02)


def test_inertia_and_a_free_duration():
    """To climb a slope costs its height over the temperature, whatever the friction."""
    problem = LangevinProblem(
        potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
        beta=8.0,
        friction=1.0,
        x0=[-1.0],
        v0=[0.0],
        target=sets.Box(low=[-0.3]),
        horizon=15.0,
        dt=0.02,
    )
    assert guides_of(problem)[0].action == pytest.approx(8 * (0.3**2 - 1) ** 2, rel=0.01)


def test_a_continuous_family_is_not_called_complete():
    with torch.no_grad():
        atlas = search(Problem(sigma=1.0, x0=np.zeros(6), target=~sets.Ball(0, 7), **TAIL))
    assert not atlas.is_complete and all(abs(guide.action - 24.5) < 0.05 for guide in atlas.guides)


def test_the_search_says_nothing_where_it_cannot_or_need_not_go():
    stiff = Problem(
        drift=lambda x: -1e4 * x,
        sigma=1.0,
        x0=[0, 0],
        terminal_cost=lambda x: x[:, 0],
        horizon=10.0,
        dt=1e-5,
    )
    for problem in (stiff, catalog.double_well(), catalog.ring(n_sites=5)):
        assert atlas_of(problem).guides == ()
    assert len(atlas_of(catalog.double_well(), even_if_plain=True).guides) == 1
