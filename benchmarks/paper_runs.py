"""Figure 4 of Quer and Ribera Borrell (2024), with the paper's settings. It is slow.

The curves are saved beside `examples/quer_ribera_borrell.py`, which draws them.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from rare_is import HJBSolver, ReinforceControlLearner, TD3ControlLearner, catalog, l2_error

SAVED = Path(__file__).parents[1] / "examples" / "quer_ribera_borrell.csv"
ALGORITHM_2 = ReinforceControlLearner(
    batch_size=1,
    learning_rate=5e-5,
    learning_rate_schedule="constant",
    baseline=None,
    reward_to_go=False,
    control_variate=False,
    anneal=False,
    max_episode_steps=None,
    tol=None,
    max_iter=10_000,
)
#: The paper updates ten times every ten steps. Here the updates follow each ten episodes, and are
#: about as many as their steps.
ALGORITHM_3 = TD3ControlLearner(
    critic="plain",
    n_steps=1,
    n_envs=10,
    gradient_steps=3000,
    batch_size=1000,
    buffer_size=10**6,
    learning_starts=1000,
    learning_rate=1e-4,
    learning_rate_schedule="constant",
    polyak=0.995,
    target_noise=0.2,
    exploration_noise=1.0,
    max_action=5.0,
    max_episode_steps=1000,
    keep_best=False,
    max_iter=100,
)
#: Each learner, and its paths in an iteration.
LEARNERS = {"TD3, paper": (ALGORITHM_3, 10), "REINFORCE, paper": (ALGORITHM_2, 1)}


def _curve(name):
    """Go on from a checkpoint for ever more iterations, and measure the error between them."""
    (model, per_iteration), problem = LEARNERS[name], catalog.double_well(1.0)
    reference, last = HJBSolver().fit(problem), model.max_iter
    lengths = np.union1d(np.geomspace(1, last // 10, 5), np.linspace(last // 10, last, 10))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model.set_params(checkpoint=Path(folder) / "run", n_jobs=1, random_state=0)
        for max_iter in np.unique(lengths.round().astype(int)):
            model.set_params(max_iter=int(max_iter)).fit(problem)
            yield {
                "learner": name,
                "training paths": model.n_iter_ * per_iteration,
                "L2 error": round(l2_error(model, reference), 4),
            }


def measure():
    curves = pd.DataFrame([point for name in LEARNERS for point in _curve(name)])
    curves.to_csv(SAVED, index=False)
    return curves.groupby("learner").tail(1).to_dict("records")
