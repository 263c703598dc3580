"""Rare-event estimates by learned importance sampling."""

from rare_is import exceptions, sets
from rare_is._version import __version__
from rare_is.controls._base import Control
from rare_is.problems._diffusion import Problem
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Outcome, Paths

__all__ = [
    "Control",
    "Estimate",
    "Outcome",
    "Paths",
    "Problem",
    "__version__",
    "exceptions",
    "sets",
]
