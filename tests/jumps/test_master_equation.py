"""DoobSolver on jump processes."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from rare_is import DoobSolver, JumpProblem, catalog, sets
from rare_is.exceptions import SimulationError
from tests.jumps.oracle import assert_agrees, exact
from tests.jumps.questions import COMMON, current, turnover


def solve(problem, **settings):
    return DoobSolver(random_state=0, **settings).fit(problem)


def walk(up, down, x0=0, **question):
    def rates(x):
        return torch.cat([0 * x + up, 0 * x + down], 1)

    return JumpProblem(x0=[x0], jumps=[[1], [-1]], rates=rates, **question)


@pytest.mark.parametrize("name", COMMON)
def test_every_question(name):
    problem, highest = COMMON[name]
    model, truth = solve(problem), exact(problem, highest)
    assert model.value_ == pytest.approx(truth, rel=1e-9)
    starts = np.atleast_2d(problem.x0)
    assert np.exp(-model.predict_value(starts)).mean() == pytest.approx(truth, rel=1e-8)
    result = model.estimate(4000)
    assert_agrees(result, truth, 1e-6)
    assert result.path_relative_error < (0.5 if len(starts) > 1 else 0.15)


@pytest.mark.parametrize(
    ("problem", "value"), [(catalog.production, 2.985961e-7), (catalog.futile_cycle, 1.738153e-7)]
)
def test_published_networks(problem, value):
    assert solve(problem()).value_ == pytest.approx(value, rel=1e-6)


def test_a_far_tail_of_an_endless_list_is_enclosed():
    # From none, the count is Poisson's at every time.
    problem = turnover(horizon=2.0, stop_at_target=False, target=sets.Box(low=150)).replace(x0=[0])
    model, truth = solve(problem), stats.poisson.sf(149, 5 * -math.expm1(-2))
    low, high = model.value_bounds_
    assert truth < 1e-160 and low <= truth * (1 + 1e-12) and truth <= high * (1 + 1e-12)
    assert high < low * (1 + 1e-9)


def test_a_gain_beyond_the_first_list_is_found():
    reactions = {"-> X": 60.0, "X ->": 1.0}
    problem = JumpProblem.from_reactions(reactions, {}, horizon=2, terminal_cost=lambda x: -x[:, 0])
    assert solve(problem).log_value_ == pytest.approx(
        -60 * math.expm1(-2) * math.expm1(1), rel=1e-9
    )


def test_a_stiff_network_is_squared():
    reactions = {"A <-> B": (2e4, 2e4), "B -> C": 2e-3}
    problem = JumpProblem.from_reactions(
        reactions, {"A": 12}, target=sets.Box(low={"C": 12}), horizon=100
    )
    assert solve(problem).value_ == pytest.approx((-math.expm1(-0.1)) ** 12, rel=1e-5)


def test_a_deep_well_loses_no_digits():
    problem = walk(1.0, 50.0, x0=1, target=sets.Box(low=100), avoid=sets.Box(high=0))
    assert solve(problem).value_ == pytest.approx(49 / (50.0**100 - 1), rel=1e-10)


def test_paths_that_escape_for_ever_get_a_notice():
    with pytest.warns(ConvergenceWarning, match="leave every list"):
        model = solve(walk(2.0, 1.0, x0=10, target=sets.Box(high=0)))
    assert model.value_ == pytest.approx(2.0**-10) and model.value_bounds_[1] == pytest.approx(1)


def test_a_target_that_a_conservation_law_forbids_has_the_value_0():
    for horizon in (None, 1.0):
        target = sets.Box(low={"B": 11})
        problem = JumpProblem.from_reactions(
            {"A <-> B": (1, 1)}, {"A": 10}, target=target, horizon=horizon
        )
        assert solve(problem).value_ == 0


def test_long_time_rates():
    model = solve(current(0.7))
    assert model.scgf_ == pytest.approx(exact(current(0.7), [3]), abs=1e-9)
    assert model.estimate().value == pytest.approx(model.scgf_, abs=1e-5)
    # Each of 5 arrivals in unit time stays for an exponential time.
    endless = turnover(horizon=math.inf, running_cost=lambda x: -0.9 * x[:, 0])
    assert solve(endless).scgf_ == pytest.approx(5 * (1 / 0.1 - 1), abs=1e-7)
    dying = JumpProblem.from_reactions({"X ->": 1.0}, {"X": 3}, horizon=math.inf)
    assert solve(dying.replace(running_cost=lambda x: 9 - 2 * x[:, 0])).scgf_ == -6


REFUSED = {
    "Psi is infinite": walk(
        1, 1, 2, target=sets.Box(low=9), avoid=sets.Box(high=0), running_cost=-1
    ),
    "max_states=1000": walk(2.0, 1.0, horizon=math.inf),
    "cannot resolve": walk(1.0, 1e4, x0=1, target=sets.Box(low=100), avoid=sets.Box(high=0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_answer_is_refused(message):
    with pytest.raises(SimulationError, match=message):
        solve(REFUSED[message], max_states=1000)


@pytest.mark.slow
def test_a_count_that_only_grows_has_no_steady_state():
    reactions = {"A <-> B": (1, 1), "A -> A + P": 1}
    with pytest.raises(SimulationError, match="coordinates that only count"):
        solve(JumpProblem.from_reactions(reactions, {"A": 1}, horizon=math.inf))


@pytest.mark.parametrize("seed", range(6))
def test_random_networks(seed):
    rng = np.random.default_rng(seed)
    jumps = np.vstack([np.eye(2), -np.eye(2), rng.integers(-2, 3, (2, 2))])
    slopes = torch.from_numpy(rng.random((2, 6)))

    def rates(x):
        ends = x[:, None] + torch.from_numpy(jumps)
        return (0.2 + x @ slopes) * ((ends >= 0) & (ends <= 7)).all(2)

    problem = JumpProblem(
        x0=[2, 2],
        jumps=jumps,
        rates=rates,
        jump_cost=rng.uniform(0, 0.3, 6),
        target=sets.HalfSpace([1, 2], 14),
        avoid=sets.Ball([0, 0], 1),
        horizon=[None, 1.0][seed % 2],
    )
    assert solve(problem).value_ == pytest.approx(exact(problem, [7, 7]), rel=1e-9)
