"""Solves the linear equation for Psi on one grid. Every operation keeps it positive."""

import dataclasses
import math

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

from rare_is._jit._loops import compiled
from rare_is.exact._grid import Field
from rare_is.exact._grid_chain import Coefficients, GridChain
from rare_is.exact._grid_elimination import solve_balance
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import functions_of, starts_of, stopping_of

#: Multiplications that the exact series may take over a whole run, before implicit steps do.
_SERIES_WORK = 3e8


@dataclasses.dataclass(frozen=True)
class Equation:
    """What is solved for: Psi of a problem, or its mean hitting time."""

    problem: Problem
    mean_time: bool = False
    #: The span of time: None if nothing depends on it, and a cut-off if there is no horizon.
    duration: float | None = None

    @property
    def is_cut_off(self) -> bool:
        return self.duration is not None and stopping_of(self.problem).horizon is None

    @property
    def is_varying(self) -> bool:
        return any(function.takes_time for function in functions_of(self.problem).values())

    @property
    def clock(self) -> str:
        """How stored times are spaced, as in `FramedControl`."""
        if self.duration is None:
            return "none"
        return "horizon" if stopping_of(self.problem).can_fail and not self.is_cut_off else "even"

    def phase(self, t: np.ndarray) -> np.ndarray:
        share = np.clip(t / (self.duration or math.inf), 0, 1)
        return 1 - np.sqrt(1 - share) if self.clock == "horizon" else share

    def times(self, n_intervals: int) -> np.ndarray:
        phase = np.linspace(0, 1, n_intervals + 1)
        return (1 - (1 - phase) ** 2 if self.clock == "horizon" else phase) * (self.duration or 0)

    def log_mean(self, field: Field) -> float:
        """Average a solution over the starts."""
        logs = field.at(starts_of(self.problem))
        return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def solve(equation: Equation, chain: GridChain, absorbing: np.ndarray, n_intervals: int) -> Field:
    """Solve with walls that reflect, except for those marked in `absorbing` (2 d + 1,)."""
    if equation.duration is None:
        logs = _stationary(equation, chain, absorbing, False)[None]
    else:
        logs = _march(equation, chain, absorbing, n_intervals, False)
    return chain.field(logs[:, :, 0])


def survey(
    equation: Equation, chain: GridChain, escapes: np.ndarray, n_intervals: int
) -> tuple[float, np.ndarray]:
    """Return the log of the value if all walls absorb, and of the most that each could add.

    A path through a wall can gain no more than the solution's largest value. Beyond a wall
    marked in `escapes`, from which the drift leads away for good, it gains less than well
    inside that wall. The last two entries are for undefined functions, and for the cut-off.
    """
    walls = np.ones(len(escapes), bool)
    if equation.duration is None:
        logs = _stationary(equation, chain, walls, True)
        rows = chain.reached()
        for wall, escape in enumerate(escapes):
            logs[:, 1 + wall] += _largest(chain, logs[:, 0], rows, wall if escape else None)
    else:
        logs = _march(equation, chain, walls, n_intervals, True)[0]
    fields = [chain.field(column[None]) for column in logs.T]
    value, *gains = map(equation.log_mean, fields)
    return value, np.array(gains)


