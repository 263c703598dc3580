"""Functions as people write them give the answer of the clean form, or a clear error."""

import functools
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import interpolate
from sklearn.exceptions import ConvergenceWarning

from rare_is import ControlledISEstimator, FunctionControl, MonteCarloEstimator, Problem, sets
from rare_is.exceptions import SlowEngineWarning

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
}
SLOW = {
    "numpy": {"potential": lambda x: np.sum(STIFFNESS * np.square(x), axis=1) / 2},
    "numpy drift": {"potential": None, "drift": lambda x: -np.multiply(x, STIFFNESS)},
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
    with pytest.warns(SlowEngineWarning, match="torch.exp, not np.exp") as notices:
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
        {"avoid": sets.Region(lambda x: np.abs(x[:, 0]) > 4)},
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
    control = FunctionControl(lambda x, t: np.outer(-np.exp(t - 0.5), [1, 0]), dim=2)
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
