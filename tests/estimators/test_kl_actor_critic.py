import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

from rare_is import ChainProblem, DoobSolver, KLActorCritic, catalog, load_control
from rare_is.estimators._actor_critic import _kernels as kernels

pytestmark = pytest.mark.filterwarnings("ignore:KLActorCritic did not converge")


def learn(problem, **settings):
    return KLActorCritic(**{"random_state": 0} | settings).fit(problem)


def exact(problem):
    return DoobSolver().fit(problem).log_value_


def check(model, log_value, most_divergence, n_paths=10_000, allowance=0.0):
    """The estimate is right, and the KL divergence to the exact ensemble is small."""
    result = model.estimate(n_paths)
    assert abs(result.log_value - log_value) < 4 * result.relative_error + allowance
    assert result.variational_bound + log_value < most_divergence
    return result


def drifting_walk(x):
    return torch.stack([x - 1, x + 1], dim=1), [0.7, 0.3]


def test_soft_excursion():
    model = learn(catalog.excursion_soft())
    check(model, -6.455953, 0.01)
    last = model.history_.iloc[-1]
    assert last["success_rate"] == pytest.approx(math.exp(-6.462702 + 6.455953), abs=0.02)
    assert last["return"] == pytest.approx(-6.455953, abs=0.01)
    assert last["entropy"] == pytest.approx(100 * math.log(2) - 6.42, abs=1)
    assert model.predict_value([0]) == pytest.approx(6.455953, abs=0.01)


@pytest.mark.parametrize("fields", [(100, 5.0, 7.0), (160, 50.0, 100.0)])
def test_no_path_strays_to_where_nothing_was_learned(fields):
    """The mean return by a forward pass, which sees paths too rare for any sample."""
    horizon, below, end = fields
    control = learn(catalog.excursion_soft(*fields)).control_
    x = control.states[:, 0]
    chances, mean_return = (x == 0).astype(float), 0.0
    for t in range(horizon):
        matrix = control.transition_matrix(t).tocoo()
        y = x[matrix.col]
        gains = -below * (y < 0) - end * y**2 * (t == horizon - 1) + math.log(0.5)
        mean_return += chances[matrix.row] @ (matrix.data * gains + special.entr(matrix.data))
        chances = chances @ matrix
    assert mean_return == pytest.approx(exact(catalog.excursion_soft(*fields)), abs=1e-3)


def test_hard_excursion():
    result = check(learn(catalog.excursion()), -6.462702, 0.01)
    assert result.path_relative_error < 0.5 and result.hit_fraction == 1 and result.reliable


def test_overflow_near_1e_20():
    check(learn(catalog.birth_death()), math.log((4 / 3) / ((7 / 3) ** 55 - 1)), 0.01)


def test_weights_above_one():
    problem = catalog.area_tilted_walk(0.05, horizon=40)
    check(learn(problem), np.log(np.cosh(0.05 * np.arange(41))).sum(), 0.01)


@pytest.mark.parametrize("seed", range(9))
def test_random_chains_of_each_kind(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((9, 9)) * (rng.random((9, 9)) < 0.4) + np.roll(np.eye(9), 1, axis=1)
    fields = [{"horizon": 12, "avoid": [8]}, {"target": [7], "avoid": [8]}, {"horizon": math.inf}]
    weights = rng.normal(size=(9, 9)) if seed % 3 != 1 else -rng.random((9, 9))
    problem = ChainProblem.from_matrix(
        matrix / matrix.sum(1, keepdims=True), x0=0, log_weight=weights, **fields[seed % 3]
    )
    assert learn(problem).estimate().log_value == pytest.approx(exact(problem), abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "most_divergence"),
    [
        ({"algorithm": "returns"}, 0.3),
        ({"algorithm": "baseline"}, 0.1),
        ({"expected": False}, 0.05),
        ({"expected": False, "update_every": 1}, 0.05),
        ({"expected": False, "n_step": 3}, 0.05),
        ({"expected": False, "trace_decay": 0.7}, 0.05),
        ({"trace_decay": 0.5}, 0.05),
        ({"learning_rate": 0.3, "critic_rate": 0.5}, 0.05),
        ({"approximation": "linear"}, 0.3),
        ({"features": lambda x, t: torch.eye(25 * 12)[25 * t + x[:, 0] + 12]}, 0.05),
    ],
)
@pytest.mark.filterwarnings("ignore:The weights have a heavy tail")
def test_variants_on_a_short_excursion(settings, most_divergence):
    problem = catalog.excursion_soft(12, below=2.0, end=0.5)
    check(learn(problem, max_iter=20, **settings), exact(problem), most_divergence)


