"""The fitted control as a control variate: section III of Hartmann et al. (2019)."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._util._validation import check_choice, check_real, shown
from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine, Options
from rare_is.engines._seeds import child
from rare_is.estimators._backward._residuals import regularised, split_costs, summed_corrections
from rare_is.estimators._shared._given import as_control
from rare_is.estimators._shared._waves import Budget, draw_estimate
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import stepping_of, stopping_of
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Outcome, Paths

#: About how many numbers of recorded steps a worker holds at once.
_RECORDED = 2**21
_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ControlVariate:
    """A `method` for `estimate` that uses the fitted control u as a control variate.

    Paths run with an added drift `sigma v`, by default none. Each gives (Hartmann et al. 2019)::

        S = log weight + int |u - v|^2 / 2 dt - int (u - v) . dW

    which is `log Psi` on every path if u is optimal and dt vanishes. Otherwise the estimate is
    **biased, however many paths are drawn**. With `e = u - u_optimal`, the bias of `log_value`
    is about `E int e . (u - v) dt`, and `E int |e|^2 / 2 dt` less for `average="log"`. So
    `estimate` also runs importance sampling, and reports the difference as `bias`. It is not
    removed from `value`, and if it is significant the result is not `reliable`.

    Parameters
    ----------
    drift : float, fitted estimator, control or callable, default=0
        v; a number stands for that multiple of u. At 1 this is importance sampling.
    average : {"exponential", "log"}, default="exponential"
        Estimate Psi by the mean of `exp(S)`, (39) and (40); or `log Psi` by the mean of S, (41).

    Examples
    --------
    >>> from rare_is import ControlVariate, DeepBSDESolver, catalog
    >>> model = DeepBSDESolver(random_state=0).fit(catalog.ornstein_uhlenbeck())
    >>> result = model.estimate(200, method=ControlVariate(drift=0.9, average="log"))
    >>> round(result.log_value, 1), abs(result.bias) < 0.05
    (0.5, True)
    """

    drift: Any = 0.0
    average: str = "exponential"

    def __post_init__(self) -> None:
        check_choice("average", self.average, ("exponential", "log"))
        if isinstance(self.drift, numbers.Real):
            check_real("drift", self.drift)

    def _forward(self, control: DiffusionControl, problem: Problem) -> DiffusionControl:
        if not isinstance(self.drift, numbers.Real):
            return as_control("drift", self.drift, problem)
        if self.drift == 0:
            return ZeroControl(problem.dim, problem.noise_dim)
        return _Multiple(control, float(self.drift))


class _Multiple(DiffusionControl):
    def __init__(self, control: DiffusionControl, factor: float) -> None:
        super().__init__(control.dim, control.noise_dim)
        self.control, self.factor = control, factor

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.factor * self.control(x, t)

    def _arguments(self) -> dict[str, object]:
        return {"control": self.control, "factor": self.factor}


class ControlVariateEstimate(Estimate):
    """An `Estimate` whose `bias` is still in its `value`."""

    def merge(self, *others: Estimate) -> NoReturn:
        raise ValueError(
            "Control-variate estimates share a bias that pooling would hide. Draw more paths in "
            "one call, or merge estimates with method='importance'."
        )

    def __repr__(self) -> str:
        return super().__repr__().replace("bias removed", "biased by")


class _ShootingEngine(Engine):
    """Wraps an engine, so that the log weight of each path is its S."""

    def __init__(self, inner: Engine, variate: DiffusionControl, log_epsilon: float) -> None:
        super().__init__(inner.problem, inner.n_jobs)
        self.inner, self.variate, self.log_epsilon = inner, variate, log_epsilon
        # The control is evaluated in torch on every step.
        self.name, self.patience = inner.name, Engine.patience / 100

    def prepare(self, control: Control, options: Options) -> object:
        prepared = self.inner.prepare(control, options)
        self.threaded = self.inner.threaded
        return prepared

    def run_tasks(self, tasks: Sequence[Callable[[], _T]], n_jobs: int | None) -> list[_T]:
        return self.inner.run_tasks(tasks, n_jobs)

    def audit(self, paths: Paths) -> list[str]:
        return self.inner.audit(paths)

    def run_chunk(
        self, prepared: object, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        problem, parts, size = self.problem, list[Paths](), 32
        options = dataclasses.replace(options, record=1, memory_share=1.0)
        while n_paths:
            stream = child(seed, len(parts))
            paths = self.inner.run_chunk(prepared, min(size, n_paths), stream, options)
            running, terminal = split_costs(problem, paths)
            shots = paths.log_likelihood_ratios - running - regularised(terminal, self.log_epsilon)
            shots += summed_corrections(self.variate, paths, stepping_of(problem).dt)
            lost = np.isnan(shots) | np.isin(paths.outcomes, (Outcome.TRUNCATED, Outcome.DIVERGED))
            shots[lost] = -np.inf
            parts.append(dataclasses.replace(paths, log_weights=shots, steps=None))
            n_paths -= len(paths)
            size = int(_RECORDED / (3 * problem.dim + 4) / max(paths.n_steps.mean(), 1)) + 1
        return Paths._concatenate(parts)


class _Fitted(Protocol):
    """What a control variate needs of an estimator."""

    problem_: BaseProblem
    control_: Control

    def _engine(self, problem: BaseProblem, n_jobs: int | None) -> Engine: ...

    def _answer(
        self, problem: BaseProblem, budget: Budget, seed: SeedSequence, n_jobs: int | None
    ) -> Estimate: ...


def variate_run(model: _Fitted, method: object, extrapolate: bool) -> Callable[..., Estimate]:
    """Check `method`, and return what takes the place of the model's `_answer`."""
    variate = _checked(method, model)
    if extrapolate:
        raise ValueError("extrapolate=True needs method='importance', which has no other bias.")
    return functools.partial(_estimate, model, variate)


