import numpy as np
import pytest
import torch
from torch.nn import functional

from rare_is._jit._graph import TraceError
from rare_is._util._calculus import value_and_jacobian

RNG = np.random.default_rng(0)
MATRIX = torch.from_numpy(RNG.standard_normal((6, 6)))
WIDE = torch.from_numpy(RNG.standard_normal((6, 40)))
TABLE = torch.from_numpy(RNG.standard_normal(50))
STATES = RNG.uniform(-2, 2, (64, 6))


def pair_energy(x):
    positions = x.reshape(len(x), 3, 2)
    i, j = torch.triu_indices(3, 3, 1)
    r = (positions[:, i] - positions[:, j]).norm(dim=-1) + 0.5
    return (4 * (r**-12 - r**-6)).sum(1)


def accumulated(x):
    total = torch.zeros(len(x), dtype=x.dtype)
    for k in range(x.shape[1]):
        total += torch.cos(k * x[:, k])
    return total


def overwritten(x):
    y = x.clone()
    y[:, 1] = x[:, 0] * x[:, 2]
    y[:, 3:].mul_(2)
    return y.square().sum(1)


def angle(x):
    a, b = x[:, :3], x[:, 3:]
    return torch.atan2(torch.linalg.cross(a, b).norm(dim=1), (a * b).sum(1))


POTENTIALS = {
    "pairs": pair_energy,
    "accumulated": accumulated,
    "overwritten": overwritten,
    "angle": angle,
    "quadratic": lambda x: torch.einsum("ni,ij,nj->n", x, MATRIX, x),
    "network": lambda x: functional.softplus(torch.tanh(x @ WIDE) @ WIDE.T).mean(1),
    "gelu": lambda x: (functional.gelu(x) + functional.silu(x) + functional.elu(x)).sum(1),
    "ring": lambda x: (x - x.roll(1, 1)).pow(2).sum(1) + x.diff(dim=1).abs().sum(1),
    "mixture": lambda x: -torch.logsumexp(-(x[:, None] - MATRIX).square().sum(2), 1),
    "piecewise": lambda x: torch.where(x > 0, x**2, x.clamp(-1, 1).sinh()).sum(1),
    "extremes": lambda x: x.max(1).values + x.amin(1) + torch.maximum(x[:, 0], x[:, 1]),
    "periodic": lambda x: (x - x.round()).square().sum(1) + (x[:, 0] % 0.7) ** 2,
    "distances": lambda x: torch.cdist(x, MATRIX).exp().reciprocal().sum(1),
    "products": lambda x: x.cumsum(1).softmax(1)[:, 0] + x.var(1) + 2 ** x[:, 0],
    "inverses": lambda x: (x.asinh() + (x / 3).atanh() + (x / 3).acos() + x.exp2()).std(1),
    "leaky": lambda x: functional.leaky_relu(x).log_softmax(1)[:, 1] + torch.logaddexp(*x.T[:2]),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_values_and_gradients_match_torch(compiled, name):
    def both(x):
        value, gradient = value_and_jacobian(POTENTIALS[name], x)
        return torch.cat([value[:, None], gradient], 1)

    expected = both(torch.from_numpy(STATES)).detach()
    np.testing.assert_allclose(compiled(both, STATES), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_random_expressions_match_torch(compiled, seed):
    rng = np.random.default_rng(seed)
    operations = [
        *(torch.add, torch.sub, torch.mul, torch.minimum, torch.hypot),
        lambda a, b: a / (1 + b * b),
        lambda a, b: torch.where(a < b, a.sin(), -b),
        lambda a, b: (0 * a + 1 * b - 0).sigmoid(),
    ]
    recipe = [(rng.integers(len(operations)), *rng.integers(6 + k, size=2)) for k in range(25)]

    def expression(x):
        values = list(x.unbind(1))
        for operation, a, b in recipe:
            values.append(operations[operation](values[a], values[b]))
        return torch.stack(values, 1)

    expected = expression(torch.from_numpy(STATES))
    np.testing.assert_allclose(compiled(expression, STATES), expected, rtol=1e-10, atol=1e-12)


def test_a_table_is_read_at_a_computed_position_and_never_outside(compiled):
    def look_up(x):
        return TABLE[((x[:, 0] + 2) * 10).long() + 1]

    np.testing.assert_array_equal(compiled(look_up, STATES)[:, 0], look_up(torch.tensor(STATES)))
    for value in (np.nan, np.inf, -1e30, 1e9, 2.95, -7.25, 2**32 / 10):
        wild = STATES.copy()
        wild[5, 0] = value
        with pytest.raises(IndexError, match="out of bounds"):
            compiled(look_up, wild)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: torch.special.i0(x), "i0"),
    ],
)
def test_what_cannot_be_compiled_says_why(compiled, function, reason):
    with pytest.raises(TraceError, match=reason):
        compiled(function, STATES)


def test_a_nan_from_an_overflow_passes_through_a_minimum(compiled):
    def function(x):
        large = (1e9 * x) ** 41
        return torch.minimum(x, large - large.flip(1))

    np.testing.assert_allclose(compiled(function, STATES), function(torch.from_numpy(STATES)))
