import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from rare_is import sets
from rare_is._functions._user import probe_states

POINTS = np.random.default_rng(0).normal(0, 1.5, (400, 2))
X, Y = POINTS.T


def bound(region):
    return region._bind("target", probe_states(np.array([[-1.0, 0.5]])))


@pytest.mark.parametrize(
    ("region", "inside"),
    [
        (sets.HalfSpace([3, 4], 5), 3 * X + 4 * Y >= 5),
        (sets.Ball([1, 0], 2), (X - 1) ** 2 + Y**2 <= 4),
        (sets.Ball(1, 2), (X - 1) ** 2 + (Y - 1) ** 2 <= 4),
        (sets.Box(low=[1, None]), X >= 1),
        (sets.Box(low=0.5), (X >= 0.5) & (Y >= 0.5)),
        (sets.Box([-1, -np.inf], [1, 0]), (abs(X) <= 1) & (Y <= 0)),
        (
            sets.Box(pd.Series([0, 0]), torch.tensor([1, 2])),
            (abs(X - 0.5) < 0.5) & (abs(Y - 1) < 1),
        ),
        (sets.Region(lambda x: 1 - x[:, 0] * x[:, 1]), X * Y >= 1),
        (sets.Region(lambda x: (x[:, 0] > 1) | ~(x[:, 1] > 0)), (X > 1) | (Y <= 0)),
        (sets.Region(lambda x: (x > 0).all(1)), (X > 0) & (Y > 0)),
        (sets.Region(lambda x: (x > 0).sum(1) == 1), (X > 0) ^ (Y > 0)),
        (sets.Region(lambda x: np.hypot(x[:, 0], x[:, 1]) > 2), np.hypot(X, Y) > 2),
        (sets.Region(lambda x: torch.where(x[:, 0] > 1, -1.0, 1.0)), X > 1),
    ],
)
def test_membership_matches_the_definition(region, inside):
    np.testing.assert_array_equal(region.contains(POINTS), inside)
    np.testing.assert_array_equal((~region).contains(POINTS), ~inside)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(region)).contains(POINTS), inside)


@pytest.mark.parametrize("seed", range(5))
def test_combinations_obey_boolean_algebra(seed):
    rng = np.random.default_rng(seed)
    a = sets.Ball(rng.normal(size=2), 1 + rng.random())
    b = sets.HalfSpace(rng.normal(size=2), rng.normal())
    c = sets.Box(high=rng.normal(size=2))
    in_a, in_b, in_c = (part.contains(POINTS) for part in (a, b, c))
    np.testing.assert_array_equal(((a | b) & ~c).contains(POINTS), (in_a | in_b) & ~in_c)
    np.testing.assert_array_equal((~(a & b)).level(POINTS), (~a | ~b).level(POINTS))


def test_levels_are_distances_and_normals_their_gradients():
    assert sets.HalfSpace([3, 4], 5).level([0, 0]) == pytest.approx([1.0])
    assert sets.Ball([1, 1], 2).level([[4, 5], [1, 1]]) == pytest.approx([3.0, -2.0])
    region = bound(sets.Ball(0, 1) | ~sets.Region(lambda x: x[:, 1] - 2))
    _, normal = region._level_and_normal(torch.tensor([[0.9, -1.2], [0.0, 1.9]]).double())
    np.testing.assert_allclose(normal, [[0.6, -0.8], [0, -1]], atol=1e-6)


def test_comparisons_give_a_level_and_other_booleans_none():
    corner = sets.Region(lambda x: (x[:, 0] >= 1) & (x[:, 1] < 0))
    assert corner.level([[-1, 0.5], [2, -3]]) == pytest.approx([2.0, -1.0])
    assert not bound(corner)._is_flat
    assert sets.Region(lambda x: np.abs(x[:, 0]) > 2).level([[-0.5]]) == pytest.approx([1.5])
    assert bound(sets.Region(lambda x: (x > 0).sum(1) == 2))._is_flat
    assert bound(sets.Region(lambda x: torch.sign(1 - x[:, 0])))._is_flat


def test_states_may_be_scalars_in_one_dimension_or_absent():
    right = sets.Box(low=[1.0])
    assert right.contains([0, 1, 2]).tolist() == [False, True, True]
    assert right.contains(3).tolist() == [True]
    assert right.contains(np.zeros((0, 1))).shape == (0,)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.HalfSpace([0, 0], 1), "normal must not be zero"),
        (lambda: sets.Ball([0], -1), "radius must be a finite number > 0"),
        (lambda: sets.Ball([[0, 0]], 1), r"center must be a number or have shape \(d,\)"),
        (lambda: sets.Ball([0, np.nan], 1), r"center must hold finite numbers.*index \[1\]"),
        (lambda: sets.Box(), "at least one finite entry"),
        (lambda: sets.Box([1], [0]), "low must be below high"),
        (lambda: sets.Box([0, 0], [1]), "same length"),
        (lambda: sets.Region(3), "f must be a function"),
        (lambda: sets.Ball([0], 1) | sets.Ball([0, 0], 1), "1 and 2 dimensions"),
        (lambda: sets.Ball(0, 1) or sets.Ball(3, 1), r"Combine sets with \|"),
        (lambda: sets.Ball([0, 0], 1).contains([[0, 0, 0]]), r"X must have shape \(n, 2\)"),
        (lambda: bound(sets.Region(lambda x, t: x[:, 0] - t)), "function of x alone"),
        (lambda: bound(sets.Region(lambda x: (x[:, 0] > 1).double())), "only the numbers 0 and 1"),
        (lambda: bound(sets.Region(lambda x: x.norm() > 30)), "one number for the whole batch"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
