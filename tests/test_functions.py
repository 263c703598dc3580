"""Functions as people write them give the answer of the clean form, or a clear error."""

import functools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import interpolate, stats
from sklearn.exceptions import ConvergenceWarning

from rare_is import ControlledISEstimator, FunctionControl, MonteCarloEstimator, Problem, sets
from rare_is._functions._user import UserFunction, probe_states
from rare_is._util._quiet import quiet
from rare_is.exceptions import SlowEngineWarning
from rare_is.problems._chain_functions import ChainFunction

STIFFNESS = np.array([1.0, 2.0])
READ_ONLY = np.broadcast_to(STIFFNESS, (2,))
SINGLE = torch.tensor([1.0, 2.0])
FIELDS = {"x0": [0.5, -0.25], "sigma": 1.0, "horizon": 0.5, "dt": 0.05}
CLEAN = {
    "potential": lambda x: (x[:, 0] ** 2 + 2 * x[:, 1] ** 2) / 2,
    "terminal_cost": lambda x: x[:, 0],
}


def springs(x, stiffness):
    return (stiffness * x**2).sum(1) / 2


class Springs(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 1, bias=False, device="meta")
        self.layer.weight = torch.nn.Parameter(SINGLE[None] / 2)

    def forward(self, x):
        return self.layer(x**2)


class Energy:
    def __call__(self, x, t):
        return springs(x, SINGLE) + t

    def energy(self, x, scale=1.0):
        return scale * springs(x, SINGLE)


def overwriting(x):
    x[:, 1] *= math.sqrt(2)
    return (x**2).sum(1) / 2


def accumulating(x):
    total = torch.zeros(len(x), dtype=torch.float64)
    total.add_(x**2 @ SINGLE / 2)
    return total


def force_by_autograd(x):
    x = x.requires_grad_()
    return -torch.autograd.grad(springs(x, SINGLE).sum(), x)[0]


def weights(engine="auto", **changes):
    model = MonteCarloEstimator(engine=engine, n_jobs=1, random_state=0)
    model.fit(Problem(**FIELDS | CLEAN | changes))
    return model.engine_, model.sample(50).log_weights


def brief_fit(problem):
    return ControlledISEstimator(n_knots=3, n_paths=256, max_iter=2, random_state=0).fit(problem)


@functools.cache
def clean(engine):
    return weights(engine)[1]


FAST = {
    "a column": {"potential": lambda x: springs(x, SINGLE)[:, None]},
    "squeezed": {"potential": lambda x: springs(x, SINGLE).squeeze()},
    "partial": {"potential": functools.partial(springs, stiffness=SINGLE)},
    "closure over an array": {"potential": lambda x: springs(x, STIFFNESS)},
    "read-only array": {"potential": lambda x: x**2 @ READ_ONLY / 2},
    "integer array": {"potential": lambda x: springs(x, np.array([1, 2]))},
    "float32 matrix": {"potential": lambda x: (x @ torch.diag(SINGLE) * x).sum(1) / 2},
    "module with parameters": {"potential": Springs()},
    "object with time": {"potential": Energy()},
    "method with a default": {"potential": Energy().energy},
    "writes into the state": {"potential": overwriting},
    "adds in place": {"potential": accumulating},
    "drift": {"potential": None, "drift": lambda x: -x * STIFFNESS},
    "vmap": {"potential": torch.vmap(lambda r: r[0] ** 2 / 2 + r[1] ** 2)},
    "drift by autograd": {"potential": None, "drift": force_by_autograd},
    "time as a column": {"potential": None, "drift": lambda x, t: -x * SINGLE + 0 * t},
    "constant function": {"running_cost": lambda x: 0},
    "numpy terminal cost": {"terminal_cost": lambda x: np.take(x, 0, axis=1)},
    "numpy": {"potential": lambda x: np.sum(STIFFNESS * np.square(x), axis=1) / 2},
    "numpy drift": {"potential": None, "drift": lambda x: -np.multiply(x, STIFFNESS)},
}
SLOW = {
    "numpy": {"potential": lambda x: np.apply_along_axis(np.square, 0, x) @ STIFFNESS / 2},
    "through .numpy()": {"potential": lambda x: torch.from_numpy(springs(x.numpy(), STIFFNESS))},
    "through .detach()": {"potential": lambda x: springs(x.detach(), SINGLE) + 1e3},
    "half detached": {"potential": lambda x: x[:, 0] ** 2 / 2 + x[:, 1].detach() ** 2},
    "loop over rows": {"potential": lambda x: [math.hypot(a, b, b) ** 2 / 2 for a, b in x]},
    "scipy spline": {
        "potential": lambda x: interpolate.CubicSpline([-1, 0, 1], [0.5, 0, 0.5])(x) @ STIFFNESS
    },
}


