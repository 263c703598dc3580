"""What REINFORCE and TD3 share: a first look at the problem, the policy, and a finite cost."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy.special import logsumexp

from rare_is._util._validation import check_int, shown
from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._network import NetworkControl
from rare_is.controls._simple import SumControl, ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._seeds import child
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import IterativeEstimator
from rare_is.estimators._shared._learning import starting_control
from rare_is.estimators._shared._sampler import first_hits
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import fingerprint, stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: A path that does not count gets the weight `Psi exp(-MARGIN)` in training, in place of 0.
#: The best control for that weight makes 95 % of its paths count.
MARGIN = 3.0
#: A cost this far above the best so far is no fluctuation.
RUNAWAY = 100.0
_FIRST_LIMIT = 1000


@dataclasses.dataclass
class Survey:
    """The scales of a problem, from paths with enough noise to reach its target."""

    #: The noise that this took.
    easing: Easing
    low: np.ndarray
    high: np.ndarray
    #: The mean duration of a path.
    duration: float
    #: Of the heated problem, and a guess from it for the problem itself.
    log_psi: float
    cold_log_psi: float

    @property
    def control_scale(self) -> float:
        """The size of a control that changes the law of a path appreciably."""
        return self.easing.heat / math.sqrt(self.duration)


class StepLimit:
    """The step at which training paths are cut: a given one, or one that follows their length."""

    def __init__(self, setting: int | str | None, problem: Problem) -> None:
        automatic = isinstance(setting, str) and setting == "auto"
        self.adapts = automatic and stopping_of(problem).horizon is None
        self.most = stepping_of(problem).max_steps
        if not automatic and setting is not None:
            try:
                self.most = min(check_int("max_episode_steps", setting), self.most)
            except ValueError:
                raise ValueError(
                    f"max_episode_steps must be 'auto', None or a whole number >= 1; got "
                    f"{shown(setting)}."
                ) from None
        self.steps = min(_FIRST_LIMIT, self.most) if self.adapts else self.most

    def follow(self, mean_steps: float) -> None:
        """Move towards six mean lengths, which cuts 0.25 % of exponentially long paths."""
        if self.adapts:
            wanted = max(min(6 * mean_steps, 1.1 * self.steps, 100 * _FIRST_LIMIT), _FIRST_LIMIT)
            self.steps = min(int(wanted), self.most)


def survey(engine: Engine, control: DiffusionControl, seed: SeedSequence, limit: int) -> Survey:
    """Measure paths with enough noise for a fair share of them to count."""
    easing, paths = first_hits(engine, control, seed, limit)
    assert paths.steps is not None
    sound = paths.outcomes != Outcome.DIVERGED
    states = paths.steps.states[sound[paths.steps.path_index]]
    states = np.concatenate([states, paths.final_states[sound]])
    low, high = np.quantile(states, [0.002, 0.998], axis=0)
    padding = np.where(high > low, 0.05 * (high - low), 1.0)
    duration = float(paths.final_times.mean())
    # The log of a small probability grows as one over the variance of the noise. The cost that
    # even the cheapest path pays does not.
    log_psi = log_mean_weight(paths)
    cold_log_psi = log_psi + (easing.heat**2 - 1) * min(
        log_psi + paths.costs[paths.counted].min(), 0
    )
    return Survey(easing, low - padding, high + padding, duration, log_psi, cold_log_psi)


def starting_policy(
    estimator: IterativeEstimator[Problem],
    engine: DiffusionEngine,
    seed: SeedSequence,
    limit: int,
    network: NetworkControl,
) -> tuple[DiffusionControl, Survey]:
    """Return the control to train, on the engine's device, and the survey of its paths.

    A warm start goes on with its own network if that is laid out like `network`. Any other
    starting control stays fixed, and `network` learns a correction to it.
    """
    problem = engine.problem
    start = starting_control(estimator, problem)
    first = ZeroControl(problem.dim, problem.noise_dim) if start is None else start
    scales = survey(engine, first, child(seed, "survey"), limit)
    if (
        start is not None
        and estimator._is_warm
        and _layout(trained_part(start)) == _layout(network)
    ):
        return start.to(engine.device), scales
    stepping = stepping_of(problem)
    network.place(scales.low, scales.high, (stepping.horizon_steps or limit) * stepping.dt)
    return (network if start is None else SumControl(start, network)).to(engine.device), scales


def iterations_behind(
    estimator: IterativeEstimator[Problem], problem: Problem, is_continued: bool
) -> int:
    """Return how far along its learning-rate schedule a network is that goes on training."""
    if is_continued and fingerprint(problem) == fingerprint(estimator.problem_):
        return estimator._n_updates_
    return 0


def trained_part(control: Control) -> NetworkControl:
    """Return the network of a control from `starting_policy`."""
    return cast(NetworkControl, control.correction if isinstance(control, SumControl) else control)


def _layout(control: DiffusionControl) -> dict[str, Any]:
    return control._arguments() | {"frame": None}


def log_mean_weight(paths: Paths) -> float:
    """Return the log of the estimate of Psi from `paths`; `-inf` if none counts."""
    return float(logsumexp(paths.log_weights)) - math.log(len(paths))


def finite_costs(paths: Paths, log_psi: float) -> np.ndarray:
    """Return each path's cost, with a charge in place of infinity for those that do not count."""
    return np.where(paths.counted, paths.costs, np.fmax(paths.costs, MARGIN - log_psi))


@torch.no_grad()
def blend(follower: torch.nn.Module, leader: torch.nn.Module, share: float) -> None:
    """Move the parameters of `follower` that share of the way to those of `leader`, in place."""
    for old, new in zip(follower.parameters(), leader.parameters(), strict=True):
        old.lerp_(new, share)
