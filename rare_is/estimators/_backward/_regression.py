"""The backward pass of least-squares Monte Carlo: section IV A of Hartmann et al. (2019).

Along a path with the added drift `sigma v`, one step of the backward equation (34) is

    Y = Y' + cost - log ratio - |Z + v|^2 dt / 2 - (Z + v) . dW,

where the log likelihood ratio gathers the terms in v alone. The Euler scheme takes the
conditional mean of that. The exponential scheme uses `exp(-Y) = E exp(-Y' - cost + log ratio)`,
in which Z cancels, so that it is exact over any number of Euler steps.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._basis import BasisControl
from rare_is.estimators._backward._bases import bounds
from rare_is.estimators._backward._residuals import regularised, split_costs
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import stepping_of
from rare_is.results._paths import Outcome, Paths

#: The most that one Newton step may change V at any sample, and the mean change that ends it.
_LONGEST_STEP, _SETTLED = 3.0, 0.005
_NEWTON_STEPS = 25
#: A single path weighs at most exp of this, relative to the fit at its state.
_LARGEST_RESIDUAL = 10.0
#: The driver of one piece is a first-order term, and means nothing beyond about this.
_LARGEST_DRIVER = 0.25


@dataclasses.dataclass
class Transitions:
    """Pieces of paths, each from one regression time to the next or to the path's end."""

    step: Tensor
    x: Tensor
    x_next: Tensor
    #: The path goes on, so that Y' is the fit at `x_next`.
    alive: Tensor
    #: Running cost minus log likelihood ratio, plus the terminal cost if the path ends.
    cost: Tensor
    duration: Tensor
    #: The drift v and the Brownian increment in the first Euler step.
    drift: Tensor
    increment: Tensor
    #: The drift at `x_next` if the path goes on, and otherwise at `x`.
    drift_next: Tensor

    def __getitem__(self, rows: Tensor) -> "Transitions":
        return Transitions(**{name: column[rows] for name, column in vars(self).items()})

    def __len__(self) -> int:
        return len(self.step)


def transitions(
    problem: Problem, paths: Paths, log_epsilon: float, times: list[int] | None, limit: int
) -> Transitions:
    """Cut recorded paths at the steps `times`, or at every record, and drop those from `limit`."""
    steps = paths.steps
    assert steps is not None and steps.costs is not None and steps._log_ratios is not None
    assert steps.controls is not None and steps.increments is not None
    number = np.rint(steps.times / stepping_of(problem).dt).astype(np.int64)
    rows = np.arange(len(number)) if times is None else np.flatnonzero(np.isin(number, times))
    owner = steps.path_index[rows]
    alive = np.append(owner[1:] == owner[:-1], False)
    rows_ahead = np.where(alive, np.roll(rows, -1), rows)

    def following(column: np.ndarray, last: np.ndarray) -> np.ndarray:
        result = column[rows_ahead]
        result[~alive] = last[owner[~alive]]
        return result

    running, terminal = split_costs(problem, paths)
    total = running - paths.log_likelihood_ratios + regularised(terminal, log_epsilon)
    total[np.isin(paths.outcomes, (Outcome.TRUNCATED, Outcome.DIVERGED))] = np.nan
    so_far = steps.costs - steps._log_ratios
    cost = following(so_far, total) - so_far[rows]
    columns = (
        *(number[rows], steps.states[rows], following(steps.states, paths.final_states), alive),
        *(cost, following(steps.times, paths.final_times) - steps.times[rows]),
        *(steps.controls[rows], steps.increments[rows], steps.controls[rows_ahead]),
    )
    # The pieces that begin at the limit go whether or not they end: choosing would bias the fit.
    kept = np.isfinite(cost) & (number[rows] < limit)
    return Transitions(*(torch.from_numpy(column[kept]) for column in columns))


