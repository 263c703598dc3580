"""`estimate`: its limits, its time-step extrapolation, and dynamics that go wrong."""

import math
import tracemalloc

import numpy as np
import pytest
import torch

from rare_is import (
    ControlledISEstimator,
    DeepBSDESolver,
    LSMCSolver,
    MonteCarloEstimator,
    Problem,
    ReinforceControlLearner,
    TD3ControlLearner,
    catalog,
    sets,
)
from rare_is.exceptions import ReliabilityWarning, SimulationError
from tests.references import REFERENCES, z_score

SHORT = catalog.ornstein_uhlenbeck(horizon=0.25)
WALL = {"x0": [0.0], "target": sets.Box(low=[5.0])}


def plain(problem, **settings):
    return MonteCarloEstimator(random_state=0, **settings).fit(problem)


def flagged(model, match, *arguments, **limits):
    with pytest.warns(ReliabilityWarning, match=match):
        result = model.estimate(*arguments, **limits)
    assert not result.reliable
    assert result.stderr > 0
    assert not math.isnan(result.value)
    return result


@pytest.mark.parametrize("rtol", [3e-3, 1e-3])
def test_rtol_is_reached_without_waste(rtol):
    assert 0.9 * rtol < plain(SHORT).estimate(rtol=rtol).relative_error <= rtol


def test_the_first_limit_stops_the_run():
    model = plain(SHORT)
    assert model.estimate().n_paths == 10_000
    assert model.estimate(12_345, rtol=1e-6).n_paths == 12_345
    assert model.estimate(10**9, rtol=0.01).n_paths < 10**5
    timed = model.estimate(10**12, max_time=0.3)
    assert timed.n_paths < 10**12
    assert timed.n_truncated == 0


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setattr("rare_is.estimators._shared._waves._LARGEST_WAVE", 2**16)
    model, peaks = plain(SHORT, n_jobs=1), []
    # Twice each, since the interpreter now and then enlarges a table of its own.
    for n_paths in (2 * 10**5, 2 * 10**6) * 2:
        tracemalloc.start()
        model.estimate(n_paths)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert min(peaks[1::2]) < 1.2 * min(peaks[::2])


@pytest.mark.parametrize(
    "limit", [{"n_paths": 0}, {"n_paths": 2.5}, {"rtol": 0}, {"rtol": 5}, {"max_time": -1}]
)
def test_a_bad_limit_is_named(limit):
    with pytest.raises((ValueError, TypeError), match=next(iter(limit))):
        plain(SHORT).estimate(**limit)


def test_verbose_shows_the_running_estimate(capsys):
    ControlledISEstimator(verbose=True, random_state=0).fit(SHORT).estimate(rtol=1e-4)
    shown = capsys.readouterr().err
    assert "path_relative_error" in shown
    assert "+-" in shown


def test_extrapolation_removes_the_time_step_error():
    model = ControlledISEstimator(random_state=0).fit(catalog.double_well(4.0))
    result, limit = model.estimate(rtol=7e-4, extrapolate=True), REFERENCES["well-4"].limit
    assert z_score(result, limit, allowance=5e-4) < 4
    assert result.relative_error <= 7e-4
    at_dt = model.estimate(rtol=5e-4)
    assert abs(result.bias - (at_dt.value - limit)) < 4 * math.hypot(
        result.bias_stderr, at_dt.stderr
    )


def test_extrapolation_of_discrete_crossings_takes_half_order():
    problem, _, _ = REFERENCES["exit-50"].task("discrete")
    result = ControlledISEstimator(random_state=0).fit(problem).estimate(40_000, extrapolate=True)
    assert z_score(result, REFERENCES["exit-50"].limit, allowance=0.003) < 4
    assert result.bias < -4 * result.bias_stderr


def test_truncated_paths_are_flagged_only_if_they_could_matter():
    result = flagged(plain(catalog.double_well(1.0, max_steps=200)), "truncated")
    assert result.n_truncated > 5000
    harmless = plain(catalog.double_well(1.0, max_steps=2500)).estimate()
    assert harmless.n_truncated > 0
    assert harmless.reliable


def test_an_event_too_rare_for_plain_paths_is_flagged():
    assert flagged(plain(catalog.well_exit(0.2, dt=0.02)), "None of").value == 0


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_paths_that_never_end_are_given_up(engine):
    model = plain(Problem(drift=lambda x: -x, sigma=0.1, **WALL), engine=engine)
    assert flagged(model, "truncated", 64 if engine == "fused" else 10**6).n_truncated > 0


def test_a_target_that_the_noise_cannot_reach_is_named():
    problem = Problem(sigma=[1.0, 0.0], x0=[0.0, 0.0], target=sets.HalfSpace([0, 1], 1), horizon=1)
    with pytest.raises(SimulationError, match="impossible to reach"):
        ControlledISEstimator(random_state=0).fit(problem.replace(dt=0.02))


@pytest.mark.parametrize("estimator", [MonteCarloEstimator, ControlledISEstimator])
def test_a_function_that_returns_nan_is_named(estimator):
    problem = Problem(drift=lambda x: -torch.sqrt(x + 0.1) - 1, sigma=1.0, **WALL)
    with pytest.raises(SimulationError, match="drift returns NaN"):
        estimator(random_state=0).fit(problem).estimate()


def test_rare_nans_are_flagged():
    problem = SHORT.replace(running_cost=lambda x: torch.log(x[:, 0] + 1.5))
    flagged(plain(problem), "running_cost returns NaN")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [MonteCarloEstimator, ControlledISEstimator])
def test_a_step_at_which_paths_blow_up_is_named(estimator):
    with pytest.raises(SimulationError, match=r"dt=0\.5 is too large"):
        problem = catalog.double_well(1.0, dt=0.5, target=None, horizon=50.0)
        estimator(random_state=0).fit(problem).estimate()
    # Here the unstable step throws paths into the target, which looks like an honest hit.
    model = estimator(random_state=0).fit(catalog.double_well(1.0, dt=0.4))
    flagged(model, r"dt=0\.4 is too large")


def test_samples_carry_the_weights_of_the_estimate():
    paths = plain(SHORT).sample(2000)
    assert paths[3].shape == (6, 1)
    np.testing.assert_allclose(paths.times(3), np.linspace(0, 0.25, 6))
    np.testing.assert_allclose(paths.log_weights, -paths.final_states[:, 0])


@pytest.mark.parametrize(
    "learner",
    [ControlledISEstimator, LSMCSolver, DeepBSDESolver, ReinforceControlLearner, TD3ControlLearner],
)
@pytest.mark.parametrize(
    "target", [sets.Box(low=[1.0]) & sets.Box(high=[0.0]), sets.Region(lambda x: x[:, 0] ** 2 + 1)]
)
def test_a_learner_that_adds_noise_refuses_an_empty_target(learner, target):
    with pytest.raises(SimulationError, match=r"target=.*empty"):
        learner(random_state=0).fit(catalog.double_well().replace(target=target))
