"""Calls the functions that define a chain, on batches of integer states."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from rare_is._functions._time import TimeSlot, time_slot
from rare_is._util._quiet import quiet
from rare_is._util._validation import shown
from rare_is.problems._graph import state_name
from rare_is.problems._stochastic import check_signs, sums_to_one

_EXAMPLES = {
    "moves": "lambda x: (torch.stack([x - 1, x + 1], dim=1), torch.full((len(x), 2), 0.5))",
    "log_weight": "lambda i, j, t: torch.where(j > i, -0.1, 0.0)",
    "target": "lambda x: x[:, 0] >= 10",
    "avoid": "lambda x: x[:, 0] <= 0",
    "features": "lambda x: torch.cat([x, x**2], dim=1)",
}
#: Whether the arguments are numpy arrays, and whether the time is one number.
_Style = tuple[bool, bool]
_Result = TypeVar("_Result")
_STYLES = ((False, False), (False, True), (True, False), (True, True))


def _to_numpy(value: object) -> np.ndarray:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


class ChainFunction:
    """A user's function of `n_states` batches of states, and perhaps of time.

    It may be written in torch or numpy, and for a vector of times or a single one.
    """

    time_keyword: str | None = None

    def __init__(self, function: object, name: str, n_states: int = 1, timed: bool = False) -> None:
        if not callable(function):
            raise TypeError(
                f"{name} must be a function such as {_EXAMPLES[name]}; got {shown(function)}."
            )
        self.function, self.name = function, name
        slot = time_slot(function, name, n_states) if timed else TimeSlot()
        self.takes_time, self.time_keyword = slot.given, slot.keyword
        self._style = _STYLES[0]

    def __call__(self, *states: np.ndarray, t: np.ndarray | None = None) -> np.ndarray:
        """Return the result as floats of shape (n, k)."""
        return self._attempt(self._columns, states, t)

    def scalars(self, *states: np.ndarray, t: np.ndarray | None = None) -> np.ndarray:
        """Return the result as floats of shape (n,)."""
        value = self(*states, t=t)
        if value.shape[1] != 1:
            raise self._misread(f"returned shape {value.shape}, not {value.shape[:1]}")
        return value[:, 0]

    def probe(self, *states: np.ndarray, t: np.ndarray | None = None) -> None:
        """Refuse a function whose result for one row depends on the other rows."""
        whole = self(*states, t=t)
        for rows in (slice(0, 2), slice(-3, None)):
            part = self(*(x[rows] for x in states), t=None if t is None else t[rows])
            if part.shape != whole[rows].shape or not np.allclose(
                part, whole[rows], equal_nan=True
            ):
                raise self._misread("gave a result that depends on the other rows, or on chance")

    def moves(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return checked successors (n, k, d) and their log probabilities (n, k)."""
        successors, p = self._attempt(self._pair, (x,), None)
        sums = p.sum(1)
        if not (p.min() >= 0 and np.abs(sums - 1).max() < 1e-12):

            def label(row: int) -> str:
                return f"The row of probabilities from state {state_name(x[row])}"

            check_signs(p.ravel(), np.arange(len(x)).repeat(p.shape[1]), label)
            for row in np.flatnonzero(~sums_to_one(sums)).tolist():
                raise ValueError(
                    f"{label(row)} sums to {sums[row]:.9g}, not to 1. Add a move that stays put, "
                    "or divide by the sum."
                )
        with np.errstate(divide="ignore"):
            log_p = np.log(p / sums[:, None])
        # The user's other functions need not make sense where the chain cannot go.
        return (
            successors if p.all() else np.where(p[..., None] > 0, successors, x[:, None])
        ), log_p

    def _attempt(
        self, call: Callable[..., _Result], states: Sequence[np.ndarray], t: np.ndarray | None
    ) -> _Result:
        try:
            return call(self._style, states, t)
        except Exception as error:  # the user's code may raise anything
            cause = error
        for style in _STYLES:
            try:
                with quiet():
                    result = call(style, states, t)
            except Exception:
                continue
            self._style = style
            return result
        reason = f"called on states of shape {states[0].shape}, raised {cause!r}"
        raise self._misread(reason) from cause

    def _misread(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.name} {reason}. It must take a batch of integer states, one in each row, and "
            f"treat each row on its own. For example: {_EXAMPLES[self.name]}"
        )

    def _raw(self, numpy: bool, arguments: list[np.ndarray]) -> Any:
        copies = [np.array(argument) for argument in arguments]
        given = [copy if numpy else torch.from_numpy(copy) for copy in copies]
        keywords = {self.time_keyword: given.pop()} if self.time_keyword else {}
        with torch.no_grad(), np.errstate(all="ignore"):
            return self.function(*given, **keywords)

    def _columns(self, style: _Style, states: Sequence[np.ndarray], t: np.ndarray) -> np.ndarray:
        numpy, one_time = style
        if not self.takes_time:
            return self._shaped(numpy, states, [])
        if not one_time:
            return self._shaped(numpy, states, [t])
        groups = [np.flatnonzero(t == time) for time in np.unique(t)]
        parts = [self._shaped(numpy, [x[rows] for x in states], [t[rows[0]]]) for rows in groups]
        return np.concatenate(parts)[np.argsort(np.concatenate(groups))]

    def _shaped(
        self, numpy: bool, states: Sequence[np.ndarray], times: list[np.ndarray]
    ) -> np.ndarray:
        n = len(states[0])
        value = _to_numpy(self._raw(numpy, [*states, *times]))
        if value.dtype.kind not in "biuf" or value.shape[:1] not in ((), (n,)) or value.ndim > 2:
            raise ValueError(f"its result has dtype {value.dtype} and shape {value.shape}")
        return value.astype(float).reshape(n, -1) if value.ndim else np.full((n, 1), float(value))

    def _pair(
        self, style: _Style, states: Sequence[np.ndarray], t: None
    ) -> tuple[np.ndarray, np.ndarray]:
        n, dim = states[0].shape
        successors, p = map(_to_numpy, self._raw(style[0], list(states)))
        if successors.ndim == 2 and dim == 1:
            successors = successors[..., None]
        if successors.ndim != 3 or successors.shape[::2] != (n, dim):
            raise ValueError(f"successors have shape {successors.shape}, not ({n}, k, {dim})")
        whole = successors.astype(np.int64, copy=False)
        if successors.dtype.kind == "f" and (whole != successors).any():
            raise ValueError("successors are not whole numbers")
        if p.shape not in (whole.shape[:2], whole.shape[1:2]):
            raise ValueError(f"probabilities have shape {p.shape}, not {whole.shape[:2]}")
        return whole, np.broadcast_to(p.astype(float), whole.shape[:2])
