import functools
import math
import operator

import numpy as np
import pytest
from scipy import stats

from rare_is import Estimate
from rare_is.results._tally import Tally


def estimate_of(log_weights):
    return Estimate._from_tally(Tally.of_log_weights(np.asarray(log_weights, float)))


@pytest.mark.parametrize("seed", range(5))
def test_tallies_in_any_pieces_give_the_statistics_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    logs = np.where(rng.random(5000) < 0.3, -np.inf, rng.normal(0, 0.7, 5000))
    pieces = np.split(logs, np.sort(rng.integers(5000, size=20)))
    tally = functools.reduce(operator.add, map(Tally.of_log_weights, pieces))
    result, weights = Estimate._from_tally(tally), np.exp(logs)
    assert result.value == pytest.approx(weights.mean())
    assert result.stderr == pytest.approx(stats.sem(weights))
    assert result.path_relative_error == pytest.approx(weights.std(ddof=1) / weights.mean())
    assert result.ess == pytest.approx(weights.sum() ** 2 / np.square(weights).sum())
    assert result.hit_fraction == (weights > 0).mean()
    assert result.tail_index == pytest.approx(estimate_of(logs).tail_index)
    assert result.ci() == pytest.approx(stats.norm.interval(0.95, result.value, result.stderr))
    assert result.variational_bound > result.free_energy == -result.log_value
    assert result.to_series()["value"] == result.value


@pytest.mark.parametrize("shift", [-5000, 5000])
def test_the_log_value_and_relative_error_hold_beyond_floating_point(shift):
    logs = np.random.default_rng(0).normal(0, 0.3, 1000)
    plain, shifted = estimate_of(logs), estimate_of(logs + shift)
    assert shifted.log_value == pytest.approx(plain.log_value + shift)
    assert shifted.relative_error == pytest.approx(plain.relative_error)
    assert shifted.reliable
    assert "log_value" in repr(shifted)


def test_no_result_has_an_error_of_zero():
    nothing, equal = estimate_of([-math.inf] * 1000), estimate_of([0.0] * 1000)
    assert (nothing.value, nothing.stderr, nothing.reliable) == (0, math.inf, False)
    assert nothing.ci() == (0, math.inf)
    assert (equal.value, equal.stderr) == (1, 1e-3)


@pytest.mark.parametrize("index", [0.2, 0.5, 0.9])
def test_the_tail_index_of_pareto_weights(index):
    weights = stats.genpareto.rvs(index, size=400_000, random_state=0)
    error = (1 + index) / math.sqrt(3 * math.sqrt(len(weights)))
    assert estimate_of(np.log(weights)).tail_index == pytest.approx(index, abs=4 * error)


def test_each_diagnostic_names_its_cause():
    rng = np.random.default_rng(0)
    tame = rng.normal(0, 0.3, 16_000)
    assert estimate_of(tame).reliable
    causes = {
        "effective sample size": np.where(np.arange(16_000) < 50, tame, -np.inf),
        "heavy tail": np.log(1 + 0.01 * stats.genpareto.rvs(0.9, size=16_000, random_state=0)),
        "Batches": tame + 0.2 * (np.arange(16_000) % 16 == 3),
    }
    for cause, logs in causes.items():
        result = estimate_of(logs)
        assert not result.reliable
        assert cause in result.warnings[0]
        assert "NOT RELIABLE" in repr(result)


def test_estimates_that_disagree_are_not_merged_quietly():
    rng = np.random.default_rng(0)
    first, second, other = (estimate_of(rng.normal(mean, 0.3, 4000)) for mean in (0, 0, 0.1))
    assert first.merge(second).reliable
    assert "disagree" in first.merge(other).warnings[0]
