"""Makes the event common to get the first hits, then hardens the problem step by step."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch

from rare_is.engines._audit import refuse_empty_target
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._question import Question
from rare_is.problems._seams import starts_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: Shares of counting paths that are plenty to learn from, and just enough.
_PLENTY, _ENOUGH = 0.15, 0.02
#: The noise is tried at up to 2 ** (this / 2) times its size.
_RUNGS = 20
#: Problems with costs are explored at up to 2 ** (this / 2) times their noise.
_EXPLORING_RUNGS = 8

Pilot = Callable[["Easing"], Paths]


@dataclasses.dataclass
class Easing:
    """A one-parameter family of easier problems; at `amount` 0 it is the true one.

    "heat" multiplies the temperature by `exp(amount)`. "target" grows the target and "avoid"
    shrinks the avoided set, by `amount * scale` along the level function.
    """

    kind: str = "heat"
    amount: float = 0.0
    scale: float = 1.0
    #: The last amount at which learning worked, and the caution learned from going too far.
    secured: float = math.inf
    caution: float = 1.0

    @property
    def heat(self) -> float:
        return math.exp(self.amount / 2) if self.kind == "heat" else 1.0

    def options(self) -> dict[str, float]:
        """Return the engine's options for this problem."""
        if self.kind == "heat":
            return {"heat": self.heat}
        growth = self.amount * self.scale
        return {"target_growth": growth} if self.kind == "target" else {"avoid_growth": -growth}

    def log_weights(self, problem: BaseProblem, paths: Paths) -> np.ndarray:
        """Return the paths' log weights in this problem."""
        # Costs cool with the noise, so that routes keep their rank. Without a horizon that would
        # only make paths dawdle.
        if self.heat == 1 or stopping_of(problem).horizon is None:
            return paths.log_weights
        return np.where(
            paths.counted, paths.log_likelihood_ratios - paths.costs / self.heat**2, -np.inf
        )

    def harden(self, efficiency: float) -> None:
        """Move on; the further, the better the control is."""
        stride = (0.3 + 0.8 * efficiency**2) * (1 if self.kind == "heat" else 0.15) * self.caution
        self.caution = min(self.caution * 1.3, 1.0)
        self.secured = self.amount
        self.amount = self.amount - stride if self.amount > 1.25 * stride else 0.0

    def retreat(self) -> bool:
        """Take back most of the last move; return whether there was anything to take back."""
        if self.secured == math.inf or self.caution < 0.002:
            return False
        self.amount += 0.7 * (self.secured - self.amount)
        self.caution *= 0.3
        return True

    def __str__(self) -> str:
        if self.kind == "heat":
            return f"the temperature still {self.heat**2:.3g} times too high"
        return f"{self.kind} still moved by {self.amount * self.scale:.3g} along its level"


def find_easing(problem: Problem, pilot: Pilot, plain: Paths, explore: bool) -> Easing:
    """Return a problem easy enough to learn from. `plain` are paths of the true one."""
    ladder = _Ladder(pilot, plain)
    rung = _rung_with_hits(ladder)
    refuse_empty_target(problem, ladder.runs)
    if rung is None:
        return moved_set(problem, pilot, plain)
    if explore and (callable(problem.terminal_cost) or callable(problem.running_cost)):
        rung = _cheapest_rung(ladder, rung)
    return _Ladder.easing(rung)


class _Ladder:
    """Pilot runs at doubling temperatures, each made when first asked for."""

    def __init__(self, pilot: Pilot, plain: Paths) -> None:
        self.pilot, self.runs = pilot, [plain]

    @staticmethod
    def easing(rung: int) -> Easing:
        return Easing("heat", rung * math.log(2))

    def run(self, rung: int) -> Paths | None:
        """Return the paths, or None if they are too hot to mean anything."""
        while len(self.runs) <= rung:
            self.runs.append(self.pilot(self.easing(len(self.runs))))
        paths = self.runs[rung]
        blown = (paths.outcomes == Outcome.DIVERGED).mean() > 0.05
        return (
            None
            if rung and (blown or paths.n_steps.mean() < 8 < self.runs[0].n_steps.mean())
            else paths
        )


def _rung_with_hits(ladder: _Ladder) -> int | None:
    shares: list[float] = []
    while len(shares) <= _RUNGS and (paths := ladder.run(len(shares))) is not None:
        shares.append(float(paths.counted.mean()))
        if shares[-1] >= _PLENTY:
            return len(shares) - 1
        if len(shares) > 1 and shares[-2] >= max(_ENOUGH, shares[-1] / 2):
            return len(shares) - 2  # more noise has stopped paying
    return None


def _cheapest_rung(ladder: _Ladder, first: int) -> int:
    """Return the rung at which paths find the lowest costs.

    A cheap region behind a barrier is invisible at the true temperature: all paths count, the
    weights are even, and the answer is wrong.
    """
    lows = []
    for rung in range(first, max(first, _EXPLORING_RUNGS) + 1):
        paths = ladder.run(rung)
        if paths is None or paths.counted.mean() < _ENOUGH:
            break
        lows.append(np.quantile(paths.costs[paths.counted], 0.1))
    return first + next(k for k, low in enumerate(lows) if low <= min(lows) + 0.5)


def moved_set(problem: Question, pilot: Pilot, plain: Paths) -> Easing:
    """Grow the target, or shrink the avoided set, until enough paths count."""
    candidates = []
    target, avoid = stopping_of(problem).target, stopping_of(problem).avoid
    if target is not None and not target._is_flat:
        if problem.stop_at_target:
            gap = float(target._level(torch.from_numpy(starts_of(problem))).min())
            candidates += [Easing("target", 1 - 0.7**k, gap) for k in range(1, 13)]
        else:
            levels = target._level(torch.from_numpy(plain.final_states)).detach().numpy()
            candidates.append(Easing("target", 1.0, float(np.nanquantile(levels, 0.3))))
    if avoid is not None and not avoid._is_flat:
        gap = float(avoid._level(torch.from_numpy(starts_of(problem))).max())
        candidates += [Easing("avoid", 1.0, gap * 2 ** (k / 2)) for k in range(-4, 21)]
    for easing in candidates:
        if easing.scale > 0 and pilot(easing).counted.mean() >= _PLENTY:
            return easing
    flat = any(region is not None and region._is_flat for region in (target, avoid))
    raise SimulationError(
        f"No path counts, even with more noise and with the sets moved: target={problem.target!r} "
        "may be impossible to reach. Check that it is not empty or inside avoid, that the noise "
        "can move the coordinates it depends on, and that horizon and max_steps leave time."
        + (" A Region of booleans cannot be moved: return a number that is <= 0 inside." * flat)
    )
