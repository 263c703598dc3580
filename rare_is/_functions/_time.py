"""Reads from a function's signature which argument, if any, is meant for the time."""

import functools
import inspect
import warnings
from collections.abc import Callable
from inspect import Parameter
from typing import NamedTuple

import numpy as np
import torch


class TimeSlot(NamedTuple):
    """Where the time goes: right after the states, or to `keyword`.

    `lone` is the name of a function's only argument, if that is named for the time. The name
    alone does not settle it, since `t` may also stand for a tensor or an angle.
    """

    given: bool = False
    keyword: str | None = None
    lone: str | None = None


def time_slot(function: Callable[..., object], name: str, n_states: int = 1) -> TimeSlot:
    """Find the time among the arguments of a function of `n_states` batches of states."""
    parameters = _open_parameters(function)
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(positional) <= n_states > 1 and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return TimeSlot(given=True)
    following = positional[n_states] if len(positional) > n_states else None
    rest = positional[n_states:] + [p for p in parameters if p.kind == p.KEYWORD_ONLY]
    if (time := next(filter(_names_time, rest), None)) is not None:
        if time.default is time.empty:
            return TimeSlot(True, None if time is following else time.name)
        # A clock starts at 0. Any other default may be a parameter, as in `lambda x, t=t: ...`.
        clock = time.default is None or (isinstance(time.default, int | float) and not time.default)
        if (time is following) != clock:
            reading = "keeps its default" if clock else "gets the time, and not its default"
            _warn(name, time, f"{reading}. For the time, give it no default")
        return TimeSlot(given=time is following)
    lone = positional[0].name if positional and _names_time(positional[0]) else None
    if following is None or following.default is not following.empty:
        return TimeSlot(lone=lone)
    if lone:
        raise ValueError(
            f"{name} takes ({', '.join(p.name for p in positional)}), but is called as "
            f"f({'x' if n_states == 1 else 'i, j'}, t), with the states first. Swap its arguments."
        )
    if not following.name.startswith("_") and following.name != "step":
        advice = "If that is meant, call it t. All coordinates of a state are in one argument"
        _warn(name, following, f"gets the time. {advice}")
    return TimeSlot(given=True)


def _names_time(parameter: Parameter) -> bool:
    word = parameter.name.strip("_")
    return word == "t" or word.lower() in ("time", "times")  # T is often a temperature


def _warn(name: str, parameter: Parameter, reading: str) -> None:
    warnings.warn(
        f"The argument {parameter.name!r} of {name} {reading}. A parameter can be fixed with "
        f"functools.partial(f, {parameter.name}=...).",
        stacklevel=3,
    )


def _open_parameters(function: Callable[..., object]) -> list[Parameter]:
    """Return the parameters that no `functools.partial` has fixed."""
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    if isinstance(function, functools.partial) and isinstance(function.func, torch.nn.Module):
        function = functools.partial(function.func.forward, *function.args, **fixed)
    elif isinstance(function, torch.nn.Module):
        function = function.forward
    if (schema := getattr(function, "schema", None)) and isinstance(schema, torch.FunctionSchema):
        return [  # TorchScript has no signature
            Parameter(a.name, Parameter.POSITIONAL_OR_KEYWORD, default=_default(a))
            for a in schema.arguments
            if a.name != "self"
        ]
    try:
        signature = None if isinstance(function, np.ufunc) else inspect.signature(function)
    except (TypeError, ValueError):
        signature = None
    return [p for p in signature.parameters.values() if p.name not in fixed] if signature else []


def _default(argument: torch.Argument) -> object:
    return argument.default_value if argument.has_default_value() else Parameter.empty
