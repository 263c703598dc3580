"""LSMC and deep BSDE: figures 2, 4, 5 and 7 and table I of Hartmann et al. (2019).

The curves marked "paper" use the paper's form of each method. This takes about a minute.
"""

import argparse
import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

from rare_is import DeepBSDESolver, HJBSolver, LSMCSolver, MonteCarloEstimator, catalog, plot
from rare_is.exceptions import ReliabilityWarning

EXACT = {"color": "black", "linestyle": "--", "label": "exact"}
SHOOTING = {
    "paper: networks": {"control": "step_networks", "forward": "uncontrolled", "loss": "squared"},
    "paper: networks, controlled": {"control": "step_networks", "loss": "squared"},
    "paper: Gaussians": {"control": "gaussian", "forward": "uncontrolled", "loss": "squared"},
    "paper: a constant": {
        "control": torch.zeros_like,
        "forward": "uncontrolled",
        "loss": "squared",
    },
    "defaults": {},
}
#: Section V C, with a regression on every tenth step.
ITERATED = {
    "basis": "gaussian",
    "n_basis": 5,
    "scheme": "euler",
    "stride": 10,
    "n_paths": 1000,
    "starts": np.linspace(-1.5, 0, 200),
    "epsilon": 0.01,
    "ridge": 1e-3,
}


def committor(ax, effort):
    """Figure 2: Brownian motion between two circles."""
    radii = np.linspace(1.02, 2.98, 50)
    states = np.column_stack([radii, 0 * radii])
    model = LSMCSolver(**effort).fit(catalog.shell())
    ax.plot(radii, np.exp(-model.predict_value(states)), label="LSMC")
    ax.plot(radii, np.log(radii) / math.log(3), **EXACT)
    ax.set(xlabel="$|x|$", ylabel="committor", title="Between two circles")
    for method in ("importance", "control_variate"):
        print(f"committor, {method}: {model.estimate(effort['n_paths'], method=method)}")


def shooting(losses, controls, variants, max_iter):
    """Figures 4 and 5: the Ornstein-Uhlenbeck process."""
    problem, times = catalog.ornstein_uhlenbeck(), np.arange(100) * 0.05
    for name in variants:
        settings = {"n_paths": 50, "max_iter": max_iter, "tol": 0, "random_state": 0}
        model = DeepBSDESolver(**settings, **SHOOTING[name]).fit(problem)
        losses.semilogy(model.history_.iteration, model.history_.loss, linewidth=1, label=name)
        controls.plot(times, model.predict(0 * times, times), linewidth=1, label=name)
        print(f"Ornstein-Uhlenbeck, {name}: log value {model.log_value_:.4f}")
    controls.plot(times, -math.sqrt(2) * np.exp(times - 5), **EXACT)
    losses.set(xlabel="gradient step", ylabel="loss", title="Shooting, Ornstein-Uhlenbeck")
    controls.set(xlabel="$t$", ylabel="$u(0, t)$", title="Its control")


def iterations(ax, passes, effort):
    """Figure 7: each pass draws its paths with the drift of the one before."""
    problem, times = catalog.well_exit(0.75), np.linspace(0, 0.6, 40)
    states = np.full_like(times, -1.0)
    models = {f"paper, pass {n}": LSMCSolver(max_iter=n, **ITERATED) for n in passes}
    for name, model in (models | {"defaults": LSMCSolver(**effort)}).items():
        model.set_params(random_state=0).fit(problem)
        ax.plot(times, np.exp(-model.predict_value(states, times)), label=name)
    exact = HJBSolver(rtol=1e-2).fit(problem)
    ax.plot(times, np.exp(-exact.predict_value(states, times)), **EXACT)
    ax.set(xlabel="$t$", ylabel=r"$\psi(-1, t)$", title=r"Leaving a well, $\sigma = 0.75$")
    return model, exact


def table(n_paths, effort):
    """Table I: plain Monte Carlo against importance sampling, at sigma = 0.5."""
    models = {"Monte Carlo": MonteCarloEstimator(random_state=0), "LSMC": LSMCSolver(**effort)}
    problem = catalog.well_exit(0.5)
    rows = {name: m.fit(problem).estimate(n_paths).to_series() for name, m in models.items()}
    print(pd.DataFrame(rows).T[["value", "stderr", "path_relative_error", "hit_fraction"]])
    return models["LSMC"]


def main(quick):
    # The paper's settings and the early passes are rough on purpose.
    warnings.simplefilter("ignore", ReliabilityWarning)
    effort = {"n_paths": 500 if quick else 4096, "max_iter": 2 if quick else 20, "random_state": 0}
    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    committor(axes[0, 0], effort)
    shooting(*axes[0, 1:], ["defaults"] if quick else SHOOTING, 20 if quick else 250)
    model, exact = iterations(axes[1, 0], [1] if quick else [1, 2, 4], effort)
    plot.tilted_potential(model, exact, t=0.5, limits=(-1.5, -0.02), ax=axes[1, 1])
    axes[1, 1].set_title("Its tilted potential at $t = 0.5$")
    plot.paths(table(2000 if quick else 100_000, effort), ax=axes[1, 2])
    axes[1, 2].set_title(r"Paths under the LSMC control, $\sigma = 0.5$")
    for ax in axes.flat[:4]:
        ax.legend(fontsize="small")
    figure.savefig("hartmann_et_al.png", dpi=110)
    print("Wrote hartmann_et_al.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few paths, iterations and variants")
    main(parser.parse_args().quick)
