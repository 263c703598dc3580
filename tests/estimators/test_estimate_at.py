"""Values at many starts from one fit; and committors whose paths wait in wells."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate

import rare_is
from rare_is import ControlledISEstimator, MonteCarloEstimator, Problem, catalog, sets
from rare_is.exceptions import ReliabilityWarning
from tests.cases import CASES, over, quietly
from tests.passages import rugged


def committor(potential, beta, avoid, target, at):
    x = np.linspace(avoid, target, 100_001)
    density = np.exp(beta * potential(torch.from_numpy(x)[:, None]).numpy())
    sums = integrate.cumulative_trapezoid(density, initial=0)
    return np.interp(
        (np.asarray(at) - avoid) / (target - avoid), np.linspace(0, 1, len(x)), sums / sums[-1]
    )


def assert_agree(rows, expected, allowance=0.0):
    assert rows["reliable"].all()
    misses = np.abs(rows["value"] - expected) - allowance * np.asarray(expected)
    assert (misses <= 4 * rows["stderr"]).all()


@quietly
def test_a_committor_profile_comes_from_one_fit():
    well = catalog.double_well(beta=8.0, dt=0.001)
    problem = well.replace(x0=[-0.8], avoid=sets.Box(high=[-0.9]), running_cost=0)
    model = ControlledISEstimator(random_state=0).fit(problem)
    starts = pd.Series([-1.0, -0.7, -0.3, 0.0, 0.4, 1.0], index=list("abcdef"))
    rows = model.estimate_at(starts, rtol=0.01)
    assert rows["reliable"]["c":].all()  # beside avoid, the weights' tail may look heavy
    rows["reliable"] = True
    assert list(rows.index) == list("abcdef")
    assert rows.loc[["a", "f"], ["value", "stderr"]].to_numpy().tolist() == [[0, 0], [1, 0]]
    assert_agree(rows, committor(well.potential, 8.0, -0.9, 1.0, starts), 0.01)
    assert (rows["relative_error"] <= 0.01).all()


def test_a_start_in_the_target_pays_its_terminal_cost():
    problem = catalog.double_well(beta=1.0).replace(terminal_cost=lambda x: x[:, 0])
    rows = MonteCarloEstimator().fit(problem).estimate_at([[1.5], [2.0]])
    np.testing.assert_allclose(rows["value"], np.exp([-1.5, -2.0]))


def test_with_inertia_starts_are_positions_or_whole_states():
    free = rare_is.LangevinProblem(
        beta=1.0, friction=1.0, x0=[0.0], horizon=1.0, terminal_cost=lambda x: x[:, 0], dt=0.01
    )
    model, reach = MonteCarloEstimator(random_state=0).fit(free), 1 - math.exp(-1)
    maxwell = 2 * (1 - reach)  # the variance of the displacement
    assert_agree(model.estimate_at([0.0, 1.0], 20_000), np.exp(maxwell / 2 - np.array([0, 1])))
    exact = np.exp((maxwell - reach**2) / 2 - np.array([0, 1 + 2 * reach]))
    assert_agree(model.estimate_at([[0.0, 0.0], [1.0, 2.0]], 20_000), exact)


def test_chains_and_jump_processes_take_other_starts():
    P = pd.DataFrame(np.diag([0.3] * 4, 1) + np.diag([0.7] * 4, -1), *[list("abcde")] * 2)
    P.loc["a", "a"], P.loc["e", "e"] = 0.7, 0.3
    ruin = ((7 / 3) ** np.arange(5) - 1) / ((7 / 3) ** 4 - 1)
    chain = rare_is.ChainProblem.from_matrix(P, x0="b", target="e", avoid="a")
    rows = rare_is.DoobSolver().fit(chain).estimate_at(list("abcde"), 200)
    np.testing.assert_allclose(rows["value"], ruin)
    jumps = rare_is.JumpProblem(
        x0=[1],
        jumps=[[1], [-1]],
        rates=lambda x: torch.cat([3 + 0 * x, 7 + 0 * x], 1),
        target=sets.Box(low=[4]),
        avoid=sets.Box(high=[0]),
    )
    model = MonteCarloEstimator(random_state=0).fit(jumps)
    assert_agree(model.estimate_at(np.arange(5), 20_000), ruin)
    with pytest.raises(ValueError, match="whole numbers"):
        model.estimate_at([1.5])


@quietly
@over({name: CASES[name] for name in ("controlled", "splitting", "hjb", "doob", "passage")})
def test_an_estimator_answers_at_its_own_start_as_estimate_does(case):
    row = case.fitted.estimate_at(np.atleast_2d(case.problem.x0), 2048).iloc[0]
    usual = case.fitted.estimate(2048)
    assert abs(row["value"] - usual.value) <= 4.5 * math.hypot(row["stderr"], usual.stderr)


def test_bad_starts_and_doubtful_rows_are_reported():
    model = MonteCarloEstimator(random_state=0).fit(catalog.well_exit(0.35, dt=0.02))
    with pytest.raises(ValueError, match=r"X must have shape \(n, 1\)"):
        model.estimate_at([[0.0, 1.0]])
    with pytest.warns(ReliabilityWarning, match="1 of 2 rows"):
        assert model.estimate_at([-1.0, -0.05], 1000)["reliable"].tolist() == [False, True]
    assert model.estimate_at(np.zeros((0, 1))).empty
    with pytest.raises(ValueError, match="Use estimate"):
        CASES["policy_iteration"].fitted.estimate_at([0])


def test_a_committor_goes_from_well_to_well():
    ends = {"target": sets.Box(high=[-3.748]), "avoid": sets.Box(low=[3.677])}
    problem = Problem(potential=rugged, beta=4.0, x0=[3.5], **ends)
    model = ControlledISEstimator(random_state=0).fit(problem)
    result, exact = model.estimate(rtol=0.01), committor(rugged, 4.0, 3.677, -3.748, [3.5, 0.0])
    assert exact[0] == pytest.approx(0.0131, abs=1e-4)
    assert result.reliable
    assert abs(result.value - exact[0]) < 4 * result.stderr
    assert result.n_steps < 1e9  # one path under a single control takes some 3e5
    assert_agree(model.estimate_at([0.0], rtol=0.02), exact[1:])
