"""Path steps a second for the same potential, written in torch and in numpy."""

import functools

import numpy as np
import torch

from benchmarks.timing import best_time, timed
from rare_is import MonteCarloEstimator, Problem

DT = 1e-4
PAIRS = np.triu_indices(7, 1)
ANGLES = np.arange(6) * np.pi / 3
HEXAGON = 1.12 * np.r_[0, 0, np.c_[np.cos(ANGLES), np.sin(ANGLES)].ravel()]


def double_well(x, m):
    return m.square(m.square(x[:, 0]) - 1)


def bumps(x, m):
    return m.sum(m.exp(-x * x) * m.cos(3 * x) + m.where(x > 0, x**4, x**2), axis=1)


def cluster(x, m):
    positions = x.reshape(len(x), 7, 2)
    r = m.linalg.norm(positions[:, PAIRS[0]] - positions[:, PAIRS[1]], axis=2)
    return m.sum(4 * (r**-12 - r**-6), axis=1)


CASES = {
    "double well, d = 1": (double_well, [-1.0]),
    "bumps with a branch, d = 10": (bumps, np.full(10, 0.5)),
    "seven Lennard-Jones atoms, d = 14": (cluster, HEXAGON),
}


def model_of(potential, x0, n_steps):
    problem = Problem(potential=potential, x0=x0, sigma=0.3, horizon=n_steps * DT, dt=DT)
    model = MonteCarloEstimator(engine="fused", random_state=0).fit(problem)
    model.estimate(100)
    return model


def measure(n_paths=20_000, n_steps=1000):
    model_of(None, [0.0], 10)  # loads the library's own loops
    rows = []
    for name, (potential, x0) in CASES.items():
        rates, setups = {}, {}
        for m in (torch, np):
            model, setups[m] = timed(model_of, functools.partial(potential, m=m), x0, n_steps)
            seconds = best_time(functools.partial(model.estimate, n_paths))
            rates[m.__name__] = n_paths * n_steps / 1e6 / seconds
        rows.append(
            {
                "potential": name,
                **rates,
                "time in numpy over torch": rates["torch"] / rates["numpy"],
                "setting up, s": " / ".join(f"{seconds:.2f}" for seconds in setups.values()),
            }
        )
    return rows
