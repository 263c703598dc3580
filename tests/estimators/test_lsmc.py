"""LSMCSolver against closed forms and the catalog's limits."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from rare_is import HJBSolver, LSMCSolver, Problem, catalog
from rare_is.estimators._backward._regression import Regression
from rare_is.exceptions import ReliabilityWarning, SimulationError
from rare_is.sets import Box
from tests.estimators.storing import assert_stored_whole

pytestmark = [
    pytest.mark.filterwarnings("error:LSMCSolver"),
    pytest.mark.filterwarnings("ignore:The weights have a heavy tail"),
]

OU, WELL = catalog.ornstein_uhlenbeck(), catalog.double_well(1.0)
#: Of the Euler chain; and of continuous time, from a separately written finite-volume generator.
OU_VALUE, WELL_VALUE, EXIT_50 = math.exp(0.512803), 0.1640165, 2.68726e-4


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_unbiased(model, expected, allowance=0.0, n_paths=4000):
    result = model.estimate(n_paths)
    assert abs(result.value - expected) < 4 * result.stderr + allowance * expected
    return result


@pytest.fixture(scope="module")
def ou():
    return LSMCSolver(random_state=0).fit(OU)


@pytest.fixture(scope="module")
def exit_50():
    return LSMCSolver(random_state=0).fit(catalog.well_exit())


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 5))])
@pytest.mark.parametrize(
    ("problem", "limit", "tolerance"),
    [
        (catalog.shell(), math.log(1.5) / math.log(3), 0.02),
        (catalog.double_well(16.0), 2.048764e-8, 0.05),
        slow(OU, OU_VALUE, 0.02),
        slow(catalog.shell(10), 0.964750, 0.02),
        slow(catalog.well_exit(0.75), 3.02853e-2, 0.1),
    ],
)
def test_catalog_limits(problem, limit, tolerance, seed):
    model = LSMCSolver(random_state=seed).fit(problem)
    assert model.value_ == pytest.approx(limit, rel=tolerance)
    assert model.value_reliable_
    assert_unbiased(model, limit, 0.01)


def test_value_and_control_of_the_linear_problem(ou):
    x, t = np.linspace(-1, 1, 9), np.linspace(0.5, 4.5, 9)
    value = x * np.exp(t - 5) + np.expm1(2 * (t - 5)) / 2
    np.testing.assert_allclose(ou.predict_value(x, t), value, atol=0.04)
    np.testing.assert_allclose(ou.predict(x, t)[:, 0], -(2**0.5) * np.exp(t - 5), atol=0.1)
    assert ou.value_ == pytest.approx(OU_VALUE, rel=0.02)
    assert ou.predict_value([0.0])[0] == pytest.approx(-ou.log_value_)
    assert (ou.epsilon_, ou.engine_) == (0, "fused")


def test_a_rare_exit_lowers_epsilon_and_takes_it_out_again(exit_50):
    assert exit_50.epsilon_ < EXIT_50 < exit_50.history_.epsilon[0]
    assert exit_50.value_ == pytest.approx(EXIT_50, rel=0.05)
    assert assert_unbiased(exit_50, EXIT_50, 0.003, 20_000).path_relative_error < 1.5


@pytest.mark.parametrize(
    ("problem", "expected", "settings"),
    [
        (OU, OU_VALUE, {"basis": "gaussian", "scheme": "euler", "stride": 5}),
        (OU, OU_VALUE, {"basis": lambda x: x, "z": "regression", "stride": 1, "starts": None}),
        (WELL, WELL_VALUE, {"basis": "polynomial", "z": "regression"}),
        (WELL, WELL_VALUE, {"scheme": "euler", "starts": np.linspace(-2, 2, 50)}),
    ],
)
def test_the_variants_of_the_paper(problem, expected, settings):
    model = LSMCSolver(n_paths=2000, random_state=0, **settings).fit(problem)
    assert model.value_ == pytest.approx(expected, rel=0.02)
    assert assert_unbiased(model, expected, 0.005).path_relative_error < 0.2


def test_a_given_epsilon_is_kept_and_does_not_enter_the_value():
    # The gambler's ruin of a Brownian motion with drift -1.
    problem = Problem(
        x0=0.3, sigma=1.0, drift=lambda x: 0 * x - 1, target=Box(low=1.0), avoid=Box(high=0.0)
    )
    model = LSMCSolver(epsilon=0.1, random_state=0).fit(problem)
    x = np.array([0.3, 0.5, 0.8])
    assert model.epsilon_ == pytest.approx(0.1)
    found = np.exp(-model.predict_value(x))
    np.testing.assert_allclose(found, np.expm1(2 * x) / math.expm1(2), rtol=0.05)


def test_a_tail_from_several_starts():
    fields = {"target": Box(low=3.0), "horizon": 1.0, "stop_at_target": False, "dt": 0.02}
    problem = Problem(x0=[[0.0], [0.5]], sigma=1.0, **fields)
    # With the default paths, value_ is some 2 % low and scatters by as much.
    model = LSMCSolver(n_paths=16_384, random_state=0).fit(problem)
    expected = stats.norm.sf([3.0, 2.5]).mean()
    assert model.value_ == pytest.approx(expected, rel=0.05)
    assert_unbiased(model, expected)


def test_a_poor_basis_flags_the_value_and_leaves_the_estimate_right():
    problem = catalog.double_well(1.0)
    with pytest.warns(ReliabilityWarning, match="value_ should not be trusted"):
        model = LSMCSolver(basis=torch.sign, max_iter=2, n_paths=500, random_state=0).fit(problem)
    assert not model.value_reliable_
    assert_unbiased(model, WELL_VALUE, 0.005)


@pytest.mark.parametrize("spoil", [lambda values: values * math.nan, lambda values: values * 30])
def test_divergence_keeps_the_last_good_control(monkeypatch, spoil):
    warnings.filterwarnings("ignore", "LSMCSolver.value_ should not be")  # one pass is rough
    model = LSMCSolver(basis=lambda x: x, n_paths=500, stride=10, max_iter=1, random_state=0)
    good, backward, calls = clone(model).fit(OU), Regression.backward, []

    def failing(self, data):
        backward(self, data)
        if calls:
            self.control.values.copy_(spoil(self.control.values))
        calls.append(None)

    monkeypatch.setattr(Regression, "backward", failing)
    with pytest.warns(ConvergenceWarning, match="diverged after 1 iterations.*ridge"):
        model.set_params(max_iter=5).fit(OU)
    assert model.value_ == good.value_
    np.testing.assert_array_equal(model.predict([0.5], 4.0), good.predict([0.5], 4.0))


def test_init_gives_the_first_drift_and_reference_is_recorded():
    problem = catalog.double_well(16.0)
    exact = HJBSolver(rtol=1e-2).fit(problem)
    model = LSMCSolver(init=exact, reference=exact, max_iter=1, random_state=0).fit(problem)
    assert model.value_ == pytest.approx(2.048764e-8, rel=0.05)
    # Half the squared error is the relative entropy, which is near -log(ess_fraction) / 2.
    assert 0 < model.history_.l2_error[0] < 0.3


def test_pickle_and_save(exit_50, tmp_path):
    assert_stored_whole(exit_50, tmp_path)


@pytest.mark.parametrize(
    ("settings", "problem", "message"),
    [
        ({}, catalog.ornstein_uhlenbeck_rate(), "KLActorCritic"),
        ({}, WELL.replace(running_cost=lambda x, t: 1 + t), "DeepBSDESolver"),
        ({}, OU.replace(max_steps=10), "Raise max_steps to 100"),
        ({"basis": "spline"}, OU, "basis"),
        ({"basis": lambda x, t: x}, OU, "x alone"),
        ({"basis": torch.sin, "features": torch.cos}, OU, "features"),
        ({"starts": [[2.0]]}, WELL, "starts"),
        ({"epsilon": 0}, OU, "epsilon"),
        ({"n_basis": 10**6}, OU, "Lower n_basis"),
    ],
)
def test_refusals(settings, problem, message):
    with pytest.raises(ValueError, match=message):
        LSMCSolver(**settings).fit(problem)


def test_a_target_out_of_reach_is_an_error():
    fields = {"sigma": [1.0, 0.0], "target": Box(low=[-np.inf, 1.0]), "horizon": 0.05}
    with pytest.raises(SimulationError, match=r"Hardly a path counts.*ControlledISEstimator"):
        LSMCSolver().fit(Problem(x0=[0.0, 0.0], **fields))
