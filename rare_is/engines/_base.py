"""What all engines share: splitting work into seeded chunks, and handing them to workers."""

import abc
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._util._validation import check_memory
from rare_is.controls._base import Control
from rare_is.engines._seeds import child
from rare_is.engines._workers import cancelled, run_tasks
from rare_is.problems._base import BaseProblem
from rare_is.results._paths import Paths

T = TypeVar("T")
#: An engine's kind of problem, and what it makes of a control for its chunks.
P = TypeVar("P", bound=BaseProblem)
R = TypeVar("R")

#: The paths in a chunk that `Options.trail` records.
TRAIL_PATHS = 24


class LinearControl(Protocol):
    """What `Options.gradients` asks of a control for diffusions."""

    coefficients: Tensor

    def _sensitivity(self, x: Tensor, t: Tensor, increment: Tensor) -> tuple[Tensor, ...]:
        """Return u; and the nonzero `d(u . increment) / d coefficients`, with their indices."""


class Visits(NamedTuple):
    """States that paths were in. Each row ends with the time."""

    running: np.ndarray
    #: Those in which a set stopped a path. Only the sets need be defined there.
    stopped: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to run a batch of paths, beyond what the problem says."""

    #: Record every step whose number this divides; 0 records none.
    record: int = 0
    #: States (n, d) to start from in place of x0, one for each path.
    starts: np.ndarray | None = None
    #: The number of the step (n,) at which each path starts.
    start_steps: np.ndarray | None = None
    #: The step number at which paths are cut, if below the problem's own.
    max_steps: int | None = None
    #: The `time.time()` at which unfinished paths are cut, and so reported as truncated.
    deadline: float = math.inf
    #: Bytes that recorded steps may take, as a share of the memory limit.
    memory_share: float = 1.0
    #: The mean number of steps in a path, if known. It only sizes the chunks.
    path_length: float | None = None

    # For jump processes only, where a step is a jump and tells nothing of the time.
    #: The time (n,) at which each path starts, and that at which all are cut.
    start_times: np.ndarray | None = None
    end_time: float = math.inf
    #: The longest that a path waits before `score` looks at it again.
    max_wait: float = math.inf

    # The rest is for diffusions and jump processes.
    #: Return `Paths._gradients` too, for a `LinearControl`.
    gradients: bool = False
    #: Record a few paths at ever wider gaps, which is enough for `audit` and costs nothing.
    trail: bool = False
    #: Nothing will read `Paths.final_states`, so they need not be moved onto the boundary.
    weights_only: bool = False
    #: Multiplies the noise; the drift `sigma u` stays as it is. Rates of jumps are evened out:
    #: their logarithms are divided by its square.
    heat: float = 1.0
    #: Added to the sets: a path stops where the level is at most this.
    target_growth: float = 0.0
    avoid_growth: float = 0.0
    #: Maps (x, t) to (n,). A step is recorded only if it beats the path's earlier scores.
    score: Callable[..., Any] | None = None
    #: Compiled code adds to it some of the states that it ran on, for it to be checked there.
    visits: list[Visits] | None = None

    def part(self, rows: slice | np.ndarray, share: float) -> "Options":
        """Return the options for some of the paths."""
        return dataclasses.replace(
            self,
            starts=None if self.starts is None else self.starts[rows],
            start_steps=None if self.start_steps is None else self.start_steps[rows],
            start_times=None if self.start_times is None else self.start_times[rows],
            memory_share=self.memory_share * share,
        )

    def expired(self) -> bool:
        """Tell whether running paths must be cut now."""
        return time.time() > self.deadline or cancelled()

    def check_recorded(self, n_bytes: float) -> None:
        """Refuse to go on recording past this chunk's share of the memory limit."""
        check_memory(
            "Storing these paths",
            n_bytes / self.memory_share,
            "Ask for fewer paths, or lower max_steps; estimate() stores none.",
        )


class Engine(abc.ABC, Generic[P, R]):
    """Draws paths of one problem under any control.

    Results depend on the seed alone, never on `n_jobs`. An engine pickles, without anything
    that it has compiled.
    """

    #: What `engine_` reports.
    name: str
    #: Chunks release the GIL, so threads pay.
    threaded = True
    #: The fewest and the most paths in a chunk.
    chunk_limits = (256, 16_384)
    #: Steps after which an estimate with no hit gives up: several seconds' worth.
    patience = 2e9

    def __init__(self, problem: P, n_jobs: int | None = None) -> None:
        self.problem, self.n_jobs = problem, n_jobs

    @abc.abstractmethod
    def run_chunk(self, prepared: R, n_paths: int, seed: SeedSequence, options: Options) -> Paths:
        """Run paths on the calling thread."""

    @abc.abstractmethod
    def prepare(self, control: Control, options: Options) -> R:
        """Check the control, and do once what all chunks need."""

    def worthwhile_chunk(self, prepared: R, options: Options) -> int:
        """Return how many paths outweigh the cost of starting a chunk."""
        return 0

    def trial_steps(self, control: Control, n_paths: int) -> int | None:
        """Return the steps after which a first batch with no hit is given up, if it may be."""
        return None

    def audit(self, paths: Paths) -> list[str]:
        """Return reasons for distrust that lie in the dynamics, not the weights; or raise."""
        return []

    def simulate(self, control: Control, n_paths: int, seed: SeedSequence, **options: Any) -> Paths:
        """Return paths under `control`. The keywords are the fields of `Options`."""
        return Paths._concatenate(self.map(_unchanged, control, n_paths, seed, **options))

    def map(
        self,
        reduce: Callable[[Paths], T],
        control: Control,
        n_paths: int,
        seed: SeedSequence,
        **options: Any,
    ) -> list[T]:
        """Return `reduce(paths)` for each chunk, computed where the chunk ran."""
        settings = Options(**options)
        prepared = self.prepare(control, settings)
        fewest, most = self.chunk_limits
        worthwhile = self.worthwhile_chunk(prepared, settings)
        if n_paths > worthwhile / 2:  # a second core pays even for a little less
            worthwhile = min(worthwhile, math.ceil(n_paths / 2))
        # Chunks grow with the batch, to keep overheads low and still feed many workers.
        size = min(max(fewest, worthwhile, int(8 * math.sqrt(n_paths)), n_paths // 32), most)
        n_chunks = math.ceil(n_paths / size)
        n_chunks += n_chunks % 2 if n_chunks > 1 else 0
        edges = [n_paths * index // n_chunks for index in range(n_chunks + 1)]
        tasks = []
        for index in range(n_chunks):
            rows, n = slice(edges[index], edges[index + 1]), edges[index + 1] - edges[index]
            part = settings.part(rows, n / n_paths)
            tasks.append(
                functools.partial(self._task, reduce, prepared, n, child(seed, index), part)
            )
        return self.run_tasks(tasks, self.n_jobs)

    def run_tasks(self, tasks: Sequence[Callable[[], T]], n_jobs: int | None) -> list[T]:
        """Return the results of tasks that call `run_chunk`. They may be run a second time."""
        return run_tasks(tasks, n_jobs, threaded=self.threaded)

    def _task(self, reduce: Callable[[Paths], T], *arguments: Any) -> T:
        return reduce(self.run_chunk(*arguments))


def _unchanged(paths: Paths) -> Paths:
    return paths
