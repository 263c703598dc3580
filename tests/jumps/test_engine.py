"""Plain paths have the right law in both engines, and what goes wrong is named."""

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from scipy import stats

from rare_is import DoobSolver, JumpProblem, MonteCarloEstimator, Outcome, sets
from rare_is.engines._choice import make_engine, neutral_control
from rare_is.exceptions import ReliabilityWarning, SimulationError, SlowEngineWarning
from tests.jumps.oracle import assert_agrees, exact
from tests.jumps.questions import COMMON, gene, sir, turnover

ENGINES = pytest.mark.parametrize("engine", ["fused", "torch"])


def plain(problem, engine="fused"):
    return MonteCarloEstimator(engine=engine, random_state=0).fit(problem)


def line(rates, jumps=((1,),), x0=0, **question):
    return JumpProblem(x0=[x0], jumps=jumps, rates=rates, **({"horizon": 2.0} | question))


@ENGINES
@pytest.mark.parametrize("name", COMMON)
def test_every_question_has_the_right_mean(name, engine):
    problem, highest = COMMON[name]
    result = plain(problem, engine).estimate(400_000 if engine == "fused" else 8000)
    assert_agrees(result, exact(problem, highest))


def test_jumps_are_picked_and_timed_by_their_rates():
    rates = np.array([3.0, 0.0, 1e-3, 1.0])
    problem = JumpProblem(
        x0=[0] * 4, jumps=np.eye(4), rates=lambda x: 0 * x + torch.tensor(rates), horizon=500.0
    )
    paths = plain(problem).sample(200)
    totals, expected = paths.final_states.sum(0), 200 * 500 * rates
    assert (np.abs(totals - expected) <= 4 * np.sqrt(expected)).all()
    waits = np.concatenate([np.diff(paths.times(k)) for k in range(len(paths))])
    assert stats.kstest(waits * rates.sum(), "expon").pvalue > 1e-4


@ENGINES
def test_a_path_holds_its_start_and_the_state_after_each_jump(engine):
    problem = gene(target=sets.Box(low={"P": 9}), horizon=2.0)
    paths, allowed = plain(problem, engine).sample(100), set(map(tuple, problem.jumps))
    assert {Outcome.TARGET, Outcome.HORIZON} == set(paths.outcomes)
    for k in range(100):
        states, times = paths[k], paths.times(k)
        assert len(states) == len(times) == paths.n_steps[k] + 1
        assert set(map(tuple, np.diff(states, axis=0))) <= allowed
        assert times[0] == 0 and (np.diff(times) > 0).all()
        hit = paths.outcomes[k] == Outcome.TARGET
        assert paths.final_times[k] == (times[-1] if hit else 2.0)


def test_results_do_not_depend_on_the_workers():
    model = plain(COMMON["costs"][0])
    assert model.estimate(50_000, n_jobs=1).value == model.estimate(50_000, n_jobs=2).value


@ENGINES
def test_paths_start_and_end_where_the_options_say(engine):
    problem = turnover(horizon=10.0)
    run, starts = make_engine(problem, engine=engine), np.full((4000, 1), 20.0)
    options = {"starts": starts, "start_times": np.full(4000, 3.0), "end_time": 4.0}
    paths = run.simulate(neutral_control(problem), 4000, SeedSequence(0), **options)
    assert (paths.final_times == 4).all() and (paths.outcomes == Outcome.TRUNCATED).all()
    assert abs(paths.final_states.mean() - (5 + 15 / np.e)) < 4 * paths.final_states.std() / 63


def test_a_running_cost_may_depend_on_time():
    # For Poisson's process, int t N(t) dt gets (4 - s^2) / 2 from a jump at s.
    problem = line(lambda x: 0 * x + 1, running_cost=lambda x, t: t * x[:, 0])
    s = (np.arange(2000) + 0.5) / 1000
    assert_agrees(plain(problem).estimate(20_000), np.exp(2 * np.expm1((s * s - 4) / 2).mean()))


def test_untraceable_rates_fall_back_to_torch():
    with pytest.warns(SlowEngineWarning):
        model = plain(
            line(lambda x: np.ones_like(x.detach().numpy()), target=sets.Box(low=3)), "auto"
        )
    assert model.engine_ == "torch"
    assert_agrees(model.estimate(4000), stats.poisson.sf(2, 2.0))


def test_kinks_tables_and_rounded_zeros_compile():
    table = torch.tensor([2.0, 0.5, 3.0, 0.0, 0.0], dtype=torch.float64)

    def rates(x):
        return torch.cat([table[x.long()] * (0.3 - 0.1 * x), x.clamp(max=1)], 1)

    problem = line(rates, [[1], [-1]], x0=1, terminal_cost=lambda x: (x[:, 0] - 1).relu())
    assert_agrees(plain(problem).estimate(100_000), exact(problem, [3]))


def test_unnamed_coordinates_may_be_negative():
    problem = line(lambda x: 0 * x + 3, [[-1]], target=sets.Box(high=-8))
    assert_agrees(plain(problem).estimate(50_000), stats.poisson.sf(7, 6.0))


def test_a_state_with_no_way_out_ends_a_path_or_holds_it():
    problem = sir(target=sets.Box(high={"S": 0}))
    paths = plain(problem).sample(50)
    assert (paths.outcomes == Outcome.AVOID).all() and (paths.final_states[:, 1] == 0).all()
    held = plain(problem.replace(horizon=1e6, running_cost=2.0)).sample(50)
    assert np.allclose(held.costs, 2e6) and (held.final_times == 1e6).all()


FAULTS = {
    r"Jump 0, by \[1\], has the rate -0.5 at the state \[3\]": line(lambda x: 2.5 - x),
    r"'grow' has the rate nan at the state \(A=3\)": line(
        lambda x: 5 * (2.5 - x).sqrt(), species=["A"], reactions=["grow"]
    ),
    r"the rate inf at the state \[2\]": line(lambda x: 4 / (2 - x)),
    r"'eat' has the rate 4 at the state \(A=0\), and makes the count of 'A' negative": line(
        lambda x: 0 * x + 4, [[-1]], x0=2, species=["A"], reactions=["eat"]
    ),
}


@pytest.mark.parametrize("method", ["fused", "torch", "master equation"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_wrong_rate_or_count_is_named(message, method):
    with pytest.raises(SimulationError, match=message):
        if method == "master equation":
            DoobSolver().fit(FAULTS[message])
        plain(FAULTS[message], method).estimate(500)


def test_rates_need_no_meaning_where_paths_have_stopped():
    problem = line(lambda x: 2.5 - x, target=sets.Box(low=3))
    assert_agrees(plain(problem).estimate(20_000), exact(problem, [3]))


def test_an_explosion_is_named():
    problem = JumpProblem.from_reactions({"2 A -> 3 A": 1.0}, {"A": 5}, horizon=5.0)
    with pytest.raises(SimulationError, match=r"explodes.*'2 A -> 3 A'"):
        plain(problem).estimate(16)
    with pytest.warns(ReliabilityWarning, match="truncated"):
        plain(problem.replace(max_steps=1000)).estimate(100)


def test_a_cost_that_is_not_a_number_is_reported():
    problem = turnover(horizon=2.0, running_cost=lambda x: (7 - x[:, 0]).sqrt())
    with pytest.warns(ReliabilityWarning, match=r"NaN at the state \(X="):
        assert not plain(problem).estimate(1000).reliable
