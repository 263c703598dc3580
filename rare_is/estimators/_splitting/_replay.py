"""Rebuilds the whole paths of a run, by drawing its legs again from their seeds."""

import dataclasses

import numpy as np

from rare_is._util._validation import check_memory
from rare_is.estimators._splitting._runs import Population
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Paths, Steps


def whole_paths(population: Population) -> Paths:
    """Return the last replicas of one finished run, weighted so that their mean is its value."""
    legs, heads, setup = population.legs, population.heads, population.setup
    assert legs is not None
    problem, engine, n = setup.problem, setup.engine, len(heads)
    d, m, lengths = problem.dim, getattr(problem, "noise_dim", 0), heads["step"].copy()
    size, dt = int(lengths.sum()), stepping_of(problem).dt
    advice = "Ask for fewer; estimate() stores none."
    check_memory(f"Storing n_paths={n} paths", 8.0 * size * (d + 2 * m + 2), advice)
    states, increments, costs = np.zeros((size, d)), np.zeros((size, m)), np.zeros(size)
    offsets = np.cumsum(lengths) - lengths
    # The time at which each step ends. Those of jumps are filled in below.
    ends = (np.arange(size) - np.repeat(offsets, lengths) + 1) * dt
    # Each path is filled from its end: `pieces` holds the steps just before `stops`.
    pieces, stops, first_piece = heads["piece"].copy(), lengths.copy(), population.n_pieces
    for leg in reversed(legs):
        first_piece -= len(leg.steps)
        users = np.flatnonzero(pieces >= first_piece)
        if not len(users):
            continue
        options = dataclasses.replace(leg.options, score=None, record=1)
        control = engine.prepare(population.control, options)
        paths = engine.run_chunk(control, len(leg.steps), leg.seed, options)
        steps = paths.steps
        assert steps is not None and steps.costs is not None
        firsts = np.cumsum(steps.counts) - steps.counts
        for path in users:
            row = pieces[path] - first_piece
            source = slice(firsts[row], firsts[row] + stops[path] - leg.steps[row])
            target = slice(offsets[path] + leg.steps[row], offsets[path] + stops[path])
            states[target] = steps.states[source]
            if steps.increments is None:
                ends[target] = paths.times(row)[1 : 1 + source.stop - source.start]
            else:
                increments[target] = steps.increments[source]
            costs[target] = leg.costs[row] + steps.costs[source]
            pieces[path], stops[path] = leg.parents[row], leg.steps[row]
    times, arrivals, moved = np.roll(ends, 1), np.zeros(n), lengths > 0
    times[offsets[moved]], arrivals[moved] = 0, ends[(offsets + lengths - 1)[moved]]
    controls, noise = (np.zeros((size, m)), increments) if m else (None, None)
    log_share = population.log_weights[0] + np.log(n)
    counted = population.log_payoffs > -np.inf
    return Paths(
        log_weights=log_share + population.log_payoffs,
        log_likelihood_ratios=log_share + heads["paid"],
        costs=np.where(counted, heads["paid"] - population.log_payoffs, heads["cost"]),
        outcomes=population.outcomes,
        n_steps=lengths,
        final_states=heads["x"].copy(),
        final_times=heads["time"].copy(),
        steps=Steps(lengths, states, times, controls, noise, costs),
        _arrivals=arrivals,
    )
