"""A scheme's step, with the weight, the costs and the stopping rule. Both engines run it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.engines._base import Options
from rare_is.engines._ending import draw_starts, in_order_of_path, weighed
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import costs_of, dynamics_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths, Steps
from rare_is.schemes._choice import crossings_of, scheme_of
from rare_is.schemes._crossing import Stride

_OUTCOMES = {"target": Outcome.TARGET, "avoid": Outcome.AVOID}


class Lanes(NamedTuple):
    """Paths in flight. `state` is the scheme's and the rest (n,); `outcome` is 0 while running."""

    state: Tensor
    step: Tensor
    cost: Tensor
    log_ratio: Tensor
    outcome: Tensor


class Stepper:
    """Starts, advances and finishes the paths of one problem."""

    def __init__(self, problem: Diffusion) -> None:
        self.problem, self.scheme = problem, scheme_of(problem)
        self.stopping, self.stepping = stopping_of(problem), stepping_of(problem)
        self.costs, self.crossings = costs_of(problem), crossings_of(problem)
        self.dim, self.noise_dim = problem.dim, problem.noise_dim
        self.walls = dynamics_of(problem).walls
        #: Columns of `Lanes.state`.
        self.width = self.dim + self.scheme.n_carried
        #: Normal numbers in a step. The first m drive the dynamics.
        spare = max((crossing.n_normals for crossing in self.crossings.values()), default=0)
        self.n_normals = self.noise_dim + spare

    def settings(self, options: Options) -> Tensor:
        """Return the numbers that `advance` takes at run time, so that they need no recompiling."""
        dt, end, most, _ = self.stepping
        last = min(most, options.max_steps or math.inf)
        values = [dt, options.heat, options.target_growth, options.avoid_growth, last, end or 0]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def advance(self, settings: Tensor, lanes: Lanes, normal: Tensor, u: Tensor | None) -> Lanes:
        """Take one step with standard normal numbers under the control's values (n, m)."""
        dt, heat, target_growth, avoid_growth, last_step, horizon_step = settings.unbind()
        x, t, log_ratio = lanes.state[:, : self.dim], lanes.step * dt, lanes.log_ratio
        spread = heat * dt.sqrt()
        kick = spread * normal[:, : self.noise_dim]
        if u is not None:
            shift = u * dt
            log_ratio = log_ratio - (shift * (kick + 0.5 * shift)).sum(1) / spread**2
            kick = kick + shift
        state, step = self.scheme.step(lanes.state, t, kick, dt), lanes.step + 1
        # No function is asked about a NaN, nor about a state in which the path has stopped.
        finite = state[:, : self.dim].sum(1).abs() < math.inf
        moved = torch.where(finite[:, None], state[:, : self.dim], x)
        growths = {"target": target_growth, "avoid": avoid_growth}
        levels = {  # the library's own sets do not mind a NaN
            name: c.region._level(state[:, : self.dim] if c.region._is_distance else moved)
            for name, c in self.crossings.items()
        }
        inside = {name: level <= growths[name] for name, level in levels.items()}
        alive = moved
        for name, level in levels.items():
            alive = torch.where(inside[name][:, None], x, alive)
            if not self.crossings[name].region._is_distance:
                finite = finite & (level == level)

        # Later tests overrule earlier ones.
        outcome = torch.where(step >= last_step, float(Outcome.TRUNCATED), torch.zeros_like(step))
        if self.stopping.horizon is not None:
            outcome = torch.where(step >= horizon_step, float(Outcome.HORIZON), outcome)
        stride = Stride(x, alive, t, spread, normal[:, self.noise_dim :], self.walls)
        stopped = torch.zeros_like(finite)
        for name, crossing in self.crossings.items():
            unseen = crossing.entered(stride, levels[name], growths[name])
            entered = inside[name] if unseen is None else inside[name] | unseen
            outcome = torch.where(entered, float(_OUTCOMES[name]), outcome)
            stopped = stopped | entered
        rate = self.costs.running(x, t)
        if self.scheme.order > 1:  # a path that stops does so half-way, on average
            rate = (rate + torch.where(stopped, 0.0, self.costs.running(alive, t + dt))) / 2
        cost = lanes.cost + rate * dt
        finite = finite & ((cost + log_ratio).abs() < math.inf)
        outcome = torch.where(finite, outcome, float(Outcome.DIVERGED))
        # A path that diverges keeps its last finite state, which tells why.
        return Lanes(
            torch.where(finite[:, None], state, lanes.state), step, cost, log_ratio, outcome
        )

    def start(self, n_paths: int, rng: np.random.Generator, options: Options) -> np.ndarray:
        """Return the first two fields of `Lanes` for each path, side by side."""
        x = draw_starts(self.problem, n_paths, rng, options)
        rows = np.zeros((n_paths, self.width + 1))
        rows[:, : self.dim] = x
        if options.start_steps is not None:
            rows[:, -1] = options.start_steps
        if self.scheme.n_carried:
            same = (rows == rows[:1]).all()
            first = torch.from_numpy(rows[: 1 if same else n_paths])
            with torch.no_grad():
                state = self.scheme.start(first[:, : self.dim], first[:, -1] * self.stepping.dt)
            rows[:, :-1] = state.numpy()
        return rows

    def finish(self, options: Options, first_steps: np.ndarray, ends: np.ndarray) -> Paths:
        """Turn the last `Lanes` of each path, side by side in `ends`, into weighted paths."""
        ends = ends.astype(np.float64, copy=False)
        states = np.ascontiguousarray(ends[:, : self.dim])
        steps, costs, log_ratios, outcomes = np.ascontiguousarray(ends[:, -4:].T)
        outcomes = np.where(outcomes == 0, Outcome.TRUNCATED, outcomes).astype(np.int8)
        times = steps * self.stepping.dt
        growths = {"target": options.target_growth, "avoid": options.avoid_growth}
        is_priced = "terminal_cost" in self.costs.functions
        with torch.no_grad():
            for name, crossing in self.crossings.items() if self.scheme.order > 1 else ():
                rows = outcomes == _OUTCOMES[name]
                times[rows] -= self.stepping.dt / 2
                if rows.any() and (is_priced or not options.weights_only):
                    states[rows] = crossing.point(torch.from_numpy(states[rows]), growths[name])
        n_steps = (steps - first_steps).astype(np.int64)
        paths = Paths(log_ratios, log_ratios, costs, outcomes, n_steps, states, times)
        return weighed(self.problem, options, paths)

    def recorded(self, n_paths: int, owners: np.ndarray, rows: np.ndarray) -> Steps:
        """Sort recorded rows by path. Each holds x, step, cost, log ratio, u, normal and score."""
        d, m, dt = self.dim, self.noise_dim, self.stepping.dt
        rows = in_order_of_path(n_paths, owners, rows)

        def columns(index: slice | int) -> np.ndarray:
            return np.array(rows[:, index], dtype=np.float64)

        return Steps(
            counts=np.bincount(owners, minlength=n_paths),
            states=columns(slice(d)),
            times=columns(d) * dt,
            costs=columns(d + 1),
            controls=columns(slice(d + 3, d + 3 + m)),
            increments=columns(slice(d + 3 + m, d + 3 + 2 * m)) * math.sqrt(dt),
            _log_ratios=columns(d + 2),
            _scores=columns(-1),
        )
