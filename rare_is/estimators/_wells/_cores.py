"""The core of a well: a set that tells that a path has come, and marks that begin its cycles."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from rare_is.estimators._wells._chart import FEW, Chart, Columns, Ellipsoid, evaluated
from rare_is.sets import Set

#: Marks in one relaxation time. More make escapes shorter, and their starts less alike.
_MARKS = 0.4
#: The shares of a well's states at which marks begin to thin out, and cease; narrow and wide.
_NARROW, _WIDE = (0.3, 0.85), (0.7, 0.98)


@dataclasses.dataclass(eq=False)
class Radius:
    """Maps states to their squared distance from the centre of an ellipsoid in `coordinates`."""

    coordinates: Columns
    shape: Ellipsoid

    def __call__(self, x: Tensor) -> Tensor:
        return self.shape(self.coordinates(x)).square().sum(1)

    def of(self, states: np.ndarray) -> np.ndarray:
        return np.sqrt(evaluated(self, states))


class CoreSet(Set):
    """The states within `reach` standard deviations of a well's centre."""

    _is_distance = False

    def __init__(self, radius: Radius, reach: float) -> None:
        self.radius, self.reach = radius, reach

    def _level(self, x: Tensor) -> Tensor:
        return (self.radius(x) + 1e-12).sqrt() - self.reach

    def holds(self, states: np.ndarray) -> np.ndarray:
        return evaluated(self._level, states) <= 0

    def __repr__(self) -> str:
        return "the core of a well"


@dataclasses.dataclass(eq=False)
class Marks:
    """The rate at which a path is marked: high at the bottom of a well, and 0 away from it.

    A cycle runs from one mark to the next. As a running cost, this weighs a path by the chance
    that it has none. So cycles need no boundary, and no correction for crossing one.
    """

    #: Each bounds the marks, which thin out between two values of it.
    ramps: list[tuple[Radius, float, float]]
    height: float = 1.0

    @classmethod
    def within(cls, radii: list[Radius], cloud: np.ndarray, relaxation: float) -> "Marks":
        ramps = []
        for radius in radii:
            shares = _WIDE if radius.shape.size > FEW else _NARROW
            low, high = np.quantile(evaluated(radius, cloud), shares)
            ramps.append((radius, float(low), float(max(high, low + 1))))
        return cls(ramps, _MARKS / relaxation / float(evaluated(cls(ramps), cloud).mean()))

    def __call__(self, x: Tensor) -> Tensor:
        rate = torch.full_like(x[:, 0], self.height)
        for radius, low, high in self.ramps:
            rate = rate * ((high - radius(x)) * (1 / (high - low))).clamp(0, 1)
        return rate


@dataclasses.dataclass(eq=False)
class Core:
    """A well."""

    region: CoreSet
    #: States of paths that have settled in it.
    cloud: np.ndarray
    #: The time in which they forget where they were, by a factor e; and in which they settle.
    relaxation: float
    settling: float
    #: Ways to mark them, the most promising first.
    markings: list[Marks]

    @classmethod
    def of(
        cls,
        chart: Chart,
        cloud: np.ndarray,
        shape: Ellipsoid,
        relaxation: float,
        quick: tuple[np.ndarray, float] | None,
    ) -> "Core":
        """`quick` are the directions of `shape` that relax much sooner, and their time."""
        radius, markings = Radius(chart, shape), []
        guide = Radius(chart.guide, Ellipsoid.around(evaluated(chart.guide, cloud)))
        # Marks that ignore a slow coordinate keep escapes short, if plain paths sample it well.
        options = [] if quick is None else [(shape.along(quick[0]), quick[1])]
        for bounded, time in [*options, (shape, relaxation)]:
            radii = [Radius(chart, bounded), guide][: 1 + (bounded.size > FEW)]
            markings.append(Marks.within(radii, cloud, time))
        reach = float(np.quantile(radius.of(cloud), 0.9)) + 1e-3
        return cls(CoreSet(radius, reach), cloud, relaxation, 8 * relaxation, markings)

    @property
    def even_marks(self) -> Marks:
        """Marks that favour no state."""
        return Marks([], _MARKS / self.relaxation)

    @property
    def center(self) -> np.ndarray:
        """The state in `cloud` that is nearest to the middle, moved to its mean if that is in."""
        mean = self.cloud.mean(0)
        candidates = np.vstack([mean, self.cloud])
        return candidates[
            np.argmin(self.region.radius.of(candidates) - (candidates == mean).all(1))
        ]

    def grow(self, foreign: np.ndarray, others: list["Core"]) -> None:
        """Make the set hard to miss, yet keep it from states that belong elsewhere."""
        radius = self.region.radius
        least, usual = np.quantile(radius.of(self.cloud), (0.5, 0.98))
        nearest = np.nanquantile(radius.of(foreign), 0.02) if len(foreign) else np.inf
        limits = [2 * usual, 0.7 * nearest]
        limits += [0.45 * np.median(radius.of(other.cloud)) for other in others]
        self.region = CoreSet(radius, float(max(min(limits), least + 1e-3)))
