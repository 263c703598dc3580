"""Through the engines, compiled code gives what torch gives, or its error, or steps aside."""

import math
import multiprocessing
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from scipy import stats
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from rare_is import (
    FunctionControl,
    MonteCarloEstimator,
    Problem,
    SplittingEstimator,
    load_control,
    sets,
)
from rare_is._jit import _checked, _rules
from rare_is._jit._replay import ReplayedFunction
from rare_is._jit._trace import trace
from rare_is.engines._choice import make_engine, neutral_control
from rare_is.exceptions import SimulationError, SlowEngineWarning

TABLE = torch.linspace(0, 1, 64, dtype=torch.float64)


def paths(problem, n=64, engine="fused", **settings):
    made = make_engine(problem, engine=engine, **settings)
    return made.simulate(neutral_control(problem), n, SeedSequence(0))


def checked(x):
    """As torch.distributions checks a value's support."""
    if not torch._is_all_true(x > 0):
        raise ValueError("x must be positive")
    return -x - 4


def sliding(**fields):
    """The first coordinate has no noise, so that both engines move it alike."""
    return Problem(**{"sigma": [0.0, 1.0], "dt": 0.01, "horizon": 2.0} | fields)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("start", "drift"),
    [
        (0.3, lambda x: ((x > 1) + (x > 1.5)) + 1.0),
        (0.3, lambda x: (x.long() & 1) + 1.0),
        (0.3, lambda x: ~(x > 9).long()),
        (5.5, lambda x: TABLE[x.floor().long() + 32] - 4),
        (5.5, lambda x: TABLE[x.floor().long()] - 4),
        (49.0, lambda x: (x / 49).floor()),
        (1.0, lambda x: x // 0.1 - 9),
        (0.3, lambda x: 2 + ((x * 100).to(torch.int32).to(torch.int8) < 0)),
    ],
)
def test_typed_drifts_move_paths_as_in_torch(start, drift, dtype):
    problem = sliding(drift=drift, x0=[start, 0.1])
    fused, eager = (paths(problem, engine=name, dtype=dtype) for name in ("fused", "torch"))
    np.testing.assert_allclose(fused.final_states[:, 0], eager.final_states[:, 0], rtol=1e-5)


def test_a_table_is_read_from_its_end_below_zero_all_through_an_estimate():
    problem = Problem(
        drift=lambda x: TABLE[x.floor().long()] - 4,
        **{"x0": 5.5, "sigma": 1.0, "target": sets.Box(high=-2.0), "running_cost": 1.0, "dt": 0.01},
    )
    fused, eager = (
        MonteCarloEstimator(engine=name, random_state=0).fit(problem).estimate(2000)
        for name in ("fused", "torch")
    )
    assert abs(fused.value - eager.value) < 4 * math.hypot(fused.stderr, eager.stderr)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(
    ("drift", "error"),
    [
        (lambda x: TABLE[x.floor().long()] + 40, IndexError),
        (lambda x: TABLE[x.floor().long()] - 40, IndexError),
        (lambda x: 4.0 + 1 // (x.long() - 7), ZeroDivisionError),
        (checked, ValueError),
    ],
)
def test_what_is_an_error_in_torch_reaches_the_user(drift, error, n_jobs):
    with pytest.raises(error, match="at a state that a path reached"):
        paths(sliding(drift=drift, x0=[1.5, 1.5]), 600, n_jobs=n_jobs)


def test_lanes_whose_paths_have_ended_raise_nothing():
    problem = Problem(
        drift=lambda x: TABLE[x.floor().long()] + 40, x0=60.5, sigma=1, target=sets.Box(low=63.0)
    )
    assert paths(problem, 37).counted.all()


def test_a_mean_is_a_quotient_where_it_is_compared():
    problem = Problem(
        target=sets.Region(lambda x: (x > 1.5).double().mean(1) > 0.3),
        **{"x0": np.zeros(10), "sigma": 0.1, "horizon": 100.0, "dt": 1.0, "crossing": "discrete"},
    )
    found = paths(problem, 20_000)
    assert ((found.final_states[found.counted] > 1.5).sum(1) >= 4).all()
    assert abs(found.counted.mean() - 0.0079) < 4 * math.sqrt(0.0079 / 20_000)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: torch.maximum(1 - x, x.sqrt())[:, 0],
        lambda x: torch.minimum(x.log(), 1 - x)[:, 0],
        lambda x: 0 * x[:, 0].sqrt(),
    ],
)
def test_a_nan_is_not_dropped(cost):
    problem = Problem(drift=lambda x: -3 + 0 * x, running_cost=cost, x0=1.0, sigma=0.1, horizon=1.0)
    with pytest.raises(SimulationError, match="running_cost returns NaN"):
        MonteCarloEstimator(engine="fused").fit(problem).estimate(100)


