"""A problem's functions with their derivatives, as code that a compiled loop can call."""

import contextlib
import ctypes
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._jit._checked import compile_checked
from rare_is._jit._graph import TraceError
from rare_is._jit._program import BLOCK, Place, Program
from rare_is._jit._vectors import N_POINTERS
from rare_is._util._calculus import differentiable

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * N_POINTERS, ctypes.c_int64)
#: The step of central differences, in units of each input's scale.
_STEP = 1e-4
#: Entries that one call of a function handles, at most.
_BATCH_ENTRIES = 2**20


class Rows:
    """Maps rows `(inputs, weights)` to `(values, d (weights . values) / d inputs)`.

    The function is compiled with its autograd gradient where that is possible and right.
    Otherwise `address` calls back into torch, and the gradient is by central differences.

    Parameters
    ----------
    function : callable
        From inputs (n, a) to values (n, b).
    samples : ndarray of shape (2 BLOCK, a)
        Inputs to check the compiled code on.
    scales : ndarray of shape (a,)
        Distances over which the function is about linear; 0 for an input with no derivative.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], samples: np.ndarray, scales: np.ndarray
    ) -> None:
        self.function, self.scales = function, scales
        self.n_inputs, self.n_values = len(scales), self.values(samples).shape[1]
        #: One block of lanes, for the rows and for the result.
        self.given, self.found = np.zeros((2, 1, self.n_inputs + self.n_values, BLOCK))
        self.error: BaseException | None = None
        self.program = self._compiled(samples)
        self._callback = _CALLBACK(self._respond)
        if self.program is None:
            self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
            self.data = np.zeros(0, np.uint8)
        else:
            self.address, self.data = self.program.address, self.program.data([])

    @property
    def cost(self) -> float:
        """About how many operations one lane takes."""
        return self.program.cost + 10 * self.n_inputs if self.program else 1e5 + 1e4 * self.n_inputs

    def values(self, inputs: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.function(torch.from_numpy(inputs)).numpy()

    def __call__(self, inputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (n, b) and the gradient (n, a)."""
        if self.program is None:
            return self._by_differences(inputs, weights)
        return self._by_program(self.program, inputs, weights)

    def check(self) -> None:
        """Raise what the function raised while a compiled loop called it."""
        if self.error is not None:
            raise self.error

    def _by_program(
        self, program: Program, inputs: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        n, width = len(inputs), self.n_inputs + self.n_values
        rows = np.zeros((-(-n // BLOCK) * BLOCK, width))
        rows[:n, : self.n_inputs], rows[:n, self.n_inputs :] = inputs, weights
        rows[n:] = rows[0]
        given = np.ascontiguousarray(rows.reshape(-1, BLOCK, width).transpose(0, 2, 1))
        found = np.empty_like(given)
        with contextlib.suppress(Exception):  # a fault at a state that no path may ever reach
            program([given, found, found, found], program.data([]), len(rows))
        rows = found.transpose(0, 2, 1).reshape(-1, width)[:n]
        return rows[:, : self.n_values], rows[:, self.n_values :]

    def _by_differences(
        self, inputs: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes, moving = np.zeros_like(inputs), np.flatnonzero(self.scales)
        if not weights.any():
            return self.values(inputs), slopes
        shifts = _STEP * np.diag(self.scales)[moving]
        shifts = np.concatenate([0 * shifts[:1], shifts, -shifts])
        parts = np.array_split(inputs, 1 + len(inputs) * shifts.size // _BATCH_ENTRIES)
        points = ((part[:, None] + shifts).reshape(-1, self.n_inputs) for part in parts)
        values = np.concatenate([self.values(batch) for batch in points])
        values = values.reshape(len(inputs), len(shifts), -1)
        above, below = np.split(np.einsum("nsb,nb->ns", values[:, 1:], weights), 2, axis=1)
        slopes[:, moving] = (above - below) / (2 * _STEP * self.scales[moving])
        return values[:, 0], slopes

    def _respond(self, *_: int) -> int:
        try:
            if self.error is None:
                rows = self.given[0].T.copy()
                found = self._by_differences(rows[:, : self.n_inputs], rows[:, self.n_inputs :])
                self.found[0] = np.concatenate(found, 1).T
        except BaseException as error:  # none can pass through machine code
            self.error = error
        return 0

    def _with_gradient(self, inputs: Tensor, weights: Tensor) -> Sequence[Tensor]:
        with differentiable():
            leaf = inputs.detach().requires_grad_()
            values = self.function(leaf)
            if not values.requires_grad:
                return values, torch.zeros_like(inputs)
            (slopes,) = torch.autograd.grad(values, leaf, weights, materialize_grads=True)
        return values.detach(), slopes

    def _compiled(self, samples: np.ndarray) -> Program | None:
        rng, (a, b) = np.random.default_rng(0), (self.n_inputs, self.n_values)
        weights = rng.standard_normal((len(samples), b))
        try:
            program = compile_checked(
                self._with_gradient,
                [torch.from_numpy(samples), torch.from_numpy(weights)],
                [],
                [np.zeros((2, a + b, BLOCK)) for _ in range(4)],
                [Place(0, 0), Place(0, a)],
                [Place(1, 0), Place(1, b)],
                [np.dtype(np.float64)],
            )
        except TraceError:
            return None
        # A function may hide its gradient from autograd, as one does that differentiates inside.
        shifts = 10 * _STEP * self.scales * rng.standard_normal(samples.shape)
        changes = weights * (self.values(samples + shifts) - self.values(samples - shifts)) / 2
        expected = (self._by_program(program, samples, weights)[1] * shifts).sum(1)
        is_off = np.abs(changes.sum(1) - expected) > 0.02 * np.abs(changes).sum(1) + 1e-300
        return None if is_off.mean() > 0.5 else program
