"""SplittingEstimator against closed forms, and quadrature of the Euler chain."""

import math
import pickle

import joblib
import numpy as np
import pytest
import torch
from scipy import stats

from rare_is import HJBSolver, MonteCarloEstimator, Outcome, Problem, SplittingEstimator, catalog
from rare_is.exceptions import ReliabilityWarning, SlowEngineWarning
from rare_is.problems._seams import starts_of, stepping_of
from rare_is.sets import Ball, Box

pytestmark = pytest.mark.filterwarnings("error::rare_is.exceptions.ReliabilityWarning")

WELL_4 = 5.354742e-3


def brownian(x0=0.0, **fields):
    return Problem(x0=x0, **{"sigma": 1.0, "dt": 0.02, "crossing": "discrete"} | fields)


def by_quadrature(problem, low, high):
    """Psi of a Brownian chain that stops outside (low, high), by the midpoint rule."""
    h, spread = (high - low) / 400, math.sqrt(problem.dt)
    x = low + h * (np.arange(-400, 800) + 0.5)
    inside = (low < x) & (x < high)
    y = np.append(x[inside], starts_of(problem)[:, 0])
    kernel = h * stats.norm.pdf(x, y[:, None], spread)

    def cost(name, states, t):
        states = torch.from_numpy(states[:, None])
        return problem._cost(name, states, torch.full_like(states[:, 0], t)).numpy()

    psi = np.full(len(y), float(problem.target is None))
    hits = np.zeros(len(x)) if problem.target is None else problem.target.contains(x[:, None])
    paid = kernel @ (hits * np.exp(-cost("terminal_cost", x, 0.0)))
    kernel = kernel[:, inside]
    for step in reversed(range(stepping_of(problem).horizon_steps or 1000)):
        discount = np.exp(-cost("running_cost", y, step * problem.dt) * problem.dt)
        psi = discount * (kernel @ psi[:400] + paid)
    return psi[400:].mean()


def assert_agrees(result, expected):
    assert result.relative_error < 0.1
    low, high = result.ci(0.9999)
    assert low < expected < high


@pytest.fixture(scope="module")
def well():
    problem = catalog.double_well(crossing="discrete")
    return SplittingEstimator(n_replicas=256, random_state=0).fit(problem)


ENDS = {"target": Box(low=2.0), "avoid": Box(high=-1.0)}


@pytest.mark.parametrize(
    "fields",
    [
        ENDS | {"running_cost": 8.0, "x0": [[0.0], [0.3]]},
        ENDS | {"running_cost": lambda x: 10 * x[:, 0] ** 2},
        ENDS | {"running_cost": lambda x: 2 * x[:, 0]},
        ENDS | {"running_cost": lambda x, t: 10 * t},
        ENDS | {"running_cost": 3.0, "horizon": 0.4, "terminal_cost": lambda x: 2 * x[:, 0]},
        {"avoid": ~Box(-1.0, 2.0), "horizon": 16.0},
        {"avoid": ~Box(-1.0, 2.0), "horizon": 3.0, "running_cost": lambda x: 8 * x[:, 0] ** 2},
    ],
    ids=["constant", "state", "signed", "time", "horizon", "survival", "survival with cost"],
)
def test_costs_and_sets_against_quadrature(fields):
    problem = brownian(**fields)
    result = SplittingEstimator(n_replicas=512, random_state=0).fit(problem).estimate()
    assert_agrees(result, by_quadrature(problem, -1.0, 2.0))


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (catalog.double_well(16.0, crossing="discrete"), 2.001647e-8),
        (catalog.well_exit(0.5, crossing="discrete"), 2.54764e-4),
        (brownian(target=Box(low=4.0), horizon=1.0, stop_at_target=False), stats.norm.sf(4)),
        (brownian(horizon=1.0, terminal_cost=lambda x: 3 * x, running_cost=50.0), math.exp(-45.5)),
    ],
    ids=["well-16", "exit-50", "tail", "free energy"],
)
def test_rare_values(problem, expected):
    model = SplittingEstimator(random_state=0).fit(problem)
    assert model.engine_ == "fused"
    assert_agrees(model.estimate(16_000), expected)


@pytest.mark.parametrize("kill_fraction", [0.01, 0.7])
def test_unbiased_with_four_replicas_and_a_coordinate_full_of_ties(kill_fraction):
    problem = brownian(**ENDS, running_cost=1.0, dt=0.1)
    model = SplittingEstimator(
        reaction_coordinate=lambda x: (2 * x).floor(),
        n_replicas=4,
        kill_fraction=kill_fraction,
        random_state=0,
    )
    with pytest.warns(ReliabilityWarning, match="skewed"):
        result = model.fit(problem).estimate(60_000)
    assert result.relative_error < 0.02
    assert_agrees(result, by_quadrature(problem, -1.0, 2.0))


