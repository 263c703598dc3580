"""Reaction coordinates: how far a state has come. Any keeps the estimate unbiased."""

import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is._storage import Stored
from rare_is._util._validation import shown
from rare_is.controls._base import HasValue
from rare_is.engines._jump._engine import check_jump_control
from rare_is.estimators._shared._features import user_function
from rare_is.estimators._shared._given import as_control
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem
from rare_is.problems._lifted import LiftedSet, positions_in
from rare_is.problems._question import Question
from rare_is.problems._seams import costs_of, starts_of, stopping_of
from rare_is.sets import Box

#: Survival is measured in so many parts of the horizon, so that few steps set a record.
_TICKS = 256


class Coordinate(Stored, torch.nn.Module):
    """Maps states (n, d) and times (n,) to scores (n,). Higher is nearer the event."""

    takes_time = True
    bends: tuple[float, ...] = (0.0,)
    bend: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("bend", torch.zeros((), dtype=torch.float64))

    @property
    def forms(self) -> list[dict[str, float]]:
        """The settings for `fit` to choose from, by their names in `history_`."""
        return [{"time_weight": bend} for bend in self.bends]

    def take(self, form: dict[str, float]) -> None:
        self.bend.fill_(form["time_weight"])


class Given(Coordinate):
    """The user's function."""

    def __init__(self, function: UserFunction) -> None:
        super().__init__()
        self.function, self.takes_time = function, function.takes_time

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.function(x, t)


class Value(Coordinate):
    """`log Psi` as a fitted control knows it: the best coordinate, where it is right."""

    def __init__(self, control: HasValue) -> None:
        super().__init__()
        self.control, self.takes_time = control, getattr(control, "clock", "even") != "none"

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return -self.control._value(x, t)


class Nearness(Coordinate):
    """Minus the target's level, which counts for more as the time to cover it runs out."""

    def __init__(self, problem: Question) -> None:
        super().__init__()
        self.problem, self.takes_time = problem, stopping_of(problem).horizon is not None
        self.bends = (0.0, 0.5, 1.0, 2.0) if self.takes_time else (0.0,)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        gap = _gap(self.problem, x)
        if not self.takes_time:
            return -gap
        urgency = (1 - _elapsed(self.problem, t)).clamp_min(1e-9).sqrt().rsqrt()
        return -gap * (1 + self.bend * (urgency - 1))


class Progress(Coordinate):
    """The fall of the target's level, or of the terminal cost, where only the last state counts.

    Early progress is discounted, since the dynamics may forget it.
    """

    bends = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0)

    def __init__(self, problem: Question) -> None:
        super().__init__()
        self.problem = problem
        with torch.no_grad():
            heights = self.height(torch.from_numpy(starts_of(problem)))
        self.first = float(heights.nan_to_num(0, 0, 0).mean())

    def height(self, x: Tensor) -> Tensor:
        problem = self.problem
        if problem.target is not None:
            return _gap(problem, x)
        return costs_of(problem).terminal(x, torch.full_like(x[:, 0], problem.horizon or 0))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        discount = torch.exp(self.bend * (_elapsed(self.problem, t) - 1))
        return (self.first - self.height(x)) * discount


class Age(Coordinate):
    """The time survived."""

    def __init__(self, horizon: float) -> None:
        super().__init__()
        self.horizon = horizon

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return (t * (_TICKS / self.horizon) + 1e-4).floor()


def _elapsed(problem: Question, t: Tensor) -> Tensor:
    return t / (problem.horizon or 1.0)


def _gap(problem: Question, x: Tensor) -> Tensor:
    target = stopping_of(problem).target
    assert target is not None
    level = target._level(x)
    if isinstance(target, LiftedSet):
        target, x = target.inner, positions_in(x)
    if not isinstance(target, Box) or x.shape[1] == 1:
        return level
    # A box's level sees only the furthest coordinate, and would not reward crossing one by one.
    below, above = x.new_tensor(target.low) - x, x - x.new_tensor(target.high)
    return torch.where(level > 0, (below.clamp_min(0) + above.clamp_min(0)).sum(1), level)


def coordinate_for(problem: Question, given: object) -> Coordinate:
    """Return the coordinate that the hyperparameter `reaction_coordinate` stands for."""
    name = "reaction_coordinate"
    if given is None:
        if problem.target is not None and problem.stop_at_target:
            return Nearness(problem)
        if problem.target is not None or callable(problem.terminal_cost):
            return Progress(problem)
        return Age(problem.horizon or 1.0)
    if not hasattr(given, "predict"):
        return Given(user_function(problem, given, name, "scalar"))
    control: object
    if isinstance(problem, JumpProblem):
        control = check_jump_control(name, getattr(given, "control_", given), problem)
    else:
        assert isinstance(problem, Diffusion)
        control = as_control(name, given, problem)
    if not isinstance(control, HasValue):
        raise ValueError(
            f"{name}={shown(given)} has no value function. Pass a fitted HJBSolver or LSMCSolver, "
            "or a function of x that grows towards the target."
        )
    return Value(control)