@dataclasses.dataclass
class Regression:
    """Fits a `BasisControl` in place."""

    control: BasisControl
    exponential: bool
    #: Move each slice's box to its samples.
    adaptive: bool
    ridge: float

    def backward(self, data: Transitions) -> None:
        """Fit slice after slice, from the horizon back to the start."""
        control = self.control
        order = data.step.argsort(stable=True)
        edges = torch.searchsorted(data.step[order], torch.tensor(control.steps)).tolist()
        last = len(control.steps) - 1
        for index, rows in reversed(list(enumerate(order.tensor_split(edges[1:])))):
            later, part = min(index + 1, last), data[rows]
            self._inherit(index, later)
            if not len(part):
                continue
            z = control.frame(part.x)
            cost = part.cost + self._ahead(part, later) @ self._values(later)
            # A few states, such as the one start, can fix the level of V and not its shape.
            is_spread = len(z[:512].unique(dim=0)) >= 8 or len(z[-512:].unique(dim=0)) >= 8
            if self.adaptive and is_spread:
                control.place(*bounds(z), index)
            design = control.design(z, index)
            if not is_spread:
                gap = cost - design @ self._values(index)
                level = -(-gap).logsumexp(0) + np.log(len(gap)) if self.exponential else gap.mean()
                self._values(index)[0] += level
                continue
            gram = design.T @ design
            self._values(index)[:] = self._solve(gram, design.T @ cost)
            if self.exponential:
                self._newton(design, design, gram, index, cost)
            self._regress_z(part, design, gram, cost, index)
            if not self.exponential:
                target = cost - _driver(self._gap(part, index, later)[1], part.duration)
                self._values(index)[:] = self._solve(gram, design.T @ target)

    def stationary(self, data: Transitions) -> None:
        """Find the one V that the backward step leaves as it is, starting from the present one."""
        control = self.control
        z = control.frame(data.x)
        before = control.regularised_value(data.x[:: len(data) // 4096 + 1])
        if self.adaptive:
            control.place(*bounds(z))
        design = control.design(z, 0)
        sample = design[:: len(data) // 4096 + 1]
        self._values(0)[:] = self._solve(sample.T @ sample, sample.T @ before)
        ahead = self._ahead(data, 0)
        gram = design.T @ design

        def regress_z() -> None:
            self._regress_z(data, design, gram, data.cost + ahead @ self._values(0), 0)

        self._newton(design, design - ahead, gram, 0, data.cost)
        if not self.exponential:
            # That was the solution for Z = -v. Putting its Z in the driver as it stands would
            # overshoot, so the driver is linearised about it.
            for _ in range(3):
                regress_z()
                driver, slope = self._linearised_driver(data)
                target = data.cost - driver + slope @ self._values(0)
                self._newton(design, design - ahead + slope, gram, 0, target)
        regress_z()

    def _values(self, index: int) -> Tensor:
        return self.control.slices(self.control.values)[index]

    def _ahead(self, data: Transitions, index: int) -> Tensor:
        """Return the basis at the ends of the pieces, and 0 where the path stops."""
        design = self.control.design(self.control.frame(data.x_next), index)
        return design.masked_fill_(~data.alive[:, None], 0.0)

    def _inherit(self, index: int, later: int) -> None:
        control = self.control
        for flat in (control.low, control.high, control.values, *control.parameters()):
            control.slices(flat)[index] = control.slices(flat)[later]

    def _penalty(self) -> Tensor:
        """The constant and the linear terms are all but free."""
        penalty = torch.full((self.control.n_functions,), self.ridge, dtype=torch.float64)
        penalty[: 1 + self.control.frame.size] *= 1e-4
        return penalty

    def _solve(self, matrix: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.solve(matrix + self._penalty().diag(), right)

    def _newton(
        self, design: Tensor, change: Tensor, gram: Tensor, index: int, cost: Tensor
    ) -> None:
        """Make the residuals `r = change @ values - cost` orthogonal to the basis.

        In the exponential scheme it is `exp(r) - 1`: iteratively reweighted least squares.
        """
        values, size = self._values(index), 1.0
        for _ in range(_NEWTON_STEPS):
            residual = change @ values - cost
            weights = torch.ones_like(residual)
            if self.exponential:
                weights = residual.clamp_max(_LARGEST_RESIDUAL).exp()
                residual = weights - 1
            # Damping, which fades with the steps, keeps rarely left regions from running away.
            matrix = (design * weights[:, None]).T @ change + 0.02 * min(size, 1.0) * gram
            step = self._solve(matrix, design.T @ residual + self._penalty() * values)
            moves = (design @ step).abs()
            size = float(moves.max())
            values -= step * (_LONGEST_STEP / max(size, _LONGEST_STEP))
            if not (moves.mean() > _SETTLED or size > 0.5):
                return

    def _gap(self, data: Transitions, index: int, later: int) -> tuple[Tensor, Tensor]:
        """Return states, and `-(Z + v)` there, with the Z of (46) and (47), or of (59) and (60)."""
        control = self.control
        if control.output == "control":
            return data.x, control.in_slice(data.x, torch.tensor([index])) - data.drift
        # Z and v are taken at one point, so that the driver vanishes as v nears -Z.
        x = torch.where(data.alive[:, None], data.x_next, data.x)
        return x, control.in_slice(x, torch.tensor([later])) - data.drift_next

    def _linearised_driver(self, data: Transitions) -> tuple[Tensor, Tensor]:
        """Return the stationary driver (n,), and its derivative (n, K) by the coefficients."""
        frame, design = self.control.frame, self.control.design
        x, gap = self._gap(data, 0, 0)
        driver = _driver(gap, data.duration)
        span = data.duration * (driver < _LARGEST_DRIVER)
        shift = frame.noise.times(x, gap) * span[:, None] / 2
        return driver, design(frame(x - shift), 0) - design(frame(x + shift), 0)

    def _regress_z(
        self, data: Transitions, design: Tensor, gram: Tensor, cost: Tensor, index: int
    ) -> None:
        """Fit Z by (59). Subtracting the fitted Y from Y' keeps the mean and removes most noise."""
        control = self.control
        if control.output != "control":
            return
        # Y' must be one Euler step on: all that happens later in a piece would only add noise.
        kicked = data.x + control.frame.noise.times(data.x, data.increment)
        one_step = control.design(control.frame(kicked), index) @ self._values(index)
        one_step += (data.drift * data.increment).sum(1)
        is_single = data.duration < 1.5 * control.dt
        residual = design @ self._values(index) - torch.where(is_single, cost, one_step)
        if self.exponential:
            residual = residual.clamp_max(_LARGEST_RESIDUAL).expm1()
        u = data.drift + residual[:, None] * data.increment / control.dt
        control.slices(control.weights)[index] = self._solve(gram, design.T @ u).T.flatten()


def _driver(gap: Tensor, duration: Tensor) -> Tensor:
    """Return `|Z + v|^2 dt / 2`, truncated so that an explicit scheme cannot blow up."""
    return (0.5 * gap.square().sum(1) * duration).clamp_max(_LARGEST_DRIVER)
