"""Makes the event common to get the first hits, then hardens the problem step by step."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch

from rare_is.engines._audit import refuse_empty_target
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._question import Question
from rare_is.problems._seams import starts_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: Shares of counting paths that are plenty to learn from, and just enough.
_PLENTY, _ENOUGH = 0.15, 0.02
#: The efficiency, ess / n, at which an eased problem counts as learned.
LEARNED = 0.25
#: Small steps of learning are judged on this many paths, and this often before moving on anyway.
_JUDGED, _PATIENCE = 32, 10
#: The noise is tried at up to 2 ** (this / 2) times its size.
_RUNGS = 20
#: Problems with costs are explored at up to 2 ** (this / 2) times their noise.
_EXPLORING_RUNGS = 8

Pilot = Callable[["Easing"], Paths]


def efficiency(log_weights: np.ndarray) -> float:
    """Return the effective sample size over the number of paths."""
    if not (log_weights > -np.inf).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.square(weights).mean())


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
    #: For `follow`: judgements since the last move, and the log weights that await the next.
    n_tries: int = 0
    pending: tuple[float, ...] = ()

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
        self.secured, self.n_tries = self.amount, 0
        self.amount = self.amount - stride if self.amount > 1.25 * stride else 0.0

    def retreat(self) -> bool:
        """Take back most of the last move; return whether there was anything to take back."""
        if self.secured == math.inf or self.caution < 0.002:
            return False
        self.amount += 0.7 * (self.secured - self.amount)
        self.caution *= 0.3
        return True

    def follow(self, log_weights: np.ndarray) -> bool:
        """Harden if the paths of one small step of learning allow it, and tell whether they did."""
        if not self.amount:
            return False
        self.pending += tuple(log_weights)
        if len(self.pending) < _JUDGED:
            return False
        judged, self.pending, self.n_tries = np.array(self.pending), (), self.n_tries + 1
        stalled = self.n_tries >= _PATIENCE and np.isfinite(judged).mean() >= _PLENTY
        if moves := bool(efficiency(judged) >= LEARNED or stalled):
            self.harden(efficiency(judged))
        return moves

    def __str__(self) -> str:
        if self.kind == "heat":
            return f"the temperature still {self.heat**2:.3g} times too high"
        return f"{self.kind} still moved by {self.amount * self.scale:.3g} along its level"


def find_easing(problem: Diffusion, pilot: Pilot, plain: Paths, explore: bool) -> Easing:
    """Return a problem easy enough to learn from. `plain` are paths of the true one."""
    ladder = _Ladder(pilot, plain)
    rung = ladder.rung_with_hits(problem)
    if rung is None:
        return moved_set(problem, pilot, plain)
    if explore and (callable(problem.terminal_cost) or callable(problem.running_cost)):
        rung = _cheapest_rung(ladder, rung)
    return _Ladder.easing(rung)


def find_heat(
    problem: Diffusion, pilot: Pilot, plain: Paths, share: float | None = None
) -> Easing | None:
    """Return the least noise at which plenty of paths count, or just `share`; or else the most."""
    ladder = _Ladder(pilot, plain)
    rung, shares = ladder.rung_with_hits(problem, share or _PLENTY), ladder.shares
    if rung is None and max(shares) >= _ENOUGH / 4:
        rung = next(k for k, found in enumerate(shares) if found >= 0.7 * max(shares))
    if rung and share and shares[rung] > share:
        # Between two rungs, the log of a probability is linear in one over the temperature.
        below = math.log(shares[rung - 1] or share / 10)
        way = (math.log(share) - below) / (math.log(shares[rung]) - below)
        return Easing("heat", rung * math.log(2) - math.log(2 - way))
    return None if rung is None else _Ladder.easing(rung)


class _Ladder:
    """Pilot runs at doubling temperatures, each made when first asked for."""

    def __init__(self, pilot: Pilot, plain: Paths) -> None:
        self.pilot, self.runs, self.shares = pilot, [plain], list[float]()

    @staticmethod
    def easing(rung: int) -> Easing:
        return Easing("heat", rung * math.log(2))

    def run(self, rung: int) -> Paths | None:
        """Return the paths, or None if they are too hot to mean anything."""
        while len(self.runs) <= rung:
            self.runs.append(self.pilot(self.easing(len(self.runs))))
        paths = self.runs[rung]
        blown = (paths.outcomes == Outcome.DIVERGED).mean() > 0.05
        # Paths that fail at once, as most of a committor's do, tell nothing of the step.
        lengths = paths.n_steps[paths.counted] if paths.counted.sum() >= 10 else paths.n_steps
        is_hasty = lengths.mean() < 8 < self.runs[0].n_steps.mean()
        return None if rung and (blown or is_hasty) else paths

    def rung_with_hits(self, problem: Diffusion, plenty: float = _PLENTY) -> int | None:
        shares, rung = self.shares, None
        while rung is None and len(shares) <= _RUNGS and (paths := self.run(len(shares))):
            shares.append(float(paths.counted.mean()))
            if shares[-1] >= plenty:
                rung = len(shares) - 1
            elif (
                len(shares) > 1
                and shares[-1] < _PLENTY
                and shares[-2] >= max(_ENOUGH, shares[-1] / 2)
            ):
                rung = len(shares) - 2  # more noise has stopped paying
        refuse_empty_target(problem, self.runs)
        return rung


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
    stopping = stopping_of(problem)
    target, avoid = stopping.target, stopping.avoid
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
