"""Answers for small jump processes from dense matrices, sharing no code with the library."""

import itertools

import numpy as np
import torch
from scipy import linalg


def generator(problem, highest):
    """Return the states up to `highest`, and the generator among them, with the costs."""
    states = np.array(list(itertools.product(*(range(n + 1) for n in highest))), float)
    rows = {tuple(state): row for row, state in enumerate(states)}
    x = torch.from_numpy(states)
    rates = np.asarray(problem.rates(x)).clip(0)
    costs = np.zeros(len(problem.jumps)) if problem.jump_cost is None else problem.jump_cost
    matrix = -np.diag(rates.sum(1) + _cost(problem.running_cost, x))
    for row, jump in np.argwhere(rates > 0):
        if (end := tuple(states[row] + problem.jumps[jump])) in rows:
            matrix[row, rows[end]] += rates[row, jump] * np.exp(-costs[jump])
    return states, matrix


def _cost(cost, x):
    return np.asarray(cost(x)) if callable(cost) else np.full(len(x), cost)


def _inside(region, states, names):
    if region is None:
        return np.zeros(len(states), bool)
    return region._named("", names).contains(states)


def exact(problem, highest):
    """Return Psi, or the long-time rate."""
    states, matrix = generator(problem, highest)
    if problem.horizon == np.inf:
        return linalg.eigvals(matrix).real.max()
    target, avoid = (_inside(s, states, problem.species) for s in (problem.target, problem.avoid))
    counts = ~avoid & (target if problem.target is not None else True)
    values = np.where(counts, np.exp(-_cost(problem.terminal_cost, torch.from_numpy(states))), 0)
    stops = avoid | (target & problem.stop_at_target) | (np.diag(matrix) == 0)
    matrix[stops] = 0
    if problem.horizon is None:
        matrix[stops, stops] = -1
        values = linalg.solve(-matrix, values)
    else:
        values = linalg.expm(matrix * problem.horizon) @ values
    starts = np.atleast_2d(problem.x0)
    return np.mean([values[(states == start).all(1)] for start in starts])


def assert_agrees(result, truth, extra=0.0):
    assert result.reliable, result.warnings
    assert abs(result.value - truth) <= 4 * result.stderr + extra * abs(truth), (result, truth)
