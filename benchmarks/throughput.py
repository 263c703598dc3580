"""Path steps a second, beside torchsde, diffrax and a hand-written JAX scan."""

import itertools
import math
import warnings

import numpy as np
import torch
from numpy.random import SeedSequence

from benchmarks.noise import draw_normals
from benchmarks.peers import CELLS, DT, EDGE, PEERS, SIGMA, Task
from benchmarks.timing import best_time, timed
from rare_is import MonteCarloEstimator, catalog
from rare_is._jit._checked import _RECENT
from rare_is._jit._vectors import _cached
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl
from rare_is.controls._spline import SplineControl
from rare_is.problems._seams import dynamics_of

#: Steps in a path, by dimension and number of paths. With a network, a quarter of them.
STEPS = {
    1: {1000: 40_000, 100_000: 1000},
    10: {1000: 8000, 100_000: 200},
    100: {1000: 800, 100_000: 20},
}


def our_control(task, problem):
    """Return the task's control as one of the library's own."""
    frame, box = Frame(dynamics_of(problem).noise), np.full(task.dim, EDGE)
    if task.control == "spline":
        control = SplineControl(frame, "none", [([[k] for k in range(task.dim)], CELLS)])
        value = np.pad(task.table.cumsum(1), [(0, 0), (1, 0)]) * (-2 * EDGE / CELLS / SIGMA)
        control.coefficients.data[:] = torch.from_numpy(value.ravel())
    else:
        control = NetworkControl(frame)
        for layer, (weight, bias) in zip(control.layers, task.layers, strict=True):
            layer.weight.data[:], layer.bias.data[:] = torch.tensor(weight.T), torch.tensor(bias)
    control.place(-box, box)
    return control


def our_model(task, dtype):
    fields = {"target": None, "running_cost": 0.0, "horizon": task.n_steps * DT}
    problem = catalog.double_well(dim=task.dim, sigma=SIGMA, **fields)
    control = None if task.control == "none" else our_control(task, problem)
    return MonteCarloEstimator(control=control, dtype=dtype, random_state=0).fit(problem)


def check_same_dynamics(name, states, model):
    """Raise unless a peer's last states have the mean of ours."""
    engine = model._engine(model.problem_, None)
    ours = engine.simulate(model.control_, 1000, SeedSequence(0)).final_states.mean(1)
    theirs = np.asarray(states).mean(1, dtype=float)
    error = math.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    if not abs(ours.mean() - theirs.mean()) < 5 * error:
        raise RuntimeError(f"{name} simulates something else: {theirs.mean()}, not {ours.mean()}")


def compare(task, floor):
    millions, compiling = task.n_paths * task.n_steps / 1e6, {}
    _RECENT.clear()  # or an earlier row would have paid for the compiling
    _cached.cache_clear()
    model, compiling["rare_is"] = timed(lambda: our_model(task, "float32"))
    double = our_model(task, "float64")
    rates = {
        "rare_is": millions / best_time(lambda: model.estimate(task.n_paths)),
        "rare_is, float64": millions / best_time(lambda: double.estimate(task.n_paths)),
    }
    for name, peer in PEERS.items():
        trials = []
        for run in peer(task):
            states, first = timed(run)
            check_same_dynamics(name, states, model)
            is_warm = name == "torchsde" and first > 2  # it compiles nothing
            trials.append((first if is_warm else min(first, best_time(run)), first))
        seconds, first = min(trials)
        rates[name], compiling[name] = millions / seconds, first - seconds
    leads = {name: rates["rare_is"] / rates[name] for name in PEERS}
    return {
        "d": task.dim,
        "control": task.control,
        "paths": task.n_paths,
        "noise alone": floor / task.dim / 1e6,
        **rates,
        "lead": " / ".join(f"{lead:.1f}" for lead in leads.values()),
        "compiling, s": " / ".join(f"{compiling[k]:.1f}" for k in compiling if k != "torchsde"),
    }


def measure(dims=STEPS):
    floor = 2**28 / best_time(lambda: draw_normals(2**28, torch.get_num_threads()))
    with warnings.catch_warnings(action="ignore"):  # arbitrary controls give uneven weights
        return [
            compare(
                Task(dim, control, n_paths, n_steps // (4 if control == "network" else 1)), floor
            )
            for dim, control in itertools.product(dims, ("none", "spline", "network"))
            for n_paths, n_steps in STEPS[dim].items()
        ]


def draw(rows, path):
    """Plot the rates for 100 000 paths."""
    import matplotlib.pyplot as plt
    import pandas as pd

    table = pd.DataFrame(rows).query("paths == 100_000")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    for ax, (control, part) in zip(axes, table.groupby("control", sort=False), strict=True):
        ax.loglog(part["d"], part["noise alone"], ":", color="grey", label="noise alone")
        for name in ("rare_is", *PEERS):
            ax.loglog(part["d"], part[name], "o-", label=name)
        ax.set(title=f"control: {control}", xlabel="dimension")
    axes[0].set_ylabel("million path steps a second")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)
