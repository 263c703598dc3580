"""Trains a table or a linear policy on a listed chain, in the compiled loop."""

import math
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from rare_is.controls._chain import ChainTable
from rare_is.estimators._actor_critic import _kernels as kernels
from rare_is.estimators._actor_critic._features import check_size, fourier_features
from rare_is.estimators._actor_critic._settings import Learned, Settings
from rare_is.estimators._shared._iterative import Diverged, Training
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import FREE, Graph, row_logsumexp
from rare_is.problems._seams import chain_of, stepping_of

#: The largest error in an iteration at which a table counts as exact.
_TOLERANCE = 1e-5
#: The steps of an exploring stretch, under a horizon and without one.
_SHORT, _LONG = 4, 128
#: Noisy updates have their rates halved after this many iterations, and so on harmonically.
_PATIENCE = 30


def is_softened(graph: Graph | None) -> bool:
    """Tell whether the weights are penalties for breaking a condition, as in (10) of the paper."""
    if graph is None or graph.horizon is None or graph.has_target or (graph.kinds != FREE).any():
        return False
    return bool(graph.weights.max() == 0 and graph.weights.min() > -np.inf)


def _cells_in_reach(graph: Graph) -> np.ndarray:
    """Return `time * n_states + state` for each place from which a path that counts moves on."""
    if graph.horizon is None:
        return np.flatnonzero(graph.live & ~graph.stops)
    (table, rows), going = graph.tilted, ~graph.stops
    here = np.isin(np.arange(graph.n_states), graph.starts)
    cells = np.zeros((graph.horizon, graph.n_states), bool)
    for t, row in enumerate(rows):
        taken = (here & going)[graph.sources] & (table[row] > -np.inf)
        cells[t, graph.sources[taken]] = True
        here = np.bincount(graph.indices[taken], minlength=graph.n_states) > 0
    return np.flatnonzero(cells)


