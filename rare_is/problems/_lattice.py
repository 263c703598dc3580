"""The states of a jump process, the jumps between them, and what can go wrong on the way."""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is._util._validation import shown

#: A rate that is negative by less than this share of all rates is a rounded zero.
ROUNDED = 1e-13


class Lattice(NamedTuple):
    """`x` moves by `jumps[j]` at the rate `rates(x)[j]`, and pays `costs[j]`."""

    #: (r, d) and (r,), both of floats.
    jumps: np.ndarray
    costs: np.ndarray
    rates: UserFunction
    #: The sum of the rates at the start: a scale for them.
    pace: float
    species: tuple[str, ...] | None
    reactions: tuple[str, ...] | None
    #: No rate and no count can go negative, so engines need not look.
    is_safe: bool

    def rates_at(self, states: np.ndarray) -> np.ndarray:
        """Return the rates (n, r) at states (n, d), unchecked."""
        with torch.no_grad():
            return self.rates(torch.tensor(states, dtype=torch.float64, device="cpu")).numpy()

    def in_rates(self, states: np.ndarray) -> np.ndarray:
        """Tell which coordinates (d,) some rate depends on, around `states` (n, d)."""
        rates, found = self.rates_at(states), np.ones(states.shape[1], bool)
        for column, step in enumerate(np.eye(len(found))):
            with contextlib.suppress(Exception):  # rates need not be defined where no path goes
                shifts = (step * size for size in (1, 7, 300))
                found[column] = any((self.rates_at(states + s) != rates).any() for s in shifts)
        return found

    def is_sound(self, rates: Tensor) -> Tensor:
        """Tell for each state whether its rates (n, r) are finite and not negative."""
        total = rates.sum(1)
        return (rates.amin(1) >= -ROUNDED * (total + self.pace)) & (total < torch.inf)

    def fault(self, states: np.ndarray, rates: np.ndarray) -> str | None:
        """Describe the first thing wrong with `rates` (n, r) at `states` (n, d), if any is."""
        for row in np.flatnonzero(~self.is_sound(torch.tensor(rates)).numpy())[:1]:
            jump = int(np.where(np.isfinite(rates[row]), rates[row], -np.inf).argmin())
            return (
                f"{self.jump_name(jump)} has the rate {rates[row, jump]:.6g} at "
                f"{self.state_name(states[row])}. Rates must be finite and not negative wherever "
                "paths can go: clamp it at 0, or write a difference of flows as two jumps."
            )
        for jump, column in np.argwhere(self.jumps < 0) if self.species else ():
            short = (states[:, column] + self.jumps[jump, column] < 0) & (rates[:, jump] > 0)
            if self.species and short.any():
                row = int(short.argmax())
                return (
                    f"{self.jump_name(jump)} has the rate {rates[row, jump]:.6g} at "
                    f"{self.state_name(states[row])}, and makes the count of "
                    f"{self.species[column]!r} negative. Make its rate 0 where too few are left; "
                    "or leave out species, if the coordinates are not counts."
                )
        return None

    def jump_name(self, jump: int) -> str:
        if self.reactions is not None:
            return f"The reaction {self.reactions[jump]!r}"
        return f"Jump {jump}, by {shown(self.jumps[jump].astype(int).tolist())},"

    def state_name(self, state: np.ndarray) -> str:
        counts = [int(count) for count in state]
        if self.species is None:
            return f"the state {counts if len(counts) <= 20 else shown(counts)}"
        pairs = [f"{name}={count}" for name, count in zip(self.species, counts, strict=True)]
        return f"the state ({', '.join(pairs[:20])}{', ...' * (len(pairs) > 20)})"

    def wander(self, starts: np.ndarray, n: int, n_jumps: int = 24) -> np.ndarray:
        """Return `n` states that paths can reach from `starts`; the same ones each time."""
        rng = np.random.default_rng(0)
        states = starts[rng.integers(len(starts), size=n)]
        lengths = np.linspace(0, n_jumps, n)
        for step in range(n_jumps):
            possible = self.rates_at(states) > ROUNDED * self.pace
            chosen = (possible * rng.random(possible.shape)).argmax(1)
            moved = states + self.jumps[chosen] * (possible.any(1) & (step < lengths))[:, None]
            try:
                sound = self.is_sound(torch.tensor(self.rates_at(moved))).numpy()
            except Exception:  # it need not be defined past the sets, where paths stop
                break
            sound &= (moved >= 0).all(1) | (self.species is None)
            states = np.where(sound[:, None], moved, states)
        return states
