"""Eases a jump process by a larger target, and where that fails, by more even rates.

Each move is solved for: the target shrinks as far as a trial run keeps its effective size.
"""

import dataclasses
import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import Control
from rare_is.controls._jump_spline import JumpSpline
from rare_is.estimators._controlled._gauss_newton import efficiency as efficiency_of
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._sampler import Sampler
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, starts_of, stopping_of
from rare_is.results._paths import Paths
from rare_is.sets import Set

#: A long move may leave this share of the efficiency, and must leave the second number. No move
#: is made that fewer paths survive than the third.
_KEPT, _LEAST, _FEWEST_HITS = 0.2, 0.04, 12
#: The logs of the rates are divided by at most this, and to look for low costs by the second.
_HOTTEST, _EXPLORING = 64, 16
#: While the problem is eased, each side of the target keeps at least this share of the weight.
_FAIR_SHARE = 0.15


class Fit(Protocol):
    problem: JumpProblem
    sampler: Sampler
    control: Control


class _Nearness:
    def __init__(self, target: Set) -> None:
        self.target = target

    def __call__(self, x: Tensor, t: Tensor) -> Tensor:
        return -self.target._level(x)


@dataclasses.dataclass
class JumpEasing(Easing):
    """The target grows by `growth` along its level; `spread` divides the logs of the rates."""

    kind: str = "jumps"
    growth: float = 0.0
    spread: float = 1.0
    fit: Fit = dataclasses.field(kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._stopping = stopping = stopping_of(self.fit.problem)
        self._earlier: list[tuple[float, float]] = []
        self._stride = 2.0
        if stopping.target is not None:
            self._nearness = _Nearness(stopping.target)
            self._first = float(self._levels(starts_of(self.fit.problem)).min())
        self._set(self.growth, self.spread)

    def options(self) -> dict[str, float]:
        return {"target_growth": self.growth * (1 + 1e-12), "heat": math.sqrt(self.spread)}

    def log_weights(self, problem: BaseProblem, paths: Paths) -> np.ndarray:
        logs = paths.log_weights
        if self.spread > 1 and self._stopping.horizon is not None:  # costs keep their rank
            logs = np.where(paths.counted, logs + paths.costs * (1 - 1 / self.spread), -np.inf)
        if self.amount and self._stopping.target is not None and paths.counted.any():
            logs = logs + self._favour(paths.final_states, logs)
        return logs

    def begin(self, plain: Paths) -> None:
        """Become a problem easy enough to learn from. `plain` are paths of the true one."""
        if self._stopping.target is not None:
            self.growth = self._first if self._stopping.stop_at_target else math.inf
            self._shrink(1.0)
        if costs_of(self.fit.problem).functions and self._stopping.horizon is not None:
            self._explore()
        self._earlier.clear()

    def harden(self, efficiency: float) -> None:
        self._earlier = [(self.growth, self.spread)]
        if self.growth > 0:
            self._shrink(efficiency)
        else:
            self._cool(efficiency)

    def retreat(self) -> bool:
        if not self._earlier:
            return False
        growth, spread = self._earlier.pop()
        self._rescale(min(self.spread / spread, 1))
        self._set(growth, spread)
        return True

    def __str__(self) -> str:
        if self.growth > 0:
            return f"target still moved by {self.growth:.3g} along its level"
        return f"the logs of the rates still divided by {self.spread:.3g}"

    def _set(self, growth: float, spread: float) -> None:
        self.growth, self.spread = growth, spread
        self.amount = math.log(spread) + (growth / max(self._first, growth) if growth else 0.0)

    def _levels(self, states: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return -self._nearness(x := torch.from_numpy(states), x[:, 0]).numpy()

    def _favour(self, states: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return what to add to log weights, lest a side that wins later is lost on the way."""
        assert self._stopping.target is not None
        counted, bonus = logs > -np.inf, np.zeros(len(logs))
        normals = self._stopping.target._level_and_normal(torch.from_numpy(states[counted]))[1]
        normals = np.nan_to_num(normals.detach().numpy())
        signs = np.sign(normals) * (
            np.abs(normals) >= 0.999 * np.abs(normals).max(1, keepdims=True)
        )
        _, sides = np.unique(signs @ np.sqrt(np.arange(2, 2 + signs.shape[1])), return_inverse=True)
        shares = np.bincount(sides, np.exp(logs[counted] - logs.max())) + 1e-300
        fair = min(_FAIR_SHARE, 0.5 / len(shares)) * shares.sum()
        bonus[counted] = np.log(np.maximum(fair / shares, 1))[sides]
        return bonus

    def _trial(self, n_paths: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Run to the true target. Return the path, level, log weight and state of each record."""
        fit, whole = self.fit, JumpEasing(spread=self.spread, fit=self.fit)
        if not self._stopping.stop_at_target:
            paths = fit.sampler.draw(fit.control, n_paths, whole)
            rows = np.flatnonzero(paths.final_times >= (self._stopping.horizon or 0))
            logs, x = (paths.log_likelihood_ratios - paths.costs)[rows], paths.final_states[rows]
            return rows, self._levels(x), logs, x
        length = fit.sampler.mean_length
        paths = fit.sampler.draw(fit.control, n_paths, whole, score=self._nearness)
        fit.sampler.mean_length, steps, hits = length, paths.steps, np.flatnonzero(paths.counted)
        assert steps is not None and steps._log_ratios is not None
        x = np.vstack([steps.states, paths.final_states[hits]])
        logs = np.append(steps._log_ratios - steps.costs, paths.log_weights[hits])
        return np.append(steps.path_index, hits), self._levels(x), logs, x

    def _shrink(self, efficiency: float) -> None:
        """Shrink the target; even out the rates if not even its next level is reached."""
        sampler, spread = self.fit.sampler, self.spread
        n_paths = int(np.clip(1e6 / sampler.mean_length, 512, 4096))
        while spread <= _HOTTEST:
            self.spread = spread
            owners, levels, logs, states = self._trial(n_paths)
            chosen = None
            inner = np.maximum(levels[levels < self.growth], 0)
            candidates = np.unique(inner)[::-1]
            if len(candidates) > 64:
                candidates = candidates[np.linspace(0, len(candidates) - 1, 64).astype(int)]
            for level in candidates:
                rows = np.flatnonzero(levels <= level)
                firsts = rows[np.unique(owners[rows], return_index=True)[1]]
                if len(firsts) < _FEWEST_HITS:
                    break
                found = logs[firsts] + self._favour(states[firsts], logs[firsts])
                share = efficiency_of(found) * len(firsts) / n_paths
                if chosen is not None and share < max(_KEPT * efficiency, _LEAST):
                    break
                chosen = float(level)
            if chosen is not None:
                self._first = max(self._first, chosen)
                self._set(chosen, spread)
                return
            spread *= 2
        raise SimulationError(
            f"No path gets nearer to target={self.fit.problem.target!r}, even with all rates made "
            "alike, so it may be impossible to reach. Check that the jumps and what they conserve "
            "allow it, that it is not inside avoid, and that horizon and max_steps leave time."
            + (
                " A Region with no slope cannot be moved: return a number that is <= 0 inside."
                * getattr(self._stopping.target, "_is_flat", False)
            )
        )

    def _cool(self, efficiency: float) -> None:
        """Bring the rates nearer to their own, as far as a pilot keeps its effective size."""
        fit, spread = self.fit, self.spread
        while True:
            self._set(0.0, spread / self._stride if spread > 1.1 * self._stride else 1.0)
            self._rescale(spread / self.spread)
            paths = fit.sampler.draw(fit.control, 1024, self)
            if efficiency_of(self.log_weights(fit.problem, paths)) >= _KEPT * efficiency:
                self._stride = min(self._stride**1.5, 2.0)
                return
            if self._stride < 1.05:
                return
            self._rescale(self.spread / spread)
            self._stride = math.sqrt(min(self._stride, spread))

    def _rescale(self, factor: float) -> None:
        """`log Psi` grows with the logs of the rates."""
        if isinstance(control := self.fit.control, JumpSpline):
            control.add((factor - 1) * control.coefficients.numpy())

    def _explore(self) -> None:
        """Even out the rates if that finds much lower costs, which may lie behind a barrier."""
        fit, lows, first = self.fit, {}, self.spread
        for spread in first * 2.0 ** np.arange(int(math.log2(_EXPLORING)) + 1):
            self._set(self.growth, spread)
            paths = fit.sampler.draw(fit.control, 512, self)
            if paths.counted.sum() < _FEWEST_HITS:
                break
            costs = paths.costs[paths.counted]
            lows[spread] = costs.min() - 3 if spread == first else np.quantile(costs, 0.1)
        best = min(lows.values(), default=0)
        self._set(self.growth, next((s for s, low in lows.items() if low <= best + 0.5), first))