@pytest.mark.parametrize("form", FAST)
def test_torch_forms_compile_and_give_the_clean_answer(form):
    with warnings.catch_warnings(action="error"):
        engine, found = weights(**FAST[form])
        eager = weights("torch", **FAST[form])[1]
    assert engine == "fused"
    np.testing.assert_allclose(found, clean("fused"), atol=1e-9)
    np.testing.assert_allclose(eager, clean("torch"), atol=1e-9)


@pytest.mark.parametrize("form", SLOW)
def test_other_forms_run_on_the_slow_engine_with_one_notice(form):
    with pytest.warns(SlowEngineWarning, match="operations on the whole batch") as notices:
        engine, found = weights(**SLOW[form])
    assert (engine, len(notices)) == ("torch", 1)
    np.testing.assert_allclose(found, clean("torch"), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_in_single_precision_runs_and_pickles():
    scripted = torch.jit.trace(Springs(), torch.zeros(3, 2))
    for potential in (
        scripted,
        pickle.loads(pickle.dumps(Problem(**FIELDS, potential=scripted))).potential,
    ):
        engine, found = weights(potential=potential)
        np.testing.assert_allclose(found, clean(engine), atol=1e-5)


def test_a_result_in_single_precision_is_differenced_with_a_longer_step():
    with pytest.warns(SlowEngineWarning):
        _, found = weights(
            potential=lambda x: torch.tensor([a * a / 2 + b * b for a, b in x.tolist()])
        )
    np.testing.assert_allclose(found, clean("torch"), atol=1e-3)


@pytest.mark.parametrize(
    "field",
    [
        {"avoid": sets.Region(lambda x: np.vectorize(abs)(x[:, 0]) > 4)},
        {"avoid": sets.Region(lambda x: x.detach().numpy()[:, 0] > 4)},
        {"running_cost": lambda x: torch.from_numpy(1e3 * (x.detach().numpy()[:, 0] > 4))},
    ],
)
def test_numpy_that_is_constant_near_the_start_is_not_compiled_to_a_constant(field):
    swept = Problem(x0=0, sigma=0.1, drift=lambda x: 5.0, horizon=1, dt=0.05, **field)
    with pytest.warns(SlowEngineWarning):
        paths = MonteCarloEstimator(random_state=0).fit(swept).sample(10)
    assert (paths.log_weights < -50).all()


def test_numpy_works_through_a_whole_fit_and_as_a_control():
    problem = Problem(**FIELDS | CLEAN | SLOW["numpy"])
    exact = -0.5 * 0.95**10 + 0.025 * (1 - 0.95**20) / (1 - 0.95**2)  # a Gaussian's moments
    with pytest.warns((SlowEngineWarning, ConvergenceWarning)) as notices:
        result = brief_fit(problem).estimate(2000)
    assert [notice.category for notice in notices].count(SlowEngineWarning) == 1
    assert abs(result.log_value - exact) < 4 * result.relative_error
    control = FunctionControl(
        lambda x, t: np.outer(-np.vectorize(math.exp)(t - 0.5), [1, 0]), dim=2
    )
    with pytest.warns(SlowEngineWarning):
        model = MonteCarloEstimator(control=control, random_state=0).fit(Problem(**FIELDS | CLEAN))
    result = model.estimate(2000)
    assert abs(result.log_value - exact) < 4 * result.relative_error < 0.01


@pytest.mark.parametrize("dim", [1, 2, 5, 6])
@pytest.mark.parametrize(
    "field",
    [
        {"potential": lambda x: (x[0] ** 2 - 1) ** 2},
        {"potential": lambda x: (x**2).sum()},
        {"potential": lambda x: np.dot(x, x)},
        {"potential": lambda x: sum(c**2 for c in x)},
        {"potential": lambda x: math.cos(x[0])},
        {"potential": lambda x: max(0.0, x.abs().max() - 9) ** 2},
        {"drift": lambda x: -x / x.norm()},
        {"drift": lambda x: -x * (1 + (x.norm() > 9))},
        {"drift": lambda x: -x if np.linalg.norm(x) < 9 else -2 * x},
        {"drift": lambda x: np.roll(x, 1) - x},
        {"running_cost": lambda x: 1.0 if x[0] > 2 else 0.0},
        {"terminal_cost": lambda x: float(x.max() > 9)},
        {"target": sets.Region(lambda x: np.linalg.norm(x) > 9)},
        {"target": sets.Region(lambda x: x[0] > 9)},
    ],
)
def test_a_function_of_one_state_is_never_misread(dim, field):
    with pytest.raises(ValueError, match=r"batch of states, one in each row.*For example: lambda"):
        Problem(x0=np.ones(dim), sigma=1.0, horizon=1.0, **field)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, x: -x, r"takes \(t, x\), but is called as f\(x, t\)"),
        (lambda x: None, "returned None"),
        (lambda x: 1j * x, "returned complex numbers"),
        (lambda x: np.exp(x)[:, 3], "index 3 is out of bounds"),
        (lambda x: x + np.random.default_rng().normal(size=x.shape), "or on chance"),
        (torch.nn.BatchNorm1d(1), r"needs \.eval\(\)"),
    ],
)
def test_other_slips_are_named(function, message):
    with pytest.raises(ValueError, match=message):
        Problem(x0=1.0, sigma=1.0, horizon=1.0, drift=function)


