import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from rare_is import HJBSolver, MonteCarloEstimator, Problem, sets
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


GRID = np.array([[a, b] for a in np.arange(-4, 4.5, 0.5) for b in (-1.0, 0.0, 1.0, 2.0)])
TESTS = [
    lambda x: x[:, 0] > 1,
    lambda x: x[:, 0] >= 1,
    lambda x: 1 > x[:, 1],  # noqa: SIM300
    lambda x: torch.le(x[:, 0], other=x[:, 1]),
    lambda x: x[:, 0] == 0,
    lambda x: x[:, 0] != x[:, 1],
    lambda x: x[:, 0].floor() > 1,
    lambda x: x[:, 0].long() == 2,
    lambda x: (x[:, 0] - 1).relu() > 0,
    lambda x: torch.isclose(x[:, 0], x[:, 1], 0.0, 0.5),
    lambda x: torch.where(x[:, 1] > 0, x[:, 0], -x[:, 0]) < 1,
    lambda x: torch.where(x[:, 1] > 0, x[:, 0] > 1, x[:, 0] <= -1),
    lambda x: torch.stack([x[:, 0] < 1, x[:, 1] > 0], 1).any(dim=1, keepdim=True).squeeze(1),
    lambda x: (x > 0).all(1),
    lambda x: (x > 0).sum(1) == 1,
    lambda x: (x[:, 0] > 1) * (x[:, 1] < 1) + (x[:, 0] == -2),
    lambda x: (x[:, 0] > 1) == (x[:, 1] > 0),
]
LEVELS = [
    lambda x: 1 - x[:, 0],
    lambda x: (x[:, 0].abs() - 3).relu(),
    lambda x: torch.where(x[:, 0] < 2, 0.0, x[:, 0]),
    lambda x: x[:, 0].floor() - 1,
    lambda x: torch.sign(x[:, 1]),
]


def random_test(rng, depth):
    if depth == 0:
        return TESTS[rng.integers(len(TESTS))]
    a, b, join = random_test(rng, depth - 1), random_test(rng, depth - 1), rng.integers(4)
    return lambda x: [a(x) & b(x), a(x) | b(x), a(x) ^ b(x), ~a(x)][join]


def random_set(rng, depth):
    """Return a set, and which states of GRID are in it."""
    x = torch.from_numpy(GRID)
    if depth > 0:
        (a, in_a), (b, in_b) = random_set(rng, depth - 1), random_set(rng, depth - 1)
        return [(a & b, in_a & in_b), (a | b, in_a | in_b), (~a, ~in_a)][rng.integers(3)]
    test, level = random_test(rng, rng.integers(3)), LEVELS[rng.integers(len(LEVELS))]
    return [
        (sets.Region(test), test(x)),
        (sets.Region(test), test(x)),
        (sets.Region(level), level(x) <= 0),
        (sets.Box([-1, 0], [2, None]), (x[:, 0] >= -1) & (x[:, 0] <= 2) & (x[:, 1] >= 0)),
        (sets.HalfSpace([3, 7], 10), 3 * x[:, 0] + 7 * x[:, 1] >= 10),
        (sets.Ball(0, 2), x.square().sum(1) <= 4),
    ][rng.integers(6)]


def assert_exact(region, inside):
    for dtype in (torch.float64, torch.float32):
        x = torch.from_numpy(GRID).to(dtype)
        for ready, truth in ((bound(region), inside), (bound(~region), ~inside)):
            assert torch.equal(ready._level(x) <= 0, truth)
            assert torch.equal(ready._level_and_normal(x)[0] > 0, ~truth)


@pytest.mark.parametrize("test", TESTS)
def test_comparisons_and_complements_are_exact_on_the_boundary(test):
    assert_exact(sets.Region(test), test(torch.from_numpy(GRID)))


@pytest.mark.parametrize("seed", range(20))
def test_random_combinations_are_exact_on_the_boundary(seed):
    assert_exact(*random_set(np.random.default_rng(seed), seed % 3))


