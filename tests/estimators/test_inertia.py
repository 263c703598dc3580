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
    load_control,
    sets,
)


def well(**changes):
    fields = {"x0": [-1.0], "v0": 0.0, "friction": 1.0, "beta": 8.0, "horizon": 10.0, "dt": 0.02}
    fields |= {"potential": lambda x: (x[:, 0] ** 2 - 1) ** 2, "target": sets.Box(low=[1.0])}
    return LangevinProblem(**fields | changes)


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


@pytest.mark.parametrize("d", [1, 3])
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


@pytest.mark.parametrize("name", ["HJBSolver", "LSMCSolver", "TD3ControlLearner"])
def test_other_estimators_name_one_that_fits(name):
    with pytest.raises(TypeError, match="cannot fit a LangevinProblem; use ControlledISEstimator"):
        getattr(rare_is, name)().fit(well())


@pytest.fixture(scope="module")
def launched():
    problem, exact = flight(6)
    return ControlledISEstimator(random_state=0).fit(problem), exact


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
    # From equilibrium in velocity, the variance is that of equilibrium less what x0 still decides.
    mass, friction, stiffness, horizon = 3.0, 0.5, 2.0, 4.0
    turn = math.sqrt(stiffness / mass - friction**2 / 4)
    kept = math.cos(turn * horizon) + friction / (2 * turn) * math.sin(turn * horizon)
    variance = 0.7 / stiffness * (1 - kept**2 * math.exp(-friction * horizon))
    problem = LangevinProblem(
        potential=lambda x: x[:, 0] ** 2,
        x0=[0],
        mass=mass,
        friction=friction,
        temperature=0.7,
        target=sets.Box(low=[6 * variance**0.5]),
        stop_at_target=False,
        horizon=horizon,
        dt="auto",
    )
    result = ControlledISEstimator(random_state=0).fit(problem).estimate(rtol=0.005)
    assert agrees(result, stats.norm.sf(6))


def test_a_cold_barrier_by_a_control_and_by_splitting():
    learned = ControlledISEstimator(random_state=0).fit(well(beta=20.0)).estimate(20_000)
    split = SplittingEstimator(n_replicas=512, random_state=0).fit(well(beta=20.0)).estimate(32_000)
    assert learned.relative_error < 0.01 and split.relative_error < 0.1
    assert agrees(learned, split.value, split.stderr)
