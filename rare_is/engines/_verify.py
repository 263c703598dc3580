"""Checks the compiled form of each of the user's functions against torch, where paths went."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._checked import compile_checked, from_lanes, to_lanes
from rare_is._jit._compare import differing
from rare_is._jit._graph import TraceError
from rare_is._jit._program import BLOCK, Place
from rare_is._util._validation import shown
from rare_is.engines._base import Visits
from rare_is.problems._question import Question
from rare_is.problems._seams import functions_of, stopping_of

#: States in one check.
_SAMPLE = 8 * BLOCK
#: Ground this near to what was checked, as a share of its span, is not new.
_MARGIN = 0.1


class Verifier:
    """Compiles the functions that a step calls, each with outputs of its own, and checks them.

    Parameters
    ----------
    problem : Question
    x, t : Tensor of shapes (2 BLOCK, d) and (2 BLOCK,)
        The samples that the step was traced on, in the engine's dtype.
    """

    def __init__(self, problem: Question, x: Tensor, t: Tensor) -> None:
        self._samples = x, t, x
        self._parts: dict[str, Callable[..., Sequence[Tensor]]] = {}
        self._functions = functions_of(problem)
        for name, f in self._functions.items():
            if name == "potential" and f.style == "array":  # only its values come from numpy itself
                self._parts[name] = lambda x, t, _, f=f: [f(x, t), f.value_and_jacobian(x, t)[1]]
            elif name == "potential":
                self._parts[name] = lambda x, t, _, f=f: f.value_and_jacobian(x, t)[1:]
            elif name != "terminal_cost":  # torch computes that
                self._parts[name] = lambda x, t, _, f=f: [f(x, t)]
        for name, region in stopping_of(problem).absorbing.items():
            if not region._is_distance:
                self._parts[name] = lambda x, t, y, r=region: [level := r._level(y), level <= 0]
        self._low, self._high = (
            np.full(x.shape[1] + 1, math.inf),
            np.full(x.shape[1] + 1, -math.inf),
        )
        self._n_batches = 0
        if self._parts:
            self._compile()

    def check(self, visits: Sequence[Visits]) -> None:
        """Raise `TraceError` at a mismatch. Known ground is checked again ever more seldom."""
        if not self._parts:
            return
        running, stopped = (np.concatenate(rows) for rows in zip(*visits, strict=True))
        self._n_batches += 1
        is_new = ((running < self._low) | (running > self._high)).any(1)
        if not is_new.any() and self._n_batches & (self._n_batches - 1):
            return
        # A path that blows up is the audit's matter.
        limit = 1e6 * (1 + float(self._samples[0].abs().max()))
        running, new, stopped = (
            rows[(np.abs(rows[:, :-1]) < limit).all(1)]
            for rows in (running, running[is_new], stopped)
        )
        if not len(running):
            return
        low, high = running.min(0), running.max(0)
        self._low = np.minimum(self._low, low - _MARGIN * (high - low))
        self._high = np.maximum(self._high, high + _MARGIN * (high - low))
        extremes = running[np.concatenate([running.argmin(0), running.argmax(0)])]
        groups = [extremes, new if len(new) else running, running, running]
        rows = np.concatenate([_some(group, _SAMPLE // 4) for group in groups])
        ends = rows.copy()
        if len(stopped):
            ends[::2] = _some(stopped, _SAMPLE // 2)
        # Lanes are seen at a few times only, so some states are also tried at the times between.
        mixed = rows.copy()
        mixed[-_SAMPLE // 4 :, -1] = np.linspace(low[-1], high[-1], _SAMPLE // 4)
        for attempt in (mixed, rows):
            try:
                return self._compare(attempt, ends)
            except TraceError:
                raise
            except Exception:  # no step was taken from some of these, so they may be undefined
                continue

    def _compile(self) -> None:
        with torch.no_grad():
            outputs = {name: part(*self._samples) for name, part in self._parts.items()}
        self._counts = {name: len(own) for name, own in outputs.items()}
        sizes = [y[0].numel() for own in outputs.values() for y in own]
        self._starts, d = np.cumsum([0, *sizes]).tolist(), self._samples[0].shape[1]
        self._program = compile_checked(
            self._all,
            self._samples,
            [],
            self._arrays(2),
            [Place(0, 0), Place(0, d), Place(0, d + 1)],
            [Place(1, start) for start in self._starts[:-1]],
            [np.dtype(np.float64)],
        )

    def _all(self, x: Tensor, t: Tensor, y: Tensor) -> list[Tensor]:
        with torch.no_grad():
            return [output for part in self._parts.values() for output in part(x, t, y)]

    def _arrays(self, n_blocks: int) -> list[np.ndarray]:
        sizes = 2 * self._samples[0].shape[1] + 1, self._starts[-1], 0, 0
        return [np.zeros((n_blocks, size, BLOCK)) for size in sizes]

    def _compare(self, rows: np.ndarray, ends: np.ndarray) -> None:
        columns = torch.from_numpy(np.hstack([rows, ends[:, :-1]])).to(self._samples[0].dtype)
        x, t, y = columns.split([rows.shape[1] - 1, 1, rows.shape[1] - 1], 1)
        arrays = self._arrays(_SAMPLE // BLOCK)
        arrays[0][:] = to_lanes(columns)
        self._program(arrays, self._program.data([]), _SAMPLE)
        found = np.split(from_lanes(arrays[1]), self._starts[1:-1], 1)
        for name, part in self._parts.items():
            own, found = found[: self._counts[name]], found[self._counts[name] :]
            with torch.no_grad():
                row = differing(own, part, [x, t[:, 0], y], self._program.is_single)
            if row is not None:
                if name in self._functions:  # the torch engine must not repeat the fault
                    self._functions[name].drop_translation()
                state = (y if name in ("target", "avoid") else x)[row]
                where = [float(f"{value:.6g}") for value in state.tolist()]
                raise TraceError(
                    f"the compiled form of {name} differs from the original at x={shown(where)}, "
                    f"t={float(t[row]):.6g}"
                )


def _some(rows: np.ndarray, n: int) -> np.ndarray:
    """Return n rows from all over `rows`, with repeats if there are too few."""
    return rows[np.linspace(0, len(rows) - 1, n).round().astype(int)]