def test_a_forgotten_parameter_is_not_silently_taken_for_the_time():
    with pytest.warns(UserWarning, match=r"functools.partial\(f, height=...\)"):
        Problem(x0=1.0, sigma=1.0, horizon=1.0, potential=lambda x, height: height * x[:, 0] ** 2)


def test_a_module_is_left_as_it_was():
    module = Springs()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        brief_fit(Problem(**FIELDS | CLEAN | {"potential": module}))
    weight = module.layer.weight
    assert (weight.dtype, weight.grad, weight.tolist()) == (torch.float32, None, [[0.5, 1.0]])


def wrapped(function, output="vector", dim=1, of_time=True):
    return UserFunction(function, "f", output, probe_states(np.ones((1, dim))), of_time)


def at_time_three(function, output="vector", dim=1, **keywords):
    x, t = torch.full((4, dim), 7.0).double(), torch.full((4,), 3.0).double()
    return wrapped(function, output, dim, **keywords)(x, t).unique().item()


class Driven(torch.nn.Module):
    def forward(self, x, t, gain: float = 1.0):
        return gain * t[:, None] + 0 * x


@pytest.mark.filterwarnings("error", "ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x, T=2.0: T + 0 * x, 2),
        (lambda x, t=0.0: t, 3),
        (lambda x, time=None: time, 3),
        (lambda x, *, t: t, 3),
        (lambda x, *, t=2.0: t + 0 * x, 2),
        (lambda x, _: x, 7),
        (functools.partial(lambda x, t: t + 0 * x, t=0.0), 0),
        (functools.partial(lambda x, gain, t: gain * t, gain=2), 6),
        (functools.partial(lambda gain, x, t: gain * t, 2), 6),
        (functools.partial(Driven(), gain=2), 6),
        (Driven(), 3),
        (lambda time: time, 3),
        (lambda t: t[:, 0], 7),
        (lambda t: t.sum(-1), 7),
    ],
)
def test_time_goes_where_it_is_meant(function, value):
    assert at_time_three(function) == value


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_gets_the_time():
    scripted = torch.jit.trace(Driven(), (torch.zeros(3, 1), torch.zeros(3)))
    assert at_time_three(scripted) == 3


