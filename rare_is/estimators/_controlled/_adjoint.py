"""Learns a spline in the few directions along which the routes push."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is.controls._frame import Frame
from rare_is.engines._base import Engine
from rare_is.estimators._controlled import _basis
from rare_is.estimators._controlled._diffusion import DiffusionFit
from rare_is.estimators._controlled._learner import Settings
from rare_is.exact._action._atlas import Guide
from rare_is.problems._seams import dynamics_of
from rare_is.results._paths import Paths

_MOST_AXES = 8
#: The action that the axes may leave out of the routes.
_LEFT_OUT = 0.05


class AdjointFit(DiffusionFit):
    """A grid in the leading `axes`, plus a spline in each of the others."""

    def __init__(
        self, axes: np.ndarray, engine: Engine, settings: Settings, seed: SeedSequence
    ) -> None:
        self.axes = axes
        super().__init__(engine, settings, seed, None, None)

    def _coordinates(self, survey: Paths) -> tuple[Frame, list[list[list[int]]]]:
        functions = _basis.summaries(self.problem, survey.final_states)
        frame = Frame(dynamics_of(self.problem).noise, torch.from_numpy(self.axes), functions)
        n_joined = min(len(self.axes), 2)
        others = [[column] for column in range(n_joined, frame.size)]
        return frame, [[list(range(n_joined))], *([others] if others else [])]


def adjoint_axes(guides: Sequence[Guide]) -> np.ndarray | None:
    """Return the principal axes (k, d) of the routes' adjoints, if a few hold them all."""
    adjoints = np.concatenate([guide.adjoints[1:] for guide in guides])
    efforts = np.concatenate([np.square(g.pushes).sum(1) * g.times[1] / 2 for g in guides])
    sizes = np.linalg.norm(adjoints, axis=1).clip(1e-300)
    values, axes = np.linalg.svd(adjoints * (np.sqrt(efforts) / sizes)[:, None], False)[1:]
    count = int((np.square(values)[::-1].cumsum() > _LEFT_OUT).sum())
    return np.ascontiguousarray(axes[:count]) if 0 < count <= _MOST_AXES else None
