"""What the methods for diffusions share: starting controls, value functions, and the L2 error."""

import copy
from typing import Any

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rare_is._util._validation import check_int
from rare_is.controls._base import Control, DiffusionControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, root_seed
from rare_is.estimators._shared._endless import check_finite
from rare_is.estimators._shared._given import as_control
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import is_time_dependent, stepping_of, stopping_of
from rare_is.results._paths import Paths

#: Paths over which a learner measures its L2 error in each iteration.
_HISTORY_PATHS = 128


def starting_control(estimator: IterativeEstimator, problem: Diffusion) -> DiffusionControl | None:
    """Return a copy of the control to go on from, by `warm_start` or `init`, if there is one."""
    start = estimator._given_start()
    return None if start is None else copy.deepcopy(as_control(*start, problem))


def clock_of(problem: BaseProblem) -> str:
    """Return how time enters a `FramedControl` for this problem."""
    stopping = stopping_of(problem)
    if stopping.horizon is not None and stopping.can_fail:
        return "horizon"
    return "even" if is_time_dependent(problem) else "none"


class DiffusionTraining(Training):
    """A training whose `control` runs on `engine`, and can be compared with a reference."""

    engine: Engine
    control: Control
    seed: SeedSequence

    def begin(self) -> None:
        check_finite(self.engine, child(self.seed, "finite"))

    def measure(self, reference: object) -> dict[str, float]:
        # Early controls are weak, and their paths long.
        limit = stepping_of(self.engine.problem).horizon_steps or 50_000
        seed = SeedSequence(0)
        return {"l2_error": _l2(self.engine, self.control, reference, _HISTORY_PATHS, seed, limit)}


class ValueMixin:
    """`predict_value` for estimators whose control has a method `_value(x, t)`."""

    def predict_value(self: Any, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the value function `-log Psi`, for paths that start at `X` at time `t`.

        Parameters
        ----------
        X : array-like of shape (n, d)
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        if not hasattr(self.control_, "_value"):
            raise AttributeError(
                f"This fit's {type(self.control_).__name__} has no value function. HJBSolver, "
                "LSMCSolver and ControlledISEstimator(control='spline') give one."
            )
        return self.control_._in_batches(self.control_._value, X, t)


def l2_error(model: Any, reference: Any, n_paths: int = 1000, *, random_state: Any = 0) -> float:
    """Return `E int |u - u_reference|^2 dt` along paths of the model's own control.

    This is (42) of Quer and Ribera Borrell (2024). No square root is taken.

    Parameters
    ----------
    model : fitted estimator
        Of a `Problem`.
    reference : fitted estimator, control or callable
        Usually a fitted `HJBSolver`. A callable `u(x)` or `u(x, t)` maps (n, d) to (n, m).
    n_paths : int, default=1000
    random_state : int or numpy generator, default=0

    Returns
    -------
    float

    Examples
    --------
    >>> from rare_is import MonteCarloEstimator, catalog, l2_error
    >>> model = MonteCarloEstimator().fit(catalog.ornstein_uhlenbeck(horizon=2.0))
    >>> round(l2_error(model, lambda x: 0 * x + 3), 6)
    18.0
    """
    check_is_fitted(model)
    if not isinstance(model.problem_, Diffusion) or stopping_of(model.problem_).is_long_time:
        raise ValueError("model must be fitted on a diffusion Problem whose paths end.")
    engine = model._engine(model.problem_, model._n_jobs(None))
    seed = child(root_seed(random_state), "l2")
    return _l2(engine, model.control_, reference, check_int("n_paths", n_paths), seed, None)


def _l2(
    engine: Engine,
    control: Control,
    reference: object,
    n_paths: int,
    seed: SeedSequence,
    limit: int | None,
) -> float:
    problem = engine.problem
    other = as_control("reference", reference, problem)
    # Long paths are thinned: the error changes little from one step to the next.
    trial = engine.simulate(control, 16, child(seed, "trial"), max_steps=limit)
    every = max(int(trial.n_steps.mean()) // 250, 1)

    def total(paths: Paths) -> float:
        steps = paths.steps
        assert steps is not None and steps.controls is not None
        gaps = np.square(steps.controls - other.predict(steps.states, steps.times)).sum(1)
        spans = np.minimum(
            every * stepping_of(problem).dt, paths.final_times[steps.path_index] - steps.times
        )
        return float(gaps @ spans)

    return sum(engine.map(total, control, n_paths, seed, record=every, max_steps=limit)) / n_paths
