"""Runs one estimator at several time steps, to remove the step's error or to measure it."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np
from numpy.random import SeedSequence

from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._shared._step_law import Law, allot, fit_law
from rare_is.estimators._shared._waves import Budget
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import at_step, costs_of, dynamics_of, stepping_of, stopping_of
from rare_is.results._diagnostics import FALSE_ALARM
from rare_is.results._estimate import Estimate
from rare_is.schemes._choice import has_corners, scheme_of

Run = Callable[[BaseProblem, Budget, SeedSequence], Estimate]

#: Each rung halves the step. The problem's own is rung `_OWN`.
_OWN, _RUNGS = 3, 13
#: A path should take at least this many steps on a rung above the problem's own.
_FEWEST_STEPS = 12
#: A round does at most this many times the work so far.
_GROWTH = 4
#: Coarse runs also teach how large the error can be, which a plan does not foresee. So the price of
#: a run counts this much more for each rung.
_TILT = 1.2
#: In units of `Engine.patience`: the most work that `rtol` alone may ask for.
_LONGEST = 100
#: The warnings of a rung count if the limit follows it by this much.
_MATTERS = 0.1


class _Ladder:
    """Pooled runs by rung, and the law through them."""

    def __init__(self, run: Run, problem: Diffusion, seed: SeedSequence) -> None:
        self.run, self.seed, self.order = run, seed, _expected_order(problem)
        dt = stepping_of(problem).dt
        self.versions = [at_step(problem, dt * 2.0 ** (_OWN - rung)) for rung in range(_RUNGS)]
        self.steps = np.array([stepping_of(version).dt for version in self.versions]) / dt
        self.runs: dict[int, Estimate] = {}
        #: The coarsest rung that may be used.
        self.floor = 0
        self.n_paths = self.n_steps = self.n_calls = 0
        self.streams: frozenset[str] = frozenset()
        self._law: tuple[dict[int, tuple[float, float]], Law] | None = None

    def draw(self, rung: int, budget: Budget) -> Estimate:
        self.n_calls += 1
        new = self.run(self.versions[rung], budget, child(self.seed, "rung", self.n_calls))
        self.n_paths, self.n_steps = self.n_paths + new.n_paths, self.n_steps + new.n_steps
        self.streams |= new._streams
        self.runs[rung] = self.runs[rung].merge(new) if rung in self.runs else new
        return new

    def try_draw(self, rung: int, budget: Budget) -> None:
        """Draw, but give the rung up if its paths blow up."""
        try:
            self.draw(rung, budget)
        except SimulationError:
            if rung > _OWN + 2:
                raise
            self.floor = max(self.floor, rung + 1)

    @property
    def usable(self) -> list[int]:
        rungs = sorted(rung for rung in self.runs if rung >= self.floor)
        return [rung for rung in rungs if self.runs[rung]._log_error < math.inf]

    @property
    def unit(self) -> float:
        return self.runs[self.usable[0]]._log_unit

    def law(self) -> Law:
        runs, unit = self.runs, self.unit
        values = {k: (runs[k].log_value / unit, runs[k]._log_error / unit) for k in self.usable}
        if self._law is None or self._law[0] != values:
            self._law = values, fit_law(self.steps, values, self.order)
        return self._law[1]

    def pace(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each rung's steps in a path, and its price, as the nearest run suggests."""
        lengths, prices, usable = np.zeros(_RUNGS), np.full(_RUNGS, np.inf), self.usable
        for rung in range(_RUNGS):
            near = min(usable, key=lambda other: abs(other - rung))
            run, finer = self.runs[near], self.steps[near] / self.steps[rung]
            lengths[rung] = max(run.n_steps / run.n_paths, 1) * finer
            is_fine = rung >= _OWN or lengths[rung] >= _FEWEST_STEPS
            if self.floor <= rung <= usable[-1] + 2 and is_fine:
                # Weights are the less even, the coarser the step.
                variance = (
                    (run._log_error / self.unit) ** 2
                    * run.n_paths
                    / finer ** (0.3 if finer > 1 else 1)
                )
                prices[rung] = variance * lengths[rung]
        return lengths, prices


def _expected_order(problem: Diffusion) -> float:
    scheme, absorbing = scheme_of(problem), stopping_of(problem).absorbing.values()
    is_rough = problem.crossing == "discrete" or any(region._is_flat for region in absorbing)
    if absorbing and is_rough and scheme.roughness < 1:
        return 0.5
    if scheme.roughness < 1 and has_corners(problem):
        return 0.7
    walls = dynamics_of(problem).walls
    if scheme.order == 1 or (walls is not None and problem.dim > 1 and not walls.is_flat):
        return 1.0
    if walls is not None:
        return 1.5
    has_shape = problem.dim > 1 or "terminal_cost" in costs_of(problem).functions
    return 1.5 if dynamics_of(problem).noise.constant is None or (absorbing and has_shape) else 2.0