@pytest.mark.parametrize(
    ("function", "of_time", "value", "message"),
    [
        (lambda x, t=2.0: t, True, 3, "gets the time, and not its default"),
        (lambda x, gain=1, t=0.0: t + 0 * x, True, 0, "keeps its default"),
        (lambda x, T: T, True, 3, "'T' of f gets the time"),
        (lambda t: -t, True, -3, "could be the time or the states, and gets the time"),
        (lambda t: -t, False, -7, "could be the time or the states, and gets the states"),
    ],
)
def test_an_ambiguous_time_is_named(function, of_time, value, message):
    with pytest.warns(UserWarning, match=message):
        assert at_time_three(function, of_time=of_time) == value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize(
    "build",
    [
        lambda d: lambda t: 1 / (1 + t * t),
        lambda d: lambda t: np.reciprocal(1 + np.square(t)),
        lambda d: lambda t: 1 / (1 + t * t)[:, None],
        lambda d: lambda t: torch.ones(d) / (1 + t * t),
        lambda d: lambda t: np.outer(1 / (1 + t * t), np.ones(d)),
    ],
)
def test_noise_may_be_a_function_of_the_time_alone(build, dim):
    assert at_time_three(build(dim), "noise", dim) == pytest.approx(0.1)


def test_a_default_named_T_is_a_parameter():
    tail = {"target": sets.Box(low=3), "horizon": 1, "stop_at_target": False}
    problem = Problem(drift=lambda x, T=2.0: T + 0 * x, sigma=1, x0=0, dt=0.1, **tail)
    result = MonteCarloEstimator(random_state=0).fit(problem).estimate(20_000)
    assert abs(result.value - stats.norm.sf(1)) < 4 * result.stderr


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.filterwarnings("ignore::rare_is.exceptions.SlowEngineWarning")
@pytest.mark.parametrize("library", [torch, np])
def test_noise_that_fades_gives_the_variance_of_its_steps(library, dim):
    tail = {"target": sets.HalfSpace(np.eye(dim)[0], 2), "horizon": 2, "stop_at_target": False}
    problem = Problem(sigma=lambda t: library.exp(-t), x0=np.zeros(dim), dt=0.1, **tail)
    result = MonteCarloEstimator(random_state=0).fit(problem).estimate(100_000)
    variance = 0.1 * np.exp(-0.2 * np.arange(20)).sum()
    assert abs(result.value - stats.norm.sf(2 / math.sqrt(variance))) < 4 * result.stderr


def test_a_potential_from_torch_distributions_is_compiled():
    laplace = torch.distributions.Laplace(0, 1)
    fields = {"x0": 0.33, "terminal_cost": lambda x: x[:, 0]}
    engine, found = weights(potential=lambda x: -laplace.log_prob(x), **fields)
    assert engine == "fused"
    np.testing.assert_allclose(found, weights(potential=torch.abs, **fields)[1], atol=1e-9)


def test_a_function_need_not_outlive_a_short_horizon():
    schedule = torch.arange(11.0)
    function = wrapped(lambda x, t: schedule[(t / 1e-13).round().long()], "scalar")
    assert function(torch.ones(2, 1).double(), torch.tensor([0, 1e-12])).tolist() == [0, 10]


