"""One step of Gillespie's direct method, with the weight, the costs and the stopping rule."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._jump import JumpControl, OwnRates, as_index, pacing, stays_out
from rare_is.engines._base import Options
from rare_is.engines._ending import draw_starts, in_order_of_path, weighed
from rare_is.exceptions import SimulationError
from rare_is.problems._jump import JumpProblem
from rare_is.problems._lattice import ROUNDED
from rare_is.problems._seams import costs_of, lattice_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths, Steps

#: A running cost that depends on time is integrated over pieces of at most this share of the
#: horizon, by Gauss's rule of three points.
_PIECE = 1 / 256
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
#: After this many jumps, a path this much faster than its own average has exploded.
_MANY_JUMPS, _RUNAWAY = 5e5, 1000.0


class Lanes(NamedTuple):
    """Paths in flight. `x` has shape (n, d) and the rest (n,); `outcome` is 0 while running."""

    x: Tensor
    time: Tensor
    epoch: Tensor
    step: Tensor
    cost: Tensor
    log_ratio: Tensor
    outcome: Tensor


class Mode(NamedTuple):
    """What a step has to do. Each mode is compiled apart, so that plain paths pay for nothing."""

    is_controlled: bool
    #: Waiting is also broken off at the ends of epochs, or after `max_wait`.
    pauses: bool
    is_heated: bool


class JumpStepper:
    """Starts, advances and finishes the paths of one problem.

    A step waits for the next jump and makes it, or else waits until the rates or the rules change.
    """

    def __init__(self, problem: JumpProblem) -> None:
        self.problem, self.lattice, self.dim = problem, lattice_of(problem), problem.dim
        self.stopping, self.stepping = stopping_of(problem), stepping_of(problem)
        self.costs = costs_of(problem)
        running = self.costs.functions.get("running_cost")
        self._cost_takes_time = running is not None and running.takes_time
        self._is_timeless = self.stopping.horizon is None and not self.stopping.is_long_time
        self._moves = np.nonzero(self.lattice.jumps)

    def mode(self, control: JumpControl, options: Options) -> Mode:
        pauses = control.n_epochs > 1 or self._cost_takes_time or options.max_wait < math.inf
        return Mode(not isinstance(control, OwnRates), pauses, options.heat != 1)

    def settings(self, control: JumpControl, options: Options) -> Tensor:
        """Return the numbers that `advance` takes at run time, so that they need no recompiling."""
        horizon = self.stopping.horizon or math.inf
        values = [
            *(options.heat**-2, max(self.lattice.pace, 8 / horizon) / len(self.lattice.jumps)),
            *(options.target_growth, options.avoid_growth),
            min(self.stepping.max_steps, options.max_steps or math.inf),
            min(horizon, options.end_time),
            Outcome.TRUNCATED if options.end_time < horizon else Outcome.HORIZON,
            min(options.max_wait, horizon * _PIECE if self._cost_takes_time else math.inf),
        ]
        return torch.tensor([*values, *control.ends.tolist()], dtype=torch.float64, device="cpu")

    def advance(
        self, mode: Mode, settings: Tensor, lanes: Lanes, random: Tensor, factors: Tensor
    ) -> tuple[Lanes, Tensor]:
        """Take one step with a uniform and an exponential number (n, 2), and factors (n, r).

        Also returns the step's derivative of the log probability by the log of each rate.
        """
        power, even, target_growth, avoid_growth, last, end, at_end, longest = settings[:8].unbind()
        lattice, x, t, epoch = self.lattice, lanes.x, lanes.time, lanes.epoch
        own = rates = lattice.rates(x)
        sound = torch.ones_like(t, dtype=torch.bool) if lattice.is_safe else lattice.is_sound(own)
        if mode.is_heated:  # it evens out the rates of the jumps that are possible
            possible = own > ROUNDED * lattice.pace
            own = rates = torch.where(possible, even * (power * (own / even).log()).exp(), 0.0)
        if mode.is_controlled:
            own = own.clamp_min(0)
            rates = own * factors
            if (avoid := self.stopping.avoid) is not None:
                allowed = stays_out(avoid._level, x, lattice.jumps, avoid_growth)
                rates = torch.where(allowed, rates, 0)
            if self._is_timeless:
                scale = pacing(own, rates, self.costs.running(x))
                rates, factors = rates * scale, factors * scale
        sums = _running_sums(rates)
        total, limit = sums[:, -1], end
        if mode.pauses:
            edge = settings[8:][as_index(epoch, len(settings) - 8)]
            limit = torch.minimum(torch.minimum(edge, t + longest), end)
        wait = random[:, 1] / total
        jumped = (t + wait < limit) & (total > 0) & sound
        stuck = ~jumped & (limit == math.inf if self.stopping.is_long_time else False)
        if self._is_timeless:  # it will never count, even if it is to be cut
            stuck = ~(total > 0)
        time = torch.where(jumped, t + wait, torch.where(stuck, t, limit))
        wait = torch.where(jumped, wait, time - t)

        mark = torch.where(jumped, random[:, 0] * total, -1.0)
        passed = torch.cat([jumped[:, None], mark[:, None] >= sums[:, :-1]], 1).to(x.dtype)
        fired = torch.cat([passed[:, :-1] - passed[:, 1:], passed[:, -1:]], 1)
        rows, columns = (torch.as_tensor(part, device=x.device) for part in self._moves)
        moved = x.index_add(1, columns, fired[:, rows] * x.new_tensor(lattice.jumps[self._moves]))
        step, cost, log_ratio = lanes.step + passed[:, 0], lanes.cost, lanes.log_ratio
        if self._cost_takes_time:
            cost = cost + wait * sum(w * self.costs.running(x, t + at * wait) for at, w in _GAUSS)
        elif self.problem.running_cost != 0:
            cost = cost + wait * self.costs.running(x)
        if lattice.costs.any():
            cost = cost + (fired * x.new_tensor(lattice.costs)).sum(1)
        if mode.is_controlled:
            factor = (fired * factors).sum(1) + (1 - passed[:, 0])
            log_ratio = log_ratio + (rates - own).sum(1) * wait - factor.log()
        if mode.pauses:
            epoch = epoch + (time >= edge).to(x.dtype)

        # Later tests overrule earlier ones.
        outcome = torch.where(step >= last, float(Outcome.TRUNCATED), torch.zeros_like(step))
        outcome = torch.where(time >= end, at_end, outcome)
        outcome = torch.where(stuck, float(Outcome.AVOID), outcome)
        for name, region in self.stopping.absorbing.items():
            level, growth = region._level(moved), avoid_growth if name == "avoid" else target_growth
            outcome = torch.where(jumped & (level <= growth), float(Outcome[name.upper()]), outcome)
            sound = sound if region._is_distance else sound & (level == level)
        if "running_cost" in self.costs.functions:
            sound = sound & (cost > -math.inf)
        falling = np.flatnonzero((lattice.jumps < 0).any(0)).tolist()
        if lattice.species and falling and not lattice.is_safe:
            sound = sound & (torch.stack([moved[:, column] for column in falling]).amin(0) >= 0)
        outcome = torch.where(sound, outcome, float(Outcome.DIVERGED))
        # Where the total rate is fixed, only the choice of the jump tells of the factors.
        exposure = torch.where(jumped, 1 / total, 0.0) if self._is_timeless else wait
        lanes = Lanes(moved, time, epoch, step, cost, log_ratio, outcome)
        return lanes, fired - rates * exposure[:, None]

    def start(
        self, control: JumpControl, n_paths: int, rng: np.random.Generator, options: Options
    ) -> np.ndarray:
        """Return the first four fields of `Lanes` for each path, side by side."""
        d, rows = self.dim, np.zeros((n_paths, self.dim + 3))
        rows[:, :d] = draw_starts(self.problem, n_paths, rng, options)
        if options.start_times is not None:
            rows[:, d] = options.start_times
            rows[:, d + 1] = np.searchsorted(control.ends.cpu().numpy(), rows[:, d], "right")
        if options.start_steps is not None:
            rows[:, d + 2] = options.start_steps
        return rows

    def finish(self, options: Options, starts: np.ndarray, ends: np.ndarray) -> Paths:
        """Turn the last `Lanes` of each path, side by side in `ends`, into weighted paths."""
        self.check(ends)
        states = np.ascontiguousarray(ends[:, : self.dim])
        times, _, steps, costs, log_ratios, outcomes = np.ascontiguousarray(ends[:, self.dim :].T)
        outcomes = np.where(outcomes == 0, Outcome.TRUNCATED, outcomes).astype(np.int8)
        n_steps = (steps - starts[:, -1]).astype(np.int64)
        paths = Paths(log_ratios, log_ratios, costs, outcomes, n_steps, states, times)
        return weighed(self.problem, options, paths)

    def check(self, rows: np.ndarray) -> None:
        """Raise if one of these `Lanes` has met a wrong rate or count, or has exploded."""
        lattice, d = self.lattice, self.dim
        for x in rows[rows[:, -1] == Outcome.DIVERGED, :d][:32]:
            states = x[None]
            if lattice.species and (x < 0).any():  # the fault lies one jump back
                states = x - lattice.jumps
                states = states[(states >= 0).all(1)]
            if fault := lattice.fault(states, lattice.rates_at(states)):
                raise SimulationError(fault)
        busy = rows[(rows[:, d + 2] >= _MANY_JUMPS) & np.isin(rows[:, -1], (0, Outcome.TRUNCATED))]
        if self.stepping.is_capped or not len(busy):
            return
        rates, times = lattice.rates_at(busy[:, :d]), busy[:, d]
        ahead = rates.sum(1) * np.minimum((self.stopping.horizon or math.inf) - times, times)
        if ahead.max() > max(_RUNAWAY * busy[ahead.argmax(), d + 2], self.stepping.max_steps):
            row = int(ahead.argmax())
            raise SimulationError(
                f"The process explodes: after {busy[row, d + 2]:.3g} jumps a path is at "
                f"{lattice.state_name(busy[row, :d])}, at time {times[row]:.6g}, and ever faster. "
                f"{lattice.jump_name(int(rates[row].argmax()))} has the rate "
                f"{rates[row].max():.3g} there. Stop such paths with a target or avoid, or set "
                "max_steps to insist."
            )

    def record(self, paths: Paths, options: Options, owners: np.ndarray, rows: np.ndarray) -> None:
        """Give `paths` their steps. Each row holds `Lanes`, with the score for the outcome."""
        d, n, rows = self.dim, len(paths), in_order_of_path(len(paths), owners, rows)
        owners = np.repeat(np.arange(n), np.bincount(owners, minlength=n))
        if options.score is None and options.record == 1:
            # The last state is the path's final one, though the path may have waited on in it.
            first = 0 if options.start_steps is None else options.start_steps[owners]
            is_last = rows[:, d + 2] - first == paths.n_steps[owners]
            paths._arrivals = paths.final_times.copy()
            paths._arrivals[owners[is_last]] = rows[is_last, d]
            owners, rows = owners[~is_last], rows[~is_last]
        times, _, numbers, costs, log_ratios, scores = np.ascontiguousarray(rows[:, d:].T)
        paths.steps = Steps(
            counts=np.bincount(owners, minlength=n),
            states=np.ascontiguousarray(rows[:, :d]),
            times=times,
            costs=costs,
            _log_ratios=log_ratios,
            _scores=scores,
            _numbers=numbers.astype(np.int64),
        )


def _running_sums(rates: Tensor) -> Tensor:
    """Return `rates.cumsum(1)`, in groups that a processor can add up side by side.

    A rate of 0 still leaves the sum exactly as it was.
    """
    groups = [group.cumsum(1) for group in rates.split(max(math.isqrt(rates.shape[1]), 4), 1)]
    return torch.cat(list(itertools.accumulate(groups, lambda done, new: done[:, -1:] + new)), 1)