def _largest(chain: GridChain, logs: np.ndarray, rows: np.ndarray, wall: int | None) -> float:
    if wall is not None:
        share = chain.places[:, wall // 2] / (chain.grid.shape[wall // 2] - 1)
        rows = rows & (share > 0.75 if wall % 2 else share < 0.25)
    return float(logs[rows].max(initial=-np.inf))


def _stationary(
    equation: Equation, chain: GridChain, absorbing: np.ndarray, with_leaks: bool
) -> np.ndarray:
    terms = chain.coefficients()
    scale = 0.0 if equation.mean_time else float(terms.log_income.max(initial=-1e300))
    ones = np.ones(len(terms.loss))
    columns = [ones if equation.mean_time else terms.income(scale)]
    columns += [terms.leaks, 0 * ones] if with_leaks else []
    loss = terms.loss + terms.leaks @ absorbing
    logs = np.log(solve_balance(terms.rates, loss, np.column_stack(columns), chain.places))
    logs[:, 0] += scale
    return logs


def _march(
    equation: Equation, chain: GridChain, absorbing: np.ndarray, n_intervals: int, with_leaks: bool
) -> np.ndarray:
    """Step back from the last time. Returns logs of shape (times, nodes, columns)."""
    times = equation.times(n_intervals)
    varying, final = equation.is_varying, chain.final_logs(times[-1])
    logs = np.full((len(times), len(final), len(absorbing) + 2 if with_leaks else 1), -np.inf)
    logs[-1, :, 0] = np.where(np.isnan(final), -np.inf, final)
    if with_leaks:
        logs[-1, np.isnan(final), -2] = logs[-1, :, 0].max()
    # Growing with the grid, so that refining it shows their error too.
    n_steps = max(max(chain.grid.shape) // 32, 4)
    terms = chain.coefficients(times[-2:].mean(), timed=True)
    stepper = _Stepper(terms, absorbing, times[-1], n_steps)
    for moment in reversed(range(n_intervals)):
        span = times[moment + 1] - times[moment]
        if varying and moment < n_intervals - 1:
            terms = chain.coefficients(times[moment] + span / 2, timed=True)
            stepper = _Stepper(terms, absorbing, times[-1], n_steps)
        later = logs[moment + 1].copy()
        # Psi is scaled afresh in each interval, so that costs cannot make it underflow.
        best = (terms.log_income - np.log(stepper.totals[terms.paying])).max(initial=-1e300)
        scale = max(best, later[:, 0].max())
        sources = [terms.income(scale)]
        if with_leaks:
            sources += [terms.leaks, 0 * sources[0]]
            if equation.is_cut_off and moment == n_intervals - 1:
                later[:, -1] = scale
        values = np.exp(np.minimum(later - scale, 600))
        logs[moment] = np.log(stepper.step(values, np.column_stack(sources), span)) + scale
    return logs


class _Stepper:
    """Advances `du/ds = rates u - totals u + sources` with frozen coefficients."""

    def __init__(
        self, terms: Coefficients, absorbing: np.ndarray, duration: float, n_steps: int
    ) -> None:
        self.rates, self.n_steps = terms.rates, n_steps
        self.loss = terms.loss + terms.leaks @ absorbing
        self.diagonal = terms.rates.sum(1) + self.loss
        self.totals = np.maximum(np.abs(self.diagonal), 1 / duration)
        self.pace = float(self.totals.max())
        self.jumps = (
            self.rates + sparse.diags_array(self.pace - self.diagonal)
        ).tocsr() / self.pace
        self.is_stiff = self.pace * duration * self.jumps.nnz > _SERIES_WORK

    def step(self, values: np.ndarray, sources: np.ndarray, span: float) -> np.ndarray:
        mean = self.pace * span
        if self.is_stiff and mean > 1000:
            # Extrapolating the logarithm gives second order, and stays positive.
            coarse, fine = (self._implicit(values, sources, span, k * self.n_steps) for k in (1, 2))
            return fine * np.clip(fine / np.maximum(coarse, 1e-300), 0.5, 2)
        # Uniformisation: a Poisson number of jumps, which has no error in time.
        counts = np.arange(int(mean + 7 * math.sqrt(mean)) + 25)
        weights = np.exp(counts * math.log(mean) - mean - special.gammaln(counts + 1))
        matrix = self.jumps.indptr.astype(np.uint32), self.jumps.indices.astype(np.uint32)
        columns = [
            _series(
                *matrix, self.jumps.data, value.copy(), source / self.pace, weights / weights.sum()
            )
            if value.any() or source.any()
            else value
            for value, source in zip(values.T, sources.T, strict=True)
        ]
        return np.column_stack(columns)

    def _implicit(self, values: np.ndarray, sources: np.ndarray, span: float, n: int) -> np.ndarray:
        n = max(n, math.ceil(-4 * span * self.loss.min()))
        matrix = sparse.diags_array(self.diagonal + n / span) - self.rates
        # Without pivoting, the factors of such a matrix keep its signs.
        factors = linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        for _ in range(n):
            values = factors.solve(values * (n / span) + sources)
        return np.maximum(values, 0)


@compiled
def _series(
    pointers: np.ndarray,
    indices: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    source: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    total, following = np.zeros(len(values)), np.zeros(len(values))
    for weight in weights:
        for i in range(len(values)):
            value = source[i]
            for entry in range(pointers[i], pointers[i + 1]):
                value += entries[entry] * values[indices[entry]]
            following[i] = value if value > 1e-280 else 0.0  # subnormal numbers are slow
        if weight > 1e-250:
            for i in range(len(values)):
                total[i] += weight * values[i]
        values, following = following, values
    return total
