"""The parts of the shooting residual: costs, and the terms that a control adds.

With `u = -Z` and the forward drift `sigma v`, the recursion (61) with the driver (35) ends at

    Y_end - g = Y_0 - cost + log ratio + sum (|u - v|^2 dt / 2 - (u - v) . dW).

That is a sum over steps, so its gradient is gathered in batches of recorded steps, and no graph
runs through a path.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.problems._question import Question
from rare_is.problems._seams import costs_of, stepping_of
from rare_is.results._paths import Outcome, Paths

#: Recorded steps in one evaluation of the control, unless the control is wide.
ROWS = 8192


def split_costs(problem: Question, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's running cost, and its terminal cost: infinite unless it counts."""
    counted = paths.counted
    terminal = np.full(len(paths), np.inf)
    with torch.no_grad():
        ends = (torch.from_numpy(a[counted]) for a in (paths.final_states, paths.final_times))
        terminal[counted] = costs_of(problem).terminal(*ends).numpy()
    running = paths.costs - np.where(counted, terminal, 0.0)
    # An infinite terminal cost hides the running cost, and a cut path was charged a guess.
    hidden = ~np.isfinite(running) | (paths.outcomes == Outcome.TRUNCATED)
    if not callable(problem.running_cost):
        running[hidden] = problem.running_cost * stepping_of(problem).dt * paths.n_steps[hidden]
    elif paths.steps is not None and paths.steps.costs is not None:
        running[hidden] = paths.steps.costs[np.cumsum(paths.steps.counts)[hidden] - 1]
    return running, terminal


def regularised(terminal: np.ndarray, log_epsilon: float) -> np.ndarray:
    """Return the terminal cost `-log(exp(-g) 1{the path counts} + epsilon)`."""
    return -np.logaddexp(-terminal, log_epsilon)


def corrections(
    control: DiffusionControl, paths: Paths, dt: float, heat: float = 1.0, size: int = ROWS
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield batches of each step's path, and its `|u - v|^2 dt / 2 - (u - v) . dW`."""
    steps = paths.steps
    assert steps is not None and steps.controls is not None and steps.increments is not None
    columns = (steps.path_index, steps.states, steps.times, steps.controls, steps.increments)
    batches = (torch.from_numpy(column).split(size) for column in columns)
    for owner, x, t, v, increment in zip(*batches, strict=True):
        gap = (control(x, t) - v) / heat
        yield owner, (gap * (0.5 * dt * gap - increment)).sum(1)


def summed_corrections(
    control: DiffusionControl, paths: Paths, dt: float, heat: float = 1.0, size: int = ROWS
) -> np.ndarray:
    """Return the sum of `corrections` along each path."""
    total = torch.zeros(len(paths), dtype=torch.float64, device="cpu")
    with torch.no_grad():
        for owner, terms in corrections(control, paths, dt, heat, size):
            total.index_add_(0, owner, terms)
    return total.numpy()
