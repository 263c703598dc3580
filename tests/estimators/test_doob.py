import itertools
import math

import numpy as np
import pytest
from scipy import sparse, special

from rare_is import ChainProblem, DoobSolver, Outcome, catalog
from rare_is.exceptions import SimulationError


def solve(problem):
    return DoobSolver(random_state=0).fit(problem)


def random_chain(rng, n):
    """Return an irreducible matrix with zeros, and log weights."""
    matrix = rng.random((n, n)) * (rng.random((n, n)) < 0.6) + np.roll(np.eye(n), 1, axis=1)
    return matrix / matrix.sum(1, keepdims=True), rng.normal(size=(n, n))


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (catalog.bridge, math.log(math.comb(100, 50) / 2**100)),
        (catalog.excursion, math.log(math.comb(100, 50) / 51 / 2**100)),
        (catalog.area_tilted_walk, np.log(np.cosh(0.01 * np.arange(101))).sum()),
        (lambda: catalog.area_tilted_walk(1.0), np.log(np.cosh(np.arange(101))).sum()),
        (catalog.birth_death, math.log((7 / 3 - 1) / ((7 / 3) ** 55 - 1))),
        (lambda: catalog.birth_death(10**5), math.log(4 / 3) - 1e5 * math.log(7 / 3)),
    ],
)
def test_closed_forms(problem, expected):
    assert solve(problem()).log_value_ == pytest.approx(expected, rel=1e-11)


def test_soft_excursion():
    assert solve(catalog.excursion_soft()).log_value_ == pytest.approx(-6.455953, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_horizon_against_a_sum_over_all_paths(seed):
    rng = np.random.default_rng(seed)
    (matrix, _), weights = random_chain(rng, 4), rng.normal(size=(5, 4, 4))
    weights[2, 1, 0] = -np.inf
    target, avoid, stop = [None, [2], [2]][seed % 3], [None, [3]][seed % 2], seed % 3 < 2
    total = 0.0
    for path in itertools.product(range(4), repeat=4):
        weight, stopped, inside = 1.0, False, False
        for t, (i, j) in enumerate(itertools.pairwise((0, *path)), 1):
            weight *= matrix[i, j] * (1 if stopped else math.exp(weights[t, i, j]))
            if not stopped:
                weight *= j not in (avoid or [])
                inside = j in (target or [])
                stopped = inside and stop
        total += weight * (inside or target is None)
    problem = ChainProblem.from_matrix(
        matrix,
        x0=0,
        log_weight=lambda i, j, t: weights[t, i, j],
        horizon=4,
        target=target,
        avoid=avoid,
        stop_at_target=stop,
    )
    model = solve(problem)
    assert model.value_ == pytest.approx(total, rel=1e-12)
    assert model.sample(50).log_weights == pytest.approx(math.log(total), abs=1e-12)


@pytest.mark.parametrize("shift", [-0.3, 0.02])  # by elimination, and by Newton's method
@pytest.mark.parametrize("seed", range(4))
def test_first_passage_against_a_dense_solve(seed, shift):
    matrix, weights = random_chain(np.random.default_rng(seed), 8)
    weights = shift - 0.1 * np.abs(weights)
    tilted = matrix * np.exp(weights)
    expected = np.linalg.solve(np.eye(6) - tilted[:6, :6], tilted[:6, 6])
    problem = ChainProblem.from_matrix(matrix, x0=[0, 1], log_weight=weights, target=[6], avoid=[7])
    model = solve(problem)
    assert model.value_ == pytest.approx(expected[:2].mean(), rel=1e-9)
    assert np.exp(-model.predict_value(range(8))) == pytest.approx([*expected, 1, 0], rel=1e-9)


def test_committor_across_a_well_that_holds_for_1e40_steps():
    up = np.array([0.0] + [0.9] * 42 + [0.1] * 43 + [0.0])
    down = np.where(up > 0, 1 - up, 0)
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(1 - up - down)
    resistances = np.cumprod(np.append(1, down[1:-1] / up[1:-1]))
    problem = ChainProblem.from_matrix(matrix, x0=40, target=[86], avoid=[0])
    assert solve(problem).value_ == pytest.approx(resistances[:40].sum() / resistances.sum())


def test_an_infinite_expectation_is_refused():
    problem = ChainProblem.from_matrix([[0.9, 0.1], [0, 1]], x0=0, target=[1], log_weight=0.2)
    with pytest.raises(SimulationError, match="Psi is infinite"):
        solve(problem)


@pytest.mark.parametrize("seed", range(6))
def test_long_time_against_a_dense_eigensolver(seed):
    matrix, weights = random_chain(np.random.default_rng(seed), 2 + 3 * seed)
    expected = math.log(np.linalg.eigvals(matrix * np.exp(3 * weights)).real.max())
    model = solve(ChainProblem.from_matrix(matrix, x0=0, log_weight=3 * weights, horizon=math.inf))
    assert model.scgf_bounds_[0] <= expected <= model.scgf_bounds_[1]
    assert model.scgf_ == pytest.approx(expected, abs=1e-9)
    assert model.score() == pytest.approx(expected, abs=1e-9)
    assert not model.scgf_is_lower_bound_


def test_rate_of_survival():
    matrix, _ = random_chain(np.random.default_rng(0), 5)
    weights = np.where(np.arange(5) == 4, -np.inf, np.zeros((5, 5)))
    problem = ChainProblem.from_matrix(matrix, x0=0, log_weight=weights, horizon=math.inf)
    expected = math.log(np.linalg.eigvals(matrix[:4, :4]).real.max())
    assert solve(problem).scgf_ == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("n_sites", "s", "expected"),
    [
        (1000, -0.25, 0.0438563),
        (1000, -0.1, 0.0079192),
        (1000, 0.075, 0.0),
        (1000, 0.5, 0.0795259),
        (30, -0.25, 0.0443576),
        (30, 0.075, -0.0011757),
    ],
)
def test_ring(n_sites, s, expected):
    model, mirrored = solve(catalog.ring(s, n_sites)), solve(catalog.ring(0.15 - s, n_sites))
    assert model.scgf_ == pytest.approx(expected, abs=1e-7)
    assert mirrored.scgf_ == pytest.approx(model.scgf_, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("s", [-0.25, -0.07, 0.075])
def test_ring_of_1e5_sites(s):
    """On a long ring the root makes the local growth factors of the eigenvector cancel."""
    model = solve(catalog.ring(s, 10**5))
    assert np.ptp(model.scgf_bounds_) < 1e-9
    if s == 0.075:
        assert model.scgf_ == pytest.approx(0, abs=1e-9)
        return
    up = special.expit(0.15 + 0.3 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False)))
    root = math.exp(model.scgf_)
    factors = (root - np.sqrt(root**2 - 4 * up * (1 - up))) / (2 * (1 - up) * math.exp(s))
    assert np.log(factors).mean() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("s", [-0.5, 0.3])
