"""Mean first-passage times, against quadrature and closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from rare_is import ChainProblem, FirstPassageEstimator, PassageEstimate, Problem, catalog, sets
from rare_is.exceptions import ReliabilityWarning, SimulationError
from tests.passages import PASSAGES, double_well, mean_time, well
from tests.references import z_score


def solved(problem, rtol=0.01, seed=0, **settings):
    model = FirstPassageEstimator(random_state=seed, **settings).fit(problem)
    return model, model.estimate(rtol=rtol)


def assert_right(result, value, allowance=0.0):
    assert result.reliable, result.warnings
    assert z_score(result, value, allowance) < 3.5


QUICK = ("passage-25", "passage-inertia", "triple", "barrier-top")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in PASSAGES]
)
def test_the_mean_time_is_right(name):
    make, value, allowance, n_cores = PASSAGES[name]
    model, result = solved(make())
    assert_right(result, value(), allowance)
    assert result.relative_error <= 0.01
    assert len(model.cores_) == len(result.cores) == n_cores


def test_a_result_tells_the_rate_and_where_the_time_goes():
    model, result = solved(double_well(10.0, dt=0.005), 0.02)
    assert (model.method_, type(result)) == ("control", PassageEstimate)
    assert result.rate * result.value == pytest.approx(1)
    assert result.to_series()["rate_stderr"] == pytest.approx(result.rate * result.relative_error)
    assert result.cores["center"][0][0] == pytest.approx(-1, abs=0.05)
    assert result.cores["time"].sum() == pytest.approx(result.value)
    pooled = pickle.loads(pickle.dumps(result.merge(model.estimate(2000, random_state=1))))
    assert len(pooled.cores) == 1
    assert pooled.n_paths == result.n_paths + 2000
    paths = model.sample(20)
    assert (paths.final_states > 0.9).all()
    assert paths.final_times.max() < 50
    rows = model.estimate_at([0.0, 1.5], rtol=0.02)
    assert abs(rows["value"][0] - mean_time(well, 10.0, 0.0, 1.0)) < 4 * rows["stderr"][0]
    assert rows["value"][1] == 0


def test_all_methods_estimate_the_very_chain_that_is_stated():
    # So long a step, with no correction, is far from continuous time. Its kernel is integrated.
    beta, dt, x = 3.5, 0.04, np.linspace(-2.2, 1.0, 1601)
    middles = (x[1:] + x[:-1]) / 2
    means = middles - dt * 4 * middles * (middles**2 - 1)
    kernel = np.diff(
        stats.norm.cdf(np.append(-np.inf, x[1:]), means[:, None], (2 * dt / beta) ** 0.5)
    )
    exact = np.interp(-1, middles, np.linalg.solve(np.eye(len(kernel)) - kernel, dt + 0 * middles))
    problem = double_well(beta, dt=dt, crossing="discrete")
    for method, rtol in (("control", 0.002), ("splitting", 0.02), ("plain", 0.01)):
        model, result = solved(problem, rtol, method=method)
        assert model.method_ == method
        assert_right(result, exact)


def test_the_library_may_choose_the_step_in_any_units():
    problem = Problem(
        potential=lambda x: 4e-20 * well(x / 1e-9),
        temperature=4e-21,
        x0=[-1e-9],
        target=sets.Box(low=[1e-9]),
        dt="auto",
    )
    assert_right(solved(problem)[1], 25527.09 * 1e-18 / 4e-20)


def test_a_common_event_is_simulated_plainly():
    model, result = solved(Problem(sigma=1.0, x0=[0.0, 0.0], target=~sets.Ball(0, 1.0)))
    assert (model.method_, len(result.cores)) == ("plain", 0)
    assert_right(result, 0.5, 0.003)


def test_dynamics_that_change_with_time_keep_their_clock():
    # The position has mean t^2 / 2, and hardly any noise.
    problem = Problem(
        drift=lambda x, t: 0 * x + t[:, None], sigma=0.01, x0=[0.0], target=sets.Box(low=[2.0])
    )
    assert_right(solved(problem)[1], 2.0, 0.002)
    with pytest.raises(ValueError, match="method='plain'"):
        FirstPassageEstimator(method="control").fit(problem)


def ladder(up, low=0):
    def moves(x):
        return torch.stack([x + 1, (x - 1).clamp_min(low)], 1), [up, 1 - up]

    return moves


def test_a_chain_is_solved_exactly():
    times = [1 / 0.2]  # from each rung to the next
    while len(times) < 40:
        times.append((1 + 0.8 * times[-1]) / 0.2)
    problem = ChainProblem(x0=[0], moves=ladder(0.2), target=lambda x: x[:, 0] >= 40)
    model, result = solved(problem)
    assert (model.method_, result.reliable) == ("exact", True)
    assert result.value == pytest.approx(sum(times), rel=1e-10)
    rows = model.estimate_at([39, 40])
    np.testing.assert_allclose(rows["value"], [times[-1], 0])
    near = problem.replace(target=lambda x: x[:, 0] >= 3)
    assert_right(solved(near, method="plain")[1], sum(times[:3]))


def test_an_endless_chain_is_listed_as_far_as_matters():
    problem = ChainProblem(x0=[0], moves=ladder(0.6, -(10**9)), target=lambda x: x[:, 0] >= 5)
    assert solved(problem)[1].value == pytest.approx(5 / 0.2, rel=1e-8)


def test_a_chain_may_start_from_a_distribution_and_must_not_be_trapped():
    P = np.array([[0.5, 0.5, 0], [0, 0.75, 0.25], [0, 0, 1]])
    problem = ChainProblem.from_matrix(P, x0={0: 0.25, 1: 0.75}, target=2)
    assert solved(problem)[1].value == pytest.approx(0.25 * 6 + 0.75 * 4)
    trap = ChainProblem.from_matrix([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], x0=0, target=2)
    with pytest.raises(SimulationError, match="mean time is infinite"):
        FirstPassageEstimator().fit(trap)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"horizon": 1.0}, r"replace\(horizon=None\)"),
        ({"running_cost": 1.0}, r"replace\(running_cost=0\)"),
        ({"terminal_cost": well}, r"replace\(terminal_cost=0\)"),
        ({"avoid": sets.Box(high=[-2.0])}, "make their union the target"),
        ({"target": None, "horizon": math.inf}, "needs a target"),
        ({"target": sets.Box(low=[1.0]) & sets.Box(high=[0.5])}, "seems to be empty"),
        ({"potential": lambda x: 3 * x[:, 0]}, "mean time is infinite"),
    ],
)
def test_a_question_with_no_mean_time_says_what_to_do(changes, advice):
    with pytest.raises(ValueError, match=advice):
        FirstPassageEstimator(random_state=0).fit(double_well(4.0, dt=0.01).replace(**changes))


def test_a_chain_with_weights_is_refused():
    with pytest.raises(ValueError, match=r"replace\(log_weight=None\)"):
        FirstPassageEstimator().fit(
            catalog.excursion_soft().replace(
                horizon=None, target=lambda x: x[:, 0] > 3, log_weight=-1.0
            )
        )


def test_plain_passages_may_outlast_the_default_limit_on_steps():
    problem = Problem(
        drift=torch.ones_like, sigma=0.5, x0=[0.0], target=sets.Box(low=[1.0]), dt=1e-6
    )
    result = FirstPassageEstimator(method="plain", random_state=0).fit(problem).estimate(256)
    assert_right(result, 1.0)  # the distance over the speed, which is a million steps
    assert result.n_truncated == 0


def test_a_mean_that_is_infinite_though_all_paths_arrive_is_flagged():
    problem = Problem(sigma=1.0, x0=[0.0], target=sets.Box(low=[1.0]), dt=0.01)
    with pytest.warns(ReliabilityWarning):
        assert not FirstPassageEstimator(random_state=0).fit(problem).estimate(2000).reliable
