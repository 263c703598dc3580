"""Redraws the main figures of Rose, Mair and Garrahan (2021): excursions, and a walk on a ring.

The top row compares their three algorithms for paths that end. The bottom row shows the large
deviations of the current, learned with Fourier modes, against the exact ones.
"""

import argparse
import functools

import matplotlib.pyplot as plt
import numpy as np

from rare_is import DoobSolver, KLActorCritic, catalog, plot, scgf_sweep

#: The paper's algorithms 1 to 3, which learn from the move that was taken.
LEARNERS = {
    "Monte Carlo returns": {"algorithm": "returns"},
    "value baseline": {"algorithm": "baseline"},
    "actor-critic": {"algorithm": "actor_critic", "expected": False},
}


def excursions(axes, horizon, max_iter):
    problem = catalog.excursion_soft(horizon)
    exact = DoobSolver().fit(problem).log_value_
    print(f"Excursions of {horizon} steps: Psi = {np.exp(exact):.5g}")
    for name, settings in LEARNERS.items():
        model = KLActorCritic(max_iter=max_iter, random_state=0, **settings).fit(problem)
        history = model.history_
        episodes = history["n_steps"].cumsum() / horizon
        # The mean return falls short of ln Psi by the KL divergence to the exact ensemble.
        divergence = (exact - history["return"]).rolling(5, min_periods=1).median()
        axes[0].loglog(episodes, divergence.clip(lower=1e-3), label=name)
        axes[1].semilogx(episodes, history["success_rate"])
        print(f"  {name}: KL divergence {divergence.iloc[-1]:.2g}")
    axes[0].set(xlabel="episodes", ylabel="KL divergence")
    axes[0].legend()
    axes[1].set(xlabel="episodes", ylabel="success rate")
    model = KLActorCritic(random_state=0).fit(problem)
    print(f"  expected updates, the default: {model.estimate()}")
    plot.paths(model, 8, ax=axes[2])
    axes[2].set(title="learned excursions")


def ring(axes, n_sites, n_biases):
    family = functools.partial(catalog.ring, n_sites=n_sites)
    biases = np.linspace(-0.25, 0.4, n_biases)
    learner = KLActorCritic(approximation="linear", n_modes=4, max_iter=8)
    learned = scgf_sweep(family, biases, learner, random_state=0)
    exact = scgf_sweep(family, np.union1d(biases, np.linspace(-0.25, 0.4, 41)), DoobSolver())
    error = np.abs(learned["scgf"] - np.interp(biases, exact["s"], exact["scgf"])).max()
    print(f"Ring of {n_sites} sites: the learned SCGF is off by at most {error:.1g}")
    plot.scgf(learned, exact, ax=axes[0])
    axes[1].plot(exact["s"], exact["observable"], "k--")
    axes[1].plot(learned["s"], learned["observable"], "o")
    axes[1].set(xlabel="bias s", ylabel="mean current")
    plot.rate_function(learned, exact, ax=axes[2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use smaller problems")
    quick = parser.parse_args().quick
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    excursions(axes[0], horizon=30 if quick else 100, max_iter=20 if quick else 200)
    ring(axes[1], n_sites=40 if quick else 1000, n_biases=5 if quick else 27)
    figure.savefig("rose_mair_garrahan.png", dpi=120)
    print("Wrote rose_mair_garrahan.png")


if __name__ == "__main__":
    main()
