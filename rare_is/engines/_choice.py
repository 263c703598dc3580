"""Picks the engine for a problem."""

from typing import Any

from rare_is.controls._base import Control
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._diffusion import DiffusionEngine


def make_engine(problem: Any, n_jobs: int | None = None, **settings: Any) -> Engine:
    """Return an engine for `problem`; the keywords are those of `DiffusionEngine`."""
    return DiffusionEngine(problem, n_jobs, **settings)


def neutral_control(problem: Any) -> Control:
    """Return the control that leaves the dynamics as they are."""
    return ZeroControl(problem.dim, problem.noise_dim)
