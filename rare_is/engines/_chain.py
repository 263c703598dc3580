"""Paths of Markov chains: compiled for a table, and step by step for any other control."""

import numpy as np
from numpy.random import SeedSequence
from scipy import sparse

from rare_is.controls._base import Control
from rare_is.controls._chain import ActionTable, ChainControl, ChainTable
from rare_is.engines._base import Engine, Options
from rare_is.engines._walk import cumulate, walk
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import AVOID, TARGET
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import chain_of, starts_of, stopping_of
from rare_is.problems._stochastic import edge_sources
from rare_is.results._paths import Outcome, Paths, Steps

#: Steps between two looks at the clock; and so the most rows that one call records.
_SLICE = 2**18
#: The length of a path of a long-time problem, unless something else sets it.
SAMPLE_STEPS = 1000
#: The default cap on a path that is not compiled. One that wandered off would run for minutes.
_MOST_SLOW_STEPS = 10_000
#: It is cut sooner, once it is this old and its log weight lies this far below one that counts.
_OLD, _NEGLIGIBLE = 256, 50.0


class _Walkers:
    """Paths under way."""

    def __init__(self, states: np.ndarray, options: Options) -> None:
        n = len(states)
        self.states = states
        self.first = np.zeros(n, np.int64)
        if options.start_steps is not None:
            self.first[:] = options.start_steps
        self.times, self.ratios, self.costs = self.first.copy(), np.zeros(n), np.zeros(n)
        #: 0 for a path that is still running.
        self.outcomes = np.zeros(n, np.int8)
        self.steps: Steps | None = None

    def paths(self, counted: np.ndarray) -> Paths:
        self.outcomes[self.outcomes == 0] = Outcome.TRUNCATED
        return Paths(
            log_weights=np.where(counted, self.ratios - self.costs, -np.inf),
            log_likelihood_ratios=self.ratios,
            costs=self.costs,
            outcomes=self.outcomes,
            n_steps=self.times - self.first,
            final_states=self.states,
            final_times=self.times,
            steps=self.steps,
        )


def _walk_table(
    chain: tuple[np.ndarray, ...],
    vectors: np.ndarray,
    starts: np.ndarray,
    last_step: int,
    rng: np.random.Generator,
    options: Options,
) -> _Walkers:
    """Run the compiled loop from state numbers `starts`; `vectors` (n, d) names the states."""
    walkers, counts = _Walkers(starts, options), np.zeros(len(starts), np.int64)
    arrays = (starts, walkers.times, walkers.ratios, walkers.costs, walkers.outcomes, counts)
    buffer, path, n_rows = np.empty((_SLICE if options.record else 0, 3)), 0, 0
    parts: list[np.ndarray] = []
    while path < len(starts) and not (parts and options.expired()):
        path, written = walk(chain, arrays, last_step, options.record, buffer, path, _SLICE, rng)
        parts.append(buffer[:written].copy())
        n_rows += written
        options.check_recorded(n_rows * (64.0 + 8 * vectors.shape[1]))
    if options.record:
        numbers, times, costs = np.concatenate(parts).T
        visited = vectors[numbers.astype(np.int64)]
        walkers.steps = Steps(counts, visited, times.astype(np.int64), costs=costs.copy())
    walkers.states = vectors[starts]
    return walkers


def _endings(kinds: np.ndarray, stop_at_target: bool) -> np.ndarray:
    """Return the outcome of entering each state, or 0 where a path goes on."""
    at_target = np.where((kinds == TARGET) & stop_at_target, Outcome.TARGET, 0)
    return np.where(kinds == AVOID, Outcome.AVOID, at_target).astype(np.int8)


