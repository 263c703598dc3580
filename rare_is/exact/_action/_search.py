"""Minimises the action from many starts, and gathers the distinct minima."""

import dataclasses
import functools
import math

import numpy as np
from scipy import interpolate, spatial

from rare_is._jit._program import BLOCK
from rare_is.exact._action._aims import Aims, aims_of
from rare_is.exact._action._descent import MEMORY, Descent
from rare_is.exact._action._landscape import Bundle, Landscape, Untreatable
from rare_is.exact._action._sweeps import (
    ACTION,
    AIM,
    AIM_STEP,
    COST,
    DURATION,
    LEVEL,
    MULTIPLIER,
    PENALTY,
    TIME_SCALE,
)

MOST_ROUTES = 64
_MOST_ROUNDS = 5
#: Operations for the whole search: a few seconds' worth.
_BUDGET = 3e10
#: The penalty for missing the target by the whole way there.
_STIFFNESS = 150.0
#: Routes whose action is within this of the least keep the search going if they are new.
_CLOSE = 6.0
#: Numbers that the descent may hold.
_MOST_ENTRIES = 4e7


@dataclasses.dataclass
class Route:
    """A local minimum of the action."""

    #: Half the squared noise, plus the costs. The route's weight is roughly `exp(-action)`.
    action: float
    duration: float
    #: States and adjoints (steps + 1, d) at even times, and the control (steps, m) between them.
    states: np.ndarray
    adjoints: np.ndarray
    controls: np.ndarray
    #: The gradient of the action by the noise (steps, m). It is not 0 at a corner or a jump.
    slack: np.ndarray
    #: The price of the target's level.
    multiplier: float
    is_smooth: bool
    #: Which way the path lies, for telling routes apart.
    outline: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, len(self.states))