def test_east_model_against_its_matrix(s):
    n, c = 6, 0.3
    tilted = np.eye(2**n)
    for state, site in itertools.product(range(2**n), range(n)):
        if site == 0 or state >> (site - 1) & 1:
            chance = (1 - c if state >> site & 1 else c) / n
            tilted[state, state ^ 1 << site] += chance * math.exp(-s)
            tilted[state, state] -= chance
    expected = math.log(np.linalg.eigvals(tilted).real.max())
    assert solve(catalog.east(s, n, c)).scgf_ == pytest.approx(expected, abs=1e-9)


def test_a_large_random_graph_needs_no_factorisation():
    """Weights that are a gradient plus a constant leave that constant as the rate."""
    rng, n = np.random.default_rng(0), 20_000
    rows = np.tile(np.arange(n), 3)
    columns = np.concatenate([np.roll(np.arange(n), 1), *rng.integers(n, size=(2, n))])
    matrix, heights = sparse.csr_array((np.full(3 * n, 1 / 3), (rows, columns))), rng.normal(size=n)
    problem = ChainProblem.from_matrix(
        matrix, x0=0, log_weight=lambda i, j: heights[j] - heights[i] + 0.25, horizon=math.inf
    )
    assert solve(problem).scgf_ == pytest.approx(0.25, abs=1e-9)


def test_exact_dynamics_of_a_bridge():
    model = solve(catalog.bridge(20))
    # From x with n steps left, (n - x) / 2 of them go up.
    assert model.predict([4, -2], t=[10, 6])[:, 1] == pytest.approx([6 / 20, 16 / 28])
    paths = model.sample(100)
    assert (paths.outcomes == Outcome.TARGET).all()
    assert paths[3].shape == (21, 1) and paths[3][-1] == 0
    with pytest.raises(ValueError, match="State 8 cannot be reached from x0 before t=8"):
        model.predict([8], t=2)
    with pytest.raises(ValueError, match="from 0 to 19"):
        model.predict([0], t=20)


def test_refusals():
    with pytest.raises(TypeError, match="HJBSolver"):
        solve(catalog.double_well())
    with pytest.raises(TypeError, match="PolicyOnlyLearner"):
        solve(catalog.two_state())
    with pytest.raises(SimulationError, match="Raise max_iter"):
        DoobSolver(max_iter=2).fit(catalog.ring())
    with pytest.raises(ValueError, match="limit is 4 GiB"):
        solve(catalog.ring().replace(horizon=10**7))


@pytest.mark.slow
def test_too_many_states():
    with pytest.raises(ValueError, match=r"too many.*KLActorCritic"):
        solve(catalog.east(n_sites=40))