@pytest.mark.parametrize(
    ("settings", "shortfall"),
    [
        ({}, 1e-6),
        ({"approximation": "linear"}, 1e-5),
        ({"approximation": "linear", "expected": False}, 1e-5),
        ({"expected": False}, 2e-4),
        ({"expected": False, "trace_decay": 0.5}, 2e-4),
        ({"expected": False, "n_step": 4}, 2e-4),
        ({"algorithm": "discounted"}, 2e-4),
        ({"algorithm": "discounted", "approximation": "linear", "expected": False}, 2e-4),
        ({"features": np.eye(30)}, 2e-4),
    ],
)
def test_variants_on_a_small_ring(settings, shortfall):
    problem = catalog.ring(-0.25, 30)
    model = learn(problem, max_iter=20, **settings)
    slack = 4 * model.scgf_stderr_ + 1e-9
    assert -slack < exact(problem) - model.scgf_ < shortfall + slack
    assert model.scgf_is_lower_bound_


@pytest.mark.parametrize(
    ("s", "expected", "tolerance"),
    [
        (-0.1, 0.0079192, 2e-4),
        pytest.param(-0.25, 0.0438563, 2e-4, marks=pytest.mark.slow),
        pytest.param(0.5, 0.0795259, 2e-4, marks=pytest.mark.slow),
        pytest.param(0.075, 0.0, 5e-4, marks=pytest.mark.slow),
    ],
)
def test_ring(s, expected, tolerance):
    assert learn(catalog.ring(s)).scgf_ == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("s", "n_sites"), [(-0.2, 60), (-0.6, 60), (2.0, 1000)])
def test_the_mean_return_does_not_oscillate_as_a_walker_laps_the_ring(s, n_sites):
    problem = catalog.ring(s, n_sites)
    model = learn(problem, max_iter=30)
    assert model.n_iter_ < 30 and model.scgf_ == pytest.approx(exact(problem), abs=1e-6)


def test_the_estimate_of_a_rate():
    model = learn(catalog.ring(-0.25, 30), algorithm="discounted", discount=0.5, max_iter=2)
    first, second = model.estimate(random_state=1), model.estimate(100, random_state=2)
    assert first.lower_bound and "lower bound" in repr(first) and first.value < 0.0443576
    merged = first.merge(second)
    assert merged.n_paths == 164 and merged.lower_bound and merged.stderr < second.stderr
    assert merged.ci()[0] < merged.value < merged.ci()[1]
    assert merged.to_series()["value"] == merged.value == merged.log_value
    assert model.estimate(rtol=first.relative_error / 2).relative_error <= first.relative_error / 2
    assert model.score() == pytest.approx(first.value, abs=6 * first.stderr)
    assert model.estimate(n_jobs=2) == model.estimate(n_jobs=1)
    with pytest.raises(ValueError, match="share random numbers"):
        first.merge(first)


def test_an_almost_exact_control_claims_no_more_than_its_paths_show():
    model = learn(catalog.birth_death(20), learning_rate=0.5, batch_size=2000)
    result = model.estimate(1000)
    assert 0 < result.path_relative_error < 1e-3 <= result.relative_error
    assert model.estimate(rtol=2e-5).relative_error <= 2e-5


