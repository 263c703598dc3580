"""Turns the potential of a spline control into the value function `-log Psi`."""

import math

import numpy as np
import torch
from scipy import special

from rare_is.controls._spline import SplineControl
from rare_is.results._paths import Paths


def calibrate(control: SplineControl, paths: Paths) -> None:
    """Fix the part of V that has no gradient, from recorded paths of that control.

    Under the optimal control, V(X_t, t) is the log weight gathered so far, less `log Psi`.
    """
    steps = paths.steps
    if not paths.counted.any() or steps is None:
        return
    assert steps._log_ratios is not None and steps.costs is not None
    values = control._in_batches(control._value, steps.states, steps.times)
    log_value = special.logsumexp(paths.log_weights) - math.log(len(paths))
    gaps = steps._log_ratios - steps.costs - log_value - values
    weights = np.exp(paths.log_weights - paths.log_weights.max())[steps.path_index]
    if control.n_times == 1:
        weights = weights * (steps.times == 0)
    position = control._phase(torch.from_numpy(steps.times)).numpy() * (control.n_times - 1)
    hats = np.maximum(1 - np.abs(position[:, None] - np.arange(control.n_times)), 0)
    # Knots that no path reaches follow their neighbours.
    slopes = np.diff(np.eye(control.n_times), axis=0)
    normal = hats.T @ (weights[:, None] * hats) + 1e-6 * weights.sum() * slopes.T @ slopes
    offsets = np.linalg.solve(normal, hats.T @ (weights * np.nan_to_num(gaps, posinf=0, neginf=0)))
    _, _, shape = next(control.blocks())
    first_term = control.coefficients[: math.prod(shape[1:])].view(control.n_times, -1)
    first_term += torch.from_numpy(offsets)[:, None]
