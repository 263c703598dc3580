"""The parts of the grid solver, each against its definition."""

import numpy as np
import pytest
from scipy import sparse

from rare_is.exact._grid import Field, Grid
from rare_is.exact._grid_elimination import solve_balance
from rare_is.exact._grid_stencil import fitted_rates, split_diffusion


@pytest.mark.parametrize("shape", [(300,), (23, 17), (8, 7, 9)])
def test_elimination_agrees_with_a_dense_solve(shape):
    rng = np.random.default_rng(0)
    places = np.indices(shape).reshape(len(shape), -1).T
    places = places[rng.random(len(places)) < 0.9]
    near = np.abs(places[:, None] - places).max(2)
    rates = rng.random(near.shape) * ((near > 0) & (near <= 2)) * (rng.random(near.shape) < 0.6)
    loss, sources = 0.1 * rng.random(len(places)), rng.random((len(places), 2))
    expected = np.linalg.solve(np.diag(rates.sum(1) + loss) - rates, sources)
    found = solve_balance(sparse.csr_array(rates), loss, sources, places)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_elimination_keeps_an_escape_rate_far_below_rounding():
    # A walk with rate 1 up and 2 down takes 2^(n+1) - n - 2 to climb n steps.
    n = 400
    rates = sparse.diags_array([np.full(n - 1, 2.0), np.ones(n - 1)], offsets=[-1, 1]).tocsr()
    times = solve_balance(rates, np.eye(n)[-1], np.ones((n, 1)), np.arange(n)[:, None])
    assert times[0, 0] == pytest.approx(2.0 ** (n + 1), rel=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_split_rebuilds_diffusion_and_drift_with_positive_weights(dim):
    factors = np.random.default_rng(dim).standard_normal((200, dim, dim))
    matrices = factors @ factors.transpose(0, 2, 1) + 0.01 * np.eye(dim)
    vectors, weights, shares, blurred = split_diffusion(matrices, 1e-6)
    assert not blurred
    assert (weights >= 0).all()
    rebuilt = np.einsum("nk,nki,nkj->nij", weights, vectors, vectors)
    np.testing.assert_allclose(rebuilt, matrices, atol=1e-9)
    assert np.abs(np.einsum("nki,nkj->nij", vectors, shares) - np.eye(dim)).max() < 1e-8


def test_rates_are_positive_and_give_the_drift_whatever_the_noise():
    rng = np.random.default_rng(0)
    weights = np.append(10 ** rng.uniform(-6, 2, 99), 0.0)[:, None]
    drift, lengths = rng.standard_normal((100, 1)), rng.uniform(0.01, 1, (100, 1, 2))
    rates = fitted_rates(weights, drift[..., None] * [1, -1], lengths)
    assert (rates >= 0).all()
    np.testing.assert_allclose((rates * lengths) @ [1, -1], drift, rtol=1e-6)


def test_interpolation_is_exact_for_exponentials_and_next_to_a_zero():
    grid = Grid(np.zeros(2), np.array([0.1, 0.2]), (11, 6))
    x, y = grid.points(grid.places()).T.reshape(2, 11, 6)
    points = np.random.default_rng(0).random((50, 2))
    steep = Field(grid, (40 * x**2 - 30 * y)[None]).at(points)
    np.testing.assert_allclose(steep, 40 * points[:, 0] ** 2 - 30 * points[:, 1], atol=1e-9)
    vanishing = Field(grid, np.log(np.where(x > 0, x, np.nan))[None]).at(points)
    np.testing.assert_allclose(vanishing, np.log(points[:, 0]), atol=1e-9)
