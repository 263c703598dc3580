import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from rare_is import MDP, ChainProblem, DoobSolver, catalog
from rare_is.problems._seams import fingerprint

P = np.array([[0.5, 0.25, 0.25], [0.25, 0.5, 0.25], [0.125, 0.375, 0.5]])
W = np.array([[0.0, -1.0, 0.5], [0.25, 0.0, -np.inf], [-0.5, 0.0, 1.0]])


def walk(x):
    return torch.stack([x - 1, x + 1], dim=1), [0.5, 0.5]


def log_value(problem):
    return DoobSolver().fit(problem).log_value_


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        torch.tensor,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda a: a.astype(np.float32),
        lambda a: torch.tensor(a).to_sparse(),
    ],
)
def test_matrices_in_any_form(form):
    expected = math.log(np.linalg.matrix_power(P * np.exp(W), 5)[1].sum())
    problem = ChainProblem.from_matrix(form(P), x0=1, log_weight=form(W), horizon=5)
    assert log_value(problem) == pytest.approx(expected, abs=1e-12)


def branching_on_time(i, j, t):
    if t == 4:
        return -2.0 * j
    return 0.0


@pytest.mark.parametrize(
    "weight",
    [
        lambda i, j, t: torch.where(t == 4, -2.0 * j, 0.0),
        lambda i, j, t: (-2.0 * j.astype(float) * (t == 4))[:, None],
        lambda i, j, t: np.array([0.0, -2.0, -4.0])[j] * int(t == 4),
        branching_on_time,
    ],
)
def test_weights_in_any_style_get_the_time_at_which_the_step_ends(weight):
    expected = math.log(np.linalg.matrix_power(P, 4)[0] @ np.exp([0, -2, -4]))
    problem = ChainProblem.from_matrix(P, x0=0, log_weight=weight, horizon=4)
    assert log_value(problem) == pytest.approx(expected, abs=1e-12)


def test_moves_in_numpy():
    problem = ChainProblem(
        x0=0,
        moves=lambda x: (x.astype(int) + np.array([-1, 1]), np.array([0.5, 0.5])),
        target=lambda x: x == 4,
        avoid=lambda x: x[:, 0] == -1,
    )
    assert log_value(problem) == pytest.approx(math.log(1 / 5))


TWO_CLASSES = [[0.5, 0.5, 0], [0.5, 0.25, 0.25], [0, 0, 1]]


