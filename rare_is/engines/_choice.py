"""The table from a kind of problem to its engine."""

from collections.abc import Callable
from typing import NamedTuple

from rare_is.controls._base import Control
from rare_is.controls._chain import ChainTable
from rare_is.controls._chain_network import OwnDynamics
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._chain import ChainEngine, MDPEngine
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._jump._engine import JumpEngine, own_rates
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import chain_of


class _Kind(NamedTuple):
    engine: Callable[..., Engine]
    #: Builds the control that leaves the dynamics as they are.
    neutral: Callable[..., Control] | None
    #: The engine takes the keywords of `DiffusionEngine`.
    has_settings: bool = False


def _own_moves(problem: ChainProblem) -> Control:
    graph = chain_of(problem).listed()
    return OwnDynamics(problem) if graph is None else ChainTable.on(graph, graph.log_p[None])


_KINDS: dict[type, _Kind] = {
    Diffusion: _Kind(DiffusionEngine, lambda p: ZeroControl(p.dim, p.noise_dim), True),
    JumpProblem: _Kind(JumpEngine, own_rates, True),
    ChainProblem: _Kind(ChainEngine, _own_moves),
    MDP: _Kind(MDPEngine, None),
}


def _kind(problem: BaseProblem) -> _Kind:
    for base in type(problem).__mro__:
        if base in _KINDS:
            return _KINDS[base]
    raise TypeError(f"No engine runs a {type(problem).__name__}.")


def make_engine(problem: BaseProblem, n_jobs: int | None = None, **settings: object) -> Engine:
    """Return an engine for `problem`; the keywords are those of `DiffusionEngine`."""
    kind = _kind(problem)
    return kind.engine(problem, n_jobs, **(settings if kind.has_settings else {}))


def neutral_control(problem: BaseProblem) -> Control:
    """Return the control that leaves the dynamics as they are."""
    if (neutral := _kind(problem).neutral) is None:
        raise TypeError(f"A {type(problem).__name__} has no dynamics without a policy.")
    return neutral(problem)
