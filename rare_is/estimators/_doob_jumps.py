"""What `DoobSolver` does with a jump process."""

import warnings

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning

from rare_is.controls._jump import JumpTable
from rare_is.engines._jump._engine import control_parts
from rare_is.exact._master import solve_master
from rare_is.exceptions import SimulationError
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, lattice_of, stopping_of

#: An error in `log_value_` above the first is reported, and above the second is refused.
NOTICEABLE, USELESS = 1e-8, 1e-3


def fit_jumps(problem: JumpProblem, tol: float, max_iter: int, most: int) -> dict[str, object]:
    """Return the solver's fitted attributes."""
    stopping = stopping_of(problem)
    for name, function in costs_of(problem).functions.items():
        ends_at_horizon = name == "terminal_cost" and "target" not in stopping.absorbing
        if function.takes_time and not ends_at_horizon:
            raise ValueError(
                f"DoobSolver cannot take a {name} that depends on t; use ControlledISEstimator."
            )
    solution = solve_master(problem, tol, max_iter, most)
    bounds, history = solution.bounds, pd.DataFrame(solution.history)
    _report(solution.history[-1], tol, most, stopping.is_long_time)
    history.insert(0, "iteration", history.index + 1)
    low, high = bounds.low - bounds.rounding, bounds.high + bounds.rounding
    fitted: dict[str, object]
    if stopping.is_long_time:
        fitted = dict.fromkeys(("scgf_", "value_", "log_value_"), bounds.low)
        fitted |= {"scgf_bounds_": (low, high), "scgf_stderr_": (high - low) / 2}
        fitted |= {"scgf_is_lower_bound_": False, "_steady_": (solution.states, solution.shares)}
    else:
        with np.errstate(over="ignore"):
            value, *limits = np.exp([bounds.low, low, high]).tolist()
        fitted = {"log_value_": bounds.low, "value_": value, "value_bounds_": tuple(limits)}
    n_epochs = max(len(solution.times) // 2, 1)
    control = JumpTable(*control_parts(problem), n_epochs, len(solution.states))
    control.costs.copy_(torch.from_numpy(lattice_of(problem).costs))
    control.fill(solution.states, solution.times, solution.logs)
    return fitted | {
        "control_": control,
        "history_": history,
        "n_iter_": len(history),
        "n_states_": len(solution.states),
        "engine_": "fused",
    }


def _report(last: dict[str, float], tol: float, most: int, is_long_time: bool) -> None:
    if last["error"] <= max(tol, NOTICEABLE):
        return
    message = (
        f"On {last['n_states']} states, DoobSolver could only bound its error by "
        f"{last['error']:.2g}."
    )
    if last["change"] <= tol and last["high"] - last["low"] > USELESS and not is_long_time:
        message += (
            " Some paths leave every list of states. The value has stopped changing, and is right "
            "if those never count; make them stop with avoid to be sure."
        )
    else:
        if last["n_states"] >= most:
            message += f" Raise max_states={most}, or use ControlledISEstimator, which lists none."
        else:
            message += " The rates span too wide a range; cross-check with ControlledISEstimator."
        if not last["error"] <= max(tol, USELESS):
            raise SimulationError(message)
    warnings.warn(message, ConvergenceWarning, stacklevel=5)
