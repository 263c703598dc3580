"""Draws the paths of a fit, and cuts them at a length that follows those that count."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from rare_is.controls._base import Control
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.estimators._shared._easing import Easing, find_heat
from rare_is.exceptions import SimulationError
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome, Paths

_PILOT_PATHS, _PILOT_STEPS = 256, 2000


@dataclasses.dataclass
class Sampler:
    """Each draw has a stream of its own."""

    engine: Engine
    seed: SeedSequence
    #: The step at which paths are cut; by default the horizon's, or a first guess.
    step_limit: int = 0

    def __post_init__(self) -> None:
        self.stepping = stepping_of(self.engine.problem)
        self.step_limit = self.step_limit or self.stepping.horizon_steps or _PILOT_STEPS
        self.mean_length = self.step_limit / 4
        self.n_draws = self.n_steps = 0

    def draw(self, control: Control, n_paths: int, easing: Easing, **options: Any) -> Paths:
        """Return paths of the eased problem. The keywords are the engine's."""
        self.n_draws += 1
        options |= {"max_steps": self.step_limit, "path_length": self.mean_length}
        seed = child(self.seed, self.n_draws)
        paths = self.engine.simulate(control, n_paths, seed, **easing.options(), **options)
        self.n_steps += int(paths.n_steps.sum())
        if paths.counted.sum() >= 10:
            self.mean_length = float(paths.n_steps.mean())
        return paths

    def pilot(self, control: Control, easing: Easing) -> Paths:
        """Return enough paths to tell what share of them count."""
        paths = self.draw(control, _PILOT_PATHS, easing)
        more = int(min(2e5 / max(paths.n_steps.mean(), 1), 4096))
        # Where most paths fail at once, more of them cost little and resolve a small share.
        if more > 2 * len(paths) and paths.counted.mean() < 0.3:
            return self.draw(control, more, easing)
        return paths

    def survey(self, control: Control, easing: Easing, n_paths: int = 2 * _PILOT_PATHS) -> Paths:
        """Return paths with some forty recorded states in each."""
        # The second bound holds their number down should paths run to the limit.
        stride = max(int(self.mean_length / 40), self.step_limit // 4000, 1)
        return self.draw(control, n_paths, easing, record=stride)

    def follow(self, paths: Paths) -> None:
        """Endless paths must not stall a weak control, but a slow route needs ample room."""
        if self.stepping.horizon_steps is None:
            room = 100 * paths.n_steps[paths.counted].mean()
            self.step_limit = int(np.clip(room, self.step_limit, 4 * self.step_limit))

    def lengthen(self, paths: Paths) -> bool:
        """Give more room if most of `paths` were cut, and tell whether there was any to give."""
        cut = (paths.outcomes == Outcome.TRUNCATED).mean() > 0.5
        if not cut or self.step_limit >= min(self.stepping.max_steps, 16 * _PILOT_STEPS):
            return False
        self.step_limit *= 4
        return True


def first_hits(
    engine: Engine, control: Control, seed: SeedSequence, limit: int, share: float | None = None
) -> tuple[Easing, Paths]:
    """Return the least noise at which paths count within `limit` steps, and a survey with it."""
    sampler = Sampler(engine, seed, limit)
    pilot = functools.partial(sampler.pilot, control)
    plain = pilot(Easing())
    notes = engine.audit(plain)
    if (easing := find_heat(engine.problem, pilot, plain, share)) is None:
        advice = (
            "Check the sets, allow more steps, start from a control that reaches the target, or "
            "use ControlledISEstimator, which also grows the target."
        )
        raise SimulationError(
            f"Hardly a path counts within {limit} steps, even with far more noise, so there is "
            f"nothing to learn from. {notes[0] if notes else advice}"
        )
    paths = sampler.survey(control, easing)
    return easing, paths if paths.counted.sum() >= 5 else sampler.survey(control, easing, 4096)
