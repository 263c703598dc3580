"""How the fit of a diffusion begins: with more noise, and with a spline or a network."""

import copy

from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._simple import SumControl
from rare_is.controls._spline import SplineControl
from rare_is.estimators._controlled import _basis
from rare_is.estimators._controlled._learner import Learner
from rare_is.estimators._controlled._network_learner import NetworkLearner, new_network
from rare_is.estimators._controlled._spline_learner import SplineLearner
from rare_is.estimators._controlled._training import ControlledTraining
from rare_is.estimators._shared._easing import Easing, find_easing
from rare_is.estimators._shared._given import as_control
from rare_is.estimators._shared._learning import DiffusionTraining, clock_of
from rare_is.results._paths import Paths

#: For each value of `control`, the controls that go on training when a fit starts from them.
_RESUMED = {
    "auto": (SplineControl, NetworkControl),
    "spline": (SplineControl,),
    "additive": (SplineControl,),
    "network": (NetworkControl,),
    "gaussian": (RadialControl,),
}


class DiffusionFit(ControlledTraining, DiffusionTraining):
    def _checked_start(self, name: str, given: object) -> Control:
        return copy.deepcopy(as_control(name, given, self.problem))

    def _find_easing(self, plain: Paths, explore: bool) -> Easing:
        return find_easing(self.problem, self._pilot, plain, explore)

    def _coordinates(self, survey: Paths) -> tuple[Frame, list[list[list[int]]]]:
        """Return the coordinates to learn in, and the groups of terms of a spline in them."""
        assert survey.steps is not None
        features, kind = self.settings.features, self.settings.control
        return _basis.make_frame(self.problem, features, kind, survey.steps.states)

    def _first_learner(self, start: Control | None) -> Learner:
        """Go on training `start` if it is of the wanted kind, or else put a new control on top."""
        assert start is None or isinstance(start, DiffusionControl)
        settings, clock = self.settings, clock_of(self.problem)
        fine = self.easing.amount == 0 and start is not None
        base, part = (start.base, start.correction) if type(start) is SumControl else (None, start)
        if type(part) not in _RESUMED[settings.control] or getattr(part, "clock", None) != clock:
            base, survey = start, self._survey()
            frame, groups = self._coordinates(survey)
            if settings.control == "network":
                part = new_network(frame, clock, settings.hidden, self.seed)
            elif settings.control == "gaussian":
                n_centers = settings.n_knots or (24, 12, 7, 5)[frame.size + (clock != "none") - 1]
                part = RadialControl(frame, clock, n_centers, output="force")
            else:
                part = _basis.make_spline(frame, clock, groups, fine, settings.n_knots)
            part.place(*_basis.extent(part, self.problem, survey))
        if isinstance(part, SplineControl):
            return SplineLearner(part, base, self.problem, settings, self.seed, fine)
        assert isinstance(part, NetworkControl)
        return NetworkLearner(part, base)
