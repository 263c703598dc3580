"""Each check allows 4.5 standard errors, or a p-value of 1e-5."""

import numpy as np
import pytest
from numpy.random import SeedSequence
from scipy import stats

from rare_is._jit._noise import STREAMS, noise_code, noise_state
from rare_is.engines._seeds import child


def draw(state, n):
    out = np.empty(n, np.float32)
    noise_code()([state, out], n // 2)
    return out


@pytest.fixture(scope="module")
def sample():
    return draw(noise_state(SeedSequence(0)), 2**22).astype(float)


def assert_uncorrelated(columns):
    for values in (columns, columns**2):
        correlations = np.corrcoef(values.T)[np.triu_indices(values.shape[1], 1)]
        limit = stats.norm.isf(1e-5 / 2 / len(correlations))
        assert np.abs(correlations).max() < limit / np.sqrt(len(values))


@pytest.mark.parametrize("order", range(1, 7))
def test_moments(sample, order):
    mean = stats.norm.moment(order)
    error = np.sqrt((stats.norm.moment(2 * order) - mean**2) / len(sample))
    assert abs(np.mean(sample**order) - mean) < 4.5 * error


def test_the_distribution_is_normal_and_pairs_fill_the_plane(sample):
    uniform = stats.norm.cdf(sample)
    assert stats.chisquare(np.histogram(uniform, 1000, (0, 1))[0]).pvalue > 1e-5
    pairs = uniform.reshape(-1, 2, STREAMS)
    counts = np.histogram2d(pairs[:, 0].ravel(), pairs[:, 1].ravel(), 64, [(0, 1)] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-5


def test_tails_beyond_five_sigma():
    state, n, rounds = noise_state(SeedSequence(1)), 2**18, 2**12
    far = np.concatenate([x[np.abs(x) > 4.5] for x in (draw(state, n) for _ in range(rounds))])
    for level in (4.5, 5.0, 5.5):
        for count in ((far > level).sum(), (far < -level).sum()):
            assert stats.binomtest(count, n * rounds, stats.norm.sf(level)).pvalue > 1e-5


def test_lanes_and_successive_draws_are_independent(sample):
    assert_uncorrelated(sample.reshape(-1, 8 * STREAMS))


def test_the_streams_of_neighbouring_chunks_and_seeds_are_independent():
    seeds = [child(SeedSequence(root), chunk) for root in range(4) for chunk in range(8)]
    assert_uncorrelated(np.column_stack([draw(noise_state(seed), 2**17) for seed in seeds]))


def test_the_stream_does_not_depend_on_how_it_is_cut():
    whole, state = draw(noise_state(SeedSequence(2)), 1024), noise_state(SeedSequence(2))
    np.testing.assert_array_equal(whole, np.concatenate([draw(state, 256), draw(state, 768)]))
