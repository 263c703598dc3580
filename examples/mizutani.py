"""Redraws the experiments of Mizutani (1999): learning a policy with no value function.

Dashed lines are the least average costs. In the last panel the trace is reset at a state that
good policies avoid, so only a recency below 1 keeps its noise in check.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from rare_is import PolicyIterationSolver, PolicyOnlyLearner, catalog


def draw(ax, model, **style):
    transitions = model.history_["iteration"] * model.batch_size
    ax.plot(transitions, model.history_["average_cost"], **style)


def policies(ax, name, problem, best, max_iter):
    print(f"{name}: the least average cost is {best:.4f}")
    for policy in ("identity", "sigmoid", "network"):
        model = PolicyOnlyLearner(policy=policy, batch_size=1000, max_iter=max_iter, random_state=0)
        draw(ax, model.fit(problem), label=policy)
        print(f"  {policy}: {model.average_cost_:.4f}")
    ax.axhline(best, color="k", linestyle="--")
    ax.set(title=name, xscale="log")


def recencies(ax, n_seeds):
    problem = catalog.three_stage(self_loops=True)
    print("self loops, with the trace reset at F: the least average cost is 0")
    for recency, color in [(1.0, "C3"), (0.85, "C4")]:
        costs = []
        for seed in range(n_seeds):
            model = PolicyOnlyLearner(
                policy="network",
                recurrent_state=5,
                recency=recency,
                batch_size=1000,
                random_state=seed,
            ).fit(problem)
            label = None if seed else f"recency {recency:g}"
            draw(ax, model, color=color, alpha=0.6, label=label)
            costs.append(model.average_cost_)
        print(f"  recency {recency:g}: mean {np.mean(costs):.4f}, worst {max(costs):.4f}")
    ax.axhline(0, color="k", linestyle="--")
    ax.set(title="self loops, trace reset at F")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="make shorter and fewer runs")
    quick = parser.parse_args().quick
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    max_iter = 100 if quick else 500
    # Policy iteration gives each state its own action, so this optimum is the paper's formula.
    policies(axes[0, 0], "three stages, one parameter", catalog.three_stage(True), 7 / 24, max_iter)
    for ax, name, problem in [
        (axes[0, 1], "three stages", catalog.three_stage()),
        (axes[1, 0], "two states", catalog.two_state()),
    ]:
        policies(ax, name, problem, PolicyIterationSolver().fit(problem).average_cost_, max_iter)
    recencies(axes[1, 1], n_seeds=5 if quick else 20)
    for ax in axes.flat:
        ax.set(xlabel="transitions", ylabel="average cost")
        ax.legend()
    figure.savefig("mizutani.png", dpi=120)
    print("Wrote mizutani.png")


if __name__ == "__main__":
    main()