@pytest.mark.slow
def test_intervals_cover(well):
    intervals = [well.estimate(4096, random_state=seed).ci() for seed in range(300)]
    covered = sum(low < WELL_4 < high for low, high in intervals)
    assert stats.binomtest(covered, 300, 0.95).pvalue > 1e-3


def test_a_value_function_as_coordinate(well):
    solver = HJBSolver().fit(well.problem_)
    model = SplittingEstimator(reaction_coordinate=solver, random_state=0).fit(well.problem_)
    assert model.engine_ == "fused"
    assert_agrees(model.estimate(8000), WELL_4)


def test_an_untraceable_coordinate_runs_on_the_torch_engine():
    problem = brownian(**ENDS, running_cost=3.0)
    model = SplittingEstimator(
        reaction_coordinate=lambda x: x.detach().numpy()[:, 0], random_state=0
    )
    with pytest.warns(SlowEngineWarning):
        model.fit(problem)
    assert model.engine_ == "torch"
    assert_agrees(model.estimate(8000), by_quadrature(problem, -1.0, 2.0))


def test_budgets_and_merging(well):
    counted, precise = well.estimate(4003), well.estimate(rtol=0.02, random_state=1)
    assert counted.n_paths == 4003
    assert precise.relative_error <= 0.02
    assert_agrees(counted.merge(precise), WELL_4)
    with pytest.raises(ValueError, match="share random numbers"):
        counted.merge(well.estimate(4003))
    with pytest.warns(ReliabilityWarning, match="too few"):
        assert well.estimate(max_time=1e-3).n_paths == 2 * 256


def test_results_depend_on_neither_workers_nor_pickling(well):
    expected = well.estimate(3000, n_jobs=1)
    assert well.estimate(3000, n_jobs=3) == expected
    assert pickle.loads(pickle.dumps(well)).estimate(3000) == expected


@pytest.mark.slow
def test_processes_give_the_same_result(well):
    with joblib.parallel_config(backend="loky"):
        assert well.estimate(3000, n_jobs=2) == well.estimate(3000, n_jobs=1)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_sample_gives_whole_paths_to_the_target(engine):
    problem = brownian(**ENDS, running_cost=8.0)
    model = SplittingEstimator(engine=engine, random_state=0).fit(problem)
    paths = model.sample(1000)
    assert paths.counted.mean() >= 0.5
    assert (paths.outcomes[paths.counted] == Outcome.TARGET).all()
    np.testing.assert_allclose(paths.costs, 8 * paths.final_times)
    moves = np.concatenate([np.diff(paths[i], axis=0) for i in range(len(paths))])
    np.testing.assert_allclose(moves, paths.steps.increments, atol=1e-6)
    # A run of this size scatters by about 15 %.
    ratio = np.exp(paths.log_weights).mean() / by_quadrature(problem, -1.0, 2.0)
    assert abs(math.log(ratio)) < 0.6


def test_predict_and_score(well):
    assert not well.predict([[0.0], [0.5]]).any()
    assert MonteCarloEstimator(random_state=0).fit(well.problem_).score() - 3 < well.score() < 0


def test_doubts_are_flagged(well):
    with pytest.warns(ReliabilityWarning, match="skewed"):
        assert not well.estimate(100).reliable
    walled = brownian(target=Box(low=9.0), avoid=Box(1.0, 8.0) | Box(high=-1.0))
    with pytest.warns(ReliabilityWarning, match="None of 16 runs"):
        assert SplittingEstimator(random_state=0).fit(walled).estimate(64).stderr == math.inf
    cut = brownian(target=Ball(2.0, 1.0), running_cost=1.0, max_steps=20)
    with pytest.warns(ReliabilityWarning, match="truncated"):
        assert SplittingEstimator(random_state=0).fit(cut).estimate(2000).n_truncated


@pytest.mark.parametrize("seed", range(3))
def test_weights_of_infinite_variance_are_flagged(seed):
    # Psi is finite, but with twice this cost, which gives the second moment, it is not.
    problem = brownian(**ENDS, running_cost=lambda x: 4 * x[:, 0])
    with pytest.warns(ReliabilityWarning):
        result = SplittingEstimator(random_state=seed).fit(problem).estimate()
    assert result.tail_index > 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_replicas": 1}, "n_replicas"),
        ({"n_replicas": 10**9}, "limit is"),
        ({"kill_fraction": 1}, "kill_fraction"),
        ({"reaction_coordinate": HJBSolver()}, "unfitted"),
        ({"reaction_coordinate": lambda x: x.sum()}, "reaction_coordinate"),
    ],
)
def test_bad_settings(well, settings, message):
    with pytest.raises(ValueError, match=message):
        SplittingEstimator(**settings).fit(well.problem_)


def test_paths_that_never_end_are_refused():
    with pytest.raises(ValueError, match="Give a horizon"):
        SplittingEstimator().fit(catalog.double_well(32.0, running_cost=0.0, max_steps=10_000))
