"""Rare-event estimates by learned importance sampling."""

from rare_is import catalog, exceptions, sets
from rare_is._version import __version__
from rare_is.controls._base import Control
from rare_is.controls._file import load_control
from rare_is.controls._simple import FunctionControl
from rare_is.estimators._learning import l2_error
from rare_is.estimators._monte_carlo import MonteCarloEstimator
from rare_is.problems._diffusion import Problem
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Outcome, Paths

__all__ = [
    "Control",
    "Estimate",
    "FunctionControl",
    "MonteCarloEstimator",
    "Outcome",
    "Paths",
    "Problem",
    "__version__",
    "catalog",
    "exceptions",
    "l2_error",
    "load_control",
    "sets",
]
