import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from rare_is import ControlledISEstimator, HJBSolver, Problem, SplittingEstimator, catalog, sets
from tests.references import REFERENCES, oscillator_tail, z_score

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

BASIC = ["well-1", "well-4", "well-16", "well-32", "exit-75", "exit-50", "exit-35"]
BASIC += ["ou", "shell-2", "shell-10", "wells-2d"]
#: The largest path relative errors that are promised.
LIMITS = {"well-4": 0.3, "well-32": 0.7, "exit-50": 0.35, "channels": 1.5, "channels-3": 1.5}
LIMITS |= {"wells-10d": 3, "wells-10d-turned": 5, "hjb-100d": 0.1}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def check(problem, value, allowance=0.0, seed=0, n_paths=10_000, **settings):
    model = ControlledISEstimator(random_state=seed, **settings).fit(problem)
    estimate = model.estimate(n_paths)
    assert model.engine_ == "fused"
    assert z_score(estimate, value, allowance) < 4
    assert estimate.relative_error < 0.05
    return model, estimate


def check_reference(name, seed, crossing=None):
    _, estimate = check(*REFERENCES[name].task(crossing), seed=seed)
    assert estimate.path_relative_error < LIMITS.get(name, 1)


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 5))])
@pytest.mark.parametrize(
    ("name", "crossing"),
    [(name, "discrete") for name in BASIC if REFERENCES[name].chain]
    + [(name, "continuous") for name in BASIC if REFERENCES[name].limit],
)
def test_defaults_meet_the_reference(name, crossing, seed):
    check_reference(name, seed, crossing)


@pytest.mark.parametrize(
    ("name", "seed"),
    [(name, 0) for name in ("channels", "underdamped", "barrier", "wells-10d-turned")]
    + [slow(name, seed) for name in ("channels", "channels-3") for seed in range(1, 11)]
    + [slow("wells-10d", 0), slow("hjb-100d", 0)],
)
def test_defaults_meet_the_reference_on_hard_problems(name, seed):
    check_reference(name, seed)


def test_degenerate_noise_far_out_in_the_tail():
    check(catalog.underdamped(32.0, friction=0.3), oscillator_tail(32.0, 0.3))


def test_a_drift_that_is_no_gradient_agrees_with_the_grid():
    problem = catalog.maier_stein()
    check(problem, HJBSolver().fit(problem).value_, allowance=0.01)


def test_an_entropic_barrier_which_noise_does_not_lower():
    inner, outer = sets.Ball(np.zeros(10), 0.5), ~sets.Ball(np.zeros(10), 2.0)
    problem = Problem(sigma=1.0, x0=1.5 * np.eye(10)[0], target=inner, avoid=outer, dt=5e-4)
    check(problem, (1.5**-8 - 2**-8) / (0.5**-8 - 2**-8), allowance=0.01)


def test_survival_between_two_walls():
    problem = Problem(sigma=1.0, x0=[0.0], avoid=~sets.Ball([0.0], 1.0), horizon=4.0, dt=0.004)
    check(problem, 4 / math.pi * math.exp(-(math.pi**2) / 2), allowance=0.01)


def test_both_of_two_far_tails_are_found():
    outside = ~sets.Box(low=[-6.1], high=[6.0])
    problem = Problem(sigma=1.0, x0=[0.0], target=outside, horizon=1, stop_at_target=False, dt=0.01)
    check(problem, stats.norm.sf(6.0) + stats.norm.sf(6.1))


def test_a_cheap_region_that_plain_paths_never_see():
    # Plain paths all count with even weights, and would give 1 with a tiny error bar.
    def reward(x):
        return -torch.logaddexp(torch.zeros_like(x[:, 0]), 8 * x[:, 0] - 30)

    check(Problem(sigma=1.0, x0=[0.0], terminal_cost=reward, horizon=1.0, dt=0.01), 1 + math.e**2)


def test_a_value_below_the_smallest_float():
    problem = catalog.ornstein_uhlenbeck(terminal_cost=lambda x: x[:, 0] + 2000)
    estimate = ControlledISEstimator(random_state=0).fit(problem).estimate()
    assert abs(estimate.log_value - (0.512803 - 2000)) < 4 * estimate.relative_error + 1e-6


def test_a_feature_stands_in_for_many_coordinates():
    dim = 12
    target = sets.HalfSpace(np.ones(dim), 5 * math.sqrt(dim))
    problem = Problem(
        sigma=1.0, x0=np.zeros(dim), target=target, horizon=1.0, stop_at_target=False, dt=0.01
    )
    model, _ = check(problem, stats.norm.sf(5), features=lambda x: x.sum(1))
    u = model.predict(np.random.default_rng(0).standard_normal((3, dim)))
    np.testing.assert_allclose(u, u[:, :1].repeat(dim, 1))


