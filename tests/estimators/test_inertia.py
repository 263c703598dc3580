"""Estimators on Langevin dynamics, against Gaussian laws, plain paths and each other."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import rare_is
from rare_is import (
    ControlledISEstimator,
    LangevinProblem,
    MonteCarloEstimator,
    SplittingEstimator,
    catalog,
    load_control,
    sets,
)


def flight(deviations, d=1, **changes):
    """A free particle of mass 3 that gets far in a short time, mostly by starting fast."""
    friction, horizon = 0.1, 0.5
    variance = 2 * 0.7 / 3 / friction**2 * (friction * horizon + math.expm1(-friction * horizon))
    edge = deviations * math.sqrt(variance)
    fields = {"x0": np.zeros(d), "mass": 3.0, "temperature": 0.7, "friction": friction, "dt": 0.01}
    fields |= {"target": ~sets.Ball(0, edge), "horizon": horizon, "stop_at_target": False}
    return LangevinProblem(**fields | changes), stats.chi2.sf(deviations**2, d)


def agrees(result, exact, error=0.0):
    return result.reliable and abs(result.value - exact) < 4 * math.hypot(result.stderr, error)


@pytest.mark.parametrize("d", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_splitting_finds_starts_faster_than_any_first_replica(d):
    problem, exact = flight(6, d)
    result = SplittingEstimator(random_state=0).fit(problem).estimate(32_000)
    assert agrees(result, exact) and result.relative_error < 0.08


def test_splitting_hands_a_given_coordinate_the_positions_and_rebuilds_whole_paths():
    problem, exact = flight(2)
    model = SplittingEstimator(reaction_coordinate=lambda x: x.norm(dim=1), random_state=0)
    assert agrees(model.fit(problem).estimate(16_000), exact)
    assert torch.equal(
        model._coordinate_(torch.tensor([[1.0, 5.0]]), torch.zeros(1)), torch.ones(1)
    )
    paths = model.set_params(reaction_coordinate=None).fit(flight(4)[0]).sample(200)
    for index in np.flatnonzero(paths.counted)[:20]:
        x, v = paths[index].T
        np.testing.assert_allclose(np.diff(x), 0.01 * (v[1:] + v[:-1]) / 2, atol=1e-12)


@pytest.mark.parametrize("name", ["HJBSolver", "LSMCSolver", "TD3ControlLearner", "DoobSolver"])
def test_other_estimators_name_one_that_fits(name):
    with pytest.raises(TypeError, match="cannot fit a LangevinProblem; use ControlledISEstimator"):
        getattr(rare_is, name)().fit(catalog.inertial_well())


@pytest.fixture(scope="module")
def launched():
    problem, exact = flight(6)
    return ControlledISEstimator(routes=False, random_state=0).fit(problem), exact


def test_a_tilted_start_finds_both_ways_and_is_weighted_exactly(launched):
    model, exact = launched
    result = model.estimate(100_000)
    assert agrees(result, exact) and result.path_relative_error < 2
    assert model.predict_value([[0.0, 0.0]]).shape == (1,)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_tilted_start_survives_storage(launched, engine, tmp_path):
    model, exact = launched
    model.control_.save(tmp_path / "control")
    for control in (load_control(tmp_path / "control"), pickle.loads(pickle.dumps(model))):
        other = MonteCarloEstimator(control=control, engine=engine, random_state=1)
        assert agrees(other.fit(model.problem_).estimate(5000), exact)


def test_a_tilt_is_left_out_where_the_first_velocity_is_given(launched):
    problem = launched[0].problem_.replace(v0=2.9)
    paths = MonteCarloEstimator(control=launched[0], random_state=0).fit(problem).sample(10)
    assert all(paths[k][0].tolist() == [0, 2.9] for k in range(10))


def test_a_harmonic_tail_at_six_standard_deviations():
    model = ControlledISEstimator(random_state=0).fit(catalog.oscillator_tail(6, mass=3, dt="auto"))
    assert agrees(model.estimate(rtol=0.005), stats.norm.sf(6))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "friction", "value", "error"), [(8, 1, 5.655e-4, 0.02), (5, 0.1, 5.22e-5, 0.04)]
)
def test_barriers_agree_with_plain_paths_of_another_code(beta, friction, value, error):
    model = ControlledISEstimator(random_state=0).fit(
        catalog.inertial_well(beta, friction=friction)
    )
    assert agrees(model.estimate(20_000), value, value * error)


@pytest.mark.parametrize("d", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_control_in_several_coordinates_saves_its_energy_and_rates(d, tmp_path):
    problem = catalog.oscillator_tail(2, horizon=1.0, dt=0.05)
    problem = problem.replace(
        x0=np.zeros(d), target=sets.HalfSpace(np.ones(d), problem.target.low[0] * d**0.5)
    )
    model = ControlledISEstimator(n_knots=3, routes=False, random_state=0).fit(problem)
    assert agrees(model.estimate(20_000), stats.norm.sf(2))
    model.control_.save(tmp_path / "control")
    x = np.random.default_rng(0).normal(size=(5, 2 * d))
    np.testing.assert_allclose(load_control(tmp_path / "control").predict(x), model.predict(x))


@pytest.mark.slow
def test_a_cold_barrier_by_a_control_and_by_splitting():
    learned = (
        ControlledISEstimator(random_state=0).fit(catalog.inertial_well(20.0)).estimate(20_000)
    )
    split = (
        SplittingEstimator(n_replicas=512, random_state=0)
        .fit(catalog.inertial_well(20.0))
        .estimate(32_000)
    )
    assert learned.relative_error < 0.01 and split.relative_error < 0.1
    assert agrees(learned, split.value, split.stderr)
