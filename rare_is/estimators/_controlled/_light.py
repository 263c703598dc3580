"""The fit of a problem in many dimensions that needs little control."""

import dataclasses
import math

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import special

from rare_is.controls._base import Control
from rare_is.controls._frame import Frame
from rare_is.controls._spline import SplineControl
from rare_is.engines._base import Engine
from rare_is.engines._choice import make_engine, neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._controlled import _basis
from rare_is.estimators._controlled._diffusion import DiffusionFit
from rare_is.estimators._controlled._gauss_newton import Step
from rare_is.estimators._controlled._learner import Learner, Settings
from rare_is.estimators._controlled._spline_learner import SplineLearner
from rare_is.estimators._shared._easing import Easing, efficiency
from rare_is.estimators._shared._sampler import Sampler
from rare_is.problems._seams import dynamics_of, stepping_of
from rare_is.results._paths import Paths

#: In up to so many dimensions the usual fit is cheap enough.
FEW_DIMENSIONS = 12
#: The efficiency of plain paths that counts as easy, and that at which the fit is done.
_EASY, _DONE = 0.5, 0.99
#: A few iterations on paths of up to so many steps take less time than compiling them.
_SHORT = 32


class LightFit(DiffusionFit):
    """Learns in the target's level and the terminal cost alone."""

    def result(self) -> dict[str, object]:
        survey = self._survey()
        control = self.learner.finished(lambda: survey)
        assert isinstance(control, SplineControl)
        if survey.counted.any():
            _fit_values(control, survey)
        return {"control_": control, "_easing_": ("heat", 0.0, 1.0)}

    def _survey(self) -> Paths:
        """Recorded states are large here."""
        return self.sampler.survey(self.control, self.easing, 128)

    def _coordinates(self, survey: Paths) -> tuple[Frame, list[list[list[int]]]]:
        assert survey.steps is not None
        functions = _basis.summaries(self.problem, survey.final_states)
        noise = dynamics_of(self.problem).noise
        frame = Frame(noise, torch.zeros((0, noise.dim), dtype=torch.float64), functions)
        return frame, [[[column] for column in range(len(functions))]]

    def _first_learner(self, start: Control | None) -> Learner:
        learner = super()._first_learner(start)
        assert isinstance(learner, SplineLearner)
        return dataclasses.replace(learner, is_fine=True)

    def _settle(self, step: Step) -> None:
        self.converged = self.stage.settle(step) or self.stage.efficiencies[-1] > _DONE


def _fit_values(control: SplineControl, paths: Paths) -> None:
    """Go on from `calibrate`, in all coefficients: slopes miss a level that leaps in one step."""
    steps, coefficients = paths.steps, control.coefficients
    assert steps is not None and steps._log_ratios is not None and steps.costs is not None
    rows = np.random.default_rng(0).permutation(len(steps.times))[: 2**16 // control.dim + 200]
    x, t = torch.from_numpy(steps.states[rows]), torch.from_numpy(steps.times[rows])
    fitted, columns = coefficients.clone(), []
    for unit in torch.eye(len(fitted), dtype=fitted.dtype):
        coefficients.copy_(unit)
        columns.append(control._value(x, t))
    design = torch.stack(columns, 1).nan_to_num(0, 0, 0)
    log_value = special.logsumexp(paths.log_weights) - math.log(len(paths))
    gaps = torch.from_numpy((steps._log_ratios - steps.costs)[rows] - log_value) - design @ fitted
    gram = design.T @ design + 0.01 * torch.eye(len(fitted), dtype=fitted.dtype)
    coefficients.copy_(fitted + torch.linalg.solve(gram, design.T @ gaps.nan_to_num(0, 0, 0)))


def light_fit(engine: Engine, settings: Settings, seed: SeedSequence) -> LightFit | None:
    """Return such a fit, if plain paths already have even weights."""
    problem, steps = engine.problem, stepping_of(engine.problem).horizon_steps
    if problem.dim <= FEW_DIMENSIONS:
        return None
    if engine.name == "fused" and steps is not None and steps <= _SHORT:
        engine = make_engine(problem, 1, engine="torch")
    plain = Sampler(engine, child(seed, "plain")).draw(neutral_control(problem), 256, Easing())
    if efficiency(plain.log_weights) < _EASY or not _basis.summaries(problem, plain.final_states):
        return None
    light = dataclasses.replace(settings, anneal=False, n_paths=settings.n_paths or 512)
    return LightFit(engine, light, seed, None, None)
