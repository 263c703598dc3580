"""The course of a fit that knows the problem's routes."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from numpy.random import SeedSequence

from rare_is.controls._base import DiffusionControl
from rare_is.controls._mixture import feedback_of, parts_of
from rare_is.controls._route import RouteControl
from rare_is.engines._base import Engine, Options
from rare_is.engines._seeds import child
from rare_is.estimators._controlled import _basis
from rare_is.estimators._controlled._adjoint import AdjointFit, adjoint_axes
from rare_is.estimators._controlled._learner import Settings
from rare_is.estimators._controlled._light import FEW_DIMENSIONS, light_fit
from rare_is.estimators._controlled._mixture_fit import MixtureFit
from rare_is.estimators._controlled._training import ControlledTraining
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._iterative import Diverged, Training
from rare_is.estimators._shared._routes import follows, probe, step_limit
from rare_is.exact._action._atlas import Atlas, Guide
from rare_is.exceptions import SimulationError
from rare_is.problems._seams import dynamics_of, inertia_of, stopping_of

Start = tuple[str, object] | None
Fit = Callable[[Engine, Settings, SeedSequence, Start, Easing | None], ControlledTraining]

#: A control misses the paths that it would weigh at this many times Psi. It may miss that share.
_UNSEEN, _LOST = 300.0, 3e-4
#: Below this efficiency, the other kind of fit is tried too.
_POOR = 0.03
#: By how much log Psi may differ from its expansion, by whether the usual fit is cheap.
_SURPRISE = {True: 0.15, False: 1.0}


class RoutedFit(Training):
    """Runs the usual fit, the routes' own controls, or one after the other.

    In a few coordinates a spline does best, and gets the company of the routes that it misses. In
    many, the routes' controls or a spline along their adjoints go first, and the usual fit follows
    only if those fall short. The arguments
    after `atlas` are those of `usual`.
    """

    seeks_convergence = True

    def __init__(
        self,
        usual: Fit,
        atlas: Atlas,
        engine: Engine,
        settings: Settings,
        seed: SeedSequence,
        start: Start,
        easing: Easing | None,
    ) -> None:
        self.usual, self.guides, self.engine, self.settings = usual, atlas.guides, engine, settings
        self.seed, self.start, self.easing, self.n_earlier_steps = seed, start, easing, 0
        #: The routes' controls, as far as they have been trained.
        self.led = [guide.control for guide in self.guides]
        self.has_run_usual = False
        #: The usual fit's result, if that is the last word.
        self.fitted: dict[str, object] | None = None
        given = None if start is None else getattr(start[1], "control_", start[1])
        if isinstance(given, DiffusionControl):
            is_led = [isinstance(part, RouteControl) for part, _ in parts_of(feedback_of(given))]
            if any(is_led) and easing is not None:
                self.has_run_usual = not all(is_led)
                self.fit: Training = self._mixture([], given)
                return
            self.start = None if any(is_led) else start  # another problem has other routes
        self.fit = self._first(atlas)

    def begin(self) -> None:
        self.fit.begin()

    def step(self, iteration: int) -> dict[str, object]:
        try:
            row = self.fit.step(iteration)
        except Diverged:
            if not self._go_on_without(self.fit):
                raise
            row = self.fit.step(iteration)
        row["n_steps"] = n_steps = row["n_steps"] + self.n_earlier_steps
        if self.fit.converged:
            following = self._after(self.fit)
            self.converged = following is None
            self.fit, self.n_earlier_steps = following or self.fit, n_steps
        return row

    def result(self) -> dict[str, object]:
        fitted = self.fitted or self.fit.result()
        control = fitted["control_"]
        assert isinstance(control, DiffusionControl)
        self.engine.prepare(control, Options())  # a light fit may not have used it
        return fitted | {"engine_": self.engine.name}

    def measure(self, reference: object) -> dict[str, float]:
        return self.fit.measure(reference)

    def _first(self, atlas: Atlas) -> Training:
        settings, problem = self.settings, self.engine.problem
        is_open = settings.control == "auto" and settings.features is settings.n_knots is None
        if is_open and self.start is None and problem.dim > _basis.MAX_TENSOR:
            if (light := light_fit(self.engine, settings, self.seed)) is not None:
                self.has_run_usual = True
                return light
            # A route's control knows no other times to stop at or first velocities, and no rebound.
            inertia, stopping = inertia_of(problem), stopping_of(problem)
            is_fixed = not (inertia and inertia.is_maxwell) and "target" not in stopping.absorbing
            if atlas.is_complete and is_fixed and dynamics_of(problem).walls is None:
                return self._mixture(self.led)
            axes = adjoint_axes(self.guides) if atlas.is_complete and inertia is None else None
            if axes is not None and problem.dim > FEW_DIMENSIONS:
                with contextlib.suppress(SimulationError):
                    return AdjointFit(axes, self.engine, settings, child(self.seed, "adjoint"))
        return self._usual()

    def _usual(self) -> Training:
        self.has_run_usual = True
        try:
            return self.usual(self.engine, self.settings, self.seed, self.start, self.easing)
        except SimulationError:
            if not self._do_routes_count():
                raise
            return self._mixture(self.led)

    def _mixture(
        self, led: list[DiffusionControl], fitted: DiffusionControl | None = None
    ) -> MixtureFit:
        parts = [part for part, _ in parts_of(feedback_of(fitted))] + led if fitted else led
        seed = child(self.seed, "mixture", int(self.has_run_usual))
        limit = step_limit(self.engine, self.guides)
        return MixtureFit(self.engine, self.settings, seed, parts, fitted or parts[0], limit)

    def _do_routes_count(self) -> bool:
        """Tell whether the routes can stand in for a usual fit that has failed."""
        found = probe(self.engine, self.led[0], self.guides, child(self.seed, "count"))
        return self.settings.control == "auto" and bool(found.is_measured().any())

    def _go_on_without(self, failed: Training) -> bool:
        if not (isinstance(failed, ControlledTraining) and failed.stage.n_setbacks):
            return False
        if isinstance(failed, AdjointFit):
            self.fit = self._usual()
        elif self.settings.anneal and self._do_routes_count():
            self.fit = self._mixture(self.led)
        return self.fit is not failed

    def _after(self, done: Training) -> Training | None:
        if isinstance(done, MixtureFit):
            return None if self.has_run_usual or self._suffices(done) else self._usual()
        assert isinstance(done, ControlledTraining)
        reached = max(done.stage.efficiency, done.fallback[1] if done.fallback else 0)
        if isinstance(done, AdjointFit) and reached < _POOR:
            return self._usual()
        self.has_run_usual, fitted = True, done.result()
        needed = self._needed(control := fitted["control_"], reached)
        if needed:
            return self._mixture([guide.control for guide in needed], control)
        self.fitted = fitted
        return None

    def _suffices(self, done: MixtureFit) -> bool:
        """Where the Gaussian expansion misjudges Psi, its controls leave heavy tails."""
        with np.errstate(invalid="ignore"):  # there may be no expansion
            expected = np.logaddexp.reduce([guide.log_weight for guide in self.guides])
            surprise = abs(np.logaddexp.reduce(done.log_parts) - expected)
        is_cheap = self.engine.problem.dim <= FEW_DIMENSIONS
        return done.efficiency >= _POOR and not surprise > _SURPRISE[is_cheap]

    def _needed(self, control: DiffusionControl, reached: float) -> list[Guide]:
        """Return the routes that `control` misses, or follows worse than their own controls."""
        if reached >= _POOR and follows(control, self.guides):
            return []
        found = probe(self.engine, control, self.guides, child(self.seed, "missed"), 1, 0.2)
        if found.log_value == -math.inf:
            return []
        masses = found.masses(found.log_value)
        lacking = (
            masses * (found.log_weights > found.log_value + math.log(_UNSEEN))
        ) @ found.members
        expected = np.exp(np.array([guide.log_weight for guide in self.guides]) - found.log_value)
        is_needed = (lacking > _LOST / len(lacking)) | (~found.is_measured() & (expected > _LOST))
        if reached < _POOR and self.settings.control == "auto":
            is_needed |= found.is_measured() & (masses @ found.members > 0.01)
        return [guide for guide, wanted in zip(self.guides, is_needed, strict=True) if wanted]
