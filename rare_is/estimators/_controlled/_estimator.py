"""The recommended estimator."""

import functools
import os
from typing import Any, cast

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from sklearn.base import clone

from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.controls._network import check_hidden
from rare_is.engines._seeds import child
from rare_is.estimators._controlled._diffusion import DiffusionFit
from rare_is.estimators._controlled._inertial import InertialFit
from rare_is.estimators._controlled._jumps._fit import JumpFit
from rare_is.estimators._controlled._learner import Settings
from rare_is.estimators._controlled._routed import RoutedFit
from rare_is.estimators._controlled._training import ControlledTraining
from rare_is.estimators._shared._base import SCORE_PATHS
from rare_is.estimators._shared._doob_base import DoobEstimator
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._features import wrapped_features
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.estimators._shared._learning import ValueMixin
from rare_is.estimators._shared._waves import Budget, progress_bar
from rare_is.estimators._wells._committor import is_committor, lingers
from rare_is.estimators._wells._drawing import draw
from rare_is.estimators._wells._network import Network
from rare_is.estimators._wells._planning import Planner, attributes
from rare_is.estimators._wells._runner import Runner
from rare_is.estimators._wells._survey import survey
from rare_is.exact._action._atlas import Atlas, atlas_of
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._langevin import LangevinProblem
from rare_is.problems._question import Question
from rare_is.problems._seams import fingerprint, stopping_of
from rare_is.results._estimate import Estimate

#: How the fit of each kind of problem begins.
_FITS: dict[type[BaseProblem], type[ControlledTraining]] = {
    Problem: DiffusionFit,
    LangevinProblem: InertialFit,
    JumpProblem: JumpFit,
}
_CONTROLS = ("auto", "spline", "additive", "gaussian", "network")
_LOSSES = ("auto", "log_variance", "cross_entropy", "relative_entropy")


