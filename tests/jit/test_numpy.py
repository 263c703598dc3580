"""Functions written in numpy compile, with numpy's values and with exact gradients."""

import functools
import math
import pickle

import numpy as np
import pytest
import scipy.special
import torch
from numpy import array, zeros
from scipy import interpolate, special
from scipy.special import logsumexp

from rare_is import (
    ControlledISEstimator,
    FunctionControl,
    MonteCarloEstimator,
    Problem,
    load_control,
    sets,
)
from rare_is._functions._numpy._call import OnTensors
from rare_is._functions._numpy._ufuncs import UFUNCS
from rare_is._functions._user import UserFunction
from rare_is.engines._base import Options
from rare_is.engines._choice import make_engine, neutral_control
from rare_is.exceptions import SlowEngineWarning

pytestmark = pytest.mark.filterwarnings("error::rare_is.exceptions.SlowEngineWarning")

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (32, 6))
A, GRID = RNG.normal(size=(6, 6)), np.linspace(-1.5, 1.5, 41)
UNEVEN, VALUES = np.sort(RNG.uniform(-1.5, 1.5, 41)), RNG.normal(size=41)


def pairs(x):
    p = x.reshape(len(x), -1, 2)
    r = np.sqrt(np.sum((p[:, :, None] - p[:, None]) ** 2, axis=-1))
    i, j = np.triu_indices(3, k=1)
    return np.sum((r**-2 - 1 / r)[:, i, j], axis=1)


def assembled(x):
    x = np.asarray(x, dtype=float)
    out = np.zeros((x.shape[0], 3))
    out[:, 0] = x[:, 1]
    out[:, 1:] = np.exp(x[:, :2])
    out[:, 1] *= x[:, 2]
    out **= 2
    return out.sum(axis=1)


def accumulated(x):
    energy = zeros(len(x))
    for k, column in enumerate(x.T):
        energy += np.cos(k * column)
    return energy + helper(x)


def helper(x):
    a, b = x[:, 0], x[:, 1]
    return np.linalg.norm(array([b, -a, 0 * a]).T, axis=1)


def masked(x):
    out, r = np.zeros_like(x), np.abs(x)
    near = r < 1
    out[near] = (1 - r[near]) ** 1.5
    out[x > 1.5] += np.log(x[x > 1.5])
    out[x[:, 0] < 0, 1] = 2.0
    return out.sum(1)


def scattered(x):
    total = np.zeros_like(x)
    np.add.at(total, (slice(None), [0, 0, 2]), x[:, 3:] ** 2)
    return np.add.reduce(total * x, axis=1)


class Well:
    depth = np.arange(6.0)

    def __call__(self, x):
        return np.atleast_2d(np.array(x)) ** 2 @ self.depth


