import numpy as np
import pytest
import torch

RANGES = {
    "exp": (-80, 80),
    "expm1": (-5, 5),
    "log": (1e-6, 1e6),
    "log1p": (-0.99, 10),
    "tanh": (-12, 12),
    "sin": (-100, 100),
    "cos": (-100, 100),
    "sqrt": (0, 100),
    "erf": (-4, 4),
    "atan": (-9, 9),
    "asin": (-1, 1),
    "acos": (-1, 1),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", RANGES)
def test_functions_are_good_to_a_few_units_in_the_last_place(compiled, name, dtype):
    rng, function = np.random.default_rng(0), getattr(torch, name)
    x = rng.uniform(*RANGES[name], (4096, 1)) * rng.choice([1, 1e-2, 1e-5], (4096, 1))
    x = x.astype(dtype).astype(float)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(
        compiled(function, x, dtype),
        function(torch.from_numpy(x)),
        rtol=8 * eps,
        atol=eps if name in ("sin", "cos") else 0,
    )


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sqrt", "asin", "acos", "atan"]
)
def test_special_values_follow_torch(compiled, name):
    specials = [0.0, 1.0, -1.0, -2.0, 1e-310, 1e300, -1e300, 800.0, -800.0, np.inf, -np.inf, np.nan]
    x, function = np.resize(specials, (16, 1)), getattr(torch, name)
    np.testing.assert_allclose(compiled(function, x), function(torch.from_numpy(x)), rtol=1e-13)


def test_powers_of_negative_bases_follow_torch(compiled):
    x = np.array([(a, b) for a in (-2.0, 0.0, 0.5, 3.0) for b in (-1.0, 0.0, 1.5, 2.0)])
    with np.errstate(all="ignore"):
        expected = x[:, :1] ** x[:, 1:]
    np.testing.assert_allclose(compiled(lambda x: x[:, 0] ** x[:, 1], x), expected, rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_atan2_follows_torch_in_every_octant_and_on_their_edges(compiled, dtype):
    edges = [0.0, 1.0, -1.0, 1e-30, -3e38, 3e38, np.inf, np.nan]
    edges = np.array([(y, x) for y in edges for x in edges], dtype).astype(float)
    x = np.vstack([edges, np.random.default_rng(0).standard_normal((1024, 2)).astype(dtype)])
    found = compiled(lambda x: torch.atan2(x[:, 0], x[:, 1]), x, dtype).ravel()
    np.testing.assert_allclose(found, np.arctan2(*x.T), 4 * np.finfo(dtype).eps, 1e-37)
    diagonal = (np.abs(x) == 1).all(1) | (x == 0).any(1)
    np.testing.assert_array_equal(found[diagonal], np.arctan2(*x.T)[diagonal].astype(dtype))
