"""Stating a jump process: by rates, and by reactions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from rare_is import HJBSolver, JumpProblem, MonteCarloEstimator, catalog, sets


def rates_at(problem, *states):
    return problem.rates(torch.tensor(states, dtype=torch.float64)).numpy()


def test_mass_action_counts_the_ways_to_pick_the_reactants():
    reactions = {
        "A + B -> C": 0.1,
        "2 A -> B": 2,
        "A + A + A ->": 6,
        "-> A": 1.5,
        "C <-> 2B": (3, 4),
    }
    problem = JumpProblem.from_reactions(reactions, {"B": 2, "A": 5}, horizon=1)
    assert problem.species == ("B", "A", "C") and problem.x0.tolist() == [2, 5, 0]
    assert problem.reactions[-2:] == ("C -> 2B", "2B -> C")
    assert problem.jumps.tolist()[:3] == [[-1, -1, 1], [1, -2, 0], [0, -3, 0]]
    assert np.allclose(rates_at(problem, [2, 5, 7]), [1.0, 20, 60, 1.5, 21, 4])
    assert not rates_at(problem, [0, 1, 0])[0, [0, 1, 2, 4, 5]].any()


@pytest.mark.parametrize("text", ["2 A -> B", "2A->B", "2*A --> B", "A + A → B", " 2 A => 1 B "])
def test_spellings_of_a_reaction(text):
    assert JumpProblem.from_reactions([(text, 1)], {"A": 4}, horizon=1).jumps.tolist() == [[-2, 1]]


def test_names_serve_starts_costs_and_sets():
    x0 = pd.Series({"A": 3.0, "B": 1})
    target = sets.Box(low={"B": 4}) | ~sets.Box(high={"A": 5})
    problem = JumpProblem.from_reactions(
        {"A <-> B": (1, 2), "0 -> A": 1}, x0, target=target, jump_cost={"B -> A": 0.5}
    )
    assert problem.jump_cost.tolist() == [0, 0.5, 0]
    assert problem.replace(x0={"A": [5, 4]}).x0.tolist() == [[5, 0], [4, 0]]
    with pytest.raises(ValueError, match="already inside"):
        problem.replace(x0={"A": 6})
    copy = pickle.loads(pickle.dumps(problem))
    first, second = (
        MonteCarloEstimator(random_state=0).fit(p).estimate(500) for p in (problem, copy)
    )
    assert first.value == second.value


BASE = {"x0": [3], "jumps": [[1], [-1]], "rates": lambda x: torch.cat([x, x], 1), "horizon": 1.0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [2.5]}, "x0 must hold whole numbers"),
        ({"jumps": [[0.5], [1]]}, "jumps must hold whole numbers"),
        ({"jumps": [[1, -1]]}, r"shape \(r, 1\).*Transpose"),
        ({"rates": lambda x: x}, r"rates must return shape \(n, 2\)"),
        ({"rates": lambda x, t: torch.cat([x, x], 1)}, "function of x alone"),
        ({"rates": lambda x: torch.cat([x, -x], 1)}, r"Jump 1.*rate -3 at the state \[3\]"),
        ({"species": ["A", "B"]}, "species must have 1 names"),
        ({"species": ["A"], "x0": [-1]}, "'A' the count -1"),
        ({"species": ["A"], "x0": {"a": 1}}, "x0 names 'a'"),
        ({"x0": {"A": 1}}, "needs the names"),
        ({"jump_cost": [1.0]}, r"jump_cost must have shape \(2,\)"),
        ({"species": ["A"], "target": sets.Box(low={"B": 9})}, "unknown species 'B'"),
        ({"target": sets.Box(low={"B": 9})}, "no names"),
        ({"horizon": None}, "Give a target, a horizon or both"),
    ],
)
def test_a_wrong_field_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        JumpProblem(**BASE | changes)


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ({"A B": 1}, "one arrow"),
        ({"A + -> B": 1}, "where a species should stand"),
        ({"0.5 A -> B": 1}, "whole number"),
        ({"A -> B": -1}, "rate constant of 'A -> B'"),
        ({"A <-> B": 1}, "two rate constants"),
        ({"a -> B": 1}, "x0 names 'A', which is in no reaction"),
        ({}, "must map reactions"),
    ],
)
def test_a_wrong_reaction_is_named(reactions, message):
    with pytest.raises(ValueError, match=message):
        JumpProblem.from_reactions(reactions, {"A": 1}, horizon=1)


def test_a_method_for_diffusions_names_those_for_jumps():
    with pytest.raises(TypeError, match="ControlledISEstimator, SplittingEstimator or DoobSolver"):
        HJBSolver().fit(catalog.production())
