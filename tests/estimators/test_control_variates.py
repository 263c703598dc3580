"""The estimators (19) and (39) to (41) of Hartmann et al., against their closed forms."""

import math

import numpy as np
import pytest

from rare_is import (
    ControlVariate,
    DoobSolver,
    FunctionControl,
    LSMCSolver,
    MonteCarloEstimator,
    Problem,
    catalog,
)
from rare_is.exceptions import ReliabilityWarning

#: `E exp(-W_1)`, whose log is 1/2 and whose optimal control is -1. Under constant u and v,
#: S is Gaussian, with the variance `(u + 1)^2` and the mean `u^2 / 2 - v (u + 1)`.
LINEAR = Problem(x0=0.0, sigma=1.0, horizon=1.0, terminal_cost=lambda x: x, dt=0.1)


def with_constant(u):
    control = FunctionControl(lambda x: 0 * x + u, 1)
    return MonteCarloEstimator(control=control, random_state=0).fit(LINEAR)


@pytest.fixture(scope="module")
def rough():
    return with_constant(-0.6)


@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
@pytest.mark.parametrize("average", ["exponential", "log"])
@pytest.mark.parametrize("drift", [0, 0.5, lambda x: 0 * x + 0.3])
def test_the_optimal_control_has_no_variance_whatever_the_drift(drift, average):
    result = with_constant(-1.0).estimate(50, method=ControlVariate(drift=drift, average=average))
    assert result.log_value == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize(("drift", "average"), [(0, "exponential"), (0, "log"), (2, "exponential")])
def test_a_rough_control_has_the_stated_bias_and_is_flagged(rough, drift, average):
    u, v, error = -0.6, -0.6 * drift, 0.4
    bias = error * (u - v) - (average == "log") * error**2 / 2
    with pytest.warns(ReliabilityWarning, match="biased beyond its error bar"):
        result = rough.estimate(20_000, method=ControlVariate(drift=drift, average=average))
    assert result.log_value == pytest.approx(0.5 + bias, abs=4 * result.relative_error)
    assert result.relative_error == pytest.approx(error / math.sqrt(20_000), rel=0.1)
    expected = math.exp(0.5) * math.expm1(bias)
    assert result.bias == pytest.approx(expected, abs=4 * result.bias_stderr)
    assert not result.reliable
    assert "biased by" in repr(result)


def test_the_full_drift_is_importance_sampling(rough):
    result = rough.estimate(20_000, method=ControlVariate(drift=1))
    assert result.log_value == pytest.approx(0.5, abs=4 * result.relative_error)
    assert result.bias == pytest.approx(0, abs=4 * result.bias_stderr)


def test_the_variational_bound_is_off_by_the_relative_entropy(rough):
    result = rough.estimate(20_000)
    assert result.variational_stderr == pytest.approx(0.4 / math.sqrt(20_000), rel=0.05)
    expected = -0.5 + 0.4**2 / 2
    assert result.variational_bound == pytest.approx(expected, abs=4 * result.variational_stderr)


@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
def test_it_streams_to_a_tolerance_and_does_not_depend_on_n_jobs(rough):
    one, two = (rough.estimate(rtol=3e-3, method="control_variate", n_jobs=n) for n in (1, 2))
    assert one == two
    assert one.relative_error <= 3e-3


@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
def test_epsilon_is_taken_out_of_a_committor():
    model = LSMCSolver(random_state=0).fit(catalog.shell(1, outer=2.5))
    result = model.estimate(4000, method="control_variate")
    assert model.epsilon_ > 0.04
    assert result.value - result.bias == pytest.approx(1 / 3, abs=4 * result.bias_stderr)
    assert abs(result.bias) < model.epsilon_ / 2
    # One uncontrolled path has the relative error sqrt(2).
    assert result.path_relative_error < 0.5


@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
def test_refusals(rough):
    with pytest.raises(ValueError, match="method must be"):
        rough.estimate(method="antithetic")
    with pytest.raises(ValueError, match="extrapolate"):
        rough.estimate(method="control_variate", extrapolate=True)
    with pytest.raises(ValueError, match="average"):
        ControlVariate(average="median")
    with pytest.raises(ValueError, match="drift"):
        ControlVariate(drift=np.nan)
    with pytest.raises(ValueError, match="Fit LSMCSolver"):
        MonteCarloEstimator().fit(catalog.shell()).estimate(method="control_variate")
    with pytest.raises(ValueError, match="needs a diffusion"):
        DoobSolver().fit(catalog.excursion()).estimate(method="control_variate")
    first, second = (rough.estimate(200, method="control_variate", random_state=s) for s in (1, 2))
    with pytest.raises(ValueError, match="share a bias"):
        first.merge(second)
