"""The estimator of mean first-passage times."""

import copy
import functools
import math
from typing import cast

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from sklearn.utils.validation import check_is_fitted

from rare_is._util._calculus import autograd_on
from rare_is._util._types import DeviceLike, DTypeLike, RandomState
from rare_is._util._validation import check_choice, check_int
from rare_is.controls._base import Control
from rare_is.engines._choice import neutral_control
from rare_is.estimators._controlled._estimator import ControlledISEstimator
from rare_is.estimators._controlled._learner import Features
from rare_is.estimators._passage._chains import exact_time, tally_of_times
from rare_is.estimators._shared._base import SCORE_PATHS, RareEventEstimator
from rare_is.estimators._shared._features import wrapped_features
from rare_is.estimators._shared._starts import exactly
from rare_is.estimators._shared._waves import Budget, draw_estimate, progress_bar
from rare_is.estimators._wells._crossing_paths import crossing_paths
from rare_is.estimators._wells._drawing import draw
from rare_is.estimators._wells._kinds import KINDS
from rare_is.estimators._wells._network import Network, Part
from rare_is.estimators._wells._planning import Planner, attributes
from rare_is.estimators._wells._renewal import Solution
from rare_is.estimators._wells._runner import LOST, RUNNING, START, TARGET, Runner
from rare_is.estimators._wells._survey import survey
from rare_is.estimators._wells._visits import marked_starts
from rare_is.exceptions import SimulationError
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._question import COSTS, Question
from rare_is.problems._seams import chain_of, is_time_dependent, stopping_of, with_fixed_step
from rare_is.results._estimate import Estimate
from rare_is.results._passage import PassageEstimate, Stay
from rare_is.results._paths import Paths

_METHODS = ("auto", "control", "splitting", "plain")
_PLAIN_PATHS = 64
#: Steps after which a chain's plain path is cut, by whether its states are listed.
_MOST_STEPS = {True: 10**9, False: 10**5}

Posed = Question | ChainProblem