class Search:
    """Finds the `routes` of a problem, in order of action. It uses fixed seeds of its own.

    It launches paths at each of the `Aims`, and at random, for as long as new routes turn up.
    `is_complete` tells whether they ceased to, which they never do in a continuous family.
    """

    def __init__(self, land: Landscape) -> None:
        self.land, self.rng, self.budget = land, np.random.default_rng(0), _BUDGET
        target = land.stopping.target
        self.is_flat = target is not None and target._is_flat
        self.is_bound = target is not None and not self.is_flat
        size = land.n_steps * land.noise_dim
        self.most_paths = int(_MOST_ENTRIES / (2 * MEMORY + 8) / size)
        if self.most_paths < 4:
            raise Untreatable("a path has too many numbers")
        #: Each route with its path, and how often it has been found.
        self.found: list[tuple[Route, Bundle]] = []
        self.counts: list[int] = []
        self._gather(*self._first_launch(aims_of(land)))
        for count in range(1, _MOST_ROUNDS + 1):
            # By Good and Turing, about as much is unseen as has been seen just once.
            close = self._close()
            # Where the duration is free, a path that has not settled is no news.
            news = [k for k in close if self.found[k][0].is_smooth or not land.is_free]
            n_single = sum(self.counts[k] == 1 for k in news)
            self.is_complete = n_single == 0 and len(close) <= MOST_ROUTES
            is_hopeless = self.is_flat or n_single > 12 or self.budget < _BUDGET / 2
            if is_hopeless or count == _MOST_ROUNDS or (self.is_complete and count > 1):
                break
            self._gather(self._detours([self.found[k][0] for k in close]), 0)
        self.routes = self._polished(self._chosen())

    def _chosen(self) -> list[Bundle]:
        """Drop far paths that have not settled; and of a family, all but a few unlike ones."""
        kept: list[tuple[np.ndarray, Bundle]] = []
        order = sorted(range(len(self.found)), key=lambda k: self.found[k][0].action)
        for k in order:
            route, path = self.found[k]
            shape = self._outline(route.states, by_length=True)
            is_far = route.action > self.found[order[0]][0].action + 1.5 * _CLOSE
            if is_far and not route.is_smooth and self.counts[k] == 1:
                continue
            if self.is_complete or not any(_alike(shape, other) for other, _ in kept):
                kept.append((shape, path))
        return [path for _, path in kept[: MOST_ROUTES if self.is_complete else 8]]

    def _close(self) -> list[int]:
        least = min((route.action for route, _ in self.found), default=0.0)
        return [k for k, (route, _) in enumerate(self.found) if route.action < least + _CLOSE]

    def _gather(self, bundle: Bundle, n_aimed: int) -> None:
        """Lead paths to their aims, let them go, and note where they settle."""
        tasks, rows = bundle.tasks, np.arange(len(bundle.tasks))
        self._descend(Descent(bundle.points), bundle, rows[tasks[:, AIM] > 0], 50, 0.01)
        tasks[:, COST] = 1
        if not self.is_flat:
            # A stiffer penalty slows the descent, and a softer one lets a path fall back.
            stiffness = np.maximum(_STIFFNESS, 4 * np.square(bundle.points[:, :-1]).sum(1))
            tasks[:, AIM_STEP] = -1
            tasks[:, PENALTY] = self.is_bound * 2 * stiffness / self.land.gap**2
        self._minimise(bundle, 0.003)
        for row, route in self._routes(bundle):
            known = [k for k, (old, _) in enumerate(self.found) if self._same(old, route)]
            if not known:
                self.found.append((route, bundle.take([row])))
                self.counts.append(1 + (row < n_aimed))
                continue
            self.counts[known[0]] += 1
            if route.action < self.found[known[0]][0].action:
                self.found[known[0]] = route, bundle.take([row])

    def _random(self, n: int) -> Bundle:
        """Return paths under smooth noise, in pairs of opposite sign."""
        land, rng, steps = self.land, self.rng, self.land.n_steps
        waves = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(4)) / steps)
        kicks = waves / [1, 1, 2, 2] @ rng.standard_normal((n // 2 + 1, 4, land.noise_dim))
        kicks = kicks.reshape(len(kicks), -1)
        kicks *= (rng.uniform(1, 7, len(kicks)) / np.linalg.norm(kicks, axis=1))[:, None]
        noise = np.stack([kicks, -kicks], 1).reshape(2 * len(kicks), -1)[:n]
        shortening = rng.uniform(0.1, 2.0, n) * land.is_free
        timing = TIME_SCALE * np.sqrt((1 + shortening) ** 2 - 1)
        starts = land.starts[rng.integers(len(land.starts), size=n)]
        return Bundle.of(np.column_stack([noise, timing]), starts)

    def _first_launch(self, aims: Aims) -> tuple[Bundle, int]:
        """Return paths for the aims, and then random ones; and the number of the former."""
        land = self.land
        # A well of the running cost is worth reaching early or late, to stay or to go on.
        points = np.concatenate([aims.ends, aims.stops, aims.stops])[: self.most_paths // 2]
        moments = np.repeat([1, 0.15, 0.5], [len(aims.ends), len(aims.stops), len(aims.stops)])
        n = min(len(points), len(aims.ends)) if self.is_flat else len(points)
        size = min(-(-(n + 10) // BLOCK) * BLOCK, self.most_paths)
        bundle = self._random(n if self.is_flat else size)
        gaps = spatial.distance.cdist(points[:n] / land.spread, land.starts / land.spread)
        bundle.starts[:n], bundle.aims[:n] = land.starts[gaps.argmin(1)], points[:n]
        bundle.points[:n, :-1] *= 0.01
        bundle.tasks[:n, AIM], bundle.tasks[:n, AIM_STEP] = 1e3, np.ceil(moments[:n] * land.n_steps)
        return bundle, n

    def _detours(self, routes: list[Route]) -> Bundle:
        """Return random paths, most of which must pass a point far to the side of a known route."""
        land, rng = self.land, self.rng
        bundle = self._random(min(BLOCK * (1 if land.dim == 1 else 2), self.most_paths))
        # Those that take no detour are hot in every coordinate.
        bundle.points[: len(bundle.tasks) // 4, :-1] *= np.clip(math.sqrt(land.noise_dim / 2), 1, 4)
        for row in range(len(bundle.tasks) // 4, len(bundle.tasks) if routes else 0):
            outline, way = routes[row % len(routes)].outline, rng.standard_normal(land.dim)
            if row % 4 and (bent := self._bent(outline)).any():
                way = bent
            chord = outline[-1] - outline[0]
            length = max(float(np.linalg.norm(chord)), 6.0)
            way -= chord * (way @ chord) / length**2 * (land.dim > 1)
            way *= rng.uniform(0.3, 1.1) * length / np.linalg.norm(way)
            bundle.aims[row] = (outline[rng.integers(4, len(outline))] + way) * land.spread
            bundle.tasks[row, [AIM, AIM_STEP]] = 10, math.ceil(rng.uniform(0.4, 0.8) * land.n_steps)
            bundle.points[row, :-1] *= 0.3
        return bundle

    def _bent(self, outline: np.ndarray) -> np.ndarray:
        """Return a random direction in which the drift or the cost is not linear, or zeros.

        Only there can another channel lie, and among many coordinates chance would not point there.
        """
        land, rng = self.land, self.rng
        y = outline[rng.integers(len(outline))] + 2 * rng.standard_normal((2, land.dim))
        rows = np.column_stack([y * land.spread, np.zeros((2, land.noise_dim + 1))])
        weights = np.r_[rng.standard_normal(land.dim) / land.spread, rng.standard_normal(2)]
        slopes = land.field(rows, np.tile(weights, (2, 1)))[1][:, : land.dim] * land.spread
        change = np.nan_to_num(slopes[0] - slopes[1], posinf=0, neginf=0)
        return change * (np.linalg.norm(change) > 1e-5 * np.linalg.norm(slopes))

    def _descend(
        self, descent: Descent, bundle: Bundle, rows: np.ndarray, most: int, tolerance: float
    ) -> np.ndarray:
        work = self.land.work(bundle)

        def objective(active: np.ndarray, *arrays: np.ndarray) -> None:
            self.budget -= work * -(-len(active) // BLOCK) * BLOCK
            self.land.evaluate(bundle, active, *arrays)

        most = int(np.clip(self.budget / 3 / work / max(len(rows), BLOCK), 8, most))
        return descent.run(objective, rows, most, tolerance)

    def _minimise(self, bundle: Bundle, tolerance: float) -> None:
        """Meet the target by the method of multipliers."""
        descent, tasks, rows = Descent(bundle.points), bundle.tasks, np.arange(len(bundle.points))
        gradients = np.empty_like(bundle.points)
        for left in range(5, -1, -1):
            unfinished = self._descend(descent, bundle, rows, 80, tolerance)
            self.land.evaluate(bundle, rows, bundle.points, np.empty(len(tasks)), gradients)
            level = np.nan_to_num(bundle.results[rows, LEVEL])
            force = np.maximum(tasks[rows, MULTIPLIER] + tasks[rows, PENALTY] * level, 0)
            is_settled = ~np.isin(rows, unfinished)
            is_off = np.abs(force * level) > 30 * tolerance
            if not left or self.budget < 0 or (is_settled & ~is_off).all():
                break
            tasks[rows[is_settled & is_off], MULTIPLIER] = force[is_settled & is_off]
            tasks[rows[is_settled & (level > 0.1 * self.land.gap)], PENALTY] *= 5
            rows = rows[is_off | ~is_settled]

    def _routes(self, bundle: Bundle) -> list[tuple[int, Route]]:
        """Return the paths that are routes, with their rows."""
        land, tasks, found = self.land, bundle.tasks, []
        if not len(tasks):
            return []
        states, adjoints, gradients = land.follow(bundle)
        for row, (action, level, duration) in enumerate(
            bundle.results[:, [ACTION, LEVEL, DURATION]]
        ):
            if not np.isfinite(action + adjoints[row].sum() + states[row].sum()):
                continue
            force = max(tasks[row, MULTIPLIER] + tasks[row, PENALTY] * level, 0.0)
            if self.is_bound and (level > 0.05 * land.gap or self._stops_early(states[row])):
                continue
            noise = bundle.points[row, :-1].reshape(-1, land.noise_dim)
            slack = np.square(gradients[row, :-1]).sum() / (1 + np.square(noise).sum())
            route = Route(
                action=float(action + force * level),
                duration=float(duration),
                states=states[row],
                adjoints=adjoints[row],
                controls=noise / math.sqrt(duration / len(noise)),
                slack=gradients[row, :-1].reshape(noise.shape),
                multiplier=force,
                is_smooth=bool(slack < 0.03) and not self.is_flat,
                outline=self._outline(states[row], land.is_free and not land.is_forced),
            )
            found.append((row, route))
        return found

    def _stops_early(self, states: np.ndarray) -> bool:
        """Tell whether a path went through the target on its way."""
        if not self.land.is_free:
            return False
        return bool((self.land.at_end(states[:-1], 0.0)[0] < -0.05 * self.land.gap).any())

    def _outline(self, states: np.ndarray, by_length: bool) -> np.ndarray:
        """Return some points along the path, in standard deviations."""
        y = states / self.land.spread
        along = np.arange(len(y), dtype=float)
        if by_length:  # for a path that may linger anywhere
            along = 1e-9 * along + np.r_[0, np.linalg.norm(np.diff(y, axis=0), axis=1).cumsum()]
        place = np.interp(np.linspace(0.1, 1, 16) * along[-1], along, np.arange(len(y)))
        before = place.astype(int).clip(0, len(y) - 2)
        return y[before] + (place - before)[:, None] * (y[before + 1] - y[before])

    def _same(self, a: Route, b: Route) -> bool:
        if self.land.is_free:
            return _alike(a.outline, b.outline)
        distances = np.linalg.norm(a.outline - b.outline, axis=1)
        if len(self.land.starts) > 1:
            return bool(distances[-1] < 0.25 and distances[8:].max() < 1)
        # A narrow well may lie just beside a wide one.
        is_exact = a.is_smooth and b.is_smooth and abs(a.action - b.action) > 0.5
        return bool(distances.max() < 1 and distances[-1] < (0.1 if is_exact else 0.5))

    def _polished(self, paths: list[Bundle]) -> list[Route]:
        """Minimise again, further and in shorter steps. What was an artefact of long ones goes."""
        land = self.land
        if not paths:
            return []
        bundle = Bundle(*map(np.concatenate, zip(*paths, strict=True)))
        old, m, n = land.n_steps, land.noise_dim, len(paths)
        used = bundle.results[:, DURATION].max() / land.longest
        steps = land.steps_for(min(max(2 * old * used, 100), self.most_paths * old / n))
        if steps > old and land.field.program is not None:
            noise = bundle.points[:, :-1].reshape(n, old, m) * math.sqrt(old / steps)
            line = interpolate.make_interp_spline((np.arange(old) + 0.5) / old, noise, 1, axis=1)
            noise = line((np.arange(steps) + 0.5) / steps).reshape(n, -1)
            bundle = bundle._replace(points=np.column_stack([noise, bundle.points[:, -1]]))
            bundle.tasks[bundle.tasks[:, AIM_STEP] > 0, AIM_STEP] = steps
        self.budget = max(self.budget, _BUDGET / 4)
        self._minimise(bundle, 3e-4)
        kept: list[Route] = []
        for _, route in sorted(self._routes(bundle), key=lambda pair: pair[1].action):
            if not any(map(functools.partial(self._same, route), kept)):
                kept.append(route)
        return kept


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether two outlines differ by little beside their length."""
    distances, length = np.linalg.norm(a - b, axis=1), np.linalg.norm(a[-1] - a[0])
    return bool(distances.max() < 0.2 * length + 0.1 and distances[-1] < 0.1 * length + 0.1)
