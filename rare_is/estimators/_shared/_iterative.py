"""The loop that drives every learner: limits, history, checkpoints and interruptions."""

import abc
import dataclasses
import hashlib
import math
import os
import pickle
import time
import warnings
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning

from rare_is._storage import atomic_write, seal, unseal, writable_path
from rare_is._util._validation import check_choice, check_int, check_real
from rare_is._util._version import __version__
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._waves import progress_bar
from rare_is.exceptions import FormatError
from rare_is.problems._base import BaseProblem
from rare_is.problems._seams import fingerprint

#: Seconds between checkpoints, unless writing one takes over a tenth of that.
_CHECKPOINT_INTERVAL = 1.0
_MAGIC = b"rare_is checkpoint\n"
#: Hyperparameters that may change between a run and its resumption.
_FREE = ("max_iter", "max_time", "checkpoint", "verbose", "n_jobs", "warm_start", "reference")
#: The kinds of problem that a learner takes.
P = TypeVar("P", bound=BaseProblem)


class Diverged(Exception):
    """Raised by `Training.step` when learning breaks down; says why, and what to change."""


class Training(abc.ABC):
    """One run of a learner. It pickles, and draws only from streams that it owns."""

    #: Set by `step` when there is nothing left to gain.
    converged = False
    #: Whether reaching `max_iter` is a failure to converge, or just the end of the budget.
    seeks_convergence = False

    def begin(self) -> None:
        """Raise `Diverged` if no step could help. It is called before the first."""
        return

    @abc.abstractmethod
    def step(self, iteration: int) -> dict[str, Any]:
        """Do one iteration, counted from 0, and return its row of `history_`."""

    @abc.abstractmethod
    def result(self) -> dict[str, Any]:
        """Return `control_`, `engine_` and any other fitted attributes, as they stand.

        It must give a usable control at any moment: before the first step, after `Diverged`,
        and after Ctrl-C in the middle of a step.
        """

    def measure(self, reference: Any) -> dict[str, float]:
        """Return the columns of `history_` that compare the control with `reference`."""
        raise ValueError("reference is not supported for this kind of problem; leave it out.")


@dataclasses.dataclass
class _Run:
    """A training and its history: what a checkpoint holds."""

    training: Training
    #: What a fit must share with this one to resume it.
    signature: dict[str, str]
    #: Iterations of the earlier fits that this one goes on from.
    n_earlier: int
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)


