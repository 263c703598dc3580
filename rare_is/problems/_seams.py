"""All that other layers may ask of a problem, beyond its public fields."""

import copy
import functools

import numpy as np

from rare_is._functions._user import UserFunction
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._chain_steps import Chain
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._labels import States
from rare_is.problems._lattice import Lattice
from rare_is.problems._mdp import MDP
from rare_is.problems._parts import Costs, Dynamics, Inertia, Stepping, Stopping
from rare_is.problems._question import COSTS, Question


def starts_of(problem: BaseProblem) -> np.ndarray:
    """Return the states (n, d) that a path's start is drawn from; Maxwell velocities are 0."""
    return problem._starts


def drawn_starts(
    problem: BaseProblem, n: int, rng: np.random.Generator, heat: float = 1.0
) -> np.ndarray:
    """Return the starts of n paths, (n, d). `heat` multiplies thermal velocities."""
    states = problem._starts[rng.integers(len(problem._starts), size=n)]
    if (inertia := inertia_of(problem)) is not None and inertia.is_maxwell:
        d = len(inertia.speeds)
        states[:, d:] = heat * inertia.speeds * rng.standard_normal((n, d))
    return states


def inertia_of(problem: BaseProblem) -> Inertia | None:
    return problem._inertia() if isinstance(problem, Diffusion) else None


def stopping_of(problem: BaseProblem) -> Stopping:
    return problem._stopping()


def stepping_of(problem: BaseProblem) -> Stepping:
    return problem._stepping()


def costs_of(problem: Question) -> Costs:
    running, terminal = (functools.partial(problem._cost, name) for name in COSTS)
    return Costs(running, terminal, {k: f for k, f in problem._functions.items() if k in COSTS})


def dynamics_of(problem: Diffusion) -> Dynamics:
    functions = {k: f for k, f in problem._functions.items() if k not in COSTS}
    energy = problem._energy if "potential" in functions else None
    parts = problem._velocity, problem._noise, energy, problem._scheme(), functions
    return Dynamics(*parts, problem._inertia(), problem._walls)


def chain_of(problem: ChainProblem) -> Chain:
    return problem._chain()


def states_of(problem: MDP) -> States:
    return States(problem.n_states, problem._labels)


def tick_of(problem: BaseProblem) -> float:
    """Return about the time that a step takes; for a jump process, at its start."""
    if isinstance(problem, JumpProblem):
        return 1 / (problem._lattice().pace or 1)
    return problem._stepping().dt


def lattice_of(problem: JumpProblem) -> Lattice:
    return problem._lattice()


def functions_of(problem: Question) -> dict[str, UserFunction]:
    """Return all of the user's functions but those in sets, by name."""
    return dict(problem._functions)


def is_time_dependent(problem: BaseProblem) -> bool:
    """Tell whether the optimal control depends on time."""
    return problem._is_time_dependent()


def fingerprint(problem: BaseProblem) -> bytes:
    """Return bytes that are the same in every process, and differ between problems."""
    return problem._fingerprint()


def shared_entropy(problem: BaseProblem) -> int | None:
    """Return the seed for estimators with no `random_state`, which candidates thus share."""
    return problem._entropy


def at_step(problem: Diffusion, dt: float) -> Diffusion:
    """Return the problem under its own scheme, with a number as `dt`. It costs no new checks."""
    return problem._at_step(dt)


def with_step(problem: Diffusion, dt: float) -> Diffusion:
    """Return a problem whose `dt` is still "auto", but whose paths take this step."""
    twin = copy.copy(problem)
    twin._set(_step=dt)
    return twin


def with_fixed_step(problem: BaseProblem) -> BaseProblem:
    """Return the problem with a number in place of `dt="auto"`, if `with_step` has given one."""
    return (
        problem._at_step(step)
        if isinstance(problem, Diffusion) and (step := problem._step)
        else problem
    )
