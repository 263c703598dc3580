"""The fit of dynamics with inertia: coordinates come with velocities, and starts are tilted."""

import numpy as np

from rare_is.controls._base import Control
from rare_is.controls._frame import Frame
from rare_is.controls._launch import LaunchedControl
from rare_is.estimators._controlled._diffusion import DiffusionFit
from rare_is.estimators._controlled._gauss_newton import Step
from rare_is.estimators._controlled._launching import LaunchingSampler, Mixture
from rare_is.estimators._controlled._learner import Learner
from rare_is.estimators._controlled._phase_basis import phase_frame
from rare_is.results._paths import Paths


class InertialFit(DiffusionFit):
    sampler: LaunchingSampler

    def _first_learner(self, start: Control | None) -> Learner:
        earlier = self.sampler
        self.sampler = LaunchingSampler(earlier.engine, earlier.seed)
        vars(self.sampler).update(vars(earlier))
        if isinstance(start, LaunchedControl):
            parts = (part.numpy(force=True) for part in start._mixture().values())
            self.sampler.mixture, self.control = Mixture(*parts), start.control
            start = start.control
        return super()._first_learner(start)

    def _update(self, paths: Paths, log_weights: np.ndarray) -> Step:
        if paths._launches is not None:
            self.sampler.learn(paths._launches, log_weights, self.easing)
        return super()._update(paths, log_weights)

    def result(self) -> dict[str, object]:
        fitted = super().result()
        return fitted | {"control_": self.sampler.launched(fitted["control_"])}

    def _coordinates(self, survey: Paths) -> tuple[Frame, list[list[list[int]]]]:
        assert survey.steps is not None
        features, kind = self.settings.features, self.settings.control
        return phase_frame(self.problem, features, kind, survey.steps.states)
