"""Do the error bars cover, and are wrong results flagged? It needs no idle machine."""

import warnings

import numpy as np
import pandas as pd
import torch

from rare_is import (
    ControlledISEstimator,
    HJBSolver,
    MonteCarloEstimator,
    ReinforceControlLearner,
    TD3ControlLearner,
    catalog,
    sets,
)
from tests import routes
from tests.references import REFERENCES, z_score

#: Fits of each problem. Only problems whose Euler chain has a known value can test coverage.
FITS = dict.fromkeys(["well-1", "well-4", "well-16", "well-32", "ou"], 8)
FITS |= dict.fromkeys(["exit-75", "exit-50", "exit-35", "underdamped"], 6)
FITS |= {"hjb-100d": 1, "wells-10d": 1}
#: These have no such value, and show only how often a good fit is flagged.
FITS |= dict.fromkeys(["shell-2", "shell-10", "wells-2d"], 2)
ESTIMATES, N_PATHS = 20, 10_000
SPOILED = ["well-1", "well-4", "well-16", "well-32", "exit-75", "exit-50", "exit-35", "ou"]
SPOILED += ["underdamped"]
PARTED = {"near-ball": routes.near_ball, "two-sided": routes.two_sided}
FACTORS = {"too weak": (0.3, 0.5, 0.7), "too strong": (1.3, 1.6, 2.0, 3.0)}


def good_runs(names):
    for number, (name, n_fits) in enumerate(FITS.items()):
        if name not in names:
            continue
        problem, value, allowance = REFERENCES[name].task()
        for fit in range(100 * number, 100 * number + n_fits):
            model = ControlledISEstimator(random_state=fit).fit(problem)
            for seed in range(ESTIMATES):
                estimate = model.estimate(N_PATHS, random_state=100 * fit + seed)
                yield name, "good", estimate, z_score(estimate, value, allowance)


def spoiled_runs(names):
    seeds = iter(range(10**6))
    for name in filter(names.__contains__, SPOILED):
        problem, value, _ = REFERENCES[name].task()
        if problem.horizon is None:  # by then a path's weight has fallen by exp(-25)
            problem = problem.replace(max_steps=5000)
        control = ControlledISEstimator(random_state=0).fit(problem).control_
        models = [
            (kind, MonteCarloEstimator(control=lambda x, t, f=f, u=control: f * u(x, t)))
            for kind, factors in FACTORS.items()
            for f in factors
        ]
        models += [
            ("stopped early", ControlledISEstimator(max_iter=k, random_state=k)) for k in (1, 2, 4)
        ]
        for kind, model in models:
            model.fit(problem)
            for n_paths in (1000,) * 4 + (N_PATHS,) * 4:
                estimate = model.estimate(n_paths, random_state=next(seeds))
                yield name, kind, estimate, z_score(estimate, value)


def one_route_runs():
    """The optimal control of channels with the direct route walled off, or the upper one."""
    problem, value, allowance = REFERENCES["channels-3"].task()
    walls = {
        "direct route only": sets.Box(low=[-np.inf, 1.0]),
        "upper route only": sets.Box(low=[-0.15, -np.inf], high=[0.15, 0.5]),
    }
    for kind, wall in walls.items():
        walled = catalog.channels(3.0, avoid=problem.avoid | wall)
        control = HJBSolver().fit(walled).control_

        def one_route(x, u=control):
            return torch.clamp(u(x), -30, 30)

        model = MonteCarloEstimator(control=one_route).fit(problem)
        for seed in range(8):
            estimate = model.estimate(N_PATHS, random_state=seed)
            yield "channels-3", kind, estimate, z_score(estimate, value, allowance)


def learned_runs():
    """Learners of a mean cost may shut off the minor route."""
    problem, value, allowance = REFERENCES["channels-3"].task()
    for learner in (ReinforceControlLearner, TD3ControlLearner):
        for seed in range(4):
            estimate = learner(random_state=seed, max_time=10).fit(problem).estimate(5 * N_PATHS)
            yield "channels-3", "REINFORCE and TD3", estimate, z_score(estimate, value, allowance)


def one_part_runs(name):
    """Good controls for one part of a target, used for the whole."""
    problem, value = PARTED[name]()
    for part in (problem.target.left, problem.target.right):
        control = ControlledISEstimator(random_state=0).fit(problem.replace(target=part)).control_
        model = MonteCarloEstimator(control=control).fit(problem)
        for seed in range(8):
            estimate = model.estimate(10 * N_PATHS, random_state=seed)
            yield name, "one part of the target", estimate, z_score(estimate, value)


def summary(runs):
    """Return a row for each kind of control."""
    table = pd.DataFrame(
        {"name": name, "kind": kind, "flagged": not estimate.reliable, "z": z}
        for name, kind, estimate, z in runs
    )
    rows = []
    for kind, part in table.groupby("kind", sort=False):
        exact = part[[name in PARTED or REFERENCES[name].chain is not None for name in part.name]]
        wrong = part[part.z > 5]
        rows.append(
            {
                "control": kind,
                "estimates": len(part),
                "95 % interval covers": f"{(exact.z < 1.96).mean():.1%}" if len(exact) else "",
                "flagged": f"{part.flagged.mean():.1%}",
                "over 5 standard errors off": len(wrong),
                "of those, flagged": int(wrong.flagged.sum()),
            }
        )
    return rows


def measure(names=(*FITS, *PARTED, "channels-3", "learners")):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = [*good_runs(names), *spoiled_runs(names)]
        runs += one_route_runs() if "channels-3" in names else ()
        runs += learned_runs() if "learners" in names else ()
        return summary(
            runs + [run for name in PARTED if name in names for run in one_part_runs(name)]
        )