class ChainEngine(Engine[ChainProblem, ChainControl]):
    """Draws paths of a `ChainProblem`."""

    def __init__(self, problem: ChainProblem, n_jobs: int | None = None) -> None:
        super().__init__(problem, n_jobs)
        self._control: ChainTable | None = None
        self._set_mode(chain_of(problem).listed() is not None)

    def _set_mode(self, compiled: bool) -> None:
        self.name, self.threaded = "fused" if compiled else "torch", compiled
        self.patience = 5e8 if compiled else 1e7
        fewest = 16 if stopping_of(self.problem).is_long_time else 256
        self.chunk_limits = (fewest, 16_384) if compiled else (1024, 4096)

    def prepare(self, control: Control, options: Options) -> ChainControl:
        if not isinstance(control, ChainControl):
            raise TypeError(f"A ChainProblem cannot run under a {type(control).__name__}.")
        self._set_mode(isinstance(control, ChainTable))
        if isinstance(control, ChainTable) and control is not self._control:
            graph = chain_of(self.problem).listed(thorough=True)
            if graph is None or not control._fits(graph):
                raise ValueError(
                    "This control was fitted to a chain with other states or moves. Fit this one."
                )
            chain = (graph.indptr, graph.indices, graph.log_p, graph.weights, graph.rows)
            endings = _endings(graph.kinds, graph.stop_at_target)
            policy = np.ascontiguousarray(control._table)
            self._tables = (*chain, endings, policy, cumulate(graph.indptr, policy))
            self._control, self._graph = control, graph
        return control

    def run_chunk(
        self, control: ChainControl, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        problem, chain, rng = self.problem, chain_of(self.problem), np.random.default_rng(seed)
        if stopping_of(problem).is_long_time:
            last_step = options.max_steps or problem.max_steps or SAMPLE_STEPS
        else:
            last_step = min(n for n in (chain.horizon, chain.max_steps, options.max_steps) if n)
        end = last_step if stopping_of(problem).is_long_time else chain.horizon
        starts, start_ratios = options.starts, np.zeros(n_paths)
        if starts is None:
            starts, start_ratios = self._draw_starts(control, n_paths, rng)
        if isinstance(control, ChainTable):
            graph = self._graph
            numbers = graph.locate(starts)
            walkers = _walk_table(self._tables, graph.states, numbers, last_step, rng, options)
            kinds = graph.kinds[numbers]
        else:
            if end is None and problem.max_steps is None:
                last_step = min(last_step, _MOST_SLOW_STEPS)
            walkers = self._step_by_step(control, starts.copy(), last_step, rng, options)
            kinds = chain.kinds(walkers.states)
        walkers.ratios += start_ratios
        outcomes = walkers.outcomes
        outcomes[(outcomes == Outcome.HORIZON) & (walkers.times != end)] = Outcome.TRUNCATED
        outcomes[(outcomes == Outcome.HORIZON) & (kinds == TARGET)] = Outcome.TARGET
        goal = Outcome.HORIZON if problem.target is None else Outcome.TARGET
        return walkers.paths(outcomes == goal)

    def _draw_starts(
        self, control: ChainControl, n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return starts and their log likelihood ratios. An unlikely start may matter the most."""
        starts, chances = starts_of(self.problem), chain_of(self.problem).chances
        if chances is None:
            return starts[rng.integers(len(starts), size=n)], np.zeros(n)
        steady = stopping_of(self.problem).is_long_time
        shares = chances if steady else control._start_shares(starts, chances)
        drawn = rng.choice(len(starts), n, p=shares)
        return starts[drawn], np.log(chances[drawn] / shares[drawn])

    def _step_by_step(
        self,
        control: ChainControl,
        states: np.ndarray,
        last_step: int,
        rng: np.random.Generator,
        options: Options,
    ) -> _Walkers:
        chain, walkers = chain_of(self.problem), _Walkers(states, options)
        graph = chain.listed()
        kinds = chain.kinds(states) if graph is None else graph.kinds[graph.locate(states)]
        walkers.outcomes[:] = _endings(kinds, chain.stop_at_target)
        running = np.flatnonzero((walkers.outcomes == 0) & (walkers.times < last_step))
        records, n_rows = [(running[:0], states[:0], running[:0], walkers.costs[:0])], 0
        open_ended = not (chain.horizon or self.problem.max_steps or options.max_steps)
        while len(running) and not options.expired():
            x, t = states[running], walkers.times[running]
            if options.record:
                due = t % options.record == 0
                records.append((running[due], x[due], t[due], walkers.costs[running[due]]))
                n_rows += int(due.sum())
                options.check_recorded(n_rows * (64.0 + 24 * x.shape[1]))
            moves = chain.moves_from(x, t)
            log_policy = control._log_policy(x, t, moves)
            sums = np.exp(log_policy).cumsum(1)
            slots = (sums > rng.random((len(x), 1)) * sums[:, -1:]).argmax(1)
            taken = np.arange(len(x)), slots
            weights = moves.log_weights[taken]
            allowed = weights > -np.inf
            endings = _endings(moves.kinds[taken], chain.stop_at_target)
            states[running], walkers.times[running] = moves.successors[taken], t + 1
            walkers.ratios[running] += moves.log_p[taken] - log_policy[taken]
            walkers.costs[running] -= np.where(allowed, weights, 0)
            walkers.outcomes[running] = np.where(allowed, endings, Outcome.AVOID)
            running = running[allowed & (endings == 0) & (t + 1 < last_step)]
            if open_ended and t[0] >= _OLD and t[0] % 32 == 0:
                pending = walkers.ratios - walkers.costs
                best = pending[walkers.outcomes == Outcome.TARGET].max(initial=-np.inf)
                running = running[pending[running] > best - _NEGLIGIBLE]
        walkers.outcomes[(walkers.outcomes == 0) & (walkers.times >= last_step)] = Outcome.HORIZON
        if options.record:
            paths, visited, times, costs = map(np.concatenate, zip(*records, strict=True))
            order, counts = np.argsort(paths, kind="stable"), np.bincount(paths, None, len(states))
            walkers.steps = Steps(counts, visited[order], times[order], costs=costs[order])
        return walkers


class MDPEngine(Engine[MDP, None]):
    """Draws paths of an `MDP`: a chain whose moves are pairs of an action and its result."""

    name = "fused"
    chunk_limits = (16, 16_384)
    patience = 5e8

    def prepare(self, control: Control, options: Options) -> None:
        problem, n = self.problem, self.problem.n_states
        policy = check_policy(control, problem)
        joint = policy[:, :, None] * problem.transitions.transpose(1, 0, 2)
        moves = sparse.csr_array(joint.reshape(n, -1))
        indptr, log_p = moves.indptr.astype(np.int64), np.log(moves.data)
        actions, ends = np.divmod(moves.indices.astype(np.int64), n)
        weights = -problem.costs[edge_sources(indptr), actions]
        chain = (indptr, ends, log_p, weights[None], np.zeros(1, np.int64), np.zeros(n, np.int8))
        self._tables = (*chain, log_p[None], cumulate(indptr, log_p[None]))

    def run_chunk(
        self, prepared: None, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        starts = np.zeros(n_paths, np.int64)
        if options.starts is not None:
            starts[:] = options.starts[:, 0]
        vectors, rng = np.arange(self.problem.n_states)[:, None], np.random.default_rng(seed)
        last_step = options.max_steps or SAMPLE_STEPS
        walkers = _walk_table(self._tables, vectors, starts, last_step, rng, options)
        return walkers.paths(walkers.outcomes == Outcome.HORIZON)


def check_policy(control: Control, problem: MDP) -> np.ndarray:
    """Return the probabilities (states, actions) of a control, if they suit this MDP."""
    if not isinstance(control, ActionTable) or control._probabilities.shape != problem.costs.shape:
        raise ValueError(f"This control was not fitted to an MDP of the size of {problem!r}.")
    return control._probabilities
