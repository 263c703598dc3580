"""Picks the engine for a problem."""

from typing import Any

from rare_is.controls._base import Control
from rare_is.controls._chain import ChainTable
from rare_is.controls._chain_network import OwnDynamics
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._chain import ChainEngine, MDPEngine
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.problems._chain import ChainProblem
from rare_is.problems._mdp import MDP


def make_engine(problem: Any, n_jobs: int | None = None, **settings: Any) -> Engine:
    """Return an engine for `problem`; the keywords are those of `DiffusionEngine`."""
    if isinstance(problem, ChainProblem):
        return ChainEngine(problem, n_jobs)
    if isinstance(problem, MDP):
        return MDPEngine(problem, n_jobs)
    return DiffusionEngine(problem, n_jobs, **settings)


def neutral_control(problem: Any) -> Control:
    """Return the control that leaves the dynamics as they are."""
    if isinstance(problem, ChainProblem):
        graph = problem._listed()
        return OwnDynamics(problem) if graph is None else ChainTable.on(graph, graph.log_p[None])
    return ZeroControl(problem.dim, problem.noise_dim)
