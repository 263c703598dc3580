"""What every estimator does, written once: fit, predict, estimate, sample and score."""

import abc
import contextlib
import copy
import dataclasses
import functools
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from rare_is._storage import Stored
from rare_is._util._calculus import autograd_on
from rare_is._util._threads import one_torch_thread
from rare_is._util._types import RandomState
from rare_is._util._validation import check_choice, check_int, check_memory
from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.engines._choice import make_engine
from rare_is.engines._seeds import child, root_seed
from rare_is.engines._traced import resolve_device
from rare_is.engines._workers import check_n_jobs
from rare_is.estimators._control_variates import variate_run
from rare_is.estimators._shared._routes import guarded, table_of_routes
from rare_is.estimators._shared._starts import (
    FromStart,
    exactly,
    log_values_at_once,
    moved,
    read_starts,
    table,
)
from rare_is.estimators._shared._step_choice import with_chosen_step
from rare_is.estimators._shared._step_ladder import with_step_treated
from rare_is.estimators._shared._waves import Budget, draw_estimate, progress_bar
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._base import BaseProblem, unpack
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import shared_entropy, stepping_of, stopping_of, with_fixed_step
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths

SCORE_PATHS = 4096

#: What to use for each kind of problem, for the error of an estimator that cannot take it.
_SUITED = {
    "Problem": "ControlledISEstimator",
    "LangevinProblem": "ControlledISEstimator, SplittingEstimator or MonteCarloEstimator",
    "JumpProblem": "ControlledISEstimator, SplittingEstimator or DoobSolver",
    "ChainProblem": "DoobSolver or KLActorCritic",
    "MDP": "PolicyOnlyLearner",
}

#: The kinds of problem that an estimator fits.
P = TypeVar("P", bound=BaseProblem)


