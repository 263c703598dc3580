"""REINFORCE against TD3 in a double well: after figures 2 to 7 of Quer and Ribera Borrell (2024).

The curves marked "paper" have its settings, and are read from a table that
`benchmarks/paper_runs.py` writes. Their TD3 differs in one way: its updates, about one for each
step, follow every ten episodes and not every ten steps. All else has this library's defaults.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from rare_is import HJBSolver, ReinforceControlLearner, TD3ControlLearner, catalog, plot

LEARNERS = {"TD3": (TD3ControlLearner, "C0"), "REINFORCE": (ReinforceControlLearner, "C1")}


def draw_advantage(model, reference, ax):
    states, actions = np.meshgrid(np.linspace(-1.5, 1, 60), np.linspace(-2, 5, 60))
    advantage = model.predict_advantage(states.ravel(), actions.ravel()) / model.problem_.dt
    image = ax.contourf(states, actions, advantage.reshape(states.shape), 14, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="advantage / dt")
    ax.plot(states[0, :-1], reference.predict(states[0, :-1]), "--", color="white")
    ax.set(xlabel="$x$", ylabel="action", title="TD3's dueling critic, and the optimal control")


def main(quick):
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
    saved = pd.read_csv(Path(__file__).with_suffix(".csv"))
    problem, models = catalog.double_well(1.0), {}
    reference = HJBSolver().fit(problem)
    for name, (learner, color) in LEARNERS.items():
        curve = saved[saved["learner"] == f"{name}, paper"]
        style = {"color": color, "label": f"{name}, paper"}
        axes[0].loglog(curve["training paths"], curve["L2 error"], "o:", **style)
        model = learner(reference=reference, random_state=0, **({"max_iter": 3} if quick else {}))
        history, models[name] = model.fit(problem).history_, model
        n_paths = history["iteration"] * getattr(model, "n_envs", model.batch_size)
        axes[0].loglog(n_paths, history["l2_error"], color=color, label=f"{name}, defaults")
        plot.control(model, reference, limits=(-1.5, 1.2), color=color, label=name, ax=axes[1])
    axes[0].set(xlabel="training paths", ylabel="$L^2$ error", title=r"Learning, at $\beta = 1$")
    axes[1].set(title="The controls, with defaults")
    for ax in axes[:2]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    draw_advantage(models["TD3"], reference, axes[2])
    figure.savefig("quer_ribera_borrell.png", dpi=110)
    print("Wrote quer_ribera_borrell.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only three iterations")
    main(parser.parse_args().quick)
