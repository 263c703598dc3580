"""The action of a problem, as a function of the noise along a path."""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._graph import TraceError
from rare_is._jit._trace import trace
from rare_is.exact._action._rows import Rows
from rare_is.exact._action._scales import scales_of
from rare_is.exact._action._sweeps import AIM_STEP, OBJECTIVE, sweep
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import (
    costs_of,
    dynamics_of,
    functions_of,
    starts_of,
    stepping_of,
    stopping_of,
)

#: Steps of a path: the fewest, the most where its duration is free, and where that is fixed.
_FEWEST_STEPS, _MOST_FREE_STEPS, _MOST_STEPS = 24, 192, 2048
#: The same bound where the functions do not compile.
_MOST_SLOW_STEPS = 48
#: A drift of more operations than this, and than 30 a coordinate, takes too long to compile.
_MOST_OPERATIONS = 4000
#: The price of a path that lies one standard deviation deep in `avoid` all the time.
_HARDNESS = 300.0
#: The price of the longest duration, without a horizon. It keeps paths from resting.
_HURRY = 4.0


class Untreatable(Exception):
    """The search has nothing to say of this problem."""


class Bundle(NamedTuple):
    """Paths that are optimised side by side. `_sweeps` explains the columns."""

    points: np.ndarray
    starts: np.ndarray
    aims: np.ndarray
    tasks: np.ndarray
    results: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, starts: np.ndarray) -> "Bundle":
        """Return paths that have no task yet."""
        tasks = np.zeros((len(points), 5))
        tasks[:, AIM_STEP] = -1
        return cls(points, starts, np.zeros_like(starts), tasks, np.zeros((len(points), 4)))

    def take(self, rows: np.ndarray | list[int]) -> "Bundle":
        return Bundle(*(column[rows] for column in self))


