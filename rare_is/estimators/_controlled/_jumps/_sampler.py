"""Draws the paths of a fit to a jump process, whose steps tell nothing of the time."""

from typing import Any

import numpy as np

from rare_is.controls._base import Control
from rare_is.controls._jump_spline import JumpSpline
from rare_is.engines._seeds import child
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._sampler import Sampler
from rare_is.problems._seams import lattice_of, starts_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: The fewest and the most jumps in a stretch of a long path.
_SHORTEST, _LONGEST = 64, 8192


class JumpSampler(Sampler):
    """A horizon does not bound the jumps, so their limit always follows the paths."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.has_horizon = stopping_of(self.engine.problem).horizon is not None

    def pilot(self, control: Control, easing: Easing) -> Paths:
        if self.has_horizon and not self.n_draws:
            self.step_limit = self.stepping.max_steps
            lengths = self.draw(control, 32, easing).n_steps
            self.step_limit, self.mean_length = int(30 * lengths.max() + 2000), lengths.mean() + 1
        return super().pilot(control, easing)

    def draw(self, control: Control, n_paths: int, easing: Easing, **options: Any) -> Paths:
        paths = super().draw(control, n_paths, easing, **options)
        self.mean_length = max(self.mean_length, 1.0)
        return paths

    def survey(self, control: Control, easing: Easing, n_paths: int = 512) -> Paths:
        # An odd stride also sees the states between jumps that undo each other.
        return self.draw(control, n_paths, easing, record=int(self.mean_length / 20) | 1)

    def lengthen(self, paths: Paths) -> bool:
        cut = (paths.outcomes == Outcome.TRUNCATED).mean() > 0.5
        if not cut or self.step_limit >= min(self.stepping.max_steps, 10**6):
            return False
        self.step_limit *= 4
        return True


class SteadySampler(JumpSampler):
    """Draws stretches of long paths, each from where an earlier one ended.

    A stretch is weighed as if the present U were its terminal reward, so that a fit does a step
    of the power method. The best control makes all weights `exp(rate * duration)`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        problem = self.engine.problem
        self.pool, self.step_limit = starts_of(problem), 100 * _LONGEST
        self.duration, self.mean_length = _SHORTEST / (lattice_of(problem).pace or 1), _SHORTEST

    def draw(self, control: Control, n_paths: int, easing: Easing, **options: Any) -> Paths:
        rng = np.random.default_rng(child(self.seed, "starts", self.n_draws))
        starts = np.resize(rng.permutation(self.pool), (n_paths, self.pool.shape[1]))
        paths = super().draw(
            control, n_paths, easing, starts=starts, end_time=self.duration, **options
        )
        logs = paths.log_likelihood_ratios - paths.costs
        if isinstance(control, JumpSpline):
            before, after = (
                control._in_batches(control._value, x, None) for x in (starts, paths.final_states)
            )
            logs += before - after
        whole = (paths.outcomes == Outcome.TRUNCATED) & (paths.final_times >= self.duration)
        paths.log_weights = np.where(whole & np.isfinite(logs), logs, -np.inf)
        self.pool, self.mean_length = paths.final_states, float(paths.n_steps.mean()) + 1
        self._memory = _correlation(starts, paths.final_states)
        return paths

    def follow(self, paths: Paths) -> None:
        """Make a stretch long enough to forget its start, within limits."""
        wanted = 2.0 if self._memory > 0.5 else 0.7 if self._memory < 0.15 else 1.0
        length = float(np.clip(wanted * self.mean_length, _SHORTEST, _LONGEST))
        if paths.n_steps.mean() >= 1:  # or else paths have come to rest
            self.duration *= min(length / self.mean_length, 2.0)


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Return the highest over the coordinates."""
    a, b = before - before.mean(0), after - after.mean(0)
    scales = np.sqrt(np.square(a).mean(0) * np.square(b).mean(0))
    return float(np.divide((a * b).mean(0), scales, np.zeros(len(scales)), where=scales > 0).max())
