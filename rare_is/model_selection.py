"""Scorers for scikit-learn's searches: pass one as `scoring=`. Higher is better.

Like `score`, they draw fresh paths from a stream that training never uses, and that all
candidates of a fold share.

Examples
--------
>>> from sklearn.model_selection import GridSearchCV
>>> from rare_is import ControlledISEstimator, catalog
>>> from rare_is.model_selection import efficiency_score
>>> model = ControlledISEstimator(random_state=0)
>>> search = GridSearchCV(model, {"n_knots": [2, 16]}, cv=2, scoring=efficiency_score)
>>> search.fit(catalog.double_well(beta=4.0).replicates(2)).best_params_
{'n_knots': 16}
"""

import math
from collections.abc import Sequence

from rare_is._util._calculus import autograd_on
from rare_is._util._validation import shown
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.problems._base import BaseProblem
from rare_is.results._estimate import Estimate
from rare_is.results._rate import RateEstimate

__all__ = ["efficiency_score", "variational_bound_score"]

_Samples = BaseProblem | Sequence[BaseProblem] | None

#: The score when no path counts. It is finite, so that means over folds and ranks still exist.
_WORST = -1e6
#: Weights that differ by less are equal.
_ROUNDING = 1e-12


def efficiency_score(
    estimator: RareEventEstimator, problem: _Samples = None, y: None = None
) -> float:
    """Rate a fitted estimator by its precision for a given amount of work.

    Work is counted in path steps and not in seconds, so the score is repeatable. It leaves out
    the fit, and that a step under a network takes longer than one under a spline.

    Parameters
    ----------
    estimator : fitted estimator
    problem : problem or list of its replicates, optional
        By default the fitted one.
    y : None
        Ignored; scikit-learn passes it.

    Returns
    -------
    float
        `-log(relative_error ** 2 * n_steps)`. Reaching a relative error `rtol` takes about
        `exp(-score) / rtol ** 2` steps. It is -1e6 when no path counts, and highest when all
        weights are equal.
    """
    result = _draw(estimator, problem)
    if isinstance(result, RateEstimate):
        raise ValueError(
            "efficiency_score does not apply to a long-time problem or an MDP, where a poor "
            "control shifts the mean and need not widen the error bar. Leave scoring out."
        )
    if not result.relative_error < math.inf:
        return _WORST
    # Not `relative_error`, which is raised for caution where all weights are equal.
    variance = max(result.path_relative_error, _ROUNDING) ** 2
    return -math.log(variance * max(result.n_steps, 1) / result.n_paths)


def variational_bound_score(
    estimator: RareEventEstimator, problem: _Samples = None, y: None = None
) -> float:
    """Rate a fitted estimator by the lower bound on `log Psi` that its control gives.

    The bound falls short of `log Psi` by a relative entropy. It is a mean of log weights, so it
    still tells poor controls apart where `score`, which a few weights dominate, is mostly noise.

    Parameters
    ----------
    estimator : fitted estimator
    problem : problem or list of its replicates, optional
        By default the fitted one.
    y : None
        Ignored; scikit-learn passes it.

    Returns
    -------
    float
        Minus `Estimate.variational_bound`; -1e6 when no path counts. For a long-time problem it
        is the mean return, and for an MDP minus the average cost.
    """
    result = _draw(estimator, problem)
    if result.log_value == -math.inf:
        return _WORST
    if not math.isfinite(result.variational_bound):
        raise ValueError(
            f"{type(estimator).__name__} weighs no paths against a control, so it has no "
            "variational bound. Use efficiency_score."
        )
    return -float(result.variational_bound)


def _draw(estimator: object, problem: _Samples) -> Estimate:
    if not isinstance(estimator, RareEventEstimator):
        raise TypeError(
            f"estimator must be one from rare_is; got {shown(estimator)}. For a search, pass its "
            "best_estimator_."
        )
    with autograd_on():
        return estimator._scoring_estimate(*estimator._scoring_task(problem))
