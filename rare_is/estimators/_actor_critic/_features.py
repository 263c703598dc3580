"""What a linear policy or a network sees of a chain's states."""

from typing import Any

import numpy as np

from rare_is._util._validation import check_memory
from rare_is.problems._chain import ChainProblem
from rare_is.problems._chain_functions import ChainFunction
from rare_is.problems._graph import Graph, state_name
from rare_is.problems._seams import chain_of, stopping_of


class ChainFeatures:
    """The user's features of a chain: maps states (n, d) and times (n,) to (n, F)."""

    def __init__(self, features: Any, problem: ChainProblem) -> None:
        self.table, self.function, self.takes_time = None, None, False
        if (labelled := chain_of(problem).states) is not None and not callable(features):
            self.table = labelled.features(features)
            return
        self.function = ChainFunction(features, "features", timed=True)
        self.takes_time = self.function.takes_time and stopping_of(problem).horizon is not None
        _, states, times = chain_of(problem).sample_steps()
        self.function.probe(states, t=times - 1)

    def __call__(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        if self.function is None:
            assert self.table is not None
            return self.table[x[:, 0]]
        values = self.function(x, t=t if self.takes_time else np.zeros(len(x), np.int64))
        if not (finite := np.isfinite(values).all(1)).all():
            raise ValueError(f"features is not finite in state {state_name(x[~finite][0])}.")
        return values


def fourier_features(graph: Graph, n_modes: int) -> np.ndarray:
    """Return modes of each coordinate, times modes of time: shape (times, states, F)."""
    n_times = graph.horizon or 1
    time_modes = np.arange(min(n_modes, n_times))
    columns = [np.ones((graph.n_states, 1))]
    for x in graph.states.T:
        span = int(np.ptp(x))
        phases = np.pi * np.outer(x - x.min(), np.arange(1, min(n_modes, span) + 1)) / (span + 1)
        if np.abs(x[graph.indices] - x[graph.sources]).max() == span > 1:  # a move wraps round
            columns += [np.cos(2 * phases), np.sin(2 * phases)]
        else:
            columns.append(np.cos(phases))
    space = np.concatenate(columns, axis=1)
    check_size(8.0 * space.size * n_times * len(time_modes))
    time = np.cos(np.pi * np.outer(np.arange(n_times), time_modes) / n_times)
    return np.einsum("tk,xj->txkj", time, space).reshape(n_times, graph.n_states, -1)


def check_size(n_bytes: float) -> None:
    check_memory("The learner's tables", n_bytes, "Use approximation='network'.")
