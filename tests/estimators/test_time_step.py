"""The second-order scheme, `dt="auto"`, and the measured error of a numeric step."""

import math
import pickle

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from scipy import stats

import rare_is
from rare_is import ControlledISEstimator, Estimate, MonteCarloEstimator, Problem, catalog, sets
from rare_is.estimators._shared._step_ladder import with_step_treated
from rare_is.estimators._shared._waves import Budget
from tests.cases import CASES, quietly
from tests.references import CONTINUOUS, REFERENCES, z_score


def solved(problem, estimator=ControlledISEstimator, **limits):
    return estimator(random_state=0).fit(problem).estimate(**limits)


def test_the_second_order_scheme_beats_euler_at_a_twentieth_of_the_step():
    problem = catalog.well_exit(dt=0.02, scheme="second_order")
    estimate = ControlledISEstimator(random_state=0).fit(problem).estimate(2_000_000)
    # By quadrature of the two kernels: -0.075 % here, and +0.14 % for Euler at 0.001.
    assert z_score(estimate, REFERENCES["exit-50"].limit * (1 - 0.00075)) < 4
    assert estimate.relative_error < 5e-4


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_second_order_costs_and_times_are_those_of_the_crossing(engine):
    fields = {"running_cost": 2.0, "terminal_cost": lambda x: 3 * x[:, 0], "dt": 0.02}
    problem = Problem(sigma=1, x0=[0], target=~sets.Box(-1, 1), scheme="second_order", **fields)
    model = MonteCarloEstimator(engine=engine, random_state=0).fit(problem)
    assert z_score(model.estimate(60_000), math.cosh(3) / math.cosh(2)) < 4
    paths = model.sample(4000)
    np.testing.assert_allclose(np.abs(paths.final_states), 1, atol=1e-6)
    assert abs(paths.final_times.mean() - 1) < 4 * math.sqrt(2 / 3 / 4000)


QUICK = ["stiff", "feller", "driven", "occupation", "metres and picoseconds"]


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CONTINUOUS],
)
def test_an_automatic_step_gives_the_continuous_answer(name):
    make, value = CONTINUOUS[name]
    estimate = solved(make(), rtol=0.01)
    assert estimate.reliable and estimate.relative_error <= 0.01
    assert z_score(estimate, value) < 4
    assert estimate.time_step_error == 0


def test_the_chosen_step_follows_the_units():
    def chosen(length, time):
        problem = Problem(
            drift=lambda x: -x / time,
            sigma=length / math.sqrt(time),
            x0=[0.0],
            target=sets.Box(low=[3 * length]),
            horizon=30 * time,
            dt="auto",
        )
        return MonteCarloEstimator().fit(problem).dt_ / time

    steps = [chosen(*units) for units in ((1, 1), (1e-9, 1e-12), (1e6, 1e7))]
    assert max(steps) < 1.5 * min(steps) and 0.05 < min(steps) < 0.3


@quietly
@pytest.mark.parametrize("name", [k for k, case in CASES.items() if hasattr(case.problem, "dt")])
def test_every_estimator_for_diffusions_takes_an_automatic_step(name):
    case = CASES[name]
    model = case.model().fit(case.problem.replace(dt="auto"))
    model = pickle.loads(pickle.dumps(model))
    estimate = model.estimate(4096)
    assert model.problem_.dt == "auto" and estimate.dt < model.dt_
    assert 0 < estimate.value < math.inf and math.isfinite(model.score())


def test_an_environment_takes_the_step_that_a_fit_would():
    problem = catalog.well_exit(dt="auto")
    env = rare_is.envs.ProblemEnv(problem)
    env.reset(seed=0)
    assert env.step([0.0])[0][-1] == pytest.approx(MonteCarloEstimator().fit(problem).dt_)


def test_limits_hold_for_all_steps_together_and_results_repeat():
    model = ControlledISEstimator(random_state=0).fit(catalog.well_exit(0.75, dt="auto"))
    estimate = model.estimate(50_000, n_jobs=1)
    assert estimate.n_paths == 50_000
    assert estimate == model.estimate(50_000, n_jobs=2)
    assert model.estimate(rtol=1e-5, n_paths=20_000).n_paths == 20_000
    pooled = estimate.merge(model.estimate(random_state=1))
    assert z_score(pooled, REFERENCES["exit-75"].limit) < 4
    assert np.diff(model.sample(1).times(0))[0] == pytest.approx(model.dt_)


