"""Large deviations: the SCGF over a range of biases, and its Legendre transform."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.base import clone

from rare_is._util._quiet import quiet
from rare_is._util._types import RandomState
from rare_is._util._validation import as_array, shown
from rare_is.controls._chain import ChainControl, ChainTable
from rare_is.engines._seeds import child, root_seed
from rare_is.estimators._actor_critic._estimator import KLActorCritic
from rare_is.estimators._controlled._estimator import ControlledISEstimator
from rare_is.estimators._doob import DoobSolver
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.estimators._shared._long_run import burn_in, run_on
from rare_is.estimators._shared._waves import progress_bar
from rare_is.estimators._sweep_jumps import jump_averages
from rare_is.exact._doob import stationary
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import chain_of, costs_of, stopping_of

#: The steady state of a learned control is sampled by this many paths, at this many times.
_PATHS, _TIMES = 32, 200


def scgf_sweep(
    make_problem: Callable[[float], ChainProblem | Problem | JumpProblem],
    biases: ArrayLike,
    estimator: KLActorCritic | DoobSolver | ControlledISEstimator | None = None,
    *,
    verbose: bool = False,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Find the scaled cumulant generating function of an observable at many biases.

    A learner starts each fit from that at the bias before. Past a dynamical phase transition,
    such a warm start can stay in the wrong phase. So it sweeps outwards from `s = 0` and then
    inwards from both ends, and keeps the higher of its two lower bounds.

    Parameters
    ----------
    make_problem : callable
        Maps a bias `s` to a long-time problem. Its log weight is `-s` times the observable (for
        a diffusion, its running cost is `s` times it; for a jump process, its `jump_cost` may
        be too), and nothing else depends on `s`.
    biases : array-like of shape (n,)
    estimator : KLActorCritic, DoobSolver or ControlledISEstimator, optional
        It is cloned. By default `KLActorCritic(max_iter=12)`. The first fit of each run of warm
        starts gets eight times `max_iter`. A `JumpProblem` gets `ControlledISEstimator()`.
    verbose : bool, default=False
        Show a progress bar.
    random_state : int or numpy generator, optional
        By default the estimator's own.

    Returns
    -------
    DataFrame
        A row for each bias, in the order given: `s`, `scgf` and its `stderr`; the mean
        `observable` and the `entropy` in unit time under the biased dynamics (in continuous
        time, relative to the original one); `lower_bound`, which is true if `scgf` was learned
        and so may be too low by more than `stderr`; and `reliable`, which is false if paths had
        not reached their steady state.

    Examples
    --------
    >>> from rare_is import DoobSolver, catalog, scgf_sweep
    >>> table = scgf_sweep(lambda s: catalog.ring(s, n_sites=30), [-0.25, 0.075], DoobSolver())
    >>> table["scgf"].round(7).tolist()
    [0.0443576, -0.0011757]
    """
    given = as_array("biases", biases)
    if given.ndim > 1 or given.size == 0:
        raise ValueError(f"biases must be a list of numbers; got shape {given.shape}.")
    if not callable(make_problem):
        raise TypeError(f"make_problem must map a bias s to a problem; got {shown(make_problem)}.")
    if estimator is None:
        has_jumps = isinstance(make_problem(float(given.flat[0])), JumpProblem)
        estimator = ControlledISEstimator() if has_jumps else KLActorCritic(max_iter=12)
    if not isinstance(estimator, DoobEstimator):
        raise TypeError(
            "estimator must be a KLActorCritic or DoobSolver, or for jumps ControlledISEstimator; "
            f"got {shown(estimator)}."
        )
    if getattr(estimator, "checkpoint", None) is not None:
        raise ValueError("estimator has a checkpoint, which serves one fit only. Leave it out.")
    grid, places = np.unique(given, return_inverse=True)
    seed = root_seed(estimator.random_state if random_state is None else random_state)
    passes = _passes(grid) if estimator._is_learned else [list(range(len(grid)))]
    best: dict[int, dict[str, Any]] = {}
    with progress_bar(verbose, "sweep", sum(map(len, passes)), "fit") as bar:
        for direction, indices in enumerate(passes):
            model = clone(estimator)
            for index in indices:
                s, stream = float(grid[index]), child(seed, direction, index)
                if isinstance(estimator, KLActorCritic):
                    budget = estimator.max_iter * (8 if index == indices[0] else 1)
                    model.set_params(warm_start=True, max_iter=budget, random_state=stream)
                elif isinstance(estimator, ControlledISEstimator):
                    model.set_params(warm_start=True, random_state=stream)
                problem = _long_time_problem(make_problem, s)
                with quiet(ReliabilityWarning):
                    model.fit(problem)
                if index not in best or model.scgf_ > best[index]["scgf"]:
                    # The weight is linear in s, so any step gives its slope exactly.
                    step = -0.1 * s if abs(s) > 1e-3 else 1e-2
                    other = _long_time_problem(make_problem, s + step)
                    change, entropy = _steady_averages(model, other, child(stream, "averages"))
                    best[index] = {
                        "s": s,
                        "scgf": model.scgf_,
                        "stderr": model.scgf_stderr_,
                        "observable": -change / step,
                        "entropy": entropy,
                        "lower_bound": model.scgf_is_lower_bound_,
                        "reliable": getattr(model, "_settled_", True),
                    }
                bar.set_postfix(s=s, scgf=model.scgf_, refresh=False)
                bar.update()
    # Fits that lost to the other pass do not matter, so their warnings are left out.
    if doubtful := [float(f"{row['s']:g}") for row in best.values() if not row["reliable"]]:
        message = (
            f"Paths did not settle at s={shown(sorted(doubtful))}. Raise the estimator's max_iter."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return pd.DataFrame([best[index] for index in places.ravel().tolist()])


def _passes(grid: np.ndarray) -> list[list[int]]:
    """Return runs of neighbouring places in the sorted `grid`: outwards from 0, then back."""
    middle = int(np.abs(grid).argmin())
    sides = [list(range(middle, len(grid))), list(range(middle, -1, -1))]
    sides = [side for side in sides if len(side) > 1]
    return sides + [side[:0:-1] for side in sides] or [[middle]]


def _long_time_problem(
    make_problem: Callable[[float], ChainProblem | Problem | JumpProblem], s: float
) -> ChainProblem | Problem | JumpProblem:
    problem = make_problem(s)
    if not (
        isinstance(problem, ChainProblem | Problem | JumpProblem)
        and stopping_of(problem).is_long_time
    ):
        raise ValueError(
            f"make_problem({s:g}) must return a Problem, JumpProblem or ChainProblem with "
            f"horizon=math.inf and no sets; got {shown(problem)}."
        )
    return problem


def _steady_averages(
    model: DoobEstimator, other: ChainProblem | Problem | JumpProblem, seed: SeedSequence
) -> tuple[float, float]:
    """Return, in unit time, how much more log weight `other` gives the paths, and their entropy."""
    if isinstance(other, JumpProblem):
        return jump_averages(model, other, seed)
    problem, control = model.problem_, model.control_
    if isinstance(model, DoobSolver):
        graph = chain_of(problem).require_listed("DoobSolver")
        shares = stationary(graph, model._log_psi(graph.states), model.tol, model.max_iter)
        x, shares = graph.states[shares > 0], shares[shares > 0]
    else:
        engine, burn = model._engine(problem, model._n_jobs(None)), burn_in(problem, control)
        starts = run_on(engine, control, _PATHS, child(seed, 0), max_steps=burn).final_states
        options = {"starts": starts, "max_steps": burn, "record": max(burn // _TIMES, 1) | 1}
        steps = run_on(engine, control, _PATHS, child(seed, 1), **options).steps
        assert steps is not None
        x, shares = steps.states, np.full(len(steps.states), 1 / len(steps.states))
    if isinstance(other, Problem):
        states = torch.from_numpy(x).double()
        with torch.no_grad():
            change = costs_of(problem).running(states) - costs_of(other).running(states)
        return float(change.mean()), -float(np.square(control.predict(x)).sum(1).mean()) / 2
    t = np.zeros(len(x), np.int64)
    assert isinstance(control, ChainControl)
    moves = chain_of(problem).moves_from(x, t, thorough=isinstance(control, ChainTable))
    log_policy = control._log_policy(x, t, moves)
    made = np.nonzero(log_policy > -np.inf)
    flows = shares[made[0]] * np.exp(log_policy[made])
    weights = chain_of(other).log_weights(x[made[0]], moves.successors[made], t[made[0]] + 1)
    return float(flows @ (weights - moves.log_weights[made])), -float(flows @ log_policy[made])


def rate_function(sweep: pd.DataFrame, observable: ArrayLike | None = None) -> pd.DataFrame:
    """Return the Legendre transform `I(o) = max_s(-s o - scgf(s))` of a sweep.

    The chance that the observable has the mean `o` over a time T falls as `exp(-T I(o))`. Where
    the true rate function is not convex, this is its convex envelope.

    Parameters
    ----------
    sweep : DataFrame
        From `scgf_sweep`, or with its columns `s`, `scgf` and `observable`.
    observable : array-like of shape (n,), optional
        Where to evaluate it, within the range that the sweep saw. By default at the sweep's own
        values; between them it is too low by an amount that shrinks with the spacing of `s`.

    Returns
    -------
    DataFrame
        `observable`, `rate` and its `stderr`, the bias `s` that attains it, and `upper_bound`,
        which is true if that SCGF was learned: the rate may then be too high.

    Examples
    --------
    >>> from rare_is import DoobSolver, catalog, rate_function, scgf_sweep
    >>> table = scgf_sweep(lambda s: catalog.ring(s, 10, u=0, v=0), [-1, 0, 1], DoobSolver())
    >>> rate_function(table)["rate"].round(4).tolist()
    [0.3278, 0.0, 0.3278]
    """
    needed = ["s", "scgf"] + ["observable"] * (observable is None)
    if not isinstance(sweep, pd.DataFrame) or sweep.empty or not set(needed) <= set(sweep):
        raise ValueError(f"sweep must be a DataFrame with the columns {needed}; see scgf_sweep.")
    s, scgf = (as_array(f"sweep[{name!r}]", sweep[name]) for name in ("s", "scgf"))
    if observable is None:
        points = np.sort(as_array("sweep['observable']", sweep["observable"]))
    else:
        points = as_array("observable", observable).reshape(-1)
        _check_range(points, sweep, s, scgf)
    rates = -np.outer(points, s) - scgf
    best = rates.argmax(1)
    result = {"observable": points, "rate": rates.max(1) + 0.0}
    if "stderr" in sweep:
        result["stderr"] = sweep["stderr"].to_numpy()[best]
    result["s"] = s[best]
    if "lower_bound" in sweep:
        result["upper_bound"] = sweep["lower_bound"].to_numpy()[best]
    return pd.DataFrame(result)


def _check_range(points: np.ndarray, sweep: pd.DataFrame, s: np.ndarray, scgf: np.ndarray) -> None:
    """Refuse values whose bias lies outside the sweep, where the transform would be too low."""
    grid, first = np.unique(s, return_index=True)
    seen = np.append(sweep.get("observable", []), -np.diff(scgf[first]) / np.diff(grid))
    low, high = seen.min(initial=np.inf), seen.max(initial=-np.inf)
    if (outside := points[(points < low - 1e-9) | (points > high + 1e-9)]).size:
        raise ValueError(
            f"observable={outside[0]:g} lies outside the range {low:g} to {high:g} that the sweep "
            "saw. Sweep over more biases."
        )
