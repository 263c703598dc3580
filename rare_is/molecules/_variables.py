"""Collective variables: distances, angles and dihedrals, and the sets that they bound."""

import abc
import itertools
import math
from typing import TYPE_CHECKING, ClassVar, TypeAlias, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._storage import Stored
from rare_is._util._validation import as_array, check_int, check_real, shown
from rare_is.molecules._geometry import cross, dot
from rare_is.molecules._units import in_unit
from rare_is.sets import Region, Set

if TYPE_CHECKING:
    from openmm.app import Atom
    from openmm.unit import Quantity

AtomLike: TypeAlias = "int | Atom"
Bound: TypeAlias = "float | Quantity | None"


class CollectiveVariable(Stored, abc.ABC):
    """A function of positions (n, 3 N), from `distance`, `angle` or `dihedral`.

    It maps a tensor to a tensor of shape (n,), and anything else to an array. It takes the states
    of paths too, since those start with their positions.

    Attributes
    ----------
    atoms : tuple of int
    period : float or None
        `2 pi` for a dihedral.
    """

    period: ClassVar[float | None] = None
    _unit: ClassVar[str] = "radians"
    _range: ClassVar[tuple[float, float]]

    def __init__(self, *atoms: AtomLike) -> None:
        self.atoms = tuple(
            check_int(name, getattr(atom, "index", atom), 0)
            for name, atom in zip("ijkl", atoms, strict=False)
        )
        self.__name__ = f"{type(self).__name__[1:].lower()}{self.atoms}"
        if len(set(self.atoms)) < len(atoms):
            raise ValueError(f"The atoms must all differ; got {self!r}.")

    @overload
    def __call__(self, x: Tensor) -> Tensor: ...

    @overload
    def __call__(self, x: ArrayLike) -> np.ndarray: ...

    def __call__(self, x: Tensor | ArrayLike) -> Tensor | np.ndarray:
        if not isinstance(x, Tensor):
            return self(torch.from_numpy(as_array("x", in_unit("x", x, "nm")))).numpy()
        if x.ndim > 1 and x.shape[-1] == 3:  # a row for each atom
            x = x.flatten(-2)
        if x.ndim == 0 or x.shape[-1] % 3 or x.shape[-1] <= 3 * max(self.atoms):
            raise ValueError(
                f"{self!r} needs positions of shape (n, 3 N) with N > {max(self.atoms)}, since "
                f"atoms count from 0; got shape {tuple(x.shape)}."
            )
        flat = x.as_subclass(Tensor).reshape(-1, x.shape[-1])
        points = [flat[:, 3 * atom : 3 * atom + 3] for atom in self.atoms]
        links = (after - before for before, after in itertools.pairwise(points))
        return self._of(*links).reshape(x.shape[:-1]).as_subclass(type(x))

    def between(self, low: Bound = None, high: Bound = None) -> Set:
        """Return the set of positions at which the variable lies between two values.

        Parameters
        ----------
        low, high : Quantity or float, optional
            In nm or radians. None leaves a side open. A dihedral needs both, and goes up from
            `low` until it meets `high`: from 170 to -170 degrees is an arc of 20.

        Returns
        -------
        Set
        """
        lower, upper = self._bound("low", low, -math.inf), self._bound("high", high, math.inf)
        given = f"got low={shown(low)} and high={shown(high)}."
        if self.period:
            upper += self.period * (upper < lower)
            if not 0 < upper - lower < self.period:
                raise ValueError(f"{self!r} is periodic: give two different angles; {given}")
        else:
            least, most = self._range
            if not max(lower, least) < min(upper, most) or (lower <= least and upper >= most):
                raise ValueError(
                    f"{self!r} runs from {least:g} to {most:g}. Give a part of that range, with "
                    f"low below high; {given}"
                )
            lower, upper = (
                lower if lower > least else -math.inf,
                upper if upper < most else math.inf,
            )
        return Region(_Interval(self, lower, upper))

    def __repr__(self) -> str:
        return self.__name__

    def _bound(self, name: str, value: Bound, open_side: float) -> float:
        if value is None or (isinstance(value, float) and value == open_side):
            return open_side
        number = check_real(name, in_unit(name, value, self._unit))
        if self._unit == "radians" and abs(number) > 2 * math.pi + 1e-9:
            raise ValueError(
                f"{name} must be in radians, within one turn; got {shown(value)}. For degrees use "
                "np.radians, or a quantity."
            )
        return number

    @abc.abstractmethod
    def _of(self, *links: Tensor) -> Tensor:
        """Compute it from the vectors (n, 3) that lead from each atom to the next."""


class _Distance(CollectiveVariable):
    _unit, _range = "nm", (0.0, math.inf)

    def _of(self, *links: Tensor) -> Tensor:
        return links[0].norm(dim=1)


class _Angle(CollectiveVariable):
    _range = (0.0, math.pi)

    def _of(self, *links: Tensor) -> Tensor:
        return torch.atan2(cross(*links).norm(dim=1), -dot(*links))


class _Dihedral(CollectiveVariable):
    period = 2 * math.pi

    def _of(self, *links: Tensor) -> Tensor:
        first, axis, last = links
        before, after = cross(first, axis), cross(axis, last)
        return torch.atan2(dot(axis, axis).sqrt() * dot(first, after), dot(before, after))


class _Interval:
    """How far a variable lies outside an interval; around a circle, by the shorter way."""

    def __init__(self, variable: CollectiveVariable, low: float, high: float) -> None:
        self.variable, self.low, self.high = variable, low, high
        self.__name__ = f"{low:.4g} <= {variable!r} <= {high:.4g}"

    def __call__(self, x: Tensor) -> Tensor:
        value, period = self.variable(x), self.variable.period
        if period is None:
            return torch.maximum(self.low - value, value - self.high)
        offset = value - (self.low + self.high) / 2
        return (offset - period * (offset * (1 / period)).round()).abs() - (
            self.high - self.low
        ) / 2


def distance(i: AtomLike, j: AtomLike) -> CollectiveVariable:
    """Return the distance between two atoms in nm, as a function of positions.

    Parameters
    ----------
    i, j : int or openmm.app.Atom
        Atoms count from 0.

    Returns
    -------
    CollectiveVariable
    """
    return _Distance(i, j)


def angle(i: AtomLike, j: AtomLike, k: AtomLike) -> CollectiveVariable:
    """Return the angle at atom `j` in radians, from 0 to pi, as a function of positions.

    Parameters
    ----------
    i, j, k : int or openmm.app.Atom
        Atoms count from 0.

    Returns
    -------
    CollectiveVariable
    """
    return _Angle(i, j, k)


def dihedral(i: AtomLike, j: AtomLike, k: AtomLike, l: AtomLike) -> CollectiveVariable:  # noqa: E741
    """Return the dihedral about the bond `j`-`k` in radians, as a function of positions.

    It runs from -pi to pi, and is 0 for cis. Its sign is IUPAC's and OpenMM's.

    Parameters
    ----------
    i, j, k, l : int or openmm.app.Atom
        Atoms count from 0.

    Returns
    -------
    CollectiveVariable

    Examples
    --------
    >>> from rare_is import molecules
    >>> phi = molecules.dihedral(0, 1, 2, 3)
    >>> x = [[1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 1]]
    >>> phi(x).round(4), phi.between(1.0, -3.0).contains(x)
    (array([1.5708]), array([ True]))
    """
    return _Dihedral(i, j, k, l)