@pytest.mark.slow
def test_a_long_time_rate_is_extrapolated_too():
    problem = catalog.ornstein_uhlenbeck_rate(dt="auto")
    estimate = solved(problem, rare_is.KLActorCritic, n_paths=256)
    exact = (1 - math.sqrt(3)) / 2
    assert estimate.lower_bound and exact - 0.01 < estimate.value < exact + 4 * estimate.stderr


@pytest.mark.parametrize(("name", "crossing"), [("well-16", "discrete"), ("exit-50", "discrete")])
def test_the_error_of_a_numeric_step_is_measured_and_shown(name, crossing):
    problem, chain, _ = REFERENCES[name].task(crossing)
    estimate = solved(problem, rtol=1e-3)
    assert estimate.reliable and estimate.dt == problem.dt and z_score(estimate, chain) < 4
    miss = estimate.time_step_error - (chain - REFERENCES[name].limit)
    assert abs(miss) < 4 * estimate.time_step_stderr < 2 * abs(estimate.time_step_error)
    assert "time step error" in repr(estimate)


def test_a_stiff_problem_at_the_default_step_shows_that_it_is_far_off():
    make, value = CONTINUOUS["stiff"]
    model = ControlledISEstimator(random_state=0).fit(make().replace(dt=1e-3))
    estimate = model.estimate(rtol=0.01)
    assert estimate.time_step_error == pytest.approx(estimate.value - value, rel=0.1)
    assert model.estimate(1000).time_step_error is None


def synthetic(error, rng, calls):
    """Return runs whose log value is `error` of the relative step, plus noise."""

    def run(problem, budget, seed):
        r, n = problem.dt * 64, budget.n_paths or 4096
        calls.append(n * 64 / r)
        noise = (0.25 + 0.4 * math.sqrt(r)) / math.sqrt(n)
        fields = {"ess": n, "hit_fraction": 1.0, "n_paths": n, "n_steps": int(calls[-1])}
        log_value = error(r) + noise * rng.normal()
        return Estimate(log_value=log_value, relative_error=noise, path_relative_error=1, **fields)

    return run


ANY = Problem(sigma=lambda x: 1 + 0 * x, x0=[0.0], horizon=1.0, dt=1 / 64, scheme="second_order")


def test_error_bars_hold_whatever_the_order():
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        order, size = rng.choice([0.8, 1, 1, 2]), rng.normal() * 10 ** rng.uniform(-3, -1)
        run = synthetic(lambda r, p=order, c=size: c * r**p * (1 + 0.1 * r), rng, [])
        result = with_step_treated(run, ANY, Budget(rtol=0.003), SeedSequence(0), True)
        assert result.relative_error <= 0.003
        scores.append(result.log_value / result.relative_error)
    assert stats.chi2.ppf(1e-4, 40) < np.square(scores).sum() < stats.chi2.isf(1e-4, 40)


def test_an_answer_that_does_not_converge_is_flagged():
    run = synthetic(lambda r: 0.3 * math.log(r), np.random.default_rng(0), [])
    result = with_step_treated(run, ANY, Budget(rtol=0.003), SeedSequence(0), True)
    assert "time step shrinks" in result.warnings[0]


def test_measuring_takes_at_most_a_third_more_steps():
    calls = []
    run = synthetic(lambda r: 0.01 * r, np.random.default_rng(0), calls)
    with_step_treated(run, ANY, Budget(rtol=0.003), SeedSequence(0), False)
    assert 0 < sum(calls[1:]) <= calls[0] / 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": "small"}, 'dt must be a number > 0, or "auto"'),
        ({"dt": "auto", "crossing": "discrete"}, "Give a number as dt"),
        ({"scheme": "heun"}, "scheme must be one of 'euler', 'second_order'"),
    ],
)
def test_bad_choices_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem(potential=lambda x: torch.cos(x[:, 0]), beta=1, x0=[0], horizon=1, **changes)


def test_a_coarse_step_keeps_the_route_on_which_paths_linger():
    problem = catalog.channels(dt=0.006, scheme="second_order")
    model = ControlledISEstimator(routes=False, random_state=0).fit(problem)
    # The upper route holds 2.8 % of the answer; the step errs by a tenth of that.
    assert z_score(model.estimate(20_000), REFERENCES["channels"].limit, 0.004) < 4