class RareEventEstimator(Stored, BaseEstimator, abc.ABC, Generic[P]):
    """Base of all estimators. A subclass stores its hyperparameters and writes `_fit`.

    The hyperparameters `random_state`, `n_jobs`, `verbose`, `engine`, `device` and `dtype` are
    honoured here for each subclass that has them.
    """

    #: The kinds of problem that `fit` takes.
    _problem_types: tuple[type, ...] = (Problem,)
    _handles_long_time = False
    #: Its estimates come from paths under `control_`, and so lack any route that those miss.
    _reweights = True

    problem_: Any
    control_: Control
    history_: pd.DataFrame
    n_iter_: int
    engine_: str

    def fit(self, problem: P | Sequence[P], y: None = None, *, n_jobs: int | None = None) -> Self:
        """Learn the control. If this raises, the estimator stays as it was.

        Parameters
        ----------
        problem : Problem, ChainProblem or MDP, or a list of its replicates
        y : None
            Ignored; scikit-learn passes it.
        n_jobs : int, optional
            Overrides the estimator's `n_jobs` for this call.

        Returns
        -------
        self
        """
        posed, stream = unpack(problem)
        self._check_problem(posed)
        resolve_device(getattr(self, "device", None))  # only a finished fit may do without it
        seed = self._seed("fit", posed, stream)
        with autograd_on(), one_torch_thread():
            posed = self._with_step(posed, self._n_jobs(n_jobs))
            fitted = self._fit(cast(P, with_fixed_step(posed)), seed, self._n_jobs(n_jobs))
        self._commit({"problem_": posed, "_stream_": stream, **fitted})
        return self

    @property
    def dt_(self) -> float:
        """The time step of the fit and of `sample`; with `dt="auto"`, the library's choice."""
        return stepping_of(self.problem_).dt

    @property
    def routes_(self) -> pd.DataFrame:
        """The ways in which a diffusion's event happens: the local minima of the action.

        A row for each, in order of `action`, which is half the integral of the squared control
        plus the costs. `share` is its part of the answer, measured on a few thousand paths. `path`
        holds its states (n, d) at `times` (n,), up to `duration`. The table is worked out when it
        is read, and is empty where the search cannot treat the problem.
        """
        check_is_fitted(self)
        with autograd_on():
            engine = self._engine(with_fixed_step(self.problem_), self._n_jobs(None))
            return table_of_routes(engine, self.control_, SeedSequence(0))

    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Evaluate the fitted control.

        Parameters
        ----------
        X : array-like of shape (n, d)
            States.
        t : float or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n, m)
            `u` in `dX = (b + sigma u) dt + sigma dW`; for a chain or an MDP, the probabilities
            of moves or actions; for a jump process, the controlled rates.
        """
        check_is_fitted(self)
        return self.control_.predict(X, t)

    def estimate(
        self,
        n_paths: int | None = None,
        *,
        rtol: float | None = None,
        max_time: float | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        extrapolate: bool = False,
        method: object = "importance",
    ) -> Estimate:
        """Estimate Psi from fresh paths under the fitted control.

        It stops at the first of the given limits; with none, after 10 000 paths. Memory does
        not grow with the number of paths. A result that is not `reliable` also warns.

        With `dt="auto"` it runs at several steps. The limits hold for all of them together; with
        none, it draws 10 000 paths at each of two. With a numeric `dt` and `rtol`, it does up to a
        third more work to measure `time_step_error`.

        Parameters
        ----------
        n_paths : int, optional
        rtol : float, optional
            The relative standard error to reach.
        max_time : float, optional
            Seconds. Paths once started are finished, so it may be overrun a little.
        random_state : int or numpy generator, optional
            By default the estimator's own. The paths are never those used in training.
        n_jobs : int, optional
            By default the estimator's own. The result does not depend on it.
        extrapolate : bool, default=False
            Remove the error of a numeric `dt` as `dt="auto"` would, and report it as `bias`.
        method : {"importance", "control_variate"} or ControlVariate, default="importance"
            Reweight controlled paths, which is unbiased; or use the control as a control variate
            on uncontrolled paths, which is not, and report `bias`. See `ControlVariate`.

        Returns
        -------
        Estimate
        """
        check_is_fitted(self)
        budget = Budget.checked(n_paths, rtol, max_time)
        seed = self._seed("estimate", self.problem_, self._stream_, random_state)
        check_choice("extrapolate", extrapolate, (False, True))
        run: Callable[..., Estimate] = functools.partial(self._answer, extrapolate=extrapolate)
        if not (isinstance(method, str) and method == "importance"):
            run = variate_run(self, method, extrapolate)
        with autograd_on():
            result = run(self.problem_, budget, seed, self._n_jobs(n_jobs))
            if self._reweights and method == "importance":
                engine = self._engine(with_fixed_step(self.problem_), self._n_jobs(n_jobs))
                result = guarded(result, engine, self.control_, seed)
        return warn_if_unreliable(result)

    def estimate_at(
        self,
        X: ArrayLike,
        n_paths: int | None = None,
        *,
        rtol: float | None = None,
        max_time: float | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Estimate the value from each of many starts, with one fit: a committor profile, say.

        The control serves best where the fit's paths went, so give the problem's `x0` several
        starts if these lie far from it. One warning counts the rows that are not `reliable`.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Starts, at time 0. One inside a set that stops paths gets its exact value. With
            inertia they are positions, which get the problem's own velocities, or states (n, 2 d).
        n_paths, rtol : optional
            As in `estimate`, for each start.
        max_time : float, optional
            Seconds, for all starts together.
        random_state, n_jobs : optional
            As in `estimate`.

        Returns
        -------
        DataFrame
            A row for each start, with the columns of `Estimate.to_series`: `value`, `stderr`,
            `reliable` and so on.
        """
        check_is_fitted(self)
        budget, starts = Budget.checked(n_paths, rtol, max_time), read_starts(self.problem_, X)
        seed = self._seed("estimate_at", self.problem_, self._stream_, random_state)
        with autograd_on():
            rows = table(self._from_each(starts, budget, seed, self._n_jobs(n_jobs)), X)
        if doubts := [notes for notes in rows["warnings"] if notes]:
            message = f"{len(doubts)} of {len(rows)} rows are not reliable. The first: "
            warnings.warn(message + " ".join(doubts[0]), ReliabilityWarning, stacklevel=2)
        return rows

    def sample(
        self, n_paths: int, *, random_state: RandomState = None, n_jobs: int | None = None
    ) -> Paths:
        """Draw paths under the fitted control, and keep every step.

        Parameters
        ----------
        n_paths : int
        random_state, n_jobs : optional
            As in `estimate`.

        Returns
        -------
        Paths
            `paths[i]` has shape (n_steps + 1, d), and `paths.log_weights` shape (n_paths,).
        """
        check_is_fitted(self)
        n_paths = check_int("n_paths", n_paths)
        advice = "Ask for fewer; estimate() stores none."
        check_memory(f"Storing n_paths={n_paths} paths", 100.0 * n_paths, advice)
        seed = self._seed("sample", self.problem_, self._stream_, random_state)
        with autograd_on():
            engine = self._engine(self.problem_, self._n_jobs(n_jobs))
            if n_paths > 1000:
                trial = engine.simulate(self.control_, 32, child(seed, "trial"), record=1)
                size = sum(getattr(column, "nbytes", 0) for column in vars(trial.steps).values())
                check_memory(f"Storing n_paths={n_paths} paths", 2 * size / 32 * n_paths, advice)
            paths = engine.simulate(self.control_, n_paths, seed, record=1)
            notes = engine.audit(paths)
        for note in notes:
            warnings.warn(note, ReliabilityWarning, stacklevel=2)
        return paths

    def score(self, problem: P | Sequence[P] | None = None, y: None = None) -> float:
        """Rate the control on fresh paths; higher is better.

        Parameters
        ----------
        problem : problem or list of its replicates, optional
            By default the fitted one.
        y : None
            Ignored; scikit-learn passes it.

        Returns
        -------
        float
            `log(ess / n_paths)` over 4096 paths: 0 for a perfect control, and lowest, though
            finite, when no path counts. For a long-time problem the mean return, and for an
            MDP minus the average cost.
        """
        with autograd_on():
            return self._score(*self._scoring_task(problem))

    @abc.abstractmethod
    def _fit(self, problem: P, seed: SeedSequence, n_jobs: int | None) -> dict[str, object]:
        """Check the hyperparameters, and return the fitted attributes without setting them.

        They include `control_`, `history_`, `n_iter_` and `engine_`, and all end in "_".
        """

    def _check_problem(self, problem: BaseProblem) -> None:
        """Refuse a problem that this method cannot handle, and name one that can."""
        name, kind = type(self).__name__, type(problem).__name__
        if not isinstance(problem, self._problem_types):
            raise TypeError(f"{name} cannot fit a {kind}; use {_SUITED.get(kind)}.")
        if stopping_of(problem).is_long_time and not self._handles_long_time:
            raise ValueError(
                f"{name} cannot fit a long-time problem (horizon=inf); use KLActorCritic."
            )

    def _commit(self, fitted: dict[str, object]) -> None:
        for name in [name for name in vars(self) if name.endswith("_") and name not in fitted]:
            delattr(self, name)
        self.__dict__.update(fitted)

    _stream_: tuple[int, ...]

    def _seed(
        self,
        purpose: str,
        problem: BaseProblem,
        stream: tuple[int, ...],
        random_state: RandomState = None,
    ) -> SeedSequence:
        if random_state is None:
            random_state = getattr(self, "random_state", None)
        shared = shared_entropy(problem) if purpose in ("fit", "score") else None
        return child(root_seed(random_state, shared), purpose, len(stream), *stream)

    def _n_jobs(self, n_jobs: int | None) -> int | None:
        return check_n_jobs(getattr(self, "n_jobs", None) if n_jobs is None else n_jobs)

    def _engine(self, problem: BaseProblem, n_jobs: int | None) -> Engine:
        settings = {k: getattr(self, k) for k in ("engine", "device", "dtype") if hasattr(self, k)}
        return make_engine(problem, n_jobs, fitted=hasattr(self, "control_"), **settings)

    def _estimate(
        self, problem: P, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate:
        engine = self._engine(problem, n_jobs)
        return draw_estimate(engine, self.control_, budget, seed, getattr(self, "verbose", False))

    def _answer(
        self,
        problem: BaseProblem,
        budget: Budget,
        seed: SeedSequence,
        n_jobs: int | None,
        extrapolate: bool = False,
    ) -> Estimate:
        """Return `_estimate`, with the time step's error removed or measured where that is due."""
        view = copy.copy(self)  # the runs at one step share its engine, which is checked once
        view.__dict__.update(_engine=functools.cache(self._engine))
        run = functools.partial(view._estimate, n_jobs=n_jobs)
        # Only the torch engine has operations large enough to gain from torch's own threads.
        with one_torch_thread() if self.engine_ == "fused" else contextlib.nullcontext():
            return with_step_treated(run, problem, budget, seed, extrapolate)

    def _from_each(
        self, starts: np.ndarray, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Iterator[Estimate]:
        view, engines, own = copy.copy(self), dict[object, Engine](), self.problem_
        view.__dict__.update(verbose=False)
        known = log_values_at_once(own, starts)
        deadline, n_left = time.time() + (budget.max_time or math.inf), int(np.isnan(known).sum())

        def engine_from(start: np.ndarray, version: BaseProblem, n_jobs: int | None) -> FromStart:
            if (step := repr(stepping_of(version).dt)) not in engines:
                engines[step] = self._engine(version, n_jobs)
            return FromStart(engines[step], start)

        with progress_bar(getattr(self, "verbose", False), "estimate", len(starts), "start") as bar:
            for index, (start, log_value) in enumerate(zip(starts, known, strict=True)):
                if np.isnan(log_value):
                    spare = budget.max_time and max((deadline - time.time()) / n_left, 1e-3)
                    share, n_left = dataclasses.replace(budget, max_time=spare), n_left - 1
                    if self._reweights:
                        view.__dict__.update(_engine=functools.partial(engine_from, start))
                    problem = own if self._reweights else moved(own, start)
                    run = view._answer if getattr(own, "dt", None) == "auto" else view._estimate
                    yield run(cast(P, problem), share, child(seed, index), n_jobs)
                else:
                    yield self._at_once(log_value)
                bar.update()

    def _at_once(self, log_value: float) -> Estimate:
        """Return the answer for a start that lies in a set, where Psi has that log."""
        return exactly(log_value)

    def _with_step(self, problem: BaseProblem, n_jobs: int | None) -> BaseProblem:
        return with_chosen_step(problem, functools.partial(self._engine, n_jobs=n_jobs))

    def _scoring_task(self, problem: object) -> tuple[P, SeedSequence]:
        """Return the problem to score on, and a stream that training never uses."""
        check_is_fitted(self)
        problem, stream = (self.problem_, self._stream_) if problem is None else unpack(problem)
        self._check_problem(problem)
        problem = with_fixed_step(self._with_step(problem, self._n_jobs(None)))
        return cast(P, problem), self._seed("score", problem, stream)

    def _scoring_estimate(self, problem: P, seed: SeedSequence) -> Estimate:
        engine = self._engine(problem, self._n_jobs(None))
        return draw_estimate(engine, self.control_, Budget(SCORE_PATHS), seed)

    def _score(self, problem: P, seed: SeedSequence) -> float:
        result = self._scoring_estimate(problem, seed)
        return math.log(result.ess / result.n_paths if result.ess else 0.5 / SCORE_PATHS)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle lacks the hyperparameters that were added after it was written.
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
        self.__dict__.update(state)

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        # A fitted estimator given as `init` or `reference` stands for what it has learned.
        for name, value in self.get_params(deep=False).items():
            if isinstance(value, RareEventEstimator) and value.__sklearn_is_fitted__():
                setattr(twin, name, copy.copy(value))
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "control_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags


def warn_if_unreliable(result: Estimate) -> Estimate:
    """Warn, on behalf of the caller's caller, of each reason to distrust `result`."""
    if not result.reliable:
        warnings.warn(" ".join(result.warnings), ReliabilityWarning, stacklevel=3)
    return result
