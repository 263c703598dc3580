"""REINFORCE against TD3 in a double well: figures 2 to 7 of Quer and Ribera Borrell (2024).

Each method runs with this library's defaults, and as the start of the paper's algorithm at a higher
learning rate. Those curves are not the paper's results: its TD3 needs some 2000 episodes with an
update for each step, and has learned nothing where it is cut here. This takes a few minutes.
"""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from rare_is import HJBSolver, ReinforceControlLearner, TD3ControlLearner, catalog, l2_error, plot

ALGORITHM_2 = {
    "baseline": None,
    "reward_to_go": False,
    "control_variate": False,
    "anneal": False,
    "max_episode_steps": None,
    "learning_rate_schedule": "constant",
    "tol": None,
}
ALGORITHM_3 = {
    "critic": "plain",
    "n_steps": 1,
    "polyak": 0.995,
    "target_noise": 0.2,
    "learning_starts": 1000,
    "max_episode_steps": 1000,
    "learning_rate_schedule": "constant",
    "keep_best": False,
}


def learners(beta):
    """Return the learners to compare, by name."""
    boldness = np.sqrt(beta)  # the paper doubles both settings for beta = 4
    actions = {"exploration_noise": boldness, "max_action": 5 * boldness}
    return {
        "Algorithm 2, rate 1e-3, cut at 729 updates": ReinforceControlLearner(
            batch_size=8, learning_rate=1e-3, max_iter=729, **ALGORITHM_2
        ),
        "Algorithm 3, rate 1e-3, cut at 8100 updates": TD3ControlLearner(
            n_envs=16, gradient_steps=100, learning_rate=1e-3, max_iter=81, **ALGORITHM_3, **actions
        ),
        "REINFORCE, defaults": ReinforceControlLearner(),
        "TD3, defaults": TD3ControlLearner(),
    }


def progress(learner, problem, reference, lengths, n_test_paths):
    """Fit for ever more iterations, so that the times leave out the measuring of the error."""
    rows = []
    for max_iter in lengths:
        model = clone(learner).set_params(max_iter=max_iter, random_state=0)
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(problem)
        seconds = time.perf_counter() - began
        paths = model.n_iter_ * getattr(model, "n_envs", model.batch_size)
        error = l2_error(model, reference, n_test_paths)
        rows.append({"training paths": paths, "seconds": seconds, "error": error})
    return model, pd.DataFrame(rows)


def draw_advantage(model, reference, ax):
    states, actions = np.meshgrid(np.linspace(-1.5, 1, 60), np.linspace(-2, 5, 60))
    advantage = model.predict_advantage(states.ravel(), actions.ravel()) / model.problem_.dt
    image = ax.contourf(states, actions, advantage.reshape(states.shape), 14, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="advantage / dt")
    ax.plot(states[0, :-1], reference.predict(states[0, :-1]), "--", color="white")
    ax.set(xlabel="$x$", ylabel="action", title="TD3's dueling critic, and the optimal control")


def main(quick):
    betas = [1.0] if quick else [1.0, 4.0]
    size = (17, 3.8 * len(betas))
    figure, rows = plt.subplots(len(betas), 4, figsize=size, layout="constrained", squeeze=False)
    for beta, (by_paths, by_time, controls, critic) in zip(betas, rows, strict=True):
        problem = catalog.double_well(beta)
        reference = HJBSolver().fit(problem)
        for name, learner in learners(beta).items():
            lengths = [1, 3] if quick else np.geomspace(1, learner.max_iter, 5).round().astype(int)
            model, table = progress(learner, problem, reference, lengths, 50 if quick else 300)
            print(f"beta = {beta:g}, {name}: L2 error {table['error'].iloc[-1]:.2g}")
            for ax, column in ((by_paths, "training paths"), (by_time, "seconds")):
                ax.loglog(table[column], table["error"], ".-", label=name)
                ax.set(xlabel=column, ylabel="$L^2$ error", title=rf"$\beta = {beta:g}$")
            plot.control(model, reference, limits=(-1.5, 1.2), label=name, ax=controls)
        draw_advantage(model, reference, critic)
    figure.legend(*by_paths.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig("quer_ribera_borrell.png", dpi=110)
    print("Wrote quer_ribera_borrell.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only three iterations, at beta = 1")
    main(parser.parse_args().quick)
