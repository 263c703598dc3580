"""Large deviations: the SCGF over a range of biases, and its Legendre transform."""

import copy
import functools
import warnings
from collections.abc import Callable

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
from rare_is.engines._workers import run_tasks
from rare_is.estimators._actor_critic._estimator import KLActorCritic
from rare_is.estimators._controlled._estimator import ControlledISEstimator
from rare_is.estimators._doob import DoobSolver
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.estimators._shared._long_run import burn_in, run_on
from rare_is.estimators._shared._waves import Budget, progress_bar
from rare_is.estimators._sweep_jumps import jump_averages
from rare_is.exact._doob import stationary
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import chain_of, costs_of, stopping_of

#: The steady state of a learned control is sampled by this many paths, at this many times.
_PATHS, _TIMES = 32, 200
#: A fit whose paths do not settle is trained further, by so many times its `max_iter`.
_EFFORTS = (2, 4, 8, 16)

LongTime = ChainProblem | Problem | JumpProblem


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
    inwards from both ends, and keeps the higher of its two lower bounds. A fit whose paths do not
    settle is trained further.

    Parameters
    ----------
    make_problem : callable
        Maps a bias `s` to a long-time problem. Its log weight is `-s` times the observable (for
        a diffusion, its running cost is `s` times it; for a jump process, its `jump_cost` may
        be too), and nothing else depends on `s`.
    biases : array-like of shape (n,)
    estimator : KLActorCritic, DoobSolver or ControlledISEstimator, optional
        It is cloned. By default `KLActorCritic(max_iter=4)`. The first fit of each run of warm
        starts gets eight times `max_iter`. A `JumpProblem` gets `ControlledISEstimator()`. The
        runs share its `n_jobs`.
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
        estimator = ControlledISEstimator() if has_jumps else KLActorCritic(max_iter=4)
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
    models, best = [clone(estimator) for _ in passes], dict[int, DoobEstimator]()
    n_jobs = estimator._n_jobs(None)
    problem_at = functools.cache(lambda s: _long_time_problem(make_problem, float(s)))
    with progress_bar(verbose, "sweep", sum(map(len, passes)), "fit") as bar:
        for turn in range(max(map(len, passes))):
            due = {k: indices[turn] for k, indices in enumerate(passes) if turn < len(indices)}
            tasks = [
                functools.partial(
                    _fitted, models[k], problem_at(grid[index]), child(seed, k, index)
                )
                for k, index in due.items()
            ]
            for (k, index), model in zip(due.items(), run_tasks(tasks, n_jobs), strict=True):
                models[k] = model
                best[index] = max(best.get(index, model), model, key=lambda fit: fit.scgf_)
                bar.set_postfix(s=grid[index], scgf=model.scgf_, refresh=False)
                bar.update()
    # The weight is linear in s, so any step gives its slope exactly.
    steps = np.where(np.abs(grid) > 1e-3, -0.1 * grid, 1e-2)
    readings = [
        functools.partial(_row, best[k], s, step, problem_at(s + step), child(seed, "row", k))
        for k, (s, step) in enumerate(zip(grid.tolist(), steps.tolist(), strict=True))
    ]
    rows = run_tasks(readings, n_jobs)
    # Fits that lost to the other pass do not matter, so their warnings are left out.
    if doubtful := [float(f"{row['s']:g}") for row in rows if not row["reliable"]]:
        message = (
            f"Paths did not settle at s={shown(sorted(doubtful))}. Raise the estimator's max_iter."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return pd.DataFrame([rows[index] for index in places.ravel().tolist()])


def _fitted(
    last: DoobEstimator, problem: LongTime, seed: SeedSequence, effort: int = 1
) -> DoobEstimator:
    """Return a fit that goes on from `last`, for `effort` times its `max_iter`."""
    model, given = copy.copy(last), last.get_params(deep=False)
    # The learning's own shortfall outweighs the noise of even a few paths.
    model._rate_budget = Budget(_PATHS // 2)
    if model._is_learned:
        model.set_params(warm_start=True, random_state=seed)
    if isinstance(model, KLActorCritic):
        model.set_params(max_iter=model.max_iter * (effort if hasattr(last, "control_") else 8))
    with quiet(ReliabilityWarning):
        return model.fit(problem).set_params(max_iter=given["max_iter"])


def _row(
    model: DoobEstimator, s: float, step: float, other: LongTime, seed: SeedSequence
) -> dict[str, float]:
    """Read a fit at the bias `s`. `other` is the problem at `s + step`."""
    for effort in _EFFORTS:
        if not getattr(model, "_settled_", True):
            model = _fitted(model, model.problem_, child(seed, effort), effort)
    change, entropy = _steady_averages(model, other, seed)
    return {
        "s": s,
        "scgf": model.scgf_,
        "stderr": model.scgf_stderr_,
        "observable": -change / step,
        "entropy": entropy,
        "lower_bound": model.scgf_is_lower_bound_,
        "reliable": getattr(model, "_settled_", True),
    }


def _passes(grid: np.ndarray) -> list[list[int]]:
    """Return runs of neighbouring places in the sorted `grid`: outwards from 0, then back."""
    middle = int(np.abs(grid).argmin())
    sides = [list(range(middle, len(grid))), list(range(middle, -1, -1))]
    sides = [side for side in sides if len(side) > 1]
    return sides + [side[:0:-1] for side in sides] or [[middle]]


def _long_time_problem(make_problem: Callable[[float], LongTime], s: float) -> LongTime:
    problem = make_problem(s)
    if not (isinstance(problem, LongTime) and stopping_of(problem).is_long_time):
        raise ValueError(
            f"make_problem({s:g}) must return a Problem, JumpProblem or ChainProblem with "
            f"horizon=math.inf and no sets; got {shown(problem)}."
        )
    return problem


def _steady_averages(
    model: DoobEstimator, other: LongTime, seed: SeedSequence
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
