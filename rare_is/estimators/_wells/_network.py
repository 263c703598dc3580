"""What a fit keeps: the cores, the ways between them, and how to share out paths."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rare_is._storage import Stored
from rare_is.controls._base import Control
from rare_is.estimators._wells._cores import Core, Marks

#: As an origin: the paths that have been in a well for so long that they came from nowhere.
SETTLED = -9


class Part(NamedTuple):
    """A kind of path: plain ones in `place`, or those that escape from there to `goal`."""

    place: int
    #: The place that they came from.
    origin: int
    goal: int | None = None


@dataclasses.dataclass(frozen=True)
class Steering:
    """A spring that holds paths on a barrier. Its places are levels of the set beyond."""

    center: float
    width: float
    #: A path that is this far from the set is back in its well.
    home: float
    #: A time in which paths move by less than the width.
    glance: float


@dataclasses.dataclass(eq=False)
class Edge:
    """A way out of a place that is too rare to wait for."""

    marks: Marks | None
    #: None for splitting; and for steering, under which paths that have not settled are split.
    control: Control | None
    #: The mean number of steps in an escape, and the time after which splitting looks for marks.
    length: float = 1000.0
    lifetime: float | None = None
    steering: Steering | None = None

    @property
    def method(self) -> str:
        return "splitting" if self.control is None and self.steering is None else "control"

    def is_steered(self, origin: int) -> bool:
        return self.steering is not None and origin == SETTLED


@dataclasses.dataclass(eq=False)
class Network(Stored):
    """With no cores and no edges, it stands for plain simulation."""

    #: The value is the chance of `target` before `avoid`, and not the mean time.
    is_chance: bool
    cores: list[Core] = dataclasses.field(default_factory=list)
    #: By place and goal. Other ways out are counted as plain paths take them.
    edges: dict[tuple[int, int], Edge] = dataclasses.field(default_factory=dict)
    #: The share of all paths for each part, and the steps that a path takes on average.
    shares: dict[Part, float] = dataclasses.field(default_factory=dict)
    length: float = 1000.0
    #: States (n, d) in which paths came to a core, by core and origin. A run soon replaces them.
    entries: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)
    #: Roughly, the rate at which settled paths leave each core; and the log of the number of
    #: visits, by place and origin.
    rates: dict[int, float] = dataclasses.field(default_factory=dict)
    log_visits: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    #: Reasons for distrust that the fit found.
    notes: tuple[str, ...] = ()

    def longest(self, tick: float) -> float:
        """Return the time at which to give up a path that has come to no place yet."""
        usual = max((core.settling for core in self.cores), default=self.length * tick)
        return max(300 * usual, 1e6 * tick)