class FirstPassageEstimator(RareEventEstimator[Posed]):
    """Estimates the mean time until a path first enters the target, and so the rate.

    It finds the wells in which paths linger. Paths are followed plainly until they have settled in
    one; the rate at which they then leave comes from short escapes under a learned control; and
    a small renewal system joins the wells. Where the event is common, it simulates it plainly.

    Parameters
    ----------
    method : {"auto", "control", "splitting", "plain"}, default="auto"
        How escapes are sampled. "auto" takes the most efficient. "splitting" shares no failure
        with a control, and "plain" assumes nothing, which makes them cross-checks.
    features : callable or list of callables, optional
        Collective variables, mapping states (n, d) to (n,) or (n, k). Wells are told apart in
        them, and controls learned in them. They may be angles.
    engine, device, dtype, n_jobs, verbose, random_state
        As in `ControlledISEstimator`.

    Attributes
    ----------
    problem_ : problem
    method_ : str
        "control", "splitting" or "plain"; "exact" for a chain whose states could be listed.
    cores_ : ndarray of shape (n_cores, d)
        The centre of each well.
    control_ : Control
        That of the last escape, into the target. It is zero where none was learned, and for
        steering, which follows no one control.
    history_ : DataFrame
        A row for each way of sampling an escape that was tried.
    n_iter_ : int
        Iterations of all the controls' fits.
    engine_ : str

    Examples
    --------
    >>> from rare_is import FirstPassageEstimator, Problem, sets
    >>> problem = Problem(
    ...     potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
    ...     beta=25.0, x0=[-1.0], target=sets.Box(low=[1.0]),
    ... )
    >>> f"{FirstPassageEstimator(random_state=0).fit(problem).estimate(rtol=0.01).value:.0e}"
    '8e+10'
    """

    _problem_types = (*KINDS, ChainProblem)
    _reweights = False
    _network_: Network
    _exact_: PassageEstimate | None
    method_: str
    cores_: np.ndarray

    def __init__(
        self,
        *,
        method: str = "auto",
        features: Features = None,
        engine: str = "auto",
        device: DeviceLike = "cpu",
        dtype: DTypeLike = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.method = method
        self.features = features
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def sample(
        self, n_paths: int, *, random_state: RandomState = None, n_jobs: int | None = None
    ) -> Paths:
        """Draw transition paths: escapes from the last well into the target, with every step.

        Weighted by `exp(log_weights)`, they are the ends of passages, from the last time that
        they were at the bottom of the well. With no control they are whole plain passages.

        Parameters
        ----------
        n_paths : int
        random_state, n_jobs : optional
            As in `estimate`.

        Returns
        -------
        Paths
        """
        check_is_fitted(self)
        network = self._network_
        if not network.edges:
            return super().sample(n_paths, random_state=random_state, n_jobs=n_jobs)
        ways = [
            (place, edge)
            for (place, goal), edge in network.edges.items()
            if goal == TARGET and place != START and edge.method == "control"
        ]
        if not ways:
            raise ValueError(
                "This fit has no control that leads into the target, and plain paths would take "
                "too long. Fit with method='control' to sample transition paths."
            )
        (place, edge), problem = ways[-1], cast(Question, with_fixed_step(self.problem_))
        seed = self._seed("sample", self.problem_, self._stream_, random_state)
        runner, view = self._runner(problem, seed, self._n_jobs(n_jobs)), copy.copy(self)
        runner.cores = network.cores
        if edge.steering is not None:
            with autograd_on():
                return crossing_paths(runner, place, edge.steering, check_int("n_paths", n_paths))
        starts = marked_starts(runner, network.cores[place].cloud, edge.marks, 256)
        view.problem_ = runner.escape(place, TARGET, edge.marks, starts)
        view.control_ = cast(Control, edge.control)
        return RareEventEstimator.sample(view, n_paths, random_state=random_state, n_jobs=n_jobs)

    def _check_problem(self, problem: BaseProblem) -> None:
        if not isinstance(problem, self._problem_types):
            super()._check_problem(problem)
        check_question(problem)

    def _runner(self, problem: Question, seed: SeedSequence, n_jobs: int | None) -> Runner:
        return Runner(problem, lambda version: self._engine(version, n_jobs), seed)

    def _fit(self, problem: Posed, seed: SeedSequence, n_jobs: int | None) -> dict[str, object]:
        method = check_choice("method", self.method, _METHODS)
        if isinstance(problem, ChainProblem):
            return self._fit_chain(problem, method)
        features = [] if self.features is None else wrapped_features(self.features, problem)
        runner, rows = self._runner(problem, seed, n_jobs), list[dict[str, object]]()
        if is_time_dependent(problem) and method in ("control", "splitting"):
            raise ValueError(
                f"method={method!r} needs dynamics that do not change with time, but a function "
                "takes t. Use method='plain', or make the time a coordinate."
            )
        with progress_bar(self.verbose, "fit", None, "edge") as bar:
            network = None
            if method != "plain" and not is_time_dependent(problem):
                chart = runner.kind.chart(features)
                if (found := survey(runner, chart)).cores:
                    names = ("features", "engine", "device", "dtype")
                    settings = {name: getattr(self, name) for name in names}
                    inner = ControlledISEstimator(routes=chart.has_room, **settings)
                    learn = functools.partial(inner._fit_control, n_jobs=n_jobs)
                    planner = Planner(runner, learn, method, bar)
                    network, rows = planner.plan(found, is_chance=False), planner.rows
            network = network or _plain(runner)
        kinds = {edge.method for edge in network.edges.values()}
        return attributes(network, runner, rows) | {
            "method_": min(kinds, default="plain"),
            "cores_": np.array([core.center for core in network.cores]).reshape(-1, problem.dim),
        }

    def _fit_chain(self, problem: ChainProblem, method: str) -> dict[str, object]:
        if method == "splitting":
            raise ValueError(
                "method='splitting' needs a distance to the target, which a chain lacks. Use "
                "method='auto', which is exact where the states can be listed, or 'plain'."
            )
        exact = None if method == "plain" else exact_time(problem)
        return {
            "control_": neutral_control(problem),
            "method_": "plain" if exact is None else "exact",
            "cores_": np.zeros((0, problem.dim)),
            "history_": pd.DataFrame(),
            "n_iter_": 0,
            "engine_": self._engine(problem, None).name,
            "_network_": Network(False),
            "_exact_": exact,
        }

    def _estimate(
        self, problem: Posed, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> PassageEstimate:
        if not isinstance(problem, ChainProblem):
            runner = self._runner(problem, seed, n_jobs)
            result, solution = draw(self._network_, runner, budget, self.verbose)
            return PassageEstimate._of(result, _stays(self.cores_, solution))
        if self._exact_ and (
            exact := self._exact_ if problem is self.problem_ else exact_time(problem)
        ):
            return exact
        most = _MOST_STEPS[chain_of(problem).listed() is not None]
        problem = problem.replace(max_steps=problem.max_steps or most)
        engine, control = self._engine(problem, n_jobs), neutral_control(problem)
        result = draw_estimate(engine, control, budget, seed, self.verbose, tally_of_times)
        return PassageEstimate._of(result)

    def _at_once(self, log_value: float) -> PassageEstimate:
        return PassageEstimate._of(exactly(-math.inf))

    def _score(self, problem: Posed, seed: SeedSequence) -> float:
        return 0.0 if self.method_ == "exact" else super()._score(problem, seed)

    def _scoring_estimate(self, problem: Posed, seed: SeedSequence) -> Estimate:
        return self._estimate(problem, Budget(SCORE_PATHS), seed, self._n_jobs(None))


def check_question(problem: BaseProblem) -> None:
    """Refuse a problem that asks for something other than a time."""
    stopping, name = stopping_of(problem), "FirstPassageEstimator"
    if not stopping.has_target:
        raise ValueError(f"{name} needs a target to reach; give the problem one, and no horizon.")
    if stopping.horizon is not None:
        raise ValueError(
            f"{name} finds the mean time until the target, but the problem has "
            f"horizon={stopping.horizon:g}. Pass problem.replace(horizon=None); for the chance of "
            "arriving by that time, use ControlledISEstimator."
        )
    for field in (*COSTS, "jump_cost", "log_weight"):
        cost = getattr(problem, field, None)
        if callable(cost) or (
            cost is not None and abs(cost).max() if hasattr(cost, "max") else cost
        ):
            cleared = 0 if field in COSTS else None
            raise ValueError(
                f"{name} finds a mean time, which has no costs, but the problem has a {field}. "
                f"Pass problem.replace({field}={cleared})."
            )
    if stopping.has_avoid:
        raise ValueError(
            f"{name} needs every path to reach the target, but the problem has avoid. For the time "
            "until either set, make their union the target; to keep paths out of it, give it as "
            "walls; for the chance of target before avoid, use ControlledISEstimator."
        )


def _plain(runner: Runner) -> Network:
    """Return plain simulation, once some paths have shown that they arrive."""
    runner.cores, kind = (), runner.kind
    starts, most = runner.starts(_PLAIN_PATHS), runner.patience / _PLAIN_PATHS * kind.tick
    duration = min(1000 * kind.tick, most)
    while True:
        paths, ends = runner.run(starts, kind.rounded(duration), trail=True)
        runner.engine.audit(paths)
        if (ends != RUNNING).mean() > 0.5 or duration >= most:
            break
        duration = min(8 * duration, most)
    if not (n_arrived := int((ends == TARGET).sum())):
        cure = "Raise max_steps. " * bool((ends == LOST).any())
        raise SimulationError(
            f"None of {len(starts)} plain paths reached target={runner.problem.target!r} by time "
            f"{paths.final_times.max():.3g}. {cure}If they drift away from it, the mean time is "
            "infinite: bound them with walls, or give a horizon and use ControlledISEstimator. If "
            "they wait in a well, use method='auto', with functions that do not take t."
        )
    return Network(False, shares={Part(START, START): 1.0}, length=paths.n_steps.sum() / n_arrived)


def _stays(centers: np.ndarray, solution: Solution) -> tuple[Stay, ...]:
    found = []
    for place, center in enumerate(centers):
        nodes = [n for n, log in solution.visits.items() if n[0] == place and log[0] > -math.inf]
        with np.errstate(all="ignore"):
            visits = sum(np.exp(solution.visits[node][0]) for node in nodes)
            times = (solution.visits[node] + solution.stays[node] for node in nodes)
            share = sum(np.exp(time - solution.value)[0] for time in times)
        found.append(Stay(tuple(center.tolist()), float(share), float(visits)))
    return tuple(found)
