"""Controls as users give them."""

from sklearn.base import BaseEstimator

from rare_is._util._validation import shown
from rare_is.controls._base import DiffusionControl
from rare_is.controls._simple import FunctionControl
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import dynamics_of


def as_control(name: str, given: object, problem: Diffusion) -> DiffusionControl:
    """Return the control of a fitted estimator, or a control, or a function made into one."""
    if isinstance(given, BaseEstimator):
        if not hasattr(given, "control_"):
            raise ValueError(
                f"{name} is an unfitted {type(given).__name__}. Fit it first. A search unfits the "
                "estimators in its grid of values, so list their control_ there."
            )
        given = given.control_
    noise = dynamics_of(problem).noise
    if callable(given) and not hasattr(given, "predict"):
        given = FunctionControl(given, noise.dim, noise.noise_dim)
    if not isinstance(given, DiffusionControl):
        raise TypeError(
            f"{name} must be a fitted estimator, a control for diffusions or a function u(x, t); "
            f"got {shown(given)}."
        )
    if (given.dim, given.noise_dim) != (noise.dim, noise.noise_dim):
        raise ValueError(
            f"{name} is for d={given.dim}, m={given.noise_dim}, but the problem has "
            f"d={noise.dim}, m={noise.noise_dim}. Use a control fitted on such a problem."
        )
    return given