class Landscape:
    """Evaluates `|noise| ** 2 / 2 + costs`, with penalties for missing the sets.

    Raises `Untreatable` if that would take too long.
    """

    def __init__(self, problem: Diffusion) -> None:
        self.problem, self.stopping = problem, stopping_of(problem)
        self.noise, self.starts = dynamics_of(problem).noise, starts_of(problem)
        self.dim, self.noise_dim = self.noise.dim, self.noise.noise_dim
        closed = [self.stopping.avoid, dynamics_of(problem).walls]
        sloped = [region for region in closed if region is not None and not region._is_flat]
        self.obstacle = functools.reduce(operator.or_, sloped) if sloped else None
        #: A path may stop at any time.
        self.is_free = "target" in self.stopping.absorbing
        self.is_forced = any(function.takes_time for function in functions_of(problem).values())
        stepping, scales = stepping_of(problem), scales_of(problem)
        self.dt = stepping.dt if dynamics_of(problem).scheme == "euler" else 0.0
        step = max(scales.step, self.dt)
        self.longest = self.stopping.horizon or math.inf
        if self.is_free:
            self.longest = min(self.longest, max(scales.time, 8 * stepping.dt))
            if self.longest > _MOST_STEPS / 4 * step:
                self.longest = _MOST_FREE_STEPS * step
            self.longest = min(self.longest, stepping.max_steps * stepping.dt)
        if not self.longest <= _MOST_STEPS * step:
            raise Untreatable("the horizon is too long for so stiff a drift")
        self._check_size(scales.states)
        self._compile(scales.states, scales.lengths, min(step, self.longest))
        if self.field.program is None and self.longest > 3 * _MOST_SLOW_STEPS * step:
            if not self.is_free:
                raise Untreatable("the horizon is too long for functions that do not compile")
            self.longest = 2 * _MOST_SLOW_STEPS * step
        # Few paths take all the time that they may.
        is_pressed = self.longest == self.stopping.horizon
        wanted = self.longest / step * (1 if is_pressed else 0.6)
        self.n_steps = self.steps_for(max(wanted, _FEWEST_STEPS))
        if self.field.program is None:
            self.n_steps = min(self.n_steps, _MOST_SLOW_STEPS)
        self.spread, self.hardness = scales.lengths, 0.0
        self._measure()

    def steps_for(self, wanted: float) -> int:
        """Return about so many steps, but no more than the Euler chain takes."""
        return math.ceil(min(wanted, self.longest / self.dt if self.dt else math.inf) - 1e-6)

    def steps_of(self, bundle: Bundle) -> int:
        return bundle.points.shape[1] // self.noise_dim - (self.noise_dim == 1)

    def work(self, bundle: Bundle) -> float:
        """Return about how many operations one evaluation of one path takes."""
        return 4 * self.steps_of(bundle) * self.field.cost + 2 * self.end.cost

    def evaluate(
        self,
        bundle: Bundle,
        active: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        gradients: np.ndarray,
        paths: np.ndarray | None = None,
    ) -> None:
        """Fill in `bundle.results` and the gradients of the `active` paths: an `Objective`."""
        hurry = 0.0 if self.longest == self.stopping.horizon else _HURRY / self.longest
        settings = self.longest, self.is_free, self.dt, hurry, self.hardness / self.steps_of(bundle)
        sweep(
            np.array([self.field.address, self.end.address]),
            *((rows.given, rows.found, rows.data) for rows in (self.field, self.end)),
            *(np.array(settings), active, points, bundle.starts, bundle.aims, self.spread**-2),
            *(
                bundle.tasks,
                bundle.results,
                gradients,
                np.empty((0,) * 4) if paths is None else paths,
            ),
        )
        self.field.check()
        self.end.check()
        values[:] = bundle.results[:, OBJECTIVE]

    def follow(self, bundle: Bundle) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states and adjoints (n, steps + 1, d), and the gradients."""
        n, gradients = len(bundle.points), np.empty_like(bundle.points)
        paths = np.empty((2, n, self.steps_of(bundle) + 1, self.dim))
        self.evaluate(bundle, np.arange(n), bundle.points, np.empty(n), gradients, paths)
        return paths[0], paths[1], gradients

    def at_end(self, x: np.ndarray, t: float) -> np.ndarray:
        """Return the level of the target and the terminal cost, of shape (2, n)."""
        return self.end.values(np.column_stack([x, np.full(len(x), t)])).T

    def _field(self, rows: Tensor) -> Tensor:
        x, u, t = rows[:, : self.dim], rows[:, self.dim : -1], rows[:, -1]
        slope = dynamics_of(self.problem).velocity(x, t) + self.noise.times(x, u, t)
        depth = torch.zeros_like(t)
        if self.obstacle is not None:
            depth = self.obstacle._level(x).clamp_max(0).square()
        return torch.cat([slope, torch.stack([costs_of(self.problem).running(x, t), depth], 1)], 1)

    def _end(self, rows: Tensor) -> Tensor:
        x, t, target = rows[:, :-1], rows[:, -1], self.stopping.target
        level = torch.zeros_like(t) if target is None else target._level(x)
        return torch.stack([level, costs_of(self.problem).terminal(x, t)], 1)

    def _check_size(self, states: np.ndarray) -> None:
        if self.dim <= 8:
            return
        velocity = dynamics_of(self.problem).velocity
        try:
            size = len(trace(lambda x: [velocity(x)], [torch.from_numpy(states)]).graph.nodes)
        except TraceError:
            size = 200 * self.dim**2
        if size > _MOST_OPERATIONS + 30 * self.dim + self.dim**2:
            raise Untreatable("the drift is too costly")

    def _compile(self, states: np.ndarray, lengths: np.ndarray, step: float) -> None:
        rng = np.random.default_rng(0)
        t, push = rng.uniform(0.1, 0.9, len(states)) * self.longest, 1 / math.sqrt(step)
        u = push * rng.standard_normal((len(states), self.noise_dim))
        tick = step * (self.is_free and self.is_forced)
        scales = np.r_[lengths, [push] * self.noise_dim, tick]
        self.field = Rows(self._field, np.column_stack([states, u, t]), scales)
        self.end = Rows(self._end, np.column_stack([states, t]), np.r_[lengths, tick])

    def _measure(self) -> None:
        """Find how far plain paths spread, and where they end."""
        rng, n = np.random.default_rng(1), 32
        points = rng.standard_normal((n, self.n_steps * self.noise_dim + 1))
        points[:, -1] = 0
        starts = self.starts[rng.integers(len(self.starts), size=n)]
        states = self.follow(Bundle.of(points, starts))[0]
        for k in range(1, states.shape[1]):  # a path stays where it was last defined
            if not (is_sound := np.isfinite(states[:, k]).all(1)).all():
                states[~is_sound, k] = states[~is_sound, k - 1]
        low, middle, high = np.quantile(states[:, :: 1 + self.n_steps // 16], [0.16, 0.5, 0.84], 0)
        spread = np.sqrt(np.square((high - low)[len(low) // 2 :] / 2).mean(0))
        #: Of each coordinate, under the plain dynamics.
        self.spread = np.where(spread > 1e-9 * np.abs(middle).max(0), spread, self.spread)
        self.center = self.starts.mean(0) if self.is_free else np.median(states[:, -1], 0)
        self.field.scales[: self.dim] = self.end.scales[: self.dim] = self.spread
        if self.obstacle is not None:
            levels = self.obstacle._level(torch.from_numpy(states[:, -1])).detach().numpy()
            self.hardness = np.nan_to_num(_HARDNESS / np.nanvar(levels), posinf=0)

    @functools.cached_property
    def gap(self) -> float:
        """The size of the target's level that stands for the whole way there."""
        shifts = np.random.default_rng(2).standard_normal((32, self.dim)) * self.spread
        levels = self.at_end(self.center + shifts, self.longest)[0]
        levels = levels[np.isfinite(levels)]
        return float(np.sqrt(np.square(levels).mean())) if levels.any() else 1.0