@pytest.mark.parametrize(
    ("cost", "horizon", "value"),
    [
        (lambda x, t: (t % 0.1).sqrt(), 1.0, 0.810),
        (lambda x, t: ((t > 1) + (t > 1.5)) * 1.0, 2.0, 0.368),
        (lambda x, t: (699 * 0.001 - t).sqrt(), 0.7, 0.677),
    ],
)
def test_costs_of_time(cost, horizon, value):
    problem = Problem(running_cost=cost, x0=0.0, sigma=1.0, horizon=horizon, dt=0.001)
    t = torch.arange(round(horizon * 1000), dtype=torch.float64) * 0.001
    weights = np.exp(paths(problem).log_weights)
    np.testing.assert_allclose(weights, math.exp(-cost(None, t).double().sum() * 0.001), rtol=1e-9)
    assert weights[0] == pytest.approx(value, abs=2e-3)


@pytest.fixture
def wrong_rule(monkeypatch):
    """Plant a fault: the compiler rounds down wrongly, but only above 7."""
    monkeypatch.setitem(_rules.RULES, "floor", lambda a: a.apply("floor") + (a > 7))
    monkeypatch.setattr(_checked, "_RECENT", {})


@pytest.mark.parametrize(
    ("name", "fields", "dtype"),
    [
        (
            "drift",
            {"drift": lambda x: 5 + 1e-3 * x[:, [0, 0]].floor(), "x0": [0.1, 1e5]},
            "float64",
        ),
        ("drift", {"drift": lambda x: 50 + x.floor(), "dt": 1e-4, "horizon": 0.2}, "float32"),
        ("running_cost", {"running_cost": lambda x, t: (t * 4).floor(), "dt": 1e-3}, "float64"),
        ("potential", {"potential": lambda x: -(x * (5 + 1e-3 * x.floor())).sum(1)}, "float64"),
        ("sigma", {"sigma": lambda x: 0.1 + 0.01 * x.floor(), "drift": lambda x: 5 + 0 * x}, None),
        ("avoid", {"avoid": sets.Region(lambda x: 9 - x[:, 0].floor()), "x0": [0.1, 0.1]}, None),
    ],
)
@pytest.mark.usefixtures("wrong_rule")
def test_wrong_code_is_caught_where_paths_go(name, fields, dtype):
    problem = sliding(**{"x0": [0.1, 0.1], "drift": lambda x: 5 + 0 * x} | fields)
    with pytest.warns(SlowEngineWarning, match=f"compiled form of {name} differs"):
        found = paths(problem, engine="auto", dtype=dtype)
    expected = paths(problem, engine="torch", dtype=dtype)
    np.testing.assert_array_equal(found.final_states, expected.final_states)


@pytest.mark.usefixtures("wrong_rule")
def test_new_ground_is_checked_whatever_the_workers():
    def batches(n_jobs):
        problem = sliding(drift=lambda x: 1e-3 * x.floor(), x0=[0.1, 0.1], horizon=0.5)
        engine, control, found = make_engine(problem, n_jobs), neutral_control(problem), []
        for start in (0.1, 0.1, 0.1, 0.1, 20.1):
            assert engine.name == "fused"
            starts = np.full((1200, 2), start)
            found.append(engine.simulate(control, 1200, SeedSequence(0), starts=starts))
        assert engine.name == "torch"
        return [batch.final_states for batch in found]

    with pytest.warns(SlowEngineWarning, match="compiled form of drift"):
        np.testing.assert_array_equal(batches(1), batches(3))


