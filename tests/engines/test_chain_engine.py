import math

import numpy as np
import pytest
from numpy.random import SeedSequence

from rare_is import ChainProblem, DoobSolver, MonteCarloEstimator, Outcome, catalog
from rare_is.controls._chain_network import OwnDynamics
from rare_is.engines._choice import make_engine, neutral_control
from rare_is.results._estimate import Estimate
from rare_is.results._tally import Tally

P = np.array([[5, 3, 1, 1], [2, 2, 4, 2], [1, 4, 4, 1], [3, 3, 3, 1]]) / 10
CONTROLS = [neutral_control, OwnDynamics]  # the compiled loop, and the stepping one


def simulate(problem, control, n_paths, n_jobs=1, **options):
    engine = make_engine(problem, n_jobs)
    return engine.simulate(control(problem), n_paths, SeedSequence(0), **options)


def weight(i, j, t):
    return np.where((i == 1) & (j == 1), -np.inf, -0.3 * j + 0.1 * (t == 2))


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize(
    "fields",
    [
        {"horizon": 5, "log_weight": weight},
        {"horizon": 5, "log_weight": weight, "avoid": [3]},
        {"horizon": 3, "log_weight": weight, "target": [2]},
        {"horizon": 4, "target": [0], "avoid": [3], "stop_at_target": False},
        {"target": [2], "avoid": [3], "log_weight": -0.2},
    ],
)
def test_plain_sampling_agrees_with_the_exact_answer(fields, control):
    problem = ChainProblem.from_matrix(P, x0=[0, 1], **fields)
    result = Estimate._from_tally(Tally.of(simulate(problem, control, 40_000)))
    assert abs(result.value - DoobSolver().fit(problem).value_) < 4 * result.stderr


@pytest.mark.parametrize("control", CONTROLS)
def test_records_hold_the_paths_that_were_weighed(control):
    problem = catalog.area_tilted_walk(0.1, horizon=9)
    paths = simulate(problem, control, 2100, record=1)
    areas = np.array([path.sum() for path in paths])
    assert paths.log_weights == pytest.approx(-0.1 * areas)
    assert paths.times(7).tolist() == list(range(10))
    assert (np.abs(np.diff(paths[7][:, 0])) == 1).all()
    assert (simulate(problem, control, 2100, n_jobs=2).log_weights == paths.log_weights).all()
    thinned = simulate(problem, control, 2100, record=4)
    assert (thinned.steps.states == paths.steps.states[paths.steps.times % 4 == 0]).all()


@pytest.mark.parametrize("control", CONTROLS)
def test_cut_paths_are_truncated(control):
    problem = catalog.bridge(10)
    paths = simulate(
        problem, control, 2, starts=np.array([[2], [0]]), start_steps=np.array([2, 4]), max_steps=7
    )
    assert paths.n_steps.tolist() == [5, 3] and (paths.outcomes == Outcome.TRUNCATED).all()
    assert not paths.counted.any()


@pytest.mark.parametrize("control", CONTROLS)
def test_paths_stop_in_a_trap_that_never_reaches_the_target(control):
    problem = ChainProblem.from_matrix([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], x0=0, target=[2])
    paths = simulate(problem, control, 100)
    assert set(paths.outcomes) == {Outcome.TARGET, Outcome.AVOID} and (paths.n_steps == 1).all()


def test_plain_monte_carlo_on_a_chain():
    result = MonteCarloEstimator(random_state=0).fit(catalog.excursion(12)).estimate(50_000)
    assert abs(result.value - 132 / 2**12) < 4 * result.stderr and result.reliable
    with pytest.raises(ValueError, match="long-time"):
        MonteCarloEstimator().fit(catalog.ring(n_sites=5))


def test_paths_that_wander_off_are_cut_once_their_weight_is_negligible():
    problem = ChainProblem(
        x0=[0],
        moves=lambda x: (np.asarray(x) + np.array([-1, 1]), [0.7, 0.3]),
        log_weight=-0.1,
        target=lambda x: x[:, 0] == 1,
    )
    result = MonteCarloEstimator(random_state=0).fit(problem).estimate(2000)
    z = math.exp(-0.1)
    assert abs(result.value - (1 - math.sqrt(1 - 0.84 * z**2)) / (1.4 * z)) < 4 * result.stderr
    assert result.n_truncated > 1000 and result.n_steps < 2000 * 600 and result.reliable


def test_paths_longer_than_one_slice_of_work():
    problem = catalog.ring(0.5, 5).replace(max_steps=300_000)
    paths = simulate(problem, neutral_control, 2, record=1)
    ups = (np.diff(paths[1][:, 0]) % 5 == 1).sum()
    assert paths.costs[1] == pytest.approx(0.5 * (2 * ups - 300_000))


def test_a_table_refuses_another_chain():
    model = DoobSolver().fit(catalog.ring(n_sites=5))
    with pytest.raises(ValueError, match="other states or moves"):
        model.score(catalog.ring(n_sites=6))


def test_tables_as_matrices():
    model = DoobSolver().fit(ChainProblem.from_matrix(P, x0=0, horizon=math.inf))
    assert model.predict([3, 0, 3]) == pytest.approx(P[[3, 0, 3]])
    assert model.control_.transition_matrix().toarray() == pytest.approx(P)
    large = DoobSolver().fit(catalog.birth_death(50_000))
    with pytest.raises(ValueError, match="transition_matrix"):
        large.predict(np.arange(50_000))
