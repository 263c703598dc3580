"""Controls of jump processes: the base, the one that changes nothing, and the exact table."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._base import FeedbackControl

#: The most that the log of a rate is changed by. No jump is ever ruled out, so weights stay exact.
MAX_TILT = 40.0
#: Stands for `log 0` in a table.
_NEVER = -1e6

StateFunction = Callable[[Tensor], Tensor]


class JumpControl(FeedbackControl):
    """Turns the rates `a_j(x)` into `a_j(x) exp(U(x + jump_j, t) - U(x, t) - cost_j)`.

    The best U is `log Psi`. It is constant within each epoch, so waiting times stay exponential.

    Parameters
    ----------
    jumps : ndarray of shape (r, d)
    rates : callable
    avoid : callable or None
        A level function. Jumps into its set are left out, since such paths cannot count.
    running : float or callable or None
        The running cost, for a problem that has no horizon; see `pacing`. Engines take these
        three from their own problem, and here they serve `predict`.
    n_epochs : int
    """

    #: The time at which each epoch ends. The last never does.
    ends: Tensor
    #: Of each jump.
    costs: Tensor

    def __init__(
        self,
        jumps: np.ndarray,
        rates: StateFunction,
        avoid: StateFunction | None,
        running: StateFunction | float | None,
        n_epochs: int = 1,
    ) -> None:
        super().__init__(jumps.shape[1])
        self.jumps, self.rates, self.avoid, self.running = jumps, rates, avoid, running
        self.n_epochs = n_epochs
        self.register_buffer("ends", torch.full((n_epochs,), torch.inf, dtype=torch.float64))
        self.register_buffer("costs", torch.zeros(len(jumps), dtype=torch.float64))

    @abc.abstractmethod
    def _around(self, x: Tensor, epoch: Tensor) -> Tensor:
        """Return U at states (n, d) and after each jump from them, of shape (n, 1 + r)."""

    def _factors(self, x: Tensor, epoch: Tensor) -> Tensor:
        """Return what multiplies each rate, (n, r). `epoch` holds whole numbers as floats."""
        logs = self._around(x, epoch)
        tilts = (logs[:, 1:] - logs[:, :1]).nan_to_num(0, 0, 0) - self.costs
        return tilts.clamp(-MAX_TILT, MAX_TILT).exp()

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return the controlled rates, of shape (n, r), at states (n, d) and times (n,)."""
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"x must have shape (n, {self.dim}); got shape {tuple(x.shape)}.")
        x, t = self._cast(x, t)
        own = self.rates(x)
        rates = own * self._factors(x, self._epoch(t))
        if self.avoid is not None:
            rates = rates * stays_out(self.avoid, x, self.jumps)
        if self.running is None:
            return rates
        return rates * pacing(
            own, rates, self.running(x) if callable(self.running) else self.running
        )

    def _epoch(self, t: Tensor) -> Tensor:
        return (t[:, None] >= self.ends[:-1]).sum(1).to(t.dtype)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("jumps", "rates", "avoid", "running")}


def as_index(position: Tensor, size: int) -> Tensor:
    """Round down to an index below `size`, in a form that compiled code need not check."""
    return torch.where(position > 0, position, 0.0).clamp_max(size - 1).long()


def stays_out(
    level: StateFunction, x: Tensor, jumps: np.ndarray, growth: Tensor | int = 0
) -> Tensor:
    """Tell for states (n, d) which jumps do not end where `level` is at most `growth`, (n, r)."""
    return torch.stack([~(level(x + x.new_tensor(jump)) <= growth) for jump in jumps], 1)


def pacing(own: Tensor, rates: Tensor, running: Tensor | float) -> Tensor:
    """Return what scales controlled rates (n, r) to the total of their own and the running cost.

    Without a horizon the best rates have that total, and with it no weight depends on a wait.
    """
    total, present = own.sum(1), rates.sum(1)
    wanted = torch.where(total + running > 0, total + running, total)
    return torch.where(present > 0, wanted / present, 1.0)[:, None]


class OwnRates(JumpControl):
    """Leaves the rates as they are."""

    def _around(self, x: Tensor, epoch: Tensor) -> Tensor:
        return x.new_zeros((len(x), 1 + len(self.jumps)))


