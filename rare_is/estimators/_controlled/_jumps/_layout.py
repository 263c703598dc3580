"""Chooses the coordinates and terms of a `JumpSpline`, and places its knots where paths go."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction, far_states
from rare_is.controls import _jump_spline as columns
from rare_is.controls._frame import LevelFeature
from rare_is.controls._jump import StateFunction, clock_times, last_moment, stays_out
from rare_is.controls._jump_spline import JumpSpline, Term
from rare_is.engines._jump._engine import control_parts
from rare_is.estimators._controlled._learner import Features
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, lattice_of, starts_of, stopping_of
from rare_is.results._paths import Paths

#: The most species that enter beside the main coordinates.
_MOST_OTHERS = 16
#: Knots reach beyond the states that were seen by this share of their range.
_MARGIN = 0.1


class Layout(NamedTuple):
    """Axes are numbered as in `JumpSpline.coordinates`."""

    forms: np.ndarray
    functions: list[StateFunction]
    #: The axes of the question, in which U may have any shape.
    main: tuple[int, ...]
    #: Axes that, with those, fix the state. U is linear in each, with a slope that varies.
    linear: tuple[int, ...]
    #: Axes that get a curve of their own.
    curved: tuple[int, ...]


def visited(survey: Paths) -> np.ndarray:
    assert survey.steps is not None
    return np.vstack([survey.steps.states, survey.final_states])


def choose_layout(problem: JumpProblem, features: Features, survey: Paths) -> Layout:
    """Build on the coordinates that the question is about, or on the user's."""
    states, starts = visited(survey), starts_of(problem)
    # What the jumps conserve is no coordinate, so forms are compared by what moves do to them.
    moves = np.vstack([lattice_of(problem).jumps, starts - starts[0]])
    sample = torch.from_numpy(states[:: len(states) // 256 + 1])
    forms: list[np.ndarray] = []
    functions: list[StateFunction] = []
    if features is not None:
        given = features if isinstance(features, Sequence) else [features]
        probes = torch.from_numpy(np.resize(sample.numpy(), (5 + (problem.dim == 5), problem.dim)))
        functions = [UserFunction(f, "features", "columns", probes) for f in given]
    else:
        forms, functions = _question_axes(problem, sample, moves)
    n_asked, n_functions = (
        len(forms),
        sum(f(sample).reshape(len(sample), -1).shape[1] for f in functions),
    )
    if n_functions > 3:
        raise ValueError(f"features may have 3 columns for a JumpProblem; got {n_functions}.")
    independent, curved = list(range(n_asked)), []
    for species in _others(problem, forms, states, bool(functions) or n_asked == 2):
        form = np.eye(problem.dim)[species]
        if _rank([form], moves) == 0 or any(_rank([form, f], moves) == 1 for f in forms):
            continue
        forms.append(form)
        if _rank([form, *(forms[k] for k in independent)], moves) > len(independent):
            independent.append(len(forms) - 1)
        if len(np.unique(states[:, species])) != 2 or states[:, species].std() < 0.1:
            curved.append(len(forms) - 1)
    if not forms and not functions:  # nothing moves
        forms, independent = [np.eye(problem.dim)[0]], [0]
    if n_asked == 1 and len(independent) > 1:
        flows = lattice_of(problem).rates_at(sample.numpy()).clip(0).mean(0)
        others = np.array([forms[k] for k in independent[1:]])
        forms[0] = _slow(forms[0], others, lattice_of(problem).jumps * np.sqrt(flows)[:, None])
    main = [*range(n_asked), *range(len(forms), len(forms) + n_functions)]
    if len(independent) <= 2 and features is None:
        curved += [axis for axis in main if axis not in independent]
        main = independent
    main = main or independent[:1]
    linear = [axis for axis in independent if axis not in main]
    curved = [axis for axis in curved if axis not in main]
    matrix = np.reshape(forms, (-1, problem.dim))
    return Layout(matrix, functions, tuple(main), tuple(linear), tuple(curved))


def _slow(form: np.ndarray, others: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Add whole multiples of `others` to a form, if the busiest `moves` then leave it alone.

    U hardly changes in a fast exchange, such as binding. It is smooth in the total, and is not
    in the free count.
    """
    shares = np.linalg.lstsq(moves @ others.T, moves @ form, rcond=1e-3)[0]
    total = form - np.rint(shares) @ others
    return total if np.square(moves @ total).sum() < 0.4 * np.square(moves @ form).sum() else form


def _rank(forms: Sequence[np.ndarray], moves: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(moves @ np.transpose(forms), tol=1e-7))


def _others(
    problem: JumpProblem, forms: list[np.ndarray], states: np.ndarray, keeps_all: bool
) -> list[int]:
    """Return the species that U may depend on; first those near 0, which bend it the most.

    Of many, those are kept that the fewest jumps link to the forms.
    """
    lattice, sample = lattice_of(problem), states[:: len(states) // 64 + 1]
    matters = lattice.in_rates(np.vstack([sample, lattice.wander(starts_of(problem), 32)]))
    order = np.lexsort([-(1 / (1 + np.abs(states))).mean(0), ~matters])
    order = order[matters[order] | keeps_all]
    changes = lattice.jumps != 0
    reached = np.any(forms, 0) if forms else np.zeros(problem.dim, bool)
    distances = np.full(problem.dim, np.inf)
    for distance in range(_MOST_OTHERS):
        distances[reached] = np.minimum(distances[reached], distance)
        reached = changes[changes[:, reached].any(1)].any(0)
    moving = order[changes.any(0)[order] | (np.ptp(starts_of(problem), axis=0) > 0)[order]]
    kept = moving[np.argsort(distances[moving], kind="stable")[:_MOST_OTHERS]]
    return [species for species in moving.tolist() if species in kept]


def _question_axes(
    problem: JumpProblem, sample: Tensor, moves: np.ndarray
) -> tuple[list[np.ndarray], list[StateFunction]]:
    """Return up to two linear forms that the sets or costs depend on, or else a level itself."""
    stopping, costs = stopping_of(problem), costs_of(problem).functions.values()
    regions = [region for region in (stopping.target, stopping.avoid) if region is not None]
    forms: list[np.ndarray] = []
    asked: list[LevelFeature | UserFunction] = [*map(LevelFeature, regions), *costs]
    for function in asked:
        found = _directions(function.value_and_jacobian, sample, moves)
        new = [f for f in found if all(_rank([f, known], moves) == 2 for known in forms)]
        if _rank([*forms, *new, 0 * moves[0]], moves) <= 2:
            for form in new:
                forms += [form] * (_rank([*forms, form], moves) > len(forms))
        elif not forms:
            return [], [function]
    return forms, []


def _directions(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], sample: Tensor, moves: np.ndarray
) -> list[np.ndarray]:
    """Return the few directions of a function's gradient, or else the species that it involves."""
    jitter = torch.from_numpy(np.random.default_rng(0).uniform(0, 0.2, sample.shape))
    gradients = function(sample + jitter)[1].detach()
    try:
        wide = torch.cat([far_states(sample[k : k + 1] + 1).abs() for k in (0, -2)])
        gradients = torch.cat([gradients, function(wide)[1].detach()])
    except Exception:  # it need not be defined so far out
        pass
    rows = np.nan_to_num(gradients.numpy(), posinf=0, neginf=0)
    effects = rows @ moves.T
    sizes = np.abs(effects).max(1)
    rows, effects, sizes = (
        part[sizes > 1e-9 * np.abs(rows).max(1)] for part in (rows, effects, sizes)
    )
    if not len(rows):
        return []
    signs = np.sign(
        effects[np.arange(len(rows)), (np.abs(effects) > 1e-6 * sizes[:, None]).argmax(1)]
    )
    scales = (signs * sizes)[:, None]
    _, firsts = np.unique((effects / scales).round(6) + 0.0, return_index=True, axis=0)
    if len(firsts) <= 2:
        return [rows[k] / np.abs(rows[k]).max() for k in sorted(firsts)]
    return list(np.eye(rows.shape[1])[rows.any(0) & moves.any(0)])


def make_spline(
    problem: JumpProblem, layout: Layout, level: int, n_knots: int | None
) -> JumpSpline:
    """Return a spline that is 0. Each `level` has about twice the coefficients of the last."""
    stopping, (_, _, main, linear, curved) = stopping_of(problem), layout
    n_times, n_epochs, floor = 1, 1, 1.0
    if stopping.horizon is not None:
        at_end = "target" not in stopping.absorbing
        floor = last_moment(stopping.horizon, lattice_of(problem).pace, at_end)
        n_times = round(2.5 + math.log(1 / floor)) + level
        n_epochs = 8 * (n_times - 1)
    scale = 1.4**level * (1 if n_times > 1 else 1.5)
    along = n_knots - 1 if n_knots else round((14, 6, 3)[len(main) - 1] * scale)
    terms = [Term(main, (along,) * len(main))]
    if linear:
        slopes = max(round((6 if len(main) * len(linear) < 6 else 3) * scale), 1)
        terms += [Term((axis,), (slopes,), linear) for axis in main]
    # At first only the main axes are coupled to others; then also species that meet in a jump.
    changes = layout.forms @ lattice_of(problem).jumps.T != 0
    for k, axis in enumerate(linear if level else ()):
        later = [
            b for b in linear[k + 1 :] if len(linear) <= 4 or (changes[axis] & changes[b]).any()
        ]
        terms += [Term((axis,), (1,), tuple(later))] * bool(later)
    terms += [Term((axis,), (round(3 * scale),)) for axis in curved]
    spline = JumpSpline(*control_parts(problem), n_epochs, n_times, *layout[:2], terms)
    suit(spline, problem)
    return spline


def suit(spline: JumpSpline, problem: JumpProblem) -> None:
    """Give a spline the problem's rates, costs of jumps and horizon."""
    stopping, lattice = stopping_of(problem), lattice_of(problem)
    _, spline.rates, spline.avoid, spline.running = control_parts(problem)
    spline.costs.copy_(torch.from_numpy(lattice.costs))
    if stopping.horizon is not None:
        floor = last_moment(stopping.horizon, lattice.pace, "target" not in stopping.absorbing)
        times = clock_times(stopping.horizon, floor, spline.n_epochs)
        spline.ends[:-1] = torch.from_numpy(times[1:-1])


def place(spline: JumpSpline, problem: JumpProblem, survey: Paths) -> None:
    """Spread the knots over the states of `survey`, closer at walls and at the target's edge."""
    stopping = stopping_of(problem)
    x, target = torch.from_numpy(visited(survey)), stopping.target
    with torch.no_grad():
        around = spline._neighbours(x).numpy()
        possible = spline.rates(x) > 0
        if spline.avoid is not None:
            possible &= stays_out(spline.avoid, x, spline.jumps)
        ends = torch.from_numpy(survey.final_states[survey.counted])
        if target is not None and len(ends):
            levels = target._level(ends)
            # An edge that is still to move gets no knots of its own.
            ends = ends[(levels >= levels.quantile(0.9)) & (levels <= 0)]
        edge = spline.coordinates(ends).numpy() if target is not None and len(ends) else None
    for axis in range(len(spline.scales)):
        z, moves = around[:, 0, axis], around[:, 1:, axis] - around[:, :1, axis]
        sizes = np.abs(moves[np.abs(moves) > 1e-9])
        unit = float(np.quantile(sizes, 0.1)) if len(sizes) else 1.0
        low, high, foci = z.min(), z.max(), []
        if edge is not None:
            first, last = np.quantile(edge[:, axis], [0.02, 0.98], method="nearest")
            near = np.minimum(np.abs(edge[:, axis] - first), np.abs(edge[:, axis] - last)) < unit
            foci = list(dict.fromkeys([first, last])) if near.mean() > 0.9 else []
        n = max(
            (t.intervals[t.axes.index(axis)] for t in spline.terms if axis in t.axes), default=1
        )
        # Open sides get room, in which the penalty keeps U straight. Knots closer than the states
        # would leave it free to zigzag between them.
        room, box = max(_MARGIN * (high - low), n * unit - (high - low)), []
        for end, sign in ((low, -1), (high, 1)):
            is_wall = not (possible.numpy()[z == end] & (sign * moves[z == end] > 1e-9)).any()
            is_closed = is_wall or (end in foci and "target" in stopping.absorbing)
            foci += [end] * (is_wall and end not in foci)
            box.append(end + sign * (unit / 2 + (0 if is_closed else room)))
        scale = _scale(box[0], box[1], unit, foci[:2], n)
        spline.scales[axis] = torch.from_numpy(scale)


def _scale(low: float, high: float, unit: float, foci: list[float], n: int) -> np.ndarray:
    """Return a row of `JumpSpline.scales`, with about a knot for each state at the foci."""
    row, ends, span = np.zeros(11), np.array([low, high]), high - low
    row[[columns.LOW, columns.HIGH, columns.UNIT]] = low, high, unit
    phases, slopes = np.zeros(2), np.zeros(2)
    for k, focus in enumerate(foci):
        gaps = (ends - focus) / unit
        logs = np.sign(gaps) * np.log1p(np.abs(gaps))
        weight = np.clip(1 / n - unit / span, 0, 0.5 / math.sqrt(2 * len(foci)) / np.ptp(logs))
        row[columns.FOCI.start + k], row[columns.WEIGHTS.start + k] = focus, weight
        phases, slopes = phases + weight * logs, slopes + weight / unit / (1 + np.abs(gaps))
    slope = (1 - np.ptp(phases)) / span
    row[[columns.SLOPE, columns.OFFSET]] = slope, -phases[0] - slope * low
    row[[columns.LOW_SLOPE, columns.HIGH_SLOPE]] = slopes + slope
    return row
