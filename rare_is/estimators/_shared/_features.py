"""Functions of the state that users hand to an estimator."""

from rare_is._functions._user import Output, UserFunction, probe_states
from rare_is.problems._base import BaseProblem
from rare_is.problems._lifted import LiftedFunction
from rare_is.problems._seams import inertia_of, starts_of


def user_function(
    problem: BaseProblem, function: object, name: str, output: Output
) -> UserFunction:
    """Return a function of whole states, from one that sees what the problem's own do."""
    if (inertia := inertia_of(problem)) is None:
        return UserFunction(function, name, output, probe_states(starts_of(problem)))
    positions = probe_states(starts_of(problem)[:, : len(inertia.speeds)])
    return LiftedFunction(UserFunction(function, name, output, positions))


def wrapped_features(features: object, problem: BaseProblem) -> list[UserFunction]:
    listed = features if isinstance(features, list | tuple) else [features]
    functions = [user_function(problem, function, "features", "columns") for function in listed]
    if not functions or any(function.takes_time or function.boolean for function in functions):
        raise ValueError("features must be one or more functions of x alone that return numbers.")
    return functions
