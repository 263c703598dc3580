"""The question asked of a jump process in continuous time."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from rare_is._functions._user import UserFunction
from rare_is._util._calculus import autograd_on
from rare_is._util._validation import as_array, shown
from rare_is.problems._lattice import Lattice
from rare_is.problems._parts import Stepping
from rare_is.problems._question import Question
from rare_is.problems._reactions import Network, read_reactions
from rare_is.problems._sbml._model import read_sbml
from rare_is.sets import Set

#: The default cap on the jumps of a path that has a horizon.
_MOST_JUMPS = 10**8
#: Counts are held as doubles, which must have room to count on.
_LARGEST_COUNT = 2.0**52


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class JumpProblem(Question):
    """A Markov jump process on whole numbers, and an expectation over its paths.

    ::

        x -> x + jumps[j]  at the rate  rates(x)[j]
        Psi = E[exp(-int_0^tau running_cost dt - sum jump_cost - terminal_cost(X_tau)) * 1{counts}]

    Paths stop and count as in a `Problem`. They are simulated exactly, with no time step.

    Parameters
    ----------
    x0 : array-like of shape (d,) or (n, d), or mapping
        The start, or starts to draw from uniformly. Species that a mapping leaves out start at 0.
    jumps : array-like of shape (r, d)
    rates : callable
        Maps states, a float tensor (n, d), to shape (n, r). It is compiled if written in torch.
    species : sequence of d str, optional
        Names of the coordinates, for `x0` and `sets.Box`. Named coordinates are counts: a jump
        that makes one negative is an error.
    reactions : sequence of r str, optional
        Names of the jumps, for `jump_cost` and for messages.
    target, avoid : Set, optional
        See `rare_is.sets`. A complement `~s` leaves out the boundary of `s`.
    horizon : float, optional
        The time limit. `math.inf`, with no sets, asks for the rate `lim ln Psi(T) / T`.
    stop_at_target : bool, default=True
        If false, a path counts when it is in `target` at the horizon.
    running_cost, terminal_cost : float or callable, default=0
        A function `f(x)` or `f(x, t)` returns shape (n,).
    jump_cost : array-like of shape (r,), or mapping, optional
        Paid at each jump.
    max_steps : int, optional
        Cap on a path's jumps. By default 1e8 with a finite horizon, and a million without.

    Examples
    --------
    >>> from rare_is import JumpProblem, sets
    >>> queue = JumpProblem(
    ...     x0=[1], jumps=[[1], [-1]], rates=lambda x: torch.cat([0.5 + 0 * x, 1.0 * (x > 0)], 1),
    ...     target=sets.Box(low=[30]), avoid=sets.Box(high=[0]),
    ... )
    >>> queue.dim
    1
    """

    x0: np.ndarray
    jumps: np.ndarray
    rates: Callable[..., object]
    species: Sequence[str] | None = None
    reactions: Sequence[str] | None = None
    target: Set | None = None
    avoid: Set | None = None
    horizon: float | None = None
    stop_at_target: bool = True
    running_cost: float | Callable[..., object] = 0.0
    terminal_cost: float | Callable[..., object] = 0.0
    jump_cost: np.ndarray | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        with autograd_on():
            self._set(_functions={}, species=_names("species", self.species))
            self._set(reactions=_names("reactions", self.reactions))
            self._set(x0=_by_name("x0", self.x0, self.species, "species"))
            self._check_start()
            self._check_jumps()
            self._check_times()
            self._check_rates()
            states = torch.from_numpy(self._lattice().wander(self._starts, 5 + (self.dim == 5), 8))
            self._check_costs(states)
            self._check_sets(states)
        running = self._functions.get("running_cost")
        if running and running.takes_time and self._stopping().horizon is None:
            raise ValueError("A running_cost that takes t needs a finite horizon. Give one.")

    @classmethod
    def from_reactions(
        cls,
        reactions: Mapping[str, float | tuple[float, float]],
        x0: Mapping[str, int] | ArrayLike,
        **question: object,
    ) -> Self:
        """Build a reaction network with mass action.

        A reaction's rate is its constant times the number of ways to pick its reactants
        (Gillespie 1977): `k A B` for "A + B -> C", and `k A (A - 1) / 2` for "2 A -> B".

        Parameters
        ----------
        reactions : mapping, or list of pairs
            From a reaction to its constant. A side may be empty. "A <-> B" takes a pair of
            constants, and makes two jumps.
        x0 : mapping
            From species to counts; the others start at 0. The coordinates are in this order,
            and then in that of the reactions.
        **question
            Other fields of `JumpProblem`.

        Returns
        -------
        JumpProblem

        Examples
        --------
        >>> from rare_is import JumpProblem, sets
        >>> problem = JumpProblem.from_reactions(
        ...     {"S + I -> 2 I": 0.005, "I -> R": 1.0}, x0={"S": 100, "I": 1},
        ...     target=sets.Box(low={"R": 60}),
        ... )
        >>> problem.species
        ('S', 'I', 'R')
        """
        species = _names("species", question.pop("species", None))
        return cls._of(read_reactions(reactions, x0, species), question)

    @classmethod
    def from_sbml(cls, path: str | os.PathLike[str], **question: object) -> Self:
        """Read a reaction network from an SBML file of level 2 or 3. It needs the extra `sbml`.

        Amounts are read as counts, and kinetic laws as the rates of jumps. What could change
        the dynamics and is not supported, such as an event, raises a `ValueError` that names it.

        Parameters
        ----------
        path : str or path-like
        **question
            Other fields of `JumpProblem`. A mapping as `x0` changes the file's counts.

        Returns
        -------
        JumpProblem
            Its `species` and `reactions` are the file's identifiers.
        """
        return cls._of(read_sbml(path, question.pop("x0", None)), question)

    def replace(self, **changes: object) -> Self:
        """Return a changed copy.

        Parameters
        ----------
        **changes
            New values of fields.

        Returns
        -------
        JumpProblem
        """
        return self._replaced(changes)

    @classmethod
    def _of(cls, network: Network, question: Mapping[str, object]) -> Self:
        if taken := [name for name in question if name in network._fields]:
            raise TypeError(f"{taken[0]} comes from the reactions; leave it out.")
        return cls(**network._asdict(), **question)  # type: ignore[arg-type]

    def _lattice(self) -> Lattice:
        costs = np.zeros(len(self.jumps)) if self.jump_cost is None else self.jump_cost.copy()
        species, reactions = (_names("", names) for names in (self.species, self.reactions))
        rates, pace = self._functions["rates"], self.__dict__["_pace"]
        orders = np.asarray(getattr(self.rates, "orders", None))
        is_safe = bool(species) and orders.shape == self.jumps.shape
        is_safe = is_safe and bool((orders + self.jumps >= 0).all() and orders.max() < 16)
        return Lattice(self.jumps.astype(float), costs, rates, pace, species, reactions, is_safe)

    def _stepping(self) -> Stepping:
        stepping = self._steps_of(np.nan, None)
        if self._stopping().horizon is None or stepping.is_capped:
            return stepping
        return stepping._replace(max_steps=_MOST_JUMPS)

    def _fingerprint(self) -> bytes:
        lattice = self._lattice()
        rates = lattice.rates_at(lattice.wander(self._starts, 8))
        digits = [f"{rate:.9g}" for rate in (*rates.ravel(), *lattice.costs)]
        return super()._fingerprint() + lattice.jumps.tobytes() + str(digits).encode()

    def _coordinate_names(self) -> tuple[str, ...] | None:
        return self._lattice().species

    def _check_jumps(self) -> None:
        jumps, d = as_array("jumps", self.jumps), self.dim
        jumps = jumps.reshape(-1, 1) if d == 1 and jumps.ndim < 2 else jumps
        if jumps.ndim != 2 or jumps.shape[1] != d or not len(jumps):
            raise ValueError(
                f"jumps must have shape (r, {d}), a row for each jump and a column for each entry "
                f"of x0; got shape {jumps.shape}." + " Transpose it." * (jumps.shape[:1] == (d,))
            )
        self._set(x0=_whole("x0", self.x0), jumps=_whole("jumps", jumps))
        self._set(_starts=np.rint(self._starts))
        for name, size in (("species", d), ("reactions", len(jumps))):
            if (names := getattr(self, name)) is not None and len(names) != size:
                raise ValueError(f"{name} must have {size} names; got {shown(names)}.")
        if self.species is not None and len(set(self.species)) < d:
            raise ValueError(f"species must all differ; got {shown(self.species)}.")
        if self.species is not None and (self._starts < 0).any():
            name = self.species[int(self._starts.min(0).argmin())]
            raise ValueError(
                f"x0 gives {name!r} the count {self._starts.min():g}; it must be >= 0."
            )
        if self.jump_cost is not None:
            given = _by_name("jump_cost", self.jump_cost, self.reactions, "reactions")
            costs = np.atleast_1d(as_array("jump_cost", given))
            if costs.shape != (len(jumps),):
                raise ValueError(
                    f"jump_cost must have shape ({len(jumps)},), an entry for each jump; got "
                    f"shape {costs.shape}."
                )
            costs.flags.writeable = False
            self._set(jump_cost=costs)

    def _check_rates(self) -> None:
        # Nothing is known yet of where the rates are defined, but for the starts.
        probes = np.resize(self._starts, (5 + (self.dim == 5), self.dim))
        rates = UserFunction(self.rates, "rates", "columns", torch.from_numpy(probes))
        if rates.takes_time:
            raise ValueError(
                "rates must be a function of x alone; this one also takes t. For rates that "
                "change in time, add a coordinate that counts the phases."
            )
        if rates.shape != (len(self.jumps),):
            raise ValueError(
                f"rates must return shape (n, {len(self.jumps)}), a column for each jump; got "
                f"shape (n, {rates.shape[0]})."
            )
        self._functions["rates"] = rates
        first = rates(torch.from_numpy(self._starts)).detach().numpy()
        self._set(_pace=float(np.nan_to_num(first, posinf=0).clip(0).sum(1).mean()))
        if fault := self._lattice().fault(self._starts, first):
            raise ValueError(fault)


def _names(name: str, given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if isinstance(given, set) or not all(isinstance(entry, str) for entry in names):
        raise TypeError(f"{name} must be a list of names, in order; got {shown(given)}.")
    return tuple(map(str, names))


def _by_name(name: str, given: object, names: Sequence[str] | None, field: str) -> object:
    """Return a mapping's values in the order of `names`, with 0 for those that it leaves out."""
    if not hasattr(given, "items") or not any(isinstance(key, str) for key, _ in given.items()):
        return [0] * len(names) if names and isinstance(given, Mapping) and not given else given
    values = dict(given.items())
    if names is None:
        raise ValueError(f"{name} is given by name, so the problem needs the names, {field}=[...].")
    if unknown := [key for key in values if key not in names]:
        raise ValueError(f"{name} names {unknown[0]!r}, but the {field} are {shown(list(names))}.")
    columns = [as_array(f"{name}[{key!r}]", values.get(key, 0)) for key in names]
    return np.stack(np.broadcast_arrays(*columns), -1)


def _whole(name: str, values: np.ndarray) -> np.ndarray:
    rounded = np.rint(values)
    if (bad := (np.abs(values - rounded) > 1e-9) | (np.abs(values) > _LARGEST_COUNT)).any():
        raise ValueError(
            f"{name} must hold whole numbers, of a size up to 2**52; got {values[bad][0]:.12g} at "
            f"index {np.argwhere(bad)[0].tolist()}."
        )
    whole = rounded.astype(np.int64)
    whole.flags.writeable = False
    return whole
