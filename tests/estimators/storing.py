"""A check of storage that the solvers with a value function share."""

import pickle

import numpy as np

from rare_is import MonteCarloEstimator, load_control


def assert_stored_whole(model, tmp_path):
    """`model` is fitted on a well's exit problem, with `random_state=0`."""
    x, t = np.linspace(-1.5, -0.1, 7), np.linspace(0, 0.9, 7)
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(twin.predict_value(x, t), model.predict_value(x, t))
    model.control_.save(tmp_path / "control")
    loaded = MonteCarloEstimator(control=load_control(tmp_path / "control"), random_state=0)
    assert loaded.fit(model.problem_).estimate(500) == twin.estimate(500)