class ControlledISEstimator(ValueMixin, IterativeEstimator, DoobEstimator):
    """Learns a control that makes the event common, by Gauss-Newton steps on the weights.

    It starts from an easier problem (more noise, or a larger target), hardens it step by step,
    and places its basis where the paths go. It needs no starting guess and no domain.

    Where a committor's paths wait in wells on the way, it goes from well to well as
    `FirstPassageEstimator` does. `control_` then serves the last escape alone, and `history_` has
    a row for each. `control="spline"` insists on one control.

    Parameters
    ----------
    control : {"auto", "spline", "additive", "gaussian", "network"}, default="auto"
        A tensor-product spline, a sum of one-dimensional splines, a grid of Gaussians, or a
        network. "auto" takes the first in up to three coordinates and the second above, and
        adds a network if that leaves a path relative error above about 3.
    features : callable or list of callables, optional
        Collective variables, mapping states (n, d) to (n,) or (n, k). The control is learned
        in them, and pushes along their gradients.
    n_knots : int, optional
        Knots or centres along each coordinate. By default the fewer, the more coordinates.
    hidden_layer_sizes : sequence of int, default=(32, 32)
        Of a network.
    loss : {"auto", "log_variance", "cross_entropy", "relative_entropy"}, default="auto"
        Each step regresses the weights (cross-entropy) or their logarithms on the paths'
        gradients. The latter serves log-variance and relative entropy alike, since on fresh
        paths they have one gradient (Nüsken and Richter 2021). "auto" regresses a power of
        the weights, which rises to 1 as they even out.
    n_paths : int, optional
        Paths in each iteration. By default several times the number of coefficients.
    damping : float, default=1
        Scales the penalty that keeps each step smooth and small.
    max_kl : float, default=1
        The largest Kullback-Leibler divergence of one step.
    anneal : bool, default=True
        Whether to start from an easier problem where that helps.
    routes : bool, default=True
        Whether to search a diffusion for its least-action paths, and to sample each that matters.
        Without it a narrow route may be lost, though `estimate` still says so.
    max_iter : int, default=300
        Stopping here, before convergence, raises a `ConvergenceWarning`.
    max_time : float, optional
        Seconds after which to stop, at the end of an iteration.
    checkpoint : str or path-like, optional
        A file that is written during the fit. If it exists, the fit resumes from it.
    warm_start : bool, default=False
        Go on from the control of the last fit.
    init : fitted estimator, control or callable, optional
        A control to start from.
    reference : fitted estimator, control or callable, optional
        Adds the column `l2_error` to `history_`.
    engine : {"auto", "fused", "torch", "torch_compile"}, default="auto"
        "auto" compiles the problem's functions on the CPU, and otherwise runs them in torch.
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, optional
        Of states and weights; by default float64 on the CPU and float32 elsewhere.
    n_jobs : int, optional
        Workers; by default all cores on the fused engine. Results do not depend on it.
    verbose : bool, default=False
        Show progress bars.
    random_state : int or numpy generator, optional

    Attributes
    ----------
    problem_ : Problem
    control_ : Control
    history_ : DataFrame
        A row for each iteration. While `easing` is above 0, its figures are those of the easier
        problem.
    routes_ : DataFrame
        The least-action paths of a diffusion, with their shares of the answer.
    scgf_, scgf_stderr_ : float
        For a long-time `JumpProblem`: the mean return of fresh paths, which the exact rate exceeds
        by the divergence that is left, and its standard error.
    n_iter_ : int
    engine_ : str
        "fused" or "torch".

    Examples
    --------
    >>> from rare_is import ControlledISEstimator, catalog
    >>> model = ControlledISEstimator(random_state=0).fit(catalog.double_well(beta=4.0))
    >>> f"{model.estimate(rtol=1e-3).value:.1e}"
    '5.5e-03'
    """

    def __init__(
        self,
        *,
        control: str = "auto",
        features: Any = None,
        n_knots: int | None = None,
        hidden_layer_sizes: Any = (32, 32),
        loss: str = "auto",
        n_paths: int | None = None,
        damping: float = 1.0,
        max_kl: float = 1.0,
        anneal: bool = True,
        routes: bool = True,
        max_iter: int = 300,
        max_time: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: bool = False,
        init: Any = None,
        reference: Any = None,
        engine: str = "auto",
        device: Any = "cpu",
        dtype: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.control = control
        self.features = features
        self.n_knots = n_knots
        self.hidden_layer_sizes = hidden_layer_sizes
        self.loss = loss
        self.n_paths = n_paths
        self.damping = damping
        self.max_kl = max_kl
        self.anneal = anneal
        self.routes = routes
        self.max_iter = max_iter
        self.max_time = max_time
        self.checkpoint = checkpoint
        self.warm_start = warm_start
        self.init = init
        self.reference = reference
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    _problem_types = tuple(_FITS)
    _easing_: tuple[str, float, float]

    #: Where paths wait in wells on the way between two sets, the ways from well to well.
    _network_: Network | None = None

    @property
    def _reweights(self) -> bool:  # type: ignore[override]
        return self._network_ is None

    def _fit(
        self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None
    ) -> dict[str, object]:
        is_guided = self.control != "auto" or self._given_start() or self.checkpoint is not None
        if is_guided or not is_committor(problem):
            return self._fit_control(problem, seed, n_jobs)
        runner = self._runner(problem, child(seed, "wells"), n_jobs)
        if lingers(runner):
            features = [] if self.features is None else wrapped_features(self.features, problem)
            if (found := survey(runner, chart := runner.kind.chart(features))).cores:
                inner = clone(self).set_params(verbose=False, reference=None)
                inner.routes = self.routes and chart.has_room
                learn = functools.partial(inner._fit_control, n_jobs=n_jobs)
                with progress_bar(self.verbose, "fit", None, "edge") as bar:
                    planner = Planner(runner, learn, "auto", bar)
                    return attributes(planner.plan(found, is_chance=True), runner, planner.rows)
        return self._fit_control(problem, seed, n_jobs)

    def _fit_control(
        self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None
    ) -> dict[str, object]:
        return self._with_rate(problem, super()._fit(problem, seed, n_jobs), seed, n_jobs)

    def _runner(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> Runner:
        return Runner(cast(Question, problem), functools.partial(self._engine, n_jobs=n_jobs), seed)

    def _estimate(
        self, problem: BaseProblem, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate:
        if self._network_ is None:
            return super()._estimate(problem, budget, seed, n_jobs)
        return draw(self._network_, self._runner(problem, seed, n_jobs), budget, self.verbose)[0]

    def _scoring_estimate(self, problem: BaseProblem, seed: SeedSequence) -> Estimate:
        return self._estimate(problem, Budget(SCORE_PATHS), seed, self._n_jobs(None))

    @property
    def _is_warm(self) -> bool:
        return super()._is_warm and self._network_ is None

    def _check_problem(self, problem: BaseProblem) -> None:
        super()._check_problem(problem)
        if stopping_of(problem).is_long_time and not isinstance(problem, JumpProblem):
            raise ValueError(
                "ControlledISEstimator cannot fit a long-time problem (horizon=inf) of a "
                "diffusion; use KLActorCritic."
            )

    def _log_psi(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        return -self.predict_value(X, t)

    def _start(self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None) -> Training:
        settings = Settings(
            control=check_choice("control", self.control, _CONTROLS),
            features=self.features,
            n_knots=None if self.n_knots is None else check_int("n_knots", self.n_knots, 2),
            hidden=check_hidden("hidden_layer_sizes", self.hidden_layer_sizes),
            loss=check_choice("loss", self.loss, _LOSSES),
            n_paths=None if self.n_paths is None else check_int("n_paths", self.n_paths, 16),
            damping=check_real("damping", self.damping, 0),
            max_kl=check_real("max_kl", self.max_kl, 0),
            anneal=check_choice("anneal", self.anneal, (True, False)),
        )
        same = self._is_warm and fingerprint(problem) == fingerprint(self.problem_)
        easing = Easing(*self._easing_) if same else None
        fit = next(_FITS[kind] for kind in type(problem).__mro__ if kind in _FITS)
        arguments = self._engine(problem, n_jobs), settings, seed, self._given_start(), easing
        atlas = atlas_of(problem) if check_choice("routes", self.routes, (True, False)) else Atlas()
        return RoutedFit(fit, atlas, *arguments) if atlas.guides else fit(*arguments)