@pytest.mark.slow
def test_the_dimer_in_its_bond_length_agrees_with_splitting():
    problem = catalog.solvated_dimer()
    splitting = SplittingEstimator(reaction_coordinate=catalog.dimer_bond, random_state=0)
    learned = ControlledISEstimator(features=catalog.dimer_bond, random_state=0)
    a, b = (model.fit(problem).estimate(32_768) for model in (splitting, learned))
    assert abs(a.value - b.value) < 4 * math.hypot(a.stderr, b.stderr)
    assert b.relative_error < 0.05


@pytest.mark.parametrize(
    ("control", "loss"),
    [
        ("additive", "log_variance"),
        ("gaussian", "auto"),
        ("network", "log_variance"),
        ("network", "cross_entropy"),
        slow("network", "relative_entropy"),
    ],
)
def test_every_control_and_loss_learns(control, loss):
    problem = catalog.ornstein_uhlenbeck(1.0)
    variance = 0.1 * (1 - 0.95**40) / (1 - 0.95**2)
    settings = {"control": control, "loss": loss, "hidden_layer_sizes": (8,), "n_paths": 512}
    _, estimate = check(problem, math.exp(variance / 2), **settings)
    assert estimate.path_relative_error < 0.1  # plain paths have 1.2


def test_the_control_and_the_value_are_the_optimal_ones():
    model = ControlledISEstimator(random_state=0).fit(catalog.ornstein_uhlenbeck())
    x = np.linspace(-1, 1, 5)[:, None]
    for t in (2.0, 4.0):
        # Those of the Euler chain, with n steps to go.
        n = round((5 - t) / 0.05)
        np.testing.assert_allclose(model.predict(x, t), -math.sqrt(2) * 0.95 ** (n - 1), atol=0.02)
        value = 0.95**n * x[:, 0] - 0.05 * (1 - 0.95 ** (2 * n)) / (1 - 0.95**2)
        # A step's control is the slope of the next step's value, so V may lag by one step's change.
        lag = 0.05 * 0.95 ** (n - 1)
        np.testing.assert_allclose(model.predict_value(x, t), value, atol=0.02 + lag)


def test_stopping_early_warns_and_a_warm_start_finishes_the_job():
    problem, value, _ = REFERENCES["well-32"].task()
    model = ControlledISEstimator(max_iter=3, warm_start=True, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        model.fit(problem)
    assert model.n_iter_ == len(model.history_) == 3
    reached = model.history_["easing"].iloc[-1]
    model.set_params(max_iter=100).fit(problem)
    assert 0 < model.history_["easing"].iloc[0] <= reached
    assert z_score(model.estimate(), value) < 4


def test_a_warm_start_follows_a_changing_problem():
    model = ControlledISEstimator(warm_start=True, random_state=0)
    for name in ("well-4", "well-16", "well-32"):
        problem, value, _ = REFERENCES[name].task()
        estimate = model.fit(problem).estimate()
        assert z_score(estimate, value) < 4
    assert estimate.path_relative_error < LIMITS["well-32"]


def test_a_rough_guess_is_corrected():
    _, estimate = check(*REFERENCES["well-4"].task(), init=lambda x: 1 - x / 2)
    assert estimate.path_relative_error < 0.4


@pytest.mark.parametrize(
    "setting",
    [{"control": "cubic"}, {"loss": "mse"}, {"n_knots": 1}, {"damping": -1}, {"features": []}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        ControlledISEstimator(**setting).fit(catalog.double_well(1.0))


@pytest.mark.parametrize("turned", [False, True])
def test_both_routes_are_kept_amid_other_coordinates(turned):
    # Stiff coordinates beside the two of `channels` leave its committor as it is.
    plane = catalog.channels(3.0, dt=0.002)
    axes = stats.ortho_group.rvs(5, random_state=0) if turned else np.eye(5)
    problem = Problem(
        potential=lambda x: (
            plane.potential(x @ axes[:, :2]) + 2 * (x @ axes[:, 2:]).square().sum(1)
        ),
        beta=3.0,
        x0=-0.7 * axes[:, 0],
        target=sets.HalfSpace(axes[:, 0], 0.9),
        avoid=sets.HalfSpace(-axes[:, 0], 0.9),
        dt=0.002,
    )
    found, flat = (
        ControlledISEstimator(random_state=0).fit(p).estimate(20_000) for p in (problem, plane)
    )
    assert abs(found.value - flat.value) < 4 * math.hypot(found.stderr, flat.stderr)
    assert found.path_relative_error < 1


def test_a_rugged_potential_gets_more_knots():
    problem = catalog.double_well(10.0, dt=0.0005).replace(
        potential=lambda x: (x[:, 0] ** 2 - 1) ** 2 + 0.08 * torch.cos(30 * x[:, 0])
    )
    _, estimate = check(problem, HJBSolver().fit(problem).value_, allowance=0.005)
    assert estimate.path_relative_error < 0.8


def test_a_fit_gives_up_where_the_answer_is_infinite():
    # The mean time to cross is far above 1, so E exp(tau) diverges.
    problem = catalog.double_well().replace(running_cost=-1.0)
    with pytest.warns(ConvergenceWarning, match="Psi may be infinite"):
        ControlledISEstimator(n_paths=64, random_state=0).fit(problem)