@pytest.mark.parametrize(
    ("matrix", "fields", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.4]], {}, "Row 1 of P sums to 0.9"),
        ([[0.9, 0.5], [0.1, 0.5]], {}, "transpose"),
        ([[0.5, 0.5], [1.5, -0.5]], {}, "Row 1 of P has the negative entry -0.5"),
        ([[0.5, 0.5], [np.nan, 1]], {}, "Row 1 of P holds NaN"),
        (sparse.csr_array([[1.0, 0], [0, 0]]), {}, "Row 1 of P sums to 0"),
        ([[0.5, 0.5]], {}, r"shape \(states, states\)"),
        (P, {"x0": 3}, "x0 holds state 3"),
        (P, {"x0": 0.5}, "whole numbers"),
        (P, {"target": [0]}, "x0=0 is already in"),
        (P, {"target": []}, "target is empty"),
        (P, {"target": [1], "avoid": [1]}, "State 1 is in both"),
        (P, {"horizon": None}, "Give a target"),
        (P, {"horizon": 2.5}, "horizon must be a whole number"),
        (P, {"stop_at_target": False}, "needs a target"),
        (P, {"horizon": math.inf, "avoid": [1]}, "takes no avoid"),
        (P, {"log_weight": np.zeros((2, 2))}, r"matrix of shape \(3, 3\)"),
        (P, {"log_weight": -W}, "inf for the step from state 1 to state 2"),
        (P, {"log_weight": lambda i, j, t: -math.inf * (j == 0)}, "0 . inf is NaN"),
        (P, {"log_weight": lambda i, j, t: 1.0 if j > i else 0.0}, "batch of integer states"),
        (P, {"log_weight": lambda i, j, t: j.sum()}, "depends on the other rows"),
        (P, {"log_weight": lambda i, j, t: -1.0 * t, "horizon": math.inf}, "finite horizon"),
        (P, {"log_weight": -math.inf}, "No path from state 0 meets the constraints: at time 0"),
        (TWO_CLASSES, {"horizon": 1, "target": [2]}, "No path from state 0"),
        (
            TWO_CLASSES,
            {"horizon": None, "target": [2], "avoid": [1]},
            r"only reach states \[0, 1\]",
        ),
        (TWO_CLASSES, {"horizon": math.inf}, "state 0 cannot be reached from state 2"),
    ],
)
def test_bad_matrix_problems(matrix, fields, message):
    with pytest.raises(ValueError, match=message):
        ChainProblem.from_matrix(matrix, **{"x0": 0, "horizon": 3} | fields)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"moves": lambda x: (walk(x)[0], [0.5, 0.4])}, "from state 0 sums to 0.9"),
        ({"moves": lambda x: (walk(x)[0], [1.5, -0.5])}, "from state 0 has the negative"),
        ({"moves": lambda x: (walk(x)[0] / 2, [0.5, 0.5])}, "not whole numbers"),
        ({"moves": lambda x: ([x[0] - 1, x[0] + 1], [0.5, 0.5])}, "batch of integer states"),
        ({"target": lambda x: x[:, 0] - 5}, "must return booleans"),
        ({"target": lambda x: x[:, 0] == 0, "stop_at_target": False}, "No path from state 0"),
    ],
)
def test_bad_function_problems(fields, message):
    with pytest.raises(ValueError, match=message):
        log_value(ChainProblem(**{"x0": [0], "moves": walk, "horizon": 5} | fields))


def test_frozen_replaceable_and_stored():
    problem = ChainProblem.from_matrix(P, x0=0, log_weight=lambda i, j: -1.0 * j, horizon=4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 5
    loaded = pickle.loads(pickle.dumps(problem))
    assert log_value(loaded) == log_value(problem)
    assert loaded._fingerprint() == fingerprint(problem)
    assert problem.replace(P=P[::-1])._fingerprint() != fingerprint(problem)
    assert log_value(problem.replace(log_weight=-1.0, horizon=7)) == pytest.approx(-7)
    assert repr(problem).startswith("ChainProblem(x0=[0], moves=<3 x 3 matrix>")


def test_the_users_matrix_is_left_alone():
    matrix = sparse.csr_array(P * (1 + 1e-7))
    ChainProblem.from_matrix(matrix, x0=0, horizon=2)
    assert (matrix.toarray() == P * (1 + 1e-7)).all()


@pytest.mark.parametrize(
    "name", ["bridge", "excursion", "excursion_soft", "area_tilted_walk", "ring", "birth_death"]
)
def test_catalog_pickles(name):
    problem = getattr(catalog, name)()
    assert pickle.loads(pickle.dumps(problem))._fingerprint() == fingerprint(problem)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([P, P * 0.9], np.zeros((3, 2))), r"Row 0 of transitions\[1\] sums to 0.9"),
        (([[[1, 0], [2, -1]]], np.zeros((2, 1))), r"Row 1 of transitions\[0\] has the negative"),
        (([P, P], np.zeros((2, 3))), r"costs must have shape \(states, actions\) = \(3, 2\)"),
        ((P, np.zeros((3, 1))), r"shape \(actions, states, states\)"),
        (([np.eye(2)], np.zeros((2, 1))), "from state . to state . or back"),
    ],
)
def test_bad_mdps(arguments, message):
    with pytest.raises(ValueError, match=message):
        MDP(*arguments)


def test_mdp_takes_sparse_matrices_and_checks_features():
    assert (MDP([sparse.csr_array(P)], [[0], [1], [2]]).transitions == P).all()
    with pytest.raises(ValueError, match=r"features must have shape \(3, F\)"):
        MDP([P], [[0], [1], [2]], features=[1, 2])
