"""Jump processes: jumps a second beside two other simulators, and the time to an answer."""

import functools
import time

import numpy as np
from numpy.random import SeedSequence

from benchmarks.answers import Case, by_splitting, table
from benchmarks.timing import timed
from rare_is import (
    DoobSolver,
    FirstPassageEstimator,
    JumpProblem,
    catalog,
    sets,
)
from rare_is.engines._choice import make_engine, neutral_control

#: Reactants, products and constant of each reaction; the first counts; the horizon.
NETWORKS = {
    "futile cycle, 6 reactions": (
        [
            *(("S1 S2", "S3", 1), ("S3", "S1 S2", 1), ("S3", "S1 S5", 0.1)),
            *(("S4 S5", "S6", 1), ("S6", "S4 S5", 1), ("S6", "S4 S2", 0.1)),
        ],
        {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0},
        10_000.0,
    ),
    "five genes in a ring, 20 reactions": (
        [
            reaction
            for k in range(5)
            for reaction in (
                ("", f"M{k}", 5),
                (f"M{k} P{(k + 1) % 5}", f"P{(k + 1) % 5}", 0.02),
                (f"M{k}", f"M{k} P{k}", 5),
                (f"P{k}", "", 0.5),
            )
        ],
        {f"{kind}{k}": count for k in range(5) for kind, count in (("M", 5), ("P", 50))},
        150.0,
    ),
}


def _best_seconds(function):
    """Return the least processor time of three calls, which other programs do not add to."""
    times = []
    for _ in range(3):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def _ours(reactions, x0, horizon, n_paths):
    """Return the seconds for a path, and its mean number of jumps."""
    texts = [(" -> ".join(" + ".join(s.split()) for s in sides), k) for *sides, k in reactions]
    problem = JumpProblem.from_reactions(texts, x0, horizon=horizon)
    engine, control = make_engine(problem, 1), neutral_control(problem)
    run = functools.partial(engine.simulate, control, n_paths, SeedSequence(0))
    n_jumps = run().n_steps.mean()
    return _best_seconds(run) / n_paths, n_jumps


def _rebop(reactions, x0, horizon, n_paths):
    import rebop

    model = rebop.Gillespie()
    for left, right, constant in reactions:
        model.add_reaction(constant, left.split(), right.split())
    # One long path, so that its set-up costs nothing; and the faster of its two modes.
    run = functools.partial(model.run, x0, horizon * n_paths, 1, rng=0)
    return min(_best_seconds(functools.partial(run, sparse=s)) for s in (False, True)) / n_paths


def _gillespy2(reactions, x0, horizon, n_paths):
    import gillespy2

    model = gillespy2.Model(name="network")
    model.add_species([gillespy2.Species(name, n, mode="discrete") for name, n in x0.items()])
    for k, (left, right, constant) in enumerate(reactions):
        model.add_parameter(rate := gillespy2.Parameter(f"k{k}", constant))
        sides = (dict.fromkeys(side.split(), 1) for side in (left, right))
        model.add_reaction(gillespy2.Reaction(f"r{k}", *sides, rate=rate))
    model.timespan(np.array([0, horizon * n_paths]))
    solver = gillespy2.SSACSolver(model=model)  # it runs as another process, so by the clock
    return min(timed(model.run, solver=solver, seed=1)[1] for _ in range(3)) / n_paths


def speed(n_paths=1024, peers=(("rebop", _rebop), ("GillesPy2 (C++)", _gillespy2))):
    """Return millions of jumps a second, on one core."""
    rows = []
    for name, network in NETWORKS.items():
        seconds, n_jumps = _ours(*network, n_paths)
        others = {peer: run(*network, max(n_paths // 8, 1)) for peer, run in peers}
        speeds = {who: n_jumps / s / 1e6 for who, s in ({"rare_is": seconds} | others).items()}
        ratio = others["rebop"] / seconds
        rows.append({"network": name, **speeds, "times rebop": ratio})
    return rows


def _exact(problem):
    return problem, DoobSolver().fit(problem).value_, 0.0


def _extinction():
    steps = [0.01]  # the mean times to go down by one case, from 100
    for i in range(99, 0, -1):
        steps.append((1 + i * (100 - i) / 50 * steps[-1]) / i)
    return catalog.extinction(), sum(steps[-50:]), 0.0


def cases():
    reversible = JumpProblem.from_reactions(
        {"A <-> B": (0.12, 1)}, {"A": 100}, target=sets.Box(low={"B": 30}), horizon=10
    )
    problems = {
        "production": catalog.production(),
        "futile_cycle": catalog.futile_cycle(),
        "reversible": reversible,
        "schloegl": catalog.schloegl(),
        "outbreak": catalog.outbreak(),
    }
    return {
        **{name: Case(functools.partial(_exact, problem)) for name, problem in problems.items()},
        "yeast": Case(lambda: by_splitting(catalog.yeast(), 0.05), 0.02),
        "extinction": Case(_extinction, estimator=FirstPassageEstimator),
    }


def measure():
    return table(cases)