def test_n_step_and_lambda_sums():
    errors, decays, sums = np.array([1.0, 2, 4, 8]), np.array([0.5, 0.5, 0, 0.5]), np.empty(4)
    kernels.look_ahead(errors, decays, 4, 0, sums)
    assert sums.tolist() == [3, 4, 4, 8]
    kernels.look_ahead(errors, decays, 4, 2, sums)
    assert sums.tolist() == [2, 4, 4, 8]


@pytest.mark.parametrize(
    "settings",
    [{}, {"expected": False, "replay": 0, "target_rate": 1}, {"algorithm": "baseline"}],
)
def test_networks_on_a_short_excursion(settings):
    settings = {
        "approximation": "network",
        "hidden_layer_sizes": (16, 16),
        "batch_size": 1024,
    } | settings
    check(learn(catalog.excursion(12), max_iter=40, **settings), math.log(132 / 2**12), 0.1)


@pytest.mark.slow
def test_network_reaches_the_success_rate():
    model = learn(catalog.excursion_soft(), approximation="network")
    paths = model.sample(2000)
    assert np.mean([path.min() == 0 and path[-1, 0] == 0 for path in paths]) >= 0.95


def test_first_passage_on_an_endless_lattice(tmp_path):
    problem = ChainProblem(
        x0=[0], moves=drifting_walk, log_weight=-0.1, target=lambda x: x[:, 0] == 5
    )
    model = learn(problem, hidden_layer_sizes=(16,), max_iter=60)
    z = math.exp(-0.1)
    one_level = (1 - math.sqrt(1 - 4 * 0.21 * z**2)) / (2 * 0.7 * z)
    assert check(model, 5 * math.log(one_level), 0.1, n_paths=2000).hit_fraction > 0.9
    assert model.engine_ == "torch" and model.predict([[0], [-3]]).shape == (2, 2)
    model.control_.save(tmp_path / "control")
    loaded = load_control(tmp_path / "control")
    assert (loaded.attach(problem).predict([0, 1]) == model.predict([0, 1])).all()
    with pytest.raises(ValueError, match="attach"):
        loaded.predict([0])


def test_dead_ends_are_penalised_where_states_are_not_listed():
    """The second coordinate only makes the states too many to list."""

    def moves(x):
        steps = torch.tensor([[-1, 0], [1, 0], [-1, 1], [1, 1]])
        return x[:, None] * torch.tensor([1, 2]) + steps, [0.25] * 4

    problem = ChainProblem(
        x0=[0, 0], moves=moves, horizon=16, target=lambda x: x[:, 0] == 6, stop_at_target=False
    )
    settings = {"features": lambda x: x[:, :1], "hidden_layer_sizes": (16, 16), "batch_size": 2048}
    model = learn(problem, approximation="network", max_iter=50, **settings)
    assert check(model, math.log(math.comb(16, 5) / 2**16), 0.3).hit_fraction > 0.9
    with pytest.raises(ValueError, match="holds no code"):
        model.control_._arguments()


def test_east_model_with_a_network():
    problem = catalog.east(-0.5, n_sites=6)
    model = learn(
        problem, approximation="network", hidden_layer_sizes=(32,), batch_size=1024, max_iter=60
    )
    assert -4 * model.scgf_stderr_ < exact(problem) - model.scgf_ < 1e-3


@pytest.mark.slow
def test_east_model_too_large_to_list():
    """Exact rates are linear in 1 / n_sites to 1e-5 from 8 sites on."""
    small, large = (exact(catalog.east(-0.5, n)) for n in (8, 12))
    expected = large + (large - small) * (1 / 12 - 1 / 30) / (1 / 8 - 1 / 12)
    model = learn(catalog.east(-0.5, 30), max_iter=600)
    assert model.engine_ == "torch"
    assert -4 * model.scgf_stderr_ - 1e-4 < expected - model.scgf_ < 0.03 * expected


