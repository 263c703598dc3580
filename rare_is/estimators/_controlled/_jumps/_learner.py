"""Trains a `JumpSpline`, from the gradients that the engine gathers along each path."""

import copy
import dataclasses
import functools
import math

import numpy as np
import torch
from scipy import linalg, sparse, special

from rare_is.controls._jump_spline import JumpSpline, Term
from rare_is.estimators._controlled import _gauss_newton
from rare_is.estimators._controlled._gauss_newton import squared_differences
from rare_is.estimators._controlled._jumps._layout import Layout, make_spline, place, visited
from rare_is.estimators._controlled._learner import Design, Settings, Survey
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import stopping_of
from rare_is.results._paths import Paths

#: The most coefficients, and the last level, that are tried.
_LARGEST, _FINEST = 2000, 4
#: The penalty on a step's roughness counts as this many paths that pass each knot once.
_PRIOR_PATHS = 10.0


@dataclasses.dataclass(eq=False)
class JumpLearner:
    """A `Learner`, whose `control` has the `layout` at this `level` of detail."""

    control: JumpSpline
    problem: JumpProblem
    settings: Settings
    layout: Layout
    level: int = 0

    needs = {"gradients": True}
    is_linear = True
    is_coarse = False

    @property
    def size(self) -> int:
        return self.control.coefficients.numel()

    def batch_size(self, mean_length: float, efficiency: float) -> int:
        # Uneven weights carry less information.
        n_paths = int(max(4 * self.size, 1024) * np.clip(0.25 / max(efficiency, 1e-3), 1, 2))
        # Short paths are cheap, as long as the regression is.
        return max(n_paths, int(min(3e5 / mean_length, 1e9 / self.size**2, 16_384)))

    def design(self, paths: Paths, log_weights: np.ndarray, efficiency: float) -> Design:
        gradients, control = paths._gradients, self.control
        assert gradients is not None
        novelty = _gauss_newton.novelty(gradients, log_weights)
        bonus = min(20 * (1 / efficiency - 1), 1) * np.log(np.maximum(novelty, 1.5))
        penalty, trace = _roughness(tuple(control.terms), control.n_times)
        # Fast jumps dwarf all other gradients, so the penalty is not measured against those.
        total = np.nansum(np.einsum("nk,nk->n", gradients, gradients), dtype=float)
        damping = _PRIOR_PATHS * trace / max(total * min(self.size / len(paths), 1), 1e-30)
        return Design(gradients, damping, bonus, penalty, np.zeros(self.size))

    def apply(self, change: np.ndarray) -> None:
        self.control.add(change)

    def relocate(self, survey: Survey) -> None:
        self.take_over(self.control, survey())

    def refined(self, survey: Survey, most: float) -> "JumpLearner | None":
        finer = self.finer()
        if finer is None or finer.size > most:
            return None
        finer.take_over(self.control, survey())
        return finer

    def finer(self) -> "JumpLearner | None":
        """Return a learner of the next level, with no control yet, if there is one."""
        if self.settings.n_knots is not None or self.level >= _FINEST:
            return None
        spline = make_spline(self.problem, self.layout, self.level + 1, None)
        finer = dataclasses.replace(self, control=spline, level=self.level + 1)
        return finer if finer.size <= _LARGEST else None

    def extended(self, survey: Survey) -> None:
        return None

    def finished(self, survey: Survey) -> JumpSpline:
        control = copy.deepcopy(self.control)
        if not stopping_of(self.problem).is_long_time:
            _calibrate(control, survey())
        return control

    def take_over(self, old: JumpSpline, survey: Paths) -> None:
        """Place the control, and give it the rates of `old` at the states of `survey`."""
        new, states = self.control, visited(survey)
        x = torch.from_numpy(states[:: len(states) * len(old.jumps) // 12_000 + 1])
        rates = new.rates(x).detach().numpy().clip(0)
        rows, jumps = np.nonzero(rates > 0)
        # A rate matters as often as its jump is made, and rare ones matter still.
        weights = sparse.diags_array(np.sqrt(rates[rows, jumps] / rates.sum(1)[rows] + 0.01))
        knots = np.linspace(0, 1, new.n_times)[:, None] * (old.n_times - 1)
        coefficients = np.maximum(1 - np.abs(knots - np.arange(old.n_times)), 0)
        coefficients = coefficients @ old.coefficients.numpy()
        tilts = weights @ _tilts(old, x, rows, jumps) @ coefficients.T
        place(new, self.problem, survey)
        design = weights @ _tilts(new, x, rows, jumps)
        penalty, trace = _roughness(tuple(new.terms), 1)
        gram = (design.T @ design).toarray() + 0.1 * trace * penalty + 1e-8 * np.eye(new.size)
        fitted = linalg.solve(gram, design.T @ tilts, assume_a="pos", check_finite=False)
        new.add(fitted.T - new.coefficients.numpy())


def _tilts(
    spline: JumpSpline, x: torch.Tensor, rows: np.ndarray, jumps: np.ndarray
) -> sparse.csr_array:
    """Return the matrix from one time's coefficients to the tilts of these jumps from `x[rows]`."""
    values, index = (part.detach().numpy() for part in spline.design(x))
    entries = np.hstack([values[rows, 1 + jumps], -values[rows, 0]])
    columns = np.hstack([index[rows, 1 + jumps], index[rows, 0]])
    starts = np.arange(len(rows) + 1) * entries.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(rows), spline.size))