@pytest.mark.filterwarnings("error")
def test_chains_read_the_time_by_the_same_rules():
    i, t = np.zeros((2, 1), int), np.array([3, 4])
    for function, values in (
        (lambda i, j, T=2.0: T, [2, 2]),
        (lambda i, j, *, t: t, [3, 4]),
        (functools.partial(lambda i, j, s, t: s * t, s=2), [6, 8]),
        (lambda *arguments: arguments[2], [3, 4]),
    ):
        assert ChainFunction(function, "log_weight", 2, True).scalars(i, i, t=t).tolist() == values
    with pytest.raises(ValueError, match="with the states first"):
        ChainFunction(lambda t, i, j: t, "log_weight", 2, True)


def through_numpy(x, t):
    states, times = x.detach().numpy(), t.detach().numpy()
    states *= -1
    times += 1
    return states


def only_far_out(x):
    if (x > 1e4).any():
        x.zero_()
    return -x


BUFFER = torch.zeros(0, dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "function",
    [
        through_numpy,
        only_far_out,
        lambda x: np.negative(x, out=x),
        lambda x: x.data.neg_(),
        lambda x: x,
        lambda x: torch.neg(x, out=BUFFER.resize_(0)),
    ],
)
def test_a_function_shares_no_memory_with_its_caller(function, dtype):
    x, t = torch.full((3, 1), 1e5, dtype=dtype), torch.ones(3, dtype=dtype)
    ready = wrapped(function)
    value = ready(x, t)
    kept = value.clone()
    ready(x + 1, t).add_(1)
    assert torch.equal(value, kept)
    value.add_(1)
    assert (x.unique().item(), t.unique().item()) == (1e5, 1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", [torch.float64, torch.float32])
@pytest.mark.parametrize("detach", [False, True])
def test_a_write_into_a_buffer_is_kept(dtype, kind, detach):
    def function(x):
        buffer = torch.zeros(x.shape, dtype=kind)
        torch.abs(x.detach() if detach else x, out=buffer)
        return buffer

    x = torch.tensor([[-2.0], [3.0]], dtype=dtype)
    assert wrapped(function)(x).tolist() == [[2], [3]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_function_never_sees_a_state_that_is_not_finite(engine):
    seen = []

    def level(x):
        with torch._C._DisableTorchDispatch():
            seen.append(bool(x.isfinite().all()))
        return 5 - x[:, 0]

    problem = Problem(
        drift=lambda x: x.sqrt(), sigma=1, x0=0.5, horizon=0.5, dt=0.01, target=sets.Region(level)
    )
    paths = MonteCarloEstimator(engine=engine, n_jobs=1, random_state=0).fit(problem).sample(300)
    assert paths.final_times.min() < 0.4  # some have diverged
    assert set(seen) == {True}


def test_fits_in_threads_leave_the_warning_filters_alone():
    def fit(_):
        problem = Problem(**FIELDS | CLEAN, avoid=sets.Region(lambda x: x[:, 0] > 9))
        return brief_fit(problem).estimate(200)

    warnings.simplefilter("ignore", UserWarning)
    fit(0)  # imports may add filters of their own
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(4)))
    assert warnings.filters == before


def test_a_probe_silences_its_own_thread_only():
    with warnings.catch_warnings(record=True, action="always") as caught, quiet():
        warnings.warn("here", stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "elsewhere").result()
    assert [str(note.message) for note in caught] == ["elsewhere"]


@pytest.mark.parametrize("hidden", [None, 0, 77, 299])
def test_in_many_dimensions_few_calls_find_one_hidden_slope(hidden):
    rows = []

    def potential(x):
        rows.append(len(x))
        return x.sin().sum(1) + (0 if hidden is None else x[:, hidden].detach() ** 2)

    states = probe_states(np.linspace(0.5, 1.5, 300)[None])
    assert UserFunction(potential, "potential", "scalar", states).opaque == (hidden is not None)
    assert sum(rows) < 1000