class IterativeEstimator(RareEventEstimator, Generic[P]):
    """Base of the learners. A subclass writes `_start`, and has these hyperparameters."""

    max_iter: Any
    max_time: float | None
    checkpoint: str | os.PathLike[str] | None
    warm_start: bool
    verbose: Any

    @abc.abstractmethod
    def _start(self, problem: P, seed: SeedSequence, n_jobs: int | None) -> Training:
        """Check the hyperparameters and set up a run. Copy, never change, a warm start."""

    def _max_iter(self, problem: BaseProblem) -> int:
        return check_int("max_iter", self.max_iter)

    @property
    def _is_warm(self) -> bool:
        return bool(self.warm_start) and hasattr(self, "control_")

    def _given_start(self) -> tuple[str, object] | None:
        """Return what to go on from, by `warm_start` or `init`, and its name in messages."""
        if self._is_warm:
            return "The warm start", self.control_
        init = getattr(self, "init", None)
        return None if init is None else ("init", init)

    def _fit(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> dict[str, Any]:
        max_iter = self._max_iter(problem)
        max_time = math.inf if self.max_time is None else check_real("max_time", self.max_time, 0)
        deadline = time.perf_counter() + max_time
        check_choice("warm_start", self.warm_start, (True, False))
        signature = {} if self.checkpoint is None else self._signature(problem, seed)
        run = self._resume(signature)
        n_earlier = self._n_updates_ if self._is_warm else 0
        if self._is_warm:  # a continued fit must not replay the paths of the first
            seed = SeedSequence([*seed.generate_state(4), n_earlier])
        if run is None or (self._is_warm and run.n_earlier + len(run.rows) <= n_earlier):
            run = _Run(self._start(cast(P, problem), seed, n_jobs), signature, n_earlier)
        if hasattr(run.training, "engine"):
            run.training.engine.n_jobs = n_jobs
        notice = self._iterate(run, max_iter, deadline)
        fitted = run.training.result()
        if notice:
            warnings.warn(f"{type(self).__name__} {notice}", ConvergenceWarning, stacklevel=3)
        n_updates = run.n_earlier + len(run.rows)
        history = pd.DataFrame(run.rows)
        return {"history_": history, "n_iter_": len(run.rows), "_n_updates_": n_updates, **fitted}

    _n_updates_: int

    def _iterate(self, run: _Run, max_iter: int, deadline: float) -> str | None:
        """Step until done, and return what the user must be told of how it ended."""
        training, rows, reference = run.training, run.rows, getattr(self, "reference", None)
        began = time.perf_counter() - (rows[-1]["time"] if rows else 0.0)
        due, notice = 0.0, None
        with progress_bar(self.verbose, "fit", max_iter, "it") as bar:
            bar.update(len(rows))
            try:
                if not rows:
                    training.begin()
                while len(rows) < max_iter and not training.converged and notice is None:
                    row = {"iteration": len(rows) + 1, **training.step(len(rows))}
                    if reference is not None:
                        row |= training.measure(reference)
                    rows.append(row | {"time": time.perf_counter() - began})
                    if self.verbose:
                        bar.set_postfix(dict(list(row.items())[1:4]), refresh=False)
                    bar.update()
                    if time.perf_counter() > due:
                        due = self._save(run)
                    done = training.converged or len(rows) == max_iter
                    if time.perf_counter() > deadline and not done:
                        notice = f"stopped at max_time={self.max_time}, before it was done."
            except KeyboardInterrupt:
                return f"was interrupted after {len(rows)} iterations, and keeps its last control."
            except Diverged as error:
                kept = "keeps its last good control"
                return f"diverged after {len(rows)} iterations, and {kept}: {error}"
        self._save(run)
        if notice is None and training.seeks_convergence and not training.converged:
            return (
                f"did not converge in max_iter={max_iter} iterations. Raise max_iter, or go on "
                "with warm_start=True."
            )
        return notice

    def _signature(self, problem: BaseProblem, seed: SeedSequence) -> dict[str, str]:
        """Describe what a checkpoint must share with the fit that resumes it."""
        settings = {k: v for k, v in self.get_params(deep=False).items() if k not in _FREE}
        return {
            "the release of rare_is": __version__,
            "the estimator": type(self).__name__,
            "the problem": hashlib.sha256(fingerprint(problem)).hexdigest()[:12],
            "the fold of a search": hashlib.sha256(repr(seed.spawn_key).encode()).hexdigest()[:6],
            **{name: _described(value) for name, value in settings.items()},
        }

    def _save(self, run: _Run) -> float:
        """Write the checkpoint, if there is one, and return when the next is due."""
        if self.checkpoint is None:
            return math.inf
        began = time.perf_counter()
        with atomic_write(self.checkpoint) as file:
            file.write(_MAGIC)
            pickle.dump((run.signature, seal(run, keep_devices=True)), file)
        now = time.perf_counter()
        return now + max(_CHECKPOINT_INTERVAL, 10 * (now - began))

    def _resume(self, signature: dict[str, str]) -> _Run | None:
        path = None if self.checkpoint is None else writable_path("checkpoint", self.checkpoint)
        if path is None or not path.exists() or path.stat().st_size == 0:
            return None
        name, advice = (
            f"checkpoint={str(path)!r}",
            "Delete it, or give another path, to start anew.",
        )
        with open(path, "rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise FormatError(f"{name} is no rare_is checkpoint. {advice}")
            try:
                found, sealed = pickle.load(file)
                changed = [key for key in signature if found.get(key) != signature[key]]
                if not changed:
                    return unseal(*sealed)
            except Exception as error:  # damage can surface in any class that is rebuilt
                raise FormatError(f"{name} cannot be read ({error}). {advice}") from error
        key = changed[0]
        raise ValueError(
            f"{name} belongs to another fit: {key} was {found.get(key)} there, and is "
            f"{signature[key]} here. {advice}"
        )


def _described(value: Any) -> str:
    """Describe a hyperparameter in words that are the same in every process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, int | float | str | torch.dtype | torch.device | None):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)