def _estimate(
    model: _Fitted,
    method: ControlVariate,
    problem: Problem,
    budget: Budget,
    seed: SeedSequence,
    n_jobs: int | None,
) -> Estimate:
    """Run `method` under a fitted model, and importance sampling beside it to find the bias."""
    log_epsilon, log_floor = getattr(model, "_regularisation_", (-math.inf, -math.inf))
    control = as_control("control_", model.control_, problem)
    forward = method._forward(control, problem)
    budget = dataclasses.replace(budget, max_time=budget.max_time and budget.max_time / 2)
    unbiased = model._answer(problem, budget, child(seed, "importance"), n_jobs)

    if budget.rtol and log_floor > -math.inf and unbiased.hit_fraction:
        share = math.exp(unbiased.log_value - np.logaddexp(unbiased.log_value, log_floor))
        budget = dataclasses.replace(budget, rtol=budget.rtol * share)
    engine = _ShootingEngine(model._engine(problem, n_jobs), control, log_epsilon)
    verbose = getattr(model, "verbose", False)
    raw = draw_estimate(engine, forward, budget, child(seed, "variate"), verbose)
    log_value, error = raw.log_value, raw.relative_error
    if method.average == "log" and raw.hit_fraction:
        log_value, error = -raw.variational_bound, max(raw.variational_stderr, 1e-16)

    notes = list(raw.warnings)
    if log_value > log_floor:
        share = -math.expm1(log_floor - log_value)
        log_value, error = log_value + math.log(share), error / share
    elif raw.hit_fraction:
        log_value, error = -math.inf, math.inf
        notes.append("The estimate is below what epsilon adds to it. Use method='importance'.")
    fields = {field.name: getattr(raw, field.name) for field in dataclasses.fields(raw)}
    fields.update(log_value=log_value, relative_error=error)
    result = ControlVariateEstimate(**fields)
    return dataclasses.replace(
        result,
        path_relative_error=error * math.sqrt(raw.n_paths),
        n_steps=raw.n_steps + unbiased.n_steps,
        variational_bound=unbiased.variational_bound,
        variational_stderr=unbiased.variational_stderr,
        bias=result.value - unbiased.value,
        bias_stderr=math.hypot(result.stderr, unbiased.stderr),
        warnings=(*notes, *_bias_warnings(result, unbiased)),
        _tally=None,
    )


def _checked(method: object, model: _Fitted) -> ControlVariate:
    if isinstance(method, str) and method == "control_variate":
        method = ControlVariate()
    if not isinstance(method, ControlVariate):
        raise ValueError(
            "method must be 'importance', 'control_variate' or a ControlVariate; got "
            f"{shown(method)}."
        )
    problem = model.problem_
    if not isinstance(problem, Problem) or stopping_of(problem).is_long_time:
        raise ValueError(
            "A control variate needs a diffusion whose paths end. Use method='importance'."
        )
    if stopping_of(problem).can_fail and not hasattr(model, "_regularisation_"):
        raise ValueError(
            "Paths of this problem can fail to count, so a control variate needs the control of "
            "a regularised problem. Fit LSMCSolver or DeepBSDESolver, or use method='importance'."
        )
    return method


def _bias_warnings(result: Estimate, unbiased: Estimate) -> list[str]:
    if not unbiased.reliable:
        return [f"The bias of the control variate is unknown. {unbiased.warnings[0]}"]
    gap = result.log_value - unbiased.log_value
    error = math.hypot(result.relative_error, unbiased.relative_error)
    if not abs(gap) > 2.5 * error:
        return []
    return [
        f"The control variate is biased beyond its error bar: log_value is {gap:+.2g} +- "
        f"{error:.1g} from that of importance sampling. Fit a better control, or use "
        "method='importance', which has no bias."
    ]
