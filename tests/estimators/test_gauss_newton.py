"""The regression behind each step of the main method."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rare_is._util._threads import one_blas_thread
from rare_is.estimators._controlled._gauss_newton import _solve, regress


@pytest.mark.parametrize(("n_paths", "size"), [(400, 10), (30, 60)])
def test_a_step_explains_log_weights_that_are_linear_in_the_gradients(n_paths, size):
    rng = np.random.default_rng(0)
    gradients = rng.normal(size=(n_paths, size))
    centred = gradients - gradients.mean(0)
    targets = centred @ rng.normal(size=size)
    step = regress(gradients, targets, np.ones(n_paths), 1e-9, None)
    np.testing.assert_allclose(centred @ step.delta, targets, atol=1e-3 * targets.std())
    assert step.size == pytest.approx(targets.var() / 2, rel=1e-3)


def test_a_matrix_that_rounding_made_indefinite_is_still_solved():
    gram = np.array([[1, 1.0001], [1.0001, 1]])
    np.testing.assert_allclose(_solve(gram, np.ones(2)), 0.5, rtol=1e-3)
    assert np.isnan(_solve(-np.eye(2), np.ones(2))).all()


def test_blas_threads_come_back_when_overlapping_blocks_end():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(counts()) <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