def _calibrate(spline: JumpSpline, paths: Paths) -> None:
    """Add what depends on the time alone, which no rate feels, so that U becomes `log Psi`.

    Under the best control, U at a state is `log Psi` less the log weight gathered so far.
    """
    steps = paths.steps
    if not paths.counted.any() or steps is None or steps._log_ratios is None:
        return
    log_value = special.logsumexp(paths.log_weights) - math.log(len(paths))
    values = spline._in_batches(spline._value, steps.states, steps.times)
    gaps = np.nan_to_num(log_value - (steps._log_ratios - steps.costs) + values, posinf=0, neginf=0)
    weights = np.exp(paths.log_weights - paths.log_weights.max())[steps.path_index]
    weights *= (steps.times == 0) | (spline.n_times > 1)
    hats = spline.mixing()[spline._epoch(torch.from_numpy(steps.times)).long()]
    # Knots that no path reaches follow their neighbours.
    slopes = np.diff(np.eye(spline.n_times), axis=0)
    normal = hats.T @ (weights[:, None] * hats) + 1e-6 * weights.sum() * slopes.T @ slopes
    offsets = np.linalg.solve(normal, hats.T @ (weights * gaps))
    spline.add(np.outer(offsets, np.arange(spline.size) < math.prod(spline.terms[0].shape)))


@functools.lru_cache(maxsize=4)
def _roughness(terms: tuple[Term, ...], n_times: int) -> tuple[np.ndarray, float]:
    """Return a penalty of unit trace on the tilts and their changes, and the trace that it had."""
    of_tilts, of_changes = [], []
    for term in terms:
        shape, axes = term.shape[1:], range(len(term.axes))
        squares = functools.partial(squared_differences, shape)
        slopes, bends = sum(map(squares, axes)), sum(squares(a, b) for a in axes for b in axes)
        for multiplier in term.multipliers:
            # A multiplier's spline is a tilt already.
            of_tilts.append(slopes + (multiplier >= 0) * squares())
            of_changes.append(bends + (multiplier >= 0) * slopes)
    tilts, changes = sparse.block_diag(of_tilts), sparse.block_diag(of_changes)
    in_time = squared_differences((n_times,), 0)
    penalty = sparse.kron(np.eye(n_times), changes + 0.03 * tilts) + sparse.kron(in_time, tilts)
    return penalty.toarray() / penalty.trace(), float(penalty.trace())