class ListedTraining(Training):
    """Algorithms 1 to 5 with a table or linear features."""

    def __init__(
        self, problem: ChainProblem, settings: Settings, seed: SeedSequence, warm: Learned | None
    ) -> None:
        graph = self.graph = chain_of(problem).require_listed("This approximation")
        self.settings, self.rng = settings, np.random.default_rng(seed)
        self.max_steps = 0 if graph.is_long_time else stepping_of(problem).max_steps
        self.is_table = settings.approximation == "table"
        #: Updates are then sweeps of the Bellman equation along the path, without noise.
        self.is_exact = self.is_table and bool(settings.expected) and settings.trace(0.0) == 0
        self.seeks_convergence = self.is_exact and not graph.is_long_time
        self.is_softened = is_softened(graph)
        n_times = graph.horizon or 1
        check_size(8.0 * n_times * (4 * len(graph.indices) + 2 * graph.n_states))
        table, rows = graph.tilted
        viable = row_logsumexp(table[rows[0]], graph.indptr) > -np.inf
        self.starts = graph.starts[viable[graph.starts]]
        self.features = np.zeros((0, 0, 0)) if self.is_table else self._features()
        self.norms = np.maximum(np.square(self.features).sum(2), 1e-300)
        if self.is_table:
            self.actor = np.zeros((n_times, len(graph.indices)))
            self.critic = np.zeros((n_times, graph.n_states))
        else:
            self.actor = np.zeros((graph.n_labels, self.features.shape[2]))
            self.critic = np.zeros((1, self.features.shape[2]))
        self.average = np.zeros(1)
        if self.is_exact:
            self._be_optimistic()
            self.cells = _cells_in_reach(graph)
        if warm is not None:
            self._go_on_from(warm)
        self.walker = np.array([-1.0, 0, 0, 0, 0])

    def _features(self) -> np.ndarray:
        graph, function = self.graph, self.settings.features
        if function is None:
            return fourier_features(graph, self.settings.n_modes)
        n_times = (graph.horizon or 1) if function.takes_time else 1
        check_size(
            8.0 * n_times * graph.n_states * function(graph.states[:1], np.zeros(1, int)).size
        )
        times = np.zeros(graph.n_states, np.int64)
        values = np.stack([function(graph.states, times + t) for t in range(n_times)])
        values /= np.maximum(np.abs(values).max((0, 1)), 1e-300)
        return np.concatenate([np.ones((*values.shape[:2], 1)), values], axis=2)

    def _be_optimistic(self) -> None:
        """Start above the true values, so that paths try every state that might matter."""
        graph, (table, rows) = self.graph, self.graph.tilted
        if graph.horizon is not None:
            best = np.array([row_logsumexp(row, graph.indptr).max() for row in table])[rows]
            best = np.maximum(best, 0.0 if graph.stops.any() else best)
            self.critic += np.cumsum(best[::-1])[::-1, None]

    def _go_on_from(self, warm: Learned) -> None:
        for name in ("actor", "critic", "average"):
            if getattr(warm.get(name), "shape", None) != getattr(self, name).shape:
                raise ValueError(
                    "warm_start=True needs the states, moves, horizon and approximation of the "
                    "last fit. Set warm_start=False."
                )
            getattr(self, name)[:] = warm[name]
        if self.settings.algorithm != "differential":
            self.average[:] = 0
        if not self.settings.has_critic:
            self.critic[:] = 0

    def _rates(self, iteration: int, on_path: bool) -> tuple[float, float, float, float, float]:
        settings = self.settings
        if self.is_exact:
            actor, critic, average = 1.0, 1.0, 1e-3
        elif self.is_table:
            actor, critic, average = (0.15 if settings.bootstraps else 0.05), 0.3, 1e-4
        else:
            actor, critic, average = 0.05, 0.5, 1e-3
        if not self.is_exact:  # an error that adds up many steps is noisier
            trace = settings.trace(0.0) if settings.bootstraps else 0.0
            reach = min(1 / max(1 - trace, 1e-2), settings.n_step or math.inf)
            critic, actor = critic / math.sqrt(reach), actor / math.sqrt(reach)
        decay = 1.0 if self.is_exact else 1 / (1 + iteration / _PATIENCE)
        # Stretches from random states say nothing of the mean return in the steady state.
        averages = settings.algorithm == "differential" and on_path
        return (
            decay * (settings.actor_rate or actor),
            decay * (settings.critic_rate or critic) * settings.has_critic,
            decay * (settings.average_rate or average) * averages,
            settings.discount,
            settings.trace(0.0),
        )

    def _stretch(self) -> int:
        """Return the steps between updates."""
        if self.settings.update_every is not None:
            return self.settings.update_every
        if not self.settings.bootstraps or self.graph.horizon is not None:
            return self.max_steps
        return _LONG if self.is_exact or self.settings.trace(0.0) > 0 else 1

    def _explore(self, iteration: int, n_steps: int) -> np.ndarray:
        """Learn along stretches from random states and times, the latest first.

        Updates without noise are right wherever they are made. Without these, a walker in a trap
        would never learn of a better way of life outside it, and one path in thousands would
        stray to where nothing was learned, at a cost that can dominate the KL divergence.
        """
        timed = self.graph.horizon is not None
        stretch = _SHORT if timed else self._stretch()
        n = min(max(n_steps // stretch, 1), 4 * len(self.cells))
        starts = self.cells[self.rng.integers(len(self.cells), size=n)]
        return self._learn(iteration, 0, stretch, np.sort(starts)[::-1].copy() if timed else starts)

    def _learn(self, iteration: int, n_steps: int, stretch: int, starts: np.ndarray) -> np.ndarray:
        """Follow the walker for `n_steps`; or with none, make a stretch from each of `starts`."""
        graph, settings, totals = self.graph, self.settings, np.zeros(10)
        horizon = graph.horizon or -1
        moves = (graph.indptr, graph.indices, graph.labels, *graph.tilted)
        rates, stretch = self._rates(iteration, on_path=n_steps > 0), min(stretch, 2**20)
        decays = np.full(stretch, settings.discount * settings.trace(0.0))
        per_move, per_step = np.empty((3, np.diff(graph.indptr).max())), np.empty((3, stretch))
        kernels.learn(
            (*moves, graph.weights, graph.rows, graph.stops),
            (self.actor, self.critic, self.features, self.norms, self.average),
            rates,
            (n_steps, stretch, horizon, self.max_steps, settings.n_step),
            bool(settings.expected),
            n_steps == 0,
            starts,
            self.walker if n_steps else np.zeros(5),
            totals,
            (*per_move, *np.empty((2, stretch), np.int64), *per_step, decays),
            self.rng,
        )
        return totals

    def step(self, iteration: int) -> dict[str, Any]:
        saved = self.actor.copy(), self.critic.copy()
        n_steps = self.settings.batch_size or max(50_000, self.critic.size)
        totals = self._learn(iteration, n_steps, self._stretch(), self.starts)
        worst = totals[kernels.WORST]
        if self.is_exact:
            worst = max(worst, self._explore(iteration, n_steps)[kernels.WORST])
        if not (worst < 1e100 and np.isfinite(totals).all() and np.isfinite(self.actor).all()):
            self.actor, self.critic = saved
            raise Diverged("its values blew up. Lower learning_rate and critic_rate.")
        self.converged = bool(self.is_exact and worst < _TOLERANCE)
        return self._row(totals)

    def _row(self, totals: np.ndarray) -> dict[str, Any]:
        steps, paths = totals[kernels.STEPS], totals[kernels.PATHS]
        if self.graph.is_long_time:
            row = [totals[kernels.GAIN] / steps, 1.0, totals[kernels.STEP_ENTROPY] / steps]
        elif paths:
            success = totals[kernels.CLEAN if self.is_softened else kernels.WHOLE]
            row = [
                totals[kernels.RETURNS] / paths,
                success / paths,
                totals[kernels.ENTROPIES] / paths,
            ]
        else:
            row = [self.walker[kernels.RETURN], 0.0, self.walker[kernels.ENTROPY]]
        named = dict(zip(("return", "success_rate", "entropy"), map(float, row), strict=True))
        return named | {"td_error": totals[kernels.ERROR] / steps, "n_steps": int(steps)}

    def result(self) -> dict[str, Any]:
        graph, (table, rows) = self.graph, self.graph.tilted
        log_policy = np.empty((len(rows), len(graph.indices)))
        values = np.empty((len(rows), graph.n_states))
        for t, row in enumerate(rows):
            if self.is_table:
                shifts, values[t] = self.actor[t], self.critic[t]
            else:
                features = self.features[min(t, len(self.features) - 1)]
                shifts = (features @ self.actor.T)[graph.sources, graph.labels]
                values[t] = features @ self.critic[0]
            log_policy[t] = graph.policy(table[row] + shifts)
        return {
            "control_": tabulated(graph, log_policy, values),
            "engine_": "fused",
            "_learned_": {"actor": self.actor, "critic": self.critic, "average": self.average},
        }


def tabulated(graph: Graph, log_policy: np.ndarray, values: np.ndarray) -> ChainTable:
    """Return the control for a learned policy, with its values set where they are known."""
    (table, rows), ends = graph.tilted, graph.final_values
    viable = np.array([row_logsumexp(row, graph.indptr) > -np.inf for row in table])[rows]
    values = np.where(graph.stops, ends, np.where(viable, values, -np.inf))
    return ChainTable.on(graph, log_policy, np.vstack([values, ends]) if graph.horizon else values)