def _blames_step(run: Estimate) -> bool:
    return any("lower dt" in warning.lower() for warning in run.warnings)


def with_step_treated(
    run: Run, problem: BaseProblem, budget: Budget, seed: SeedSequence, extrapolate: bool
) -> Estimate:
    """Return `run`'s estimate, with the error of the time step removed or measured if it is due."""
    if not isinstance(problem, Diffusion):
        if extrapolate:
            raise ValueError(
                "extrapolate=True removes the time-step error of a diffusion, which this problem "
                "does not have. Leave it out."
            )
        return run(problem, budget, seed)
    if extrapolate or problem.dt == "auto":
        return _estimate_limit(run, problem, budget, seed, extrapolate)
    deadline = time.time() + (budget.max_time or math.inf)
    own = dataclasses.replace(run(problem, budget, seed), dt=stepping_of(problem).dt)
    is_due = budget.rtol is not None and time.time() < deadline - (budget.max_time or 0) / 4
    return _with_step_error(run, problem, own, seed) if is_due else own


def _estimate_limit(
    run: Run, problem: Diffusion, budget: Budget, seed: SeedSequence, with_bias: bool
) -> Estimate:
    """Estimate the continuous-time answer. The budget holds for all steps together."""
    ladder, began = _Ladder(run, problem, seed), time.time()
    ladder.floor = _OWN - 1
    most_paths, max_time = budget.n_paths or math.inf, budget.max_time or math.inf
    # A first run shows how few paths this estimator can do with.
    first = Budget(
        budget.n_paths and max(budget.n_paths // (4 if budget.n_paths >= 2**14 else 2), 2),
        0.1 if budget.rtol or budget.max_time else None,
        budget.max_time and budget.max_time / 8,
    )
    notes: list[str] = []
    for rung in range(_OWN, _OWN + 8, 2):
        left = most_paths - ladder.n_paths
        if ladder.runs and left < 2:
            break
        ladder.try_draw(
            rung, dataclasses.replace(first, n_paths=first.n_paths and _last(first.n_paths, left))
        )
        if rung in ladder.runs and not ladder.runs[rung].ess and not ladder.usable:
            return dataclasses.replace(ladder.runs[rung], dt=stepping_of(ladder.versions[rung]).dt)
        if rung in ladder.runs and _blames_step(ladder.runs[rung]) and rung < _OWN + 4:
            ladder.floor = rung + 1 if most_paths - ladder.n_paths >= 2 else ladder.floor
        if len(ladder.usable) == 2:
            break
    fewest = min(run.n_paths for run in ladder.runs.values())
    patience, goal = Engine.patience / problem.dim, budget.rtol or 0.0
    while not budget.is_empty and (left := most_paths - ladder.n_paths) >= 2:
        law = _without_misfits(ladder)
        elapsed = time.time() - began
        affordable = (max_time - elapsed) / elapsed * ladder.n_steps
        lengths, prices = ladder.pace()
        if (law.error <= goal and len(ladder.usable) > 1) or affordable < ladder.n_steps / 20:
            break
        work = min(_GROWTH * ladder.n_steps, affordable, patience * 4)
        has_tried = budget == Budget(rtol=budget.rtol) and ladder.n_steps > patience / 4
        if has_tried and allot(law, prices, _LONGEST * patience, goal)[1] > goal:
            notes.append(
                f"rtol={budget.rtol:g} is out of reach: the answer converges too slowly as the "
                "time step shrinks, or the weights are too uneven. Raise rtol, smooth the sets "
                "and the functions, or insist with max_time."
            )
            break
        tilt = _TILT ** (np.arange(_RUNGS) - _OWN)
        shares = _planned(law, prices * tilt, work * tilt[ladder.usable[-1]], goal) / tilt
        if len(ladder.usable) < 2 or not shares.any():
            shares[min(ladder.usable[-1] + 1, _RUNGS - 1)] += 1
        counts = np.where(shares > 0, np.maximum(shares / lengths, fewest / 2), 0)
        counts *= min(left / counts.sum(), 1)
        for rung in np.flatnonzero(counts).tolist():
            if (left := most_paths - ladder.n_paths) >= 2 and rung >= ladder.floor:
                spare = max(max_time - (time.time() - began), 1e-3) if budget.max_time else None
                n_paths = _last(max(math.ceil(counts[rung]), fewest // 4, 2), left)
                ladder.try_draw(rung, Budget(n_paths, None, spare))
    return _limit(ladder, notes, with_bias)


def _last(n_paths: int, left: float) -> int:
    """Return a number of paths that leaves none over, or enough for another run."""
    return int(left) if left < 1.25 * n_paths + 2 else n_paths


def _planned(law: Law, prices: np.ndarray, work: float, goal: float) -> np.ndarray:
    """Return the work for each rung. A second pass shares out a small need more finely."""
    shares, _ = allot(law, prices, work, 0.97 * goal)
    return allot(law, prices, min(1.2 * shares.sum(), work) or work, 0.97 * goal)[0]


def _without_misfits(ladder: _Ladder) -> Law:
    """Give up coarse rungs that are flagged where a finer one is not, or that obey no law."""
    while len(usable := ladder.usable) > 1:
        runs = [ladder.runs[rung] for rung in usable]
        is_worse = not runs[0].reliable and any(run.reliable for run in runs[1:])
        if not is_worse and (len(usable) < 4 or ladder.law().fit > 10 * FALSE_ALARM):
            break
        ladder.floor = usable[0] + 1
    return ladder.law()


def _limit(ladder: _Ladder, notes: list[str], with_bias: bool) -> Estimate:
    if not ladder.usable:
        return ladder.runs[max(ladder.runs)]
    law, usable, unit, runs = ladder.law(), ladder.usable, ladder.unit, ladder.runs
    gap = law.mean[1 + usable[-1]] - law.mean[0]
    if len(usable) < 2 or law.fit < FALSE_ALARM or abs(gap) > 0.3:
        notes.append(
            "The answer does not settle as the time step shrinks, over the steps that were run, so "
            "its limit is in doubt. Draw more paths, or smooth the sets and the functions."
        )
    mattering = [runs[k] for k in usable if abs(law.weights[k]) >= _MATTERS or k == usable[-1]]
    main = runs[max(usable, key=lambda rung: law.weights[rung])]
    result = dataclasses.replace(
        main._moved(law.mean[0] * unit, law.error * unit),
        ess=sum(runs[rung].ess for rung in usable),
        n_paths=ladder.n_paths,
        n_steps=ladder.n_steps,
        n_truncated=sum(runs[rung].n_truncated for rung in usable),
        dt=stepping_of(ladder.versions[max(runs)]).dt,
        time_step_error=0.0,
        time_step_stderr=0.0,
        warnings=tuple(dict.fromkeys([*notes, *(w for run in mattering for w in run.warnings)])),
        _dof=min(run._dof for run in mattering),
        _streams=ladder.streams,
    )
    if not with_bias:
        return result
    bias, error = _own_error(law, result._moved(law.mean[1 + _OWN] * unit, 0.0), unit)
    return dataclasses.replace(result, bias=bias, bias_stderr=error)


def _own_error(law: Law, own: Estimate, unit: float) -> tuple[float, float]:
    """Return by how much the problem's own step errs, and the standard error of that."""
    aim = np.eye(_RUNGS + 1)[1 + _OWN] - np.eye(_RUNGS + 1)[0]
    error = max(float(aim @ law.covariance @ aim), 0.0) ** 0.5
    limit = own._moved(own.log_value - float(aim @ law.mean) * unit, error * unit)
    return own.value - limit.value, limit.stderr


def _with_step_error(run: Run, problem: Diffusion, own: Estimate, seed: SeedSequence) -> Estimate:
    """Return `own` with the error of its time step, measured in under a third of its work."""
    if own._log_error == math.inf:
        return own
    ladder = _Ladder(run, problem, seed)
    ladder.runs[_OWN], ladder.floor = own, _OWN if _blames_step(own) else 0
    aim = np.eye(_RUNGS + 1)[1 + _OWN] - np.eye(_RUNGS + 1)[0]
    for share in (0.1, 0.3):
        lengths, prices = ladder.pace()
        prices[_OWN], work = np.inf, share * own.n_steps - ladder.n_steps
        if work < 16 * lengths[_OWN]:
            break
        # A coarse run is cheap, and bounds the error. Then the best rung gets all that is left.
        rung = int(allot(ladder.law(), prices, work, 0.0, aim)[0].argmax())
        rung = next((k for k in (1, 2) if prices[k] < np.inf and not ladder.n_calls), rung)
        ladder.try_draw(rung, Budget(max(int(work / lengths[rung]), 2)))
        if rung < _OWN and rung in ladder.runs:
            new = ladder.runs[rung]
            if _blames_step(new) or not abs(new.log_value - own.log_value) < ladder.unit:
                ladder.floor = _OWN
    if len(ladder.usable) < 2:
        return own
    error, stderr = _own_error(ladder.law(), own, ladder.unit)
    return dataclasses.replace(own, time_step_error=error, time_step_stderr=stderr)