@pytest.mark.usefixtures("wrong_rule")
def test_splitting_is_checked_on_ground_that_only_it_reaches():
    problem = Problem(
        drift=lambda x: 1e-3 * x.floor() - 1,
        x0=0.5,
        sigma=1.0,
        dt=0.05,
        target=sets.Box(low=8.0),
        avoid=sets.Box(high=0.0),
    )
    with pytest.raises(ValueError, match="compiled form of drift"):
        SplittingEstimator(engine="fused", random_state=0).fit(problem).estimate(1000)


@pytest.mark.parametrize("style", ["numpy", "twice", "shared"])
def test_a_constant_that_changes_behind_torchs_back_is_compiled_again(style):
    def drift(x):
        c = torch.zeros(1, dtype=x.dtype) if style != "shared" else torch.from_numpy(rate)[:1]
        before = c * x if style == "twice" else 0 * x
        c.numpy()[0] = rate[0]
        return before + c

    for value in (1.0, 3.0):
        rate = np.array([value])
        found = paths(sliding(drift=drift, x0=[0.0, 0.0]))
        np.testing.assert_allclose(found.final_states[:, 0], 2 * value)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x / 49).floor(),
        lambda x: ((x > 1) + (x > 1.5)) + (x.long() & 1) + (x.float() * 0.1).double(),
        lambda x: TABLE[x.floor().long()] + x.long() // 7,
    ],
)
def test_a_saved_control_computes_what_it_did(function, tmp_path):
    control, x = FunctionControl(function, dim=1), np.array([[49.0], [-3.3], [1.7], [0.0]])
    control.save(tmp_path / "control")
    np.testing.assert_array_equal(load_control(tmp_path / "control").predict(x), control.predict(x))


def test_a_saved_table_keeps_its_bounds(tmp_path):
    FunctionControl(lambda x: TABLE[x.long()], dim=1).save(tmp_path / "control")
    for outside in (64.5, -65.5):
        with pytest.raises(IndexError):
            load_control(tmp_path / "control").predict([[outside]])


def test_nodes_with_no_dtype_are_floats():
    nodes = [["input", [], 0], ["constant", [], 1.0], ["lt", [1, 0], None], ["add", [2, 2], None]]
    nodes += [["logical_not", [3], None], ["true_divide", [3, 0], None]]
    found = ReplayedFunction(nodes, [], [3, 4, 5], (3,))(torch.tensor([[4.0], [0.5]]))
    assert found.tolist() == [[2, 0, 0.5], [0, 1, 0]]


def test_saving_in_threads_leaves_no_mode_on(tmp_path):
    def save(index):
        for _ in range(4):
            controls[index].save(tmp_path / str(index))

    controls = [FunctionControl(lambda x: x.sin().cumsum(1), dim=20) for _ in range(4)]
    threads = [threading.Thread(target=save, args=(index,)) for index in range(4)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert len(list(tmp_path.iterdir())) == 4
    assert not is_in_torch_dispatch_mode()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_another_thread_traces_can_trace():
    def waiting(x):
        inside.set()
        leave.wait()
        return [x]

    def child():
        paths(Problem(drift=lambda x: -1.25 * x, x0=0.0, sigma=1.0, horizon=0.01))
        assert not is_in_torch_dispatch_mode()

    paths(Problem(x0=0.0, sigma=1.0, horizon=0.01))
    inside, leave = threading.Event(), threading.Event()
    thread = threading.Thread(target=trace, args=(waiting, [torch.ones(2, 1)]))
    thread.start()
    inside.wait()
    process = multiprocessing.get_context("fork").Process(target=child)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    leave.set()
    thread.join()
    process.join(120)
    process.kill()
    assert process.exitcode == 0


def test_without_numba_the_torch_engine_runs():
    code = (
        "import rare_is as r; p = r.Problem(x0=0.0, sigma=1.0, horizon=1.0, dt=0.1, "
        "target=r.sets.Box(low=1.0), stop_at_target=False); "
        "m = r.MonteCarloEstimator(random_state=0).fit(p); print(m.engine_, m.estimate(4000).value)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    name, value = subprocess.check_output([sys.executable, "-c", code], env=environment).split()
    assert name == b"torch"
    assert float(value) == pytest.approx(stats.norm.sf(1), abs=4 * 0.006)