class JumpTable(JumpControl):
    """U on listed states. A jump from or to any other state keeps its rate.

    Parameters
    ----------
    jumps, rates, avoid, running, n_epochs
        See `JumpControl`.
    n_states : int
    """

    #: A state's key is its product with `weights`. The keys are sorted, and padded for bisection.
    weights: Tensor
    keys: Tensor
    #: U at the start of each epoch and at the horizon, and as the paths use it within the epoch.
    at_edges: Tensor
    table: Tensor
    horizon: Tensor

    def __init__(
        self,
        jumps: np.ndarray,
        rates: StateFunction,
        avoid: StateFunction | None,
        running: StateFunction | float | None,
        n_epochs: int,
        n_states: int,
    ) -> None:
        super().__init__(jumps, rates, avoid, running, n_epochs)
        self.n_states = n_states
        shapes = {
            "weights": (self.dim,),
            "keys": (2 ** (n_states - 1).bit_length(),),
            "at_edges": (n_epochs + 1, n_states),
            "table": (n_epochs * n_states,),
            "horizon": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def fill(self, states: np.ndarray, times: np.ndarray, logs: np.ndarray) -> None:
        """Take `log Psi` at states (n, d), at rising times: the epochs' edges and middles."""
        rng, room = np.random.default_rng(0), np.abs(states).max(0) + np.abs(self.jumps).max(0) + 1
        while True:  # random weights that keep every key exact soon tell all states apart
            weights = np.floor(rng.uniform(0.5, 1, self.dim) * 2.0**52 / room / self.dim) + 1
            keys, order = np.unique(states @ weights, return_index=True)
            if len(keys) == len(states):
                break
        logs = np.maximum(logs[:, order], _NEVER)
        self.weights.copy_(torch.from_numpy(weights))
        self.keys.fill_(torch.inf)[: len(keys)] = torch.from_numpy(keys)
        self.at_edges.copy_(torch.from_numpy(logs[::2]))
        self.table.copy_(torch.from_numpy(logs[1::2].ravel() if len(times) > 1 else logs[0]))
        self.ends[:-1] = torch.from_numpy(times[2:-1:2].copy())
        self.horizon.fill_(times[-1])

    def _find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows of states with these keys, and whether they are listed."""
        rows, half = torch.zeros_like(keys, dtype=torch.int64), len(self.keys) // 2
        while half:
            rows, half = rows + half * (self.keys[rows + half] <= keys), half // 2
        return rows.clamp(max=self.n_states - 1), self.keys[rows] == keys

    def _around(self, x: Tensor, epoch: Tensor) -> Tensor:
        moves = x.new_tensor(np.vstack([np.zeros(self.dim), self.jumps]))
        rows, listed = self._find((x * self.weights).sum(1, True) + (moves * self.weights).sum(1))
        first = as_index(epoch, self.n_epochs)[:, None] * self.n_states
        return torch.where(listed, self.table[first + rows], torch.nan)

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return `-log Psi`, linear in time within an epoch, and NaN at states not listed."""
        x, t = self._cast(x, t)
        rows, listed = self._find((x * self.weights).sum(1))
        epoch = self._epoch(t).long()
        edges = torch.cat([t.new_zeros(1), self.ends[:-1], self.horizon[None]])
        share = ((t - edges[epoch]) / (edges[epoch + 1] - edges[epoch])).nan_to_num(0).clamp(0, 1)
        middle = self.table[epoch * self.n_states + rows]
        edge = self.at_edges[epoch + (share > 0.5), rows]
        logs = torch.lerp(middle, edge, (2 * share - 1).abs())
        return torch.where(listed, torch.where(logs <= _NEVER, torch.inf, -logs), torch.nan)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"n_epochs": self.n_epochs, "n_states": self.n_states}


def last_moment(horizon: float, pace: float, is_priced_at_end: bool) -> float:
    """Return the share of the horizon, at its end, within which Psi need not be resolved.

    Where the last state counts, that is the time between jumps. Otherwise few paths are so late.
    """
    return float(np.clip(1 / max(horizon * pace, 1e-300), 1e-6 if is_priced_at_end else 0.01, 0.02))


def clock_times(horizon: float, floor: float, n_parts: int) -> np.ndarray:
    """Cut the time to a horizon into parts that shrink towards its `last_moment`, `floor`."""
    left = np.geomspace(floor, 1 + floor, 2000) - floor
    phase = 0.4 * left + 0.6 * np.linspace(0, 1, len(left))
    times = horizon * (1 - np.interp(np.linspace(1, 0, n_parts + 1), phase, left))
    times[0], times[-1] = 0, horizon
    return times
