"""Picks the engine for a problem."""

from typing import Any

from rare_is.engines._base import Engine
from rare_is.engines._diffusion import DiffusionEngine


def make_engine(problem: Any, n_jobs: int | None = None, **settings: Any) -> Engine:
    """Return an engine for `problem`; the keywords are those of `DiffusionEngine`."""
    return DiffusionEngine(problem, n_jobs, **settings)