def test_a_level_keeps_its_slope_on_an_open_boundary_and_through_an_equality():
    x = torch.tensor([[1.0, 0.0], [3.0, 0.0], [-1.0, 0.0]]).double()
    for region in (sets.Region(lambda x: x[:, 0] > 1), ~sets.Region(lambda x: x[:, 0] - 1)):
        assert bound(region)._level_and_normal(x)[1].tolist() == [[-1, 0]] * 3
    level, normal = bound(sets.Region(lambda x: x[:, 0] == 1))._level_and_normal(x)
    assert (level.tolist(), normal[1:, 0].tolist()) == ([0, 2, 2], [1, -1])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_a_level_is_flat_where_no_slope_leads_to_the_set(unit):
    def is_flat(region):
        return region._bind("target", probe_states(unit * np.array([[-1.0, 0.5]])))._is_flat

    hinge = sets.Region(lambda x: (x[:, 0].abs() - 3 * unit).relu())
    assert is_flat(~hinge)
    assert not is_flat(hinge)
    assert is_flat(sets.Region(lambda x: (x[:, 0] / unit).floor() > 1))
    assert is_flat(sets.Region(lambda x: ((x[:, 0] / unit).floor() > 1) | (x[:, 1] / unit > 9)))
    assert not is_flat(sets.Region(lambda x: (2 - x[:, 0] / unit).clamp(max=5)))
    assert (~hinge).contains([[1e-5 * unit, 0.0]]).tolist() == [False]


def estimate(engine="auto", **fields):
    model = MonteCarloEstimator(engine=engine, n_jobs=1, random_state=0)
    return model.fit(Problem(sigma=1.0, **fields)).estimate(100_000)


@pytest.mark.parametrize("crossing", ["discrete", "continuous"])
def test_a_strict_comparison_of_whole_numbers_stops_the_paths_that_it_should(crossing):
    fields = {"drift": lambda x: -x, "x0": 0.5, "horizon": 1, "dt": 0.01, "crossing": crossing}
    found = estimate(target=sets.Region(lambda x: x[:, 0].floor() > 1), **fields)
    assert found.value == pytest.approx(estimate(target=sets.Box(low=2), **fields).value)


def test_the_complement_of_a_level_that_is_zero_inside():
    outside = ~sets.Region(lambda x: (x[:, 0].abs() - 3).relu())
    result = estimate(target=outside, x0=0, horizon=1, dt=0.1, stop_at_target=False)
    assert abs(result.value - 2 * stats.norm.sf(3)) < 4 * result.stderr


def test_the_grid_solver_takes_an_open_boundary_through_its_nodes():
    def committor(target, avoid):
        problem = Problem(x0=0.5, sigma=1.0, drift=lambda x: -x, target=target, avoid=avoid)
        return HJBSolver().fit(problem).value_

    found = committor(sets.Region(lambda x: x[:, 0] > 2), ~sets.Region(lambda x: -x[:, 0]))
    assert found == pytest.approx(special.erfi(0.5) / special.erfi(2), rel=1e-3)


def test_a_box_takes_the_names_of_coordinates():
    frame = pd.DataFrame({"B": [0, 3, 9], "A": [5, 5, 4]})
    box = sets.Box(low={"A": 5}, high={"A": 5, "B": None})
    assert isinstance(box, sets.Box) and repr(box) == "Box(low={'A': 5.0}, high={'A': 5.0})"
    for copy in (box, pickle.loads(pickle.dumps(box))):
        assert copy.contains(frame).tolist() == [True, True, False]
    assert (box & ~sets.Box(high={"B": 0})).contains(frame).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="unknown species 'C'; the species are B, A"):
        sets.Box(low={"C": 1}).contains(frame)
    with pytest.raises(ValueError, match="no names"):
        box.contains(frame.to_numpy())
    with pytest.raises(ValueError, match="both low and high by name"):
        sets.Box(low={"A": 1}, high=[2, 3])
    with pytest.raises(ValueError, match="none in low above"):
        sets.Box(low={"A": 2}, high={"A": 1})