POTENTIALS = {
    "lists": lambda x: np.sum([np.cos(k * x[:, 0]) for k in range(3)], axis=0, dtype=float),
    "gamma": lambda x: np.vecdot(special.gammaln(np.array(x + 3, ndmin=2)), np.arccosh(2 + x * x)),
    "well": lambda x: np.square(np.square(x[:, 0]) - 1),
    **{f.__name__: f for f in (pairs, assembled, accumulated, masked, scattered)},
    "instance": Well(),
    "partial": functools.partial(lambda x, k: np.sum(k * np.asarray(x) ** 2, -1), k=A[0]),
    "joined": lambda x: np.prod(
        np.concatenate([np.stack([x[:, 0], np.ones(len(x))], -1), np.c_[x[:, 1], x[:, 2]]], 1), 1
    ),
    "columns": lambda x: np.hstack([np.column_stack((x[:, 0], np.sin(x[:, 1]))), x]).var(axis=1),
    "products": lambda x: np.einsum("ni,ij,nj->n", x, A, x) + np.dot(x, A[0]) + A.dot(x.T)[1],
    "branches": lambda x: np.where(x > 0, np.sqrt(x) * x, np.clip(x, -1, None) ** 2).mean(axis=1),
    "select": lambda x: np.select([x < -1, x > 1], [-x, np.log(x)], x * x).max(axis=1),
    "piecewise": lambda x: np.piecewise(x, [x < 0], [np.cos, lambda y: 1 + y**2.5]).min(1),
    "ring": lambda x: np.sum((np.roll(x, 1, axis=1) - x[:, ::-1]) ** 2 + np.flip(x, 1), axis=1),
    "chain": lambda x: np.sum(np.diff(np.pad(x, [(0, 0), (1, 1)]), axis=1, prepend=0) ** 2, 1),
    "polynomials": lambda x: (
        np.polyval([1, 0, -2, 0.5], x[:, 0])
        + np.poly1d([1, 2])(x[:, 1])
        + np.polynomial.polynomial.polyval(x[:, 2], [1, 2, 3])
    ),
    "tables": lambda x: (
        np.interp(x[:, 0], GRID, VALUES)
        + np.interp(x[:, 1], UNEVEN, VALUES, left=0, right=1)
        + np.interp(x[:, 2], UNEVEN, VALUES, period=3.1)
        + VALUES[np.floor(x[:, 3]).astype(int)] * x[:, 4]
        + VALUES[np.digitize(x[:, 5], GRID[:9])]
    ),
    "mixture": lambda x: -logsumexp(-np.sum((x[:, np.newaxis] - A) ** 2, axis=2), axis=1),
    "special": lambda x: (special.erf(x) + scipy.special.expit(x) + special.ndtr(x)).std(axis=1),
    "angle": lambda x: np.arctan2(
        np.linalg.norm(np.cross(*np.split(x, 2, axis=1)), axis=-1), (x[:, :3] * x[:, 3:]).sum(1)
    ),
    "periodic": lambda x: np.sum((x - 1.5 * np.round(x / 1.5)) ** 2 + np.mod(x, 0.7), axis=1),
    "integers": lambda x: np.sum(x > 0, axis=1) / 7 * np.argmax(x, axis=1) * np.maximum(x[:, 0], 1),
    "moves": lambda x: np.average(
        np.tile(x, 2) * np.repeat(x, 2, axis=1) * np.cumsum(np.append(x, x, 1), axis=1),
        1,
        VALUES[:12],
    ),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_values_are_numpys_and_gradients_are_exact(compiled, name):
    plain = POTENTIALS[name]
    function = UserFunction(plain, "potential", "scalar", torch.from_numpy(X[:5]))
    assert not function.opaque
    found = compiled(lambda x: torch.column_stack(function.value_and_jacobian(x)), X)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[:, 0], plain(X.copy()), rtol=1e-11, atol=1e-13)
        slopes = [(plain(X + h) - plain(X - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(found[:, 1:], np.transpose(slopes), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "ufunc", [u for u in UFUNCS if u.signature is None], ids=lambda u: u.__name__
)
def test_each_ufunc_has_numpys_values_and_dtype(ufunc):
    floats = np.array([0.0, 0.3, -0.7, 1.0, 2.5, -3.2, np.nan])
    for column in (floats, np.array([1, 2, 3, 7, -2]), np.array([True, False])):
        operands = [column[:, None], np.abs(column)][: ufunc.nin]
        try:
            with np.errstate(all="ignore"):
                expected = ufunc(*operands)
        except TypeError:
            continue
        if column.dtype == bool and (expected.dtype != bool or ufunc.nin == 1):
            continue  # no one means the short types that numpy goes to, or the floor of a truth
        found = OnTensors(lambda _, *a: ufunc(*a))(*map(torch.from_numpy, [floats, *operands]))
        assert found.numpy().dtype == expected.dtype
        defined = np.isfinite(expected) | np.isnan(operands[0])
        np.testing.assert_allclose(found.numpy()[defined], expected[defined], 1e-12, 1e-15)


def operations(problem, **settings):
    engine = make_engine(problem, engine="fused", **settings)
    return engine.prepare(neutral_control(problem), Options()).plan.cost


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "potential",
    [
        lambda x, m: m.square(m.square(x[:, 0]) - 1),
        lambda x, m: m.sum(m.exp(-x * x) * m.cos(3 * x), axis=1),
        lambda x, m: 1 / m.sqrt(m.sum(x**2, axis=1)) ** 6,
        lambda x, m: m.sum(m.where(x > 0, m.log(1 + x * x), x**2), axis=1),
    ],
)
def test_numpy_takes_little_more_than_torch(potential, dtype):
    ours, theirs = (
        operations(
            Problem(potential=lambda x, m=m: potential(x, m), x0=X[0], sigma=1, horizon=1),
            dtype=dtype,
        )
        for m in (np, torch)
    )
    assert ours <= 1.3 * theirs


def test_a_distance_has_no_slope_at_its_centre():
    problem = Problem(
        potential=lambda x: (np.sqrt(np.sum(x**2, axis=1)) - 1) ** 2 + np.hypot(*x.T),
        **{"x0": [0.0, 0.0], "sigma": 1.0, "horizon": 0.1},
    )
    assert MonteCarloEstimator().fit(problem).estimate(100).value == 1


def test_every_kind_of_function_gives_the_paths_that_torch_gives():
    def weights(m, norm):
        problem = Problem(
            drift=lambda x, t: m.stack([x[:, 1], -m.sin(x[:, 0] + t)], 1),
            sigma=lambda x: 1 + 0.2 * m.tanh(x),
            running_cost=lambda x: m.abs(x[:, 0]),
            target=sets.Region(lambda x: (norm(x) > 1) & m.all(m.cos(x) > -0.9, axis=1)),
            avoid=sets.Region(lambda x: m.exp(x[:, 0]) - 0.5),
            **{"x0": [0.1, 0.0], "dt": 0.01},
        )
        control = FunctionControl(lambda x: m.sinh(x), dim=2)
        model = MonteCarloEstimator(control=control, random_state=0).fit(problem)
        assert pickle.loads(pickle.dumps(model)).engine_ == "fused"
        return model.sample(300).log_weights

    found = weights(np, lambda x: np.linalg.norm(x, axis=1))
    np.testing.assert_allclose(found, weights(torch, lambda x: x.norm(dim=1)), atol=1e-5)


def test_numpy_features_are_learned_on_and_saved(tmp_path):
    problem = Problem(
        target=sets.Region(lambda x: 4 - np.sum(x, axis=1) / math.sqrt(3)),
        **{"x0": np.zeros(3), "sigma": 1.0, "horizon": 1.0, "stop_at_target": False, "dt": 0.02},
    )
    model = ControlledISEstimator(features=lambda x: np.mean(x, axis=1), random_state=0)
    result = model.fit(problem).estimate(4000)
    assert model.engine_ == "fused"
    assert abs(result.value - special.ndtr(-4)) < 4 * result.stderr
    model.control_.save(tmp_path / "control")
    loaded = load_control(tmp_path / "control")
    np.testing.assert_allclose(loaded.predict(X[:, :3]), model.control_.predict(X[:, :3]))


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: np.vectorize(math.cos)(x[:, 0]),
        lambda x: interpolate.CubicSpline(GRID, np.cos(GRID))(x[:, 0]),
        lambda x: np.cos(x[:, 0]) if np.all(np.isfinite(x)) else x[:, 0],
        lambda x: np.cos(x[:, 0]) * (1 if isinstance(x, np.ndarray) else 2),
        lambda x: np.cos(x[:, 0]) + 0 * special.i0(x[:, 0]),
    ],
)
def test_what_cannot_be_traced_runs_with_its_notice(potential):
    def ends(potential, engine):
        problem = Problem(potential=potential, x0=0.3, sigma=0.1, horizon=0.5, dt=0.05)
        model = MonteCarloEstimator(engine=engine, random_state=0).fit(problem)
        return model.sample(20).final_states

    with pytest.warns(SlowEngineWarning):
        found = ends(potential, "auto")
    np.testing.assert_allclose(found, ends(lambda x: x[:, 0].cos(), "torch"), atol=1e-4)


def test_a_translation_that_is_wrong_only_where_paths_go_is_caught(monkeypatch):
    monkeypatch.setitem(UFUNCS, np.fabs, lambda a: a.abs() * (1 + (a - 7.7).abs().lt(0.5)))
    problem = Problem(potential=lambda x: -9 * np.fabs(x[:, 0]), x0=0.1, sigma=0.01, horizon=1)
    with pytest.warns(SlowEngineWarning, match="potential differs"):
        paths = MonteCarloEstimator(random_state=0).fit(problem).sample(20)
    np.testing.assert_allclose(paths.final_states, 9.1, atol=0.05)
