"""Lists the states that a jump process can reach, outwards from its starts."""

import numpy as np
import torch
from scipy import sparse

from rare_is.exceptions import SimulationError
from rare_is.problems._jump import JumpProblem
from rare_is.problems._seams import costs_of, lattice_of, starts_of, stopping_of

#: A state's jumps are listed if it is open. The rim is where the list is cut off.
OPEN, RIM, TARGET, AVOID = range(4)


class StateList:
    """`states` (n, d) with their `kinds`; `starts` are rows of it."""

    def __init__(self, problem: JumpProblem) -> None:
        self.lattice, self.stopping = lattice_of(problem), stopping_of(problem)
        self.costs = costs_of(problem)
        self._rows: dict[bytes, int] = {}
        self._states: list[np.ndarray] = []
        self._kinds: list[int] = []
        #: Arrays of the origin, the end, the jump and the rate of each move.
        self._moves: list[tuple[np.ndarray, ...]] = []
        self.starts = self._list(starts_of(problem))

    def grow(self, seeds: np.ndarray, n_more: int) -> None:
        """Open these states of the rim, and those behind them, until `n_more` are open."""
        lattice = self.lattice
        while len(seeds) and n_more > 0:
            x = np.array([self._states[row] for row in seeds.tolist()])
            rates = lattice.rates_at(x)
            if fault := lattice.fault(x, rates):
                raise SimulationError(fault)
            origins, jumps = np.nonzero(rates > 0)
            ends = self._list(x[origins] + lattice.jumps[jumps])
            self._moves.append((seeds[origins], ends, jumps, rates[origins, jumps]))
            for row in seeds.tolist():
                self._kinds[row] = OPEN
            n_more -= len(seeds)
            seeds = np.array([row for row in set(ends.tolist()) if self._kinds[row] == RIM], int)
        self.states, self.kinds = np.array(self._states), np.array(self._kinds)
        self.is_open = self.kinds == OPEN
        self._moves = [tuple(map(np.concatenate, zip(*self._moves, strict=True)))]
        origins, ends, jumps, rates = self._moves[0]
        n, paid = len(self.kinds), lattice.costs[jumps]
        #: The rates times what each jump's cost leaves of a path's weight.
        self.tilted = sparse.csr_array((rates * np.exp(-paid), (origins, ends)), shape=(n, n))
        running = self._priced("running", self.is_open)
        #: The rate at which each state is left, or loses weight.
        self.outflow = np.bincount(origins, rates, n) + running
        #: `outflow` less the row sums of `tilted`, found without subtracting.
        self.loss = np.bincount(origins, -rates * np.expm1(-paid), n) + running

    def log_payoffs(self) -> np.ndarray:
        """Return the log of what a path is worth that ends in each state."""
        counts = self.is_open if self.stopping.target is None else self.kinds == TARGET
        if (target := self.stopping.target) is not None and not self.stopping.stop_at_target:
            counts = self.is_open & (target._level(torch.from_numpy(self.states)) <= 0).numpy()
        return np.where(counts, -self._priced("terminal", counts), -np.inf)

    def _priced(self, name: str, members: np.ndarray) -> np.ndarray:
        x, costs = torch.from_numpy(self.states[members]), np.zeros(len(members))
        with torch.no_grad():
            t = x.new_full((len(x),), self.stopping.horizon or 0)
            costs[members] = getattr(self.costs, name)(x, t).numpy()
        if (bad := ~(costs > -np.inf) | (name == "running") & (costs == np.inf)).any():
            raise SimulationError(
                f"{name}_cost is {costs[bad][0]} at {self.lattice.state_name(self.states[bad][0])}."
                " Make it finite there, or put the state in avoid."
            )
        return costs

    def _list(self, states: np.ndarray) -> np.ndarray:
        """Return the rows of `states`, and add those that are new."""
        known, n_before = self._rows, len(self._rows)
        states = np.ascontiguousarray(states + 0.0)  # which has no -0
        keys = states.view(f"V{8 * states.shape[1]}").ravel().tolist()
        rows = np.array([known.setdefault(key, len(known)) for key in keys], int)
        numbers, firsts = np.unique(rows, return_index=True)
        new = states[firsts[numbers >= n_before]]
        kinds = np.full(len(new), RIM)
        for name, region in self.stopping.absorbing.items() if len(new) else ():
            with torch.no_grad():
                level = region._level(torch.from_numpy(new)).numpy()
            if np.isnan(level).any():
                state = self.lattice.state_name(new[np.isnan(level)][0])
                raise SimulationError(f"{name} returns NaN at {state}. Make it return numbers.")
            kinds[level <= 0] = TARGET if name == "target" else AVOID
        self._states += list(new)
        self._kinds += kinds.tolist()
        return rows
