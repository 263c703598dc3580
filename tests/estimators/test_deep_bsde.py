"""DeepBSDESolver against closed forms and the catalog's limits."""

import math
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from rare_is import DeepBSDESolver, MonteCarloEstimator, catalog, l2_error, load_control
from rare_is.exceptions import ReliabilityWarning

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:The weights have a heavy tail"),
]
untrusted = pytest.mark.filterwarnings("ignore:DeepBSDESolver.value_ should not be trusted")

OU, WELL = catalog.ornstein_uhlenbeck(), catalog.double_well(1.0)
#: Of the Euler chain, whose last state is Gaussian.
OU_LOG = 0.512803


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def optimal(x, t):
    """The optimal control of the Euler chain of `OU`."""
    return -math.sqrt(2) * 0.95 ** ((4.95 - t) / 0.05)


def assert_unbiased(model, log_expected, allowance=0.0):
    result = model.estimate(4000)
    assert abs(result.log_value - log_expected) < 4 * result.relative_error + allowance


@pytest.fixture(scope="module")
def ou():
    return DeepBSDESolver(reference=optimal, random_state=0).fit(OU)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 5))])
@pytest.mark.parametrize(
    ("problem", "log_limit", "tolerance", "allowance"),
    [
        (WELL, math.log(0.1640165), 0.03, 0.005),
        slow(catalog.shell(), math.log(math.log(1.5) / math.log(3)), 0.03, 0.01),
        slow(catalog.hjb(), -4.590162, 0.002 * 4.590162, 0),
        slow(OU, OU_LOG, 0.01 * OU_LOG, 0),
    ],
)
def test_catalog_limits(problem, log_limit, tolerance, allowance, seed):
    model = DeepBSDESolver(random_state=seed).fit(problem)
    assert model.log_value_ == pytest.approx(log_limit, abs=tolerance)
    assert model.value_reliable_
    assert_unbiased(model, log_limit, allowance)


def test_value_and_control_of_the_linear_problem(ou):
    assert ou.log_value_ == pytest.approx(OU_LOG, rel=0.01)
    assert l2_error(ou, optimal) < 0.01
    assert ou.history_.l2_error.iloc[-1] < ou.history_.l2_error[0] / 50
    assert (ou.epsilon_, ou.engine_) == (0, "fused")


def test_a_committor_takes_epsilon_out_again():
    model = DeepBSDESolver(max_iter=80, random_state=0).fit(catalog.shell(1, outer=2.5, dt=0.01))
    assert model.epsilon_ > 0.1
    assert model.value_ == pytest.approx(1 / 3, rel=0.03)
    assert_unbiased(model, -math.log(3), 0.005)


@pytest.mark.slow
def test_a_rare_event_is_reached_by_lowering_the_noise():
    model = DeepBSDESolver(random_state=0).fit(catalog.double_well(4.0))
    assert model.history_.noise_factor[0] > 1 == model.history_.noise_factor.iloc[-1]
    assert model.value_ == pytest.approx(5.496025e-3, rel=0.03)


@pytest.mark.parametrize(
    "settings",
    [
        {"control": "step_networks", "loss": "squared", "forward": "uncontrolled"},
        {"control": "gaussian", "loss": "squared"},
        {"control": "polynomial", "forward": "uncontrolled"},
        {"control": torch.ones_like},
    ],
)
def test_the_variants_of_the_paper(settings, tmp_path):
    model = DeepBSDESolver(random_state=0, **settings).fit(OU)
    assert model.log_value_ == pytest.approx(OU_LOG, abs=0.02)
    assert model.value_reliable_
    assert l2_error(model, optimal, 100) < 0.03
    model.control_.save(tmp_path / "control")
    loaded = load_control(tmp_path / "control")
    np.testing.assert_allclose(loaded.predict([0.3], 4.5), model.predict([0.3], 4.5), rtol=1e-12)


def test_a_rough_fit_flags_its_value_and_leaves_the_estimate_right():
    with pytest.warns(ReliabilityWarning, match="value_ should not be trusted"):
        model = DeepBSDESolver(loss="squared", max_iter=2, random_state=0).fit(OU)
    assert not model.value_reliable_
    assert_unbiased(model, OU_LOG)


@untrusted
@pytest.mark.parametrize("learning_rate", [5.0, 1e3])
def test_divergence_keeps_the_last_good_control(learning_rate):
    with pytest.warns(ConvergenceWarning, match="diverged.*last good control.*learning_rate"):
        model = DeepBSDESolver(learning_rate=learning_rate, random_state=0).fit(OU)
    assert not model.predict([0.0, 1.0], 4.0).any()
    assert_unbiased(model, OU_LOG)


def test_init_is_corrected_and_a_warm_start_goes_on(ou):
    model = DeepBSDESolver(init=ou, max_iter=5, random_state=0).fit(OU)
    assert model.history_.loss.max() < 0.02
    warm = pickle.loads(pickle.dumps(ou)).set_params(warm_start=True, max_iter=5, reference=None)
    assert warm.fit(OU).history_.loss.max() < 0.05


@untrusted
def test_a_checkpoint_resumes_to_the_same_fit(tmp_path):
    model = DeepBSDESolver(max_iter=6, random_state=0)
    whole = clone(model).fit(OU)
    model.set_params(max_iter=3, checkpoint=tmp_path / "run").fit(OU)
    resumed = clone(model).set_params(max_iter=6).fit(OU)
    assert resumed.log_value_ == whole.log_value_
    np.testing.assert_array_equal(resumed.predict([0.3], 4.5), whole.predict([0.3], 4.5))


def test_pickle_and_save(ou, tmp_path):
    twin = pickle.loads(pickle.dumps(ou))
    ou.control_.save(tmp_path / "control")
    loaded = MonteCarloEstimator(control=load_control(tmp_path / "control"), random_state=0)
    assert loaded.fit(OU).estimate(500) == twin.estimate(500) == ou.estimate(500)


@pytest.mark.parametrize(
    ("settings", "problem", "message"),
    [
        ({}, catalog.ornstein_uhlenbeck_rate(), "KLActorCritic"),
        ({"control": "step_networks"}, WELL, "needs a horizon.*'network'"),
        ({"loss": "squared"}, OU.replace(x0=[[0.0], [1.0]]), "one Y_0.*LSMCSolver"),
        ({"loss": "huber"}, OU, "loss"),
        ({"hidden_layer_sizes": (0,)}, OU, "hidden_layer_sizes"),
        ({"n_paths": 10**9}, OU, "Lower n_paths"),
    ],
)
def test_refusals(settings, problem, message):
    with pytest.raises(ValueError, match=message):
        DeepBSDESolver(**settings).fit(problem)
