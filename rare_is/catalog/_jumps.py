"""Jump processes in continuous time."""

import functools

import numpy as np
import torch
from torch import Tensor

from rare_is._util._validation import check_int, check_real
from rare_is.problems._jump import JumpProblem
from rare_is.sets import Box, HalfSpace


def production(level: int = 80) -> JumpProblem:
    """One species, made at rate 1 and lost at rate `0.025 X`, that rises from 40 by time 100.

    Psi is 2.985961e-7 at the default level, by the master equation.

    Parameters
    ----------
    level : int, default=80
    """
    reactions, target = {"-> X": 1.0, "X ->": 0.025}, Box(low={"X": check_int("level", level, 41)})
    return JumpProblem.from_reactions(reactions, {"X": 40}, target=target, horizon=100.0)


def futile_cycle(level: int = 25) -> JumpProblem:
    """Two enzymes that undo each other's work; the substrate S5 falls from 50 by time 100.

    Psi is 1.738153e-7 at the default level, by the master equation.

    Parameters
    ----------
    level : int, default=25
    """
    reactions: dict[str, float | tuple[float, float]] = {
        "S1 + S2 <-> S3": (1.0, 1.0),
        "S3 -> S1 + S5": 0.1,
        "S4 + S5 <-> S6": (1.0, 1.0),
        "S6 -> S4 + S2": 0.1,
    }
    x0 = {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0}
    target = Box(high={"S5": check_int("level", level, 0)})
    return JumpProblem.from_reactions(reactions, x0, target=target, horizon=100.0)


def yeast(level: int = 50) -> JumpProblem:
    """The G-protein cycle of yeast polarisation; the free Gbg reaches a level by time 20.

    Its states are too many for `DoobSolver`.

    Parameters
    ----------
    level : int, default=50
        At most 50, which is all there is.
    """
    reactions = {
        "-> R": 0.0038,
        "R ->": 0.0004,
        "L + R -> RL + L": 0.042,
        "RL -> R": 0.01,
        "RL + G -> Ga + Gbg": 0.011,
        "Ga -> Gd": 0.1,
        "Gd + Gbg -> G": 1050.0,
        "-> RL": 3.21,
    }
    x0, target = {"R": 50, "L": 2, "RL": 0, "G": 50}, Box(low={"Gbg": check_int("level", level)})
    return JumpProblem.from_reactions(reactions, x0, target=target, horizon=20.0)


def schloegl(horizon: float = 5.0) -> JumpProblem:
    """Schloegl's bistable network, which switches from its low state at 85 to its high one at 565.

    Parameters
    ----------
    horizon : float, default=5
    """
    reactions = {"2 X <-> 3 X": (0.03, 1e-4), "<-> X": (200.0, 3.5)}
    return JumpProblem.from_reactions(
        reactions, {"X": 85}, target=Box(low={"X": 565}), horizon=horizon
    )


def outbreak(population: int = 200, reproduction: float = 0.8, size: int = 120) -> JumpProblem:
    """An SIR epidemic from one case, in which at least `size` people fall ill.

    A path with no cases left has no way out, and so ends by itself.

    Parameters
    ----------
    population : int, default=200
    reproduction : float, default=0.8
        The cases that one case causes while all others are susceptible.
    size : int, default=120
    """
    n = check_int("population", population, 2)
    reactions = {"S + I -> 2 I": check_real("reproduction", reproduction, 0) / n, "I -> R": 1.0}
    target = Box(high={"S": n - check_int("size", size, 2)})
    return JumpProblem.from_reactions(reactions, {"S": n - 1, "I": 1}, target=target)


def extinction(population: int = 100, reproduction: float = 2.0) -> JumpProblem:
    """An SIS epidemic, from half of the population, until no case is left.

    It is for `FirstPassageEstimator`; give it a `horizon` to ask for a probability.

    Parameters
    ----------
    population : int, default=100
    reproduction : float, default=2
    """
    n = check_int("population", population, 2)
    reactions = {"S + I -> 2 I": check_real("reproduction", reproduction, 0) / n, "I -> S": 1.0}
    x0 = {"S": n - n // 2, "I": n // 2}
    return JumpProblem.from_reactions(reactions, x0, target=Box(high={"I": 0}))


def _tandem_rates(x: Tensor, *, load: float) -> Tensor:
    return torch.cat([torch.full_like(x[:, :1], load), (x > 0).to(x.dtype)], 1)


def tandem_queue(load: float = 0.5, capacity: int = 30) -> JumpProblem:
    """Two queues in a row that, from one customer, hold `capacity` before both are empty.

    Parameters
    ----------
    load : float, default=0.5
        The rate of arrivals. Each queue serves at rate 1.
    capacity : int, default=30
    """
    return JumpProblem(
        x0=np.array([1, 0]),
        jumps=np.array([[1, 0], [-1, 1], [0, -1]]),
        rates=functools.partial(_tandem_rates, load=check_real("load", load, 0)),
        species=("first", "second"),
        target=HalfSpace([1, 1], check_int("capacity", capacity, 2)),
        avoid=Box(high=[0, 0]),
    )
