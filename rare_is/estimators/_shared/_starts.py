"""Asks a fitted estimator its question from other starts."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from numpy.random import SeedSequence
from numpy.typing import ArrayLike

from rare_is._util._validation import as_array, as_states
from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import AVOID, TARGET
from rare_is.problems._question import Question
from rare_is.problems._restated import started_at
from rare_is.problems._seams import chain_of, costs_of, drawn_starts, inertia_of, stopping_of
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths


def read_starts(problem: BaseProblem, X: ArrayLike) -> np.ndarray:
    """Return the user's starts as rows: states, or with inertia perhaps positions alone."""
    if not isinstance(problem, Question | ChainProblem) or stopping_of(problem).is_long_time:
        raise ValueError(
            "estimate_at needs a value that depends on the start, and a long-time rate or an "
            "average cost does not. Use estimate."
        )
    if isinstance(problem, ChainProblem):
        return chain_of(problem).read(X)
    size = problem.dim
    if (inertia := inertia_of(problem)) is not None and as_array("X", X).shape[1:] != (size,):
        size = len(inertia.speeds)
    states = as_states("X", X, size)
    if hasattr(problem, "jumps") and (states != np.rint(states)).any():
        raise ValueError("X must hold whole numbers, as the states of a jump process do.")
    return states


def moved(problem: BaseProblem, start: np.ndarray) -> BaseProblem:
    """Return the problem from one of `read_starts`, which may lie in a set only if it is exact."""
    if isinstance(problem, ChainProblem):
        return problem.replace(x0=start[None])
    assert isinstance(problem, Question)
    return started_at(problem, start)


def log_values_at_once(problem: BaseProblem, starts: np.ndarray) -> np.ndarray:
    """Return `log Psi` for the starts from which a path stops at once, and NaN for the others."""
    stopping, logs = stopping_of(problem), np.full(len(starts), np.nan)
    if isinstance(problem, ChainProblem):
        kinds = chain_of(problem).kinds(starts)
        logs[(kinds == TARGET) & stopping.stop_at_target], logs[kinds == AVOID] = 0.0, -np.inf
        return logs
    assert isinstance(problem, Question)
    x = torch.from_numpy(np.pad(starts, ((0, 0), (0, problem.dim - starts.shape[1]))))
    with torch.no_grad():
        for name, region in stopping.absorbing.items():
            inside = (region._level(x) <= 0).numpy()
            paid = costs_of(problem).terminal(x[inside]).numpy() if name == "target" else np.inf
            logs[inside] = 0.0 - paid
    return logs


def exactly(log_value: float) -> Estimate:
    is_hit = float(log_value > -math.inf)
    return Estimate(
        log_value=log_value,
        relative_error=0.0,
        path_relative_error=0.0,
        ess=math.inf,
        hit_fraction=is_hit,
        n_paths=0,
        n_steps=0,
    )


class FromStart:
    """Stands for an engine, and starts its paths elsewhere; so nothing is compiled again."""

    def __init__(self, engine: Engine, start: np.ndarray) -> None:
        self.engine, self.start = engine, start

    def __getattr__(self, name: str) -> object:
        return getattr(self.engine, name)

    def _starts(self, n: int, seed: SeedSequence) -> np.ndarray:
        if isinstance(problem := self.engine.problem, ChainProblem):
            return np.repeat(self.start[None], n, 0)
        rng = np.random.default_rng(child(seed, "starts"))
        return drawn_starts(started_at(problem, self.start), n, rng)

    def simulate(self, control: Control, n: int, seed: SeedSequence, **options: object) -> Paths:
        return self.engine.simulate(control, n, seed, starts=self._starts(n, seed), **options)

    def map(
        self,
        reduce: Callable[[Paths], object],
        control: Control,
        n: int,
        seed: SeedSequence,
        **options: object,
    ) -> list[object]:
        return self.engine.map(reduce, control, n, seed, starts=self._starts(n, seed), **options)


def table(results: Iterator[Estimate], X: object) -> pd.DataFrame:
    """Return a row for each result, under the index of `X` if it has one."""
    rows = pd.DataFrame([result.to_series() for result in results])
    if rows.empty:
        return pd.DataFrame(columns=exactly(0.0).to_series().index)
    if isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(rows):
        rows.index = X.index
    return rows.infer_objects()
