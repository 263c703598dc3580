"""The splitting estimator."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from sklearn.utils.validation import check_is_fitted

from rare_is._util._calculus import autograd_on
from rare_is._util._types import DeviceLike, DTypeLike, RandomState
from rare_is._util._validation import check_int, check_memory, check_real
from rare_is.controls._base import Control
from rare_is.engines._base import Engine, Options
from rare_is.engines._choice import neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._shared._base import SCORE_PATHS, RareEventEstimator
from rare_is.estimators._shared._waves import Budget
from rare_is.estimators._splitting._coordinates import Coordinate, Progress, coordinate_for
from rare_is.estimators._splitting._inertial import with_inertia
from rare_is.estimators._splitting._pooling import draw_runs, run_many
from rare_is.estimators._splitting._replay import whole_paths
from rare_is.estimators._splitting._runs import Population, Setup, max_wait
from rare_is.exceptions import ReliabilityWarning
from rare_is.problems._diffusion import Diffusion, Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._question import Question
from rare_is.problems._seams import stepping_of, stopping_of, tick_of
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Outcome, Paths

#: Runs by which `fit` judges each form of the default coordinate, and their most replicas.
_TRIAL_RUNS, _TRIAL_REPLICAS = 2, 1024


class SplittingEstimator(RareEventEstimator):
    """Adaptive multilevel splitting: an unbiased estimate that needs no control.

    A run simulates replicas of the original dynamics. Again and again it kills those that got
    least far along a reaction coordinate, and restarts them from where the others got further
    (Brehier, Gazeau, Goudenege, Lelievre and Rousset 2016). The error bar comes from independent
    runs. It shares no failure with a learned control, which makes it a cross-check.

    In `estimate`, `n_paths` counts the replicas that start, over all runs; with no limit there
    are 32 runs. `ess` is the effective number of those whose descendants carry the value.

    Parameters
    ----------
    reaction_coordinate : callable, fitted estimator or control, optional
        A function `f(x)` or `f(x, t)` of shape (n,) that grows towards the event, or anything
        with a value function, such as a fitted `HJBSolver`. By default it follows the target's
        level function, else the terminal cost, else the time survived; with a horizon, `fit`
        chooses by trial runs how time enters. It affects the variance alone. With inertia a
        function sees positions, and the default also weighs velocities and the energy.
    n_replicas : int, default=2048
        In each run. Fewer if `n_paths` would otherwise give fewer than 16 runs.
    kill_fraction : float, default=0.5
        The share of replicas killed at each level; more where they tie.
    max_levels : int, default=1000
    engine, device, dtype, n_jobs, verbose, random_state
        As in `MonteCarloEstimator`. Workers take whole runs.

    Attributes
    ----------
    problem_ : Problem or LangevinProblem
    control_ : Control
        Zero, and so `predict` gives zeros: the dynamics are not changed.
    history_ : DataFrame
        For each trial: `time_weight`, `log_value`, `ess` and `n_steps`. Empty if none was needed.
        With inertia, also `energy_weight`.
    n_iter_ : int
        The number of trials.
    engine_ : str

    Examples
    --------
    >>> from rare_is import SplittingEstimator, catalog
    >>> model = SplittingEstimator(random_state=0).fit(catalog.double_well(beta=16.0))
    >>> f"{model.estimate(rtol=0.05).value:.0e}"
    '2e-08'
    """

    _problem_types = (Diffusion, JumpProblem)
    _coordinate_: Coordinate
    #: The time in which a path typically gathers a running cost of a half, if that kills.
    _lifetime_: float | None

    _reweights = False

    def __init__(
        self,
        *,
        reaction_coordinate: Callable[..., object] | RareEventEstimator | Control | None = None,
        n_replicas: int = 2048,
        kill_fraction: float = 0.5,
        max_levels: int = 1000,
        engine: str = "auto",
        device: DeviceLike = "cpu",
        dtype: DTypeLike = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.reaction_coordinate = reaction_coordinate
        self.n_replicas = n_replicas
        self.kill_fraction = kill_fraction
        self.max_levels = max_levels
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def sample(
        self, n_paths: int, *, random_state: RandomState = None, n_jobs: int | None = None
    ) -> Paths:
        """Draw paths to the target: the last replicas of one run, with every step.

        They share their beginnings, so they are not independent, but the mean of their weights
        is unbiased. A problem without a target gets plain paths.

        Parameters
        ----------
        n_paths : int
            The replicas of the run. With only a few, none may reach the target.
        random_state, n_jobs : optional
            As in `estimate`.

        Returns
        -------
        Paths
            One that its running cost killed has the outcome `AVOID`.
        """
        check_is_fitted(self)
        if self.problem_.target is None:
            return super().sample(n_paths, random_state=random_state, n_jobs=n_jobs)
        n_paths = _checked_size("n_paths", n_paths, self.problem_, 1)
        seed = self._seed("sample", self.problem_, self._stream_, random_state)
        with autograd_on():
            setup = self._fitted_setup(self.problem_, self._n_jobs(n_jobs))
            population = Population(setup, 1, n_paths, seed, keep_legs=True)
            population.run()
            paths = whole_paths(population)
        for note in population.notes:
            warnings.warn(note, ReliabilityWarning, stacklevel=2)
        return paths

    def _fit(self, problem: Question, seed: SeedSequence, n_jobs: int | None) -> dict[str, object]:
        size = min(_checked_size("n_replicas", self.n_replicas, problem), _TRIAL_REPLICAS)
        coordinate = copy.deepcopy(with_inertia(coordinate_for(problem, self.reaction_coordinate)))
        engine = self._bare_engine(problem, n_jobs, coordinate)
        lifetime = _lifetime(engine, coordinate, child(seed, "lifetime"))
        setup = self._setup(problem, engine, coordinate, lifetime)
        trials = []
        for index, form in enumerate(coordinate.forms if len(coordinate.forms) > 1 else ()):
            coordinate.take(form)
            runs = run_many(setup, [size] * _TRIAL_RUNS, child(seed, index), n_jobs).runs
            trials.append(
                {
                    **form,
                    "log_value": np.logaddexp.reduce([run.log_value for run in runs])
                    - math.log(len(runs)),
                    "ess": sum(run.n_founders for run in runs),
                    "n_steps": sum(run.n_steps for run in runs),
                }
            )
        if trials:
            best = max(trials, key=lambda trial: trial["ess"] / math.sqrt(trial["n_steps"]))
            coordinate.take(best)
        return {
            "control_": neutral_control(problem),
            "history_": pd.DataFrame(trials),
            "n_iter_": len(trials),
            "engine_": engine.name,
            "_coordinate_": coordinate,
            "_lifetime_": lifetime,
        }

    def _bare_engine(self, problem: Question, n_jobs: int | None, coordinate: Coordinate) -> Engine:
        """Return an engine that leaves out the terminal cost, compiled before workers share it."""
        engine = self._engine(cast(Problem, problem).replace(terminal_cost=0.0), n_jobs)
        engine.prepare(
            neutral_control(problem),
            Options(score=coordinate, max_wait=max_wait(problem, coordinate)),
        )
        return engine

    def _setup(
        self, problem: Question, engine: Engine, coordinate: Coordinate, lifetime: float | None
    ) -> Setup:
        return Setup(
            problem,
            engine,
            coordinate,
            check_real("kill_fraction", self.kill_fraction, 0, 1),
            check_int("max_levels", self.max_levels),
            None if lifetime is None else max(round(lifetime / tick_of(problem)), 16),
        )

    def _fitted_setup(self, problem: Question, n_jobs: int | None) -> Setup:
        engine = self._bare_engine(problem, n_jobs, self._coordinate_)
        return self._setup(problem, engine, self._coordinate_, self._lifetime_)

    def _estimate(
        self, problem: Question, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate:
        size = _checked_size("n_replicas", self.n_replicas, problem)
        return draw_runs(
            self._fitted_setup(problem, n_jobs), size, budget, seed, n_jobs, self.verbose
        )

    def _scoring_estimate(self, problem: Question, seed: SeedSequence) -> Estimate:
        return self._estimate(problem, Budget(SCORE_PATHS), seed, self._n_jobs(None))


def _checked_size(name: str, value: object, problem: Question, minimum: int = 2) -> int:
    size = check_int(name, value, minimum)
    # A replica sets some tens of records, each a state.
    check_memory(f"{name}={size}", 1000.0 * size * (problem.dim + 6), f"Lower {name}.")
    return size


def _lifetime(engine: Engine, coordinate: Coordinate, seed: SeedSequence) -> float | None:
    """Return the time to gather a running cost of a half, or None if that cost should only weigh.

    Refuses a problem whose paths never end.
    """
    problem, control = engine.problem, neutral_control(engine.problem)
    stops = problem.target is not None and problem.stop_at_target
    if not callable(problem.running_cost):
        if stops and problem.running_cost > 0:
            return 0.5 / problem.running_cost
        if stopping_of(problem).horizon is not None:
            return None
    elif isinstance(coordinate, Progress):
        return None
    limit = 64
    while True:
        paths = engine.simulate(control, 32, child(seed, limit), max_steps=limit)
        engine.audit(paths)
        unfinished = (paths.outcomes == Outcome.TRUNCATED) & (paths.costs < 0.5)
        if unfinished.mean() <= 0.5:
            return float(np.median(paths.final_times)) if callable(problem.running_cost) else None
        if limit >= (most := stepping_of(problem).max_steps):
            raise ValueError(
                f"Most paths neither stop nor gather a cost within max_steps={most}, "
                "so splitting has no failed paths to replace. Give a horizon, avoid or a "
                "running_cost, raise max_steps, or use ControlledISEstimator."
            )
        limit *= 2
