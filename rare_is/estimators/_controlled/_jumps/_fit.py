"""How the fit of a jump process begins, and how it follows paths that move."""

import copy
from typing import Any

from numpy.random import SeedSequence
from sklearn.base import BaseEstimator

from rare_is.controls._base import Control
from rare_is.controls._jump_spline import JumpSpline
from rare_is.engines._base import Engine
from rare_is.engines._jump._engine import check_jump_control
from rare_is.estimators._controlled._jumps._easing import JumpEasing
from rare_is.estimators._controlled._jumps._layout import choose_layout, make_spline, place, suit
from rare_is.estimators._controlled._jumps._learner import JumpLearner
from rare_is.estimators._controlled._jumps._sampler import JumpSampler, SteadySampler
from rare_is.estimators._controlled._learner import Learner, Settings
from rare_is.estimators._controlled._training import ControlledTraining
from rare_is.estimators._shared._easing import Easing
from rare_is.estimators._shared._sampler import Sampler
from rare_is.problems._seams import stopping_of
from rare_is.results._paths import Paths

#: The knots are placed anew once steps have moved the paths by this Kullback-Leibler divergence.
_MOVED = 2.9


class JumpFit(ControlledTraining):
    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        seed: SeedSequence,
        start: tuple[str, object] | None,
        easing: Easing | None,
    ) -> None:
        if settings.control not in ("auto", "spline", "additive"):
            raise ValueError(
                f"control={settings.control!r} is for diffusions. A JumpProblem takes 'auto'."
            )
        self._distance, self._had_arrived = 0.0, False
        # A trial run tells how far a starting control gets, so no earlier easing is needed.
        super().__init__(engine, settings, seed, start, None)

    def step(self, iteration: int) -> dict[str, Any]:
        stage, row = self.stage, super().step(iteration)
        self._distance = self._distance + row["step_kl"] if self.stage is stage else 0.0
        has_arrived = row["step_kl"] < 0.1 * self._distance and not self.easing.amount
        is_far = self._distance >= (_MOVED / 3 if has_arrived else _MOVED)
        # New knots lose some of the control. Making up for that is no reason to move them again.
        is_back = has_arrived and self._had_arrived
        if is_far and not is_back and not self.converged:
            self.learner.relocate(self._survey)
            self._begin_stage(self.learner)
            self._distance, self._had_arrived = 0.0, has_arrived
        return row

    def _new_sampler(self) -> Sampler:
        kind = SteadySampler if stopping_of(self.problem).is_long_time else JumpSampler
        return kind(self.engine, self.seed)

    def _checked_start(self, name: str, given: object) -> Control:
        given = getattr(given, "control_", given) if isinstance(given, BaseEstimator) else given
        control = copy.deepcopy(check_jump_control(name, given, self.problem))
        if not isinstance(control, JumpSpline):
            raise ValueError(
                f"{name} must come from ControlledISEstimator. To sample under another control, "
                "use MonteCarloEstimator(control=...)."
            )
        suit(control, self.problem)
        return control

    def _find_easing(self, plain: Paths, explore: bool) -> Easing:
        easing = JumpEasing(fit=self)
        easing.begin(plain)
        return easing

    def _first_learner(self, start: Control | None) -> Learner:
        problem, settings = self.problem, self.settings
        survey = self._survey()
        layout = choose_layout(problem, settings.features, survey)
        learner = JumpLearner(
            make_spline(problem, layout, 0, settings.n_knots), problem, settings, layout
        )
        if not isinstance(start, JumpSpline):
            place(learner.control, problem, survey)
            return learner
        while learner.size < start.coefficients.numel() and (finer := learner.finer()):
            learner = finer
        learner.take_over(start, survey)
        return learner