@pytest.mark.parametrize(
    ("s", "max_iter"),
    [(1.0, 30), *(pytest.param(s, 200, marks=pytest.mark.slow) for s in (1.0, -0.3))],
)
def test_long_time_rate_of_a_diffusion(s, max_iter):
    model = learn(catalog.ornstein_uhlenbeck_rate(s), max_iter=max_iter)
    assert model.scgf_ == pytest.approx((1 - math.sqrt(1 + 2 * s)) / 2, rel=0.02)
    assert model.predict([0.5])[0, 0] == pytest.approx((1 - math.sqrt(1 + 2 * s)) / 2, abs=0.1)
    assert model.sample(2)[0].shape == (1001, 1)
    assert pickle.loads(pickle.dumps(model)).predict_value([0.5]) == model.predict_value([0.5])


@pytest.mark.parametrize("approximation", ["network", "linear"])
def test_free_energy_of_a_diffusion(approximation):
    """The Euler chain ends in a Gaussian, and the terminal cost is linear."""
    problem = catalog.ornstein_uhlenbeck(horizon=1.0)
    variance = 2 * 0.05 * (0.95 ** (2 * np.arange(20))).sum()
    model = learn(problem, approximation=approximation, batch_size=2048, max_iter=30)
    check(model, variance / 2, 0.05)


@pytest.mark.slow
def test_first_passage_of_a_diffusion():
    check(learn(catalog.double_well(1.0)), math.log(0.1640165), 0.2, allowance=0.005)


@pytest.mark.parametrize(
    "settings",
    [{"expected": False}, {"approximation": "network", "hidden_layer_sizes": 8, "batch_size": 256}],
)
def test_storage_resumption_and_warm_start(settings, tmp_path):
    problem, path, states = catalog.excursion_soft(10), tmp_path / "checkpoint", [0, 2]
    with torch.no_grad():
        model = learn(problem, max_iter=4, **settings)
    expected = model.predict(states, 4)
    learn(problem, max_iter=2, checkpoint=path, **settings)
    resumed = learn(problem, max_iter=4, checkpoint=path, **settings)
    assert (resumed.predict(states, 4) == expected).all()
    assert pickle.loads(pickle.dumps(model)).score() == model.score()
    model.control_.save(tmp_path / "control")
    assert (load_control(tmp_path / "control")(torch.tensor(states), 4).numpy() == expected).all()
    control = model.control_
    model.set_params(warm_start=True, learning_rate=1e-12).fit(problem)
    assert model.predict(states, 4) == pytest.approx(expected, abs=1e-6)
    assert (model.set_params(learning_rate=None).fit(problem).predict(states, 4) != expected).all()
    assert (control.predict(states, 4) == expected).all()
    with pytest.raises(ValueError, match="warm_start=False"):
        model.fit(catalog.east(n_sites=3))


def test_search_and_global_state():
    before = torch.get_rng_state()
    search = GridSearchCV(
        KLActorCritic(batch_size=200, random_state=0), {"max_iter": [1, 50]}, cv=2
    )
    assert search.fit(catalog.excursion(20).replicates(2)).best_params_ == {"max_iter": 50}
    learn(catalog.excursion(4), approximation="network", max_iter=1)
    assert torch.equal(before, torch.get_rng_state())
    with pytest.raises(NotFittedError):
        clone(search.best_estimator_).predict_value([0])


def test_max_time_keeps_a_usable_control():
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = learn(catalog.excursion(), max_time=1e-9)
    assert model.n_iter_ == 1
    assert model.predict([2], 10).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (catalog.ring, {"algorithm": "returns"}, "differential"),
        (catalog.bridge, {"algorithm": "discounted"}, "actor_critic"),
        (catalog.bridge, {"algorithm": "baseline", "n_step": 2}, "whole returns"),
        (catalog.bridge, {"trace_decay": 2}, "trace_decay"),
        (catalog.ring, {"features": np.ones((5, 2))}, r"shape \(1000, F\)"),
        (catalog.ring, {"features": lambda x: 1 / x}, "not finite in state 0"),
        (catalog.double_well, {"approximation": "table"}, "for chains"),
        (catalog.double_well, {"expected": True}, "leave it out"),
    ],
)
def test_bad_settings(problem, settings, message):
    with pytest.raises(ValueError, match=message):
        learn(problem(), **settings)
