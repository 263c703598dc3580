"""Sets of states, for a problem's `target` and `avoid`. Combine them with `|`, `&` and `~`.

Examples
--------
>>> from rare_is import sets
>>> ring = sets.Ball([0, 0], 2.0) & ~sets.Ball([0, 0], 1.0)
>>> ring.contains([[1.5, 0.0], [0.0, 0.5]])
array([ True, False])
"""

import abc
import contextlib
import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._functions._levels import TINY, has_no_slope, level_of
from rare_is._functions._user import UserFunction, far_states, probe_states
from rare_is._storage import Stored
from rare_is._util._calculus import value_and_jacobian
from rare_is._util._placement import constant
from rare_is._util._validation import as_array, as_states, check_real, shown

__all__ = ["Ball", "Box", "HalfSpace", "Region", "Set"]

_Side = ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None


class Set(Stored, abc.ABC):
    """Base of all sets: the states at which a level function is at most 0.

    To define a set of your own, use `Region`.
    """

    #: The dimension, where the set fixes it.
    _dim: int | None = None
    #: The level's gradient has length 1.
    _is_distance = True
    #: The level has no slope that leads to the set.
    _is_flat = False

    def level(self, X: ArrayLike) -> np.ndarray:
        """Return the level function, which is at most 0 in the set and positive outside.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        states = as_array("X", X)
        states = as_states("X", states, self._dim or (states.shape[-1] if states.ndim else 1))
        if len(states) == 0:
            return np.zeros(0)
        names = list(map(str, X.columns)) if hasattr(X, "columns") else None
        bound = self._named("X", names)._bind("X", probe_states(states))
        return bound._level(torch.from_numpy(states)).detach().numpy()

    def contains(self, X: ArrayLike) -> np.ndarray:
        """Tell which states lie in the set.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of bool, of shape (n,)
        """
        return self.level(X) <= 0

    def __or__(self, other: "Set") -> "Set":
        return _Combined(self, other, "|") if isinstance(other, Set) else NotImplemented

    def __and__(self, other: "Set") -> "Set":
        return _Combined(self, other, "&") if isinstance(other, Set) else NotImplemented

    def __invert__(self) -> "Set":
        return _Complement(self)

    def __bool__(self) -> bool:
        raise TypeError("Combine sets with |, & and ~; `or`, `and` and `not` would drop one.")

    @abc.abstractmethod
    def _level(self, x: Tensor) -> Tensor:
        """Map states (n, d) to levels (n,). Call it on the result of `_bind`."""

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_jacobian(self._level, x)

    def _bind(self, name: str, states: Tensor) -> "Set":
        """Return this set, checked and ready for states like `states`."""
        if self._dim not in (None, states.shape[1]):
            raise ValueError(
                f"{name}: {self!r} is a set in {self._dim} dimensions, but the states have "
                f"{states.shape[1]}. Give one entry for each coordinate; in a Box, None or an "
                "infinity leaves a side open."
            )
        return self

    def _named(self, name: str, names: Sequence[str] | None) -> "Set":
        """Return this set with positions in place of the `names` of coordinates."""
        return self

    def _note_flatness(self, states: Tensor) -> None:
        for x in (torch.cat([states, far_states(states)]), states):
            with contextlib.suppress(Exception):  # a function need not be defined so far out
                self._is_flat = self._is_flat or has_no_slope(self._level_and_normal, x)
                return


def _vector(name: str, value: object, finite: bool = True) -> np.ndarray:
    vector = as_array(name, value, finite=finite)
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(f"{name} must be a number or have shape (d,); got shape {vector.shape}.")
    return vector


class HalfSpace(Set):
    """The states with `normal . x >= offset`.

    Parameters
    ----------
    normal : array-like of shape (d,)
        Points into the set; need not have length 1.
    offset : float
    """

    def __init__(self, normal: ArrayLike, offset: float) -> None:
        self.normal = np.atleast_1d(_vector("normal", normal))
        self.offset = check_real("offset", offset)
        if not self.normal.any():
            raise ValueError(f"normal must not be zero; got {shown(normal)}.")
        self._dim = len(self.normal)

    def _level(self, x: Tensor) -> Tensor:
        # A power of two scales without rounding, so states on the boundary stay on it.
        length, power = math.frexp(math.hypot(*self.normal))
        offset, normal = math.ldexp(self.offset, -power), np.ldexp(self.normal, -power)
        return (offset - x @ constant(normal, x)) * (1 / length)

    def __repr__(self) -> str:
        return f"HalfSpace({shown(self.normal.tolist())}, {self.offset})"


class Ball(Set):
    """The states within `radius` of `center`.

    Parameters
    ----------
    center : float or array-like of shape (d,)
        A number stands for every coordinate.
    radius : float
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center = _vector("center", center)
        self.radius = check_real("radius", radius, 0)
        self._dim = len(self.center) if self.center.ndim else None

    def _level(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x - constant(self.center, x), dim=1) - self.radius

    def __repr__(self) -> str:
        return f"Ball({shown(self.center.tolist())}, {self.radius})"


class Box(Set):
    """The states with `low <= x <= high` in every coordinate.

    Parameters
    ----------
    low, high : float or array-like of shape (d,), optional
        A number stands for every coordinate. None or an infinity, as a whole or as an entry,
        leaves that side open. Where coordinates have names, as a reaction network's do, a
        mapping such as `{"A": 50}` bounds some of them; `low` may then equal `high`.
    """

    def __new__(cls, low: _Side = None, high: _Side = None) -> "Box":
        named = _is_named(low) or _is_named(high)
        return super().__new__(_NamedBox if named and cls is Box else cls)

    def __init__(self, low: _Side = None, high: _Side = None) -> None:
        bounds = self._bound("low", low, -np.inf), self._bound("high", high, np.inf)
        if len({bound.shape for bound in bounds} - {()}) > 1:
            raise ValueError(
                f"low and high must have the same length; got {shown(low)} and {shown(high)}."
            )
        self.low, self.high = (np.array(bound) for bound in np.broadcast_arrays(*bounds))
        if (self.low >= self.high).any():
            raise ValueError(
                f"low must be below high in every coordinate; got {shown(low)} and {shown(high)}."
            )
        if not np.isfinite([self.low, self.high]).any():
            raise ValueError("Box needs at least one finite entry in low or high; got none.")
        self._dim = len(self.low) if self.low.ndim else None

    @staticmethod
    def _bound(name: str, value: _Side, open_side: float) -> np.ndarray:
        if isinstance(value, list | tuple):
            value = [open_side if entry is None else entry for entry in value]
        return _vector(name, open_side if value is None else value, finite=False)

    def _level(self, x: Tensor) -> Tensor:
        faces = []
        if np.isfinite(self.low).any():
            faces.append((constant(self.low, x) - x).amax(1))
        if np.isfinite(self.high).any():
            faces.append((x - constant(self.high, x)).amax(1))
        return faces[0] if len(faces) == 1 else torch.maximum(*faces)

    def __repr__(self) -> str:
        return f"Box(low={shown(self.low.tolist())}, high={shown(self.high.tolist())})"


def _is_named(side: object) -> TypeGuard[Mapping[str, float | None]]:
    return hasattr(side, "items") and any(isinstance(key, str) for key, _ in side.items())


class _NamedBox(Box):
    """A box that waits for a problem to say which coordinate has which name."""

    def __init__(self, low: _Side = None, high: _Side = None) -> None:
        self.sides: list[dict[str, float]] = []
        for name, side, end in (("low", low, -np.inf), ("high", high, np.inf)):
            if not _is_named(side) and side is not None and side != {}:
                raise ValueError(f"Give both low and high by name; got {name}={shown(side)}.")
            given = side.items() if _is_named(side) else ()
            closed = [(key, value) for key, value in given if value not in (None, end)]
            self.sides.append({key: check_real(f"{name}[{key!r}]", v) for key, v in closed})
        lows, highs = self.sides
        if not (lows or highs) or any(lows[key] > highs.get(key, np.inf) for key in lows):
            raise ValueError(f"{self!r} needs a finite bound, and none in low above that in high.")

    def _named(self, name: str, names: Sequence[str] | None) -> Set:
        if names is None:
            return self
        if unknown := [key for side in self.sides for key in side if key not in names]:
            raise ValueError(
                f"{name} names the unknown species {unknown[0]!r}; the species are "
                f"{', '.join(names[:30])}{', ...' * (len(names) > 30)}."
            )
        box = Box(low=np.zeros(len(names)))
        box.low, box.high = (
            np.array([side.get(key, end) for key in names])
            for side, end in zip(self.sides, (-np.inf, np.inf), strict=True)
        )
        return box

    def _bind(self, name: str, states: Tensor) -> Set:
        raise ValueError(
            f"{name}: {self!r} names coordinates, but these have no names. Give a JumpProblem "
            "its species, pass states as a DataFrame, or write the bounds as lists."
        )

    def __repr__(self) -> str:
        sides = zip(("low", "high"), self.sides, strict=True)
        return f"Box({', '.join(f'{name}={side}' for name, side in sides if side)})"


class Region(Set):
    """The states with `f(x) <= 0`, or those for which `f(x)` is true.

    Parameters
    ----------
    f : callable
        Maps states of shape (n, d) to numbers or booleans of shape (n,). Numbers are better:
        they tell how far the boundary is. Booleans built from torch comparisons with `&`, `|`,
        `^`, `~`, `all` and `any` are read as such numbers.
    """

    _is_distance = False

    def __init__(self, f: Callable[..., object]) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of x; got {shown(f)}.")
        self.f = f

    def _bind(self, name: str, states: Tensor) -> Set:
        bound = copy.copy(self)
        function = UserFunction(self.f, f"The Region in {name}", "scalar", states)
        if function.takes_time:
            raise ValueError(f"The Region in {name} must be a function of x alone; it takes t.")
        if function.boolean:
            margin = _MarginOf(function.in_torch)
            with contextlib.suppress(ValueError):
                function = UserFunction(margin, function.name, "scalar", states)
        else:
            self._refuse_indicator(function, states)
        bound._function, bound._is_flat = function, function.boolean
        bound._note_flatness(states)
        return bound

    @staticmethod
    def _refuse_indicator(function: UserFunction, states: Tensor) -> None:
        values: set[float] = set()
        with contextlib.suppress(Exception):  # it need not be defined so far out
            # The states do not tell at what scale the set lies.
            for power in (0, 2, -2, 4, -4, 8, -8, 16, -16):
                x = states * 10.0**power
                values.update(function(torch.cat([x, far_states(x)])).tolist())
                if not values <= {0.0, 1.0}:
                    return
        if values:
            raise ValueError(
                f"{function.name} returns only the numbers 0 and 1, of which 0 would mean inside. "
                "Return booleans, true inside, or better a distance that is <= 0 inside."
            )

    _function: UserFunction

    def _level(self, x: Tensor) -> Tensor:
        value = self._function(x)
        return 1 - 2 * value if self._function.boolean else value

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_flat:
            return self._level(x), torch.zeros_like(x)
        return self._function.value_and_jacobian(x)

    def __repr__(self) -> str:
        return f"Region({getattr(self.f, '__name__', type(self.f).__name__)})"


class _MarginOf:
    def __init__(self, test: Callable[..., Any]) -> None:
        self.test = test

    def __call__(self, x: Tensor) -> Tensor:
        return level_of(self.test, x)


class _Combined(Set):
    def __init__(self, left: Set, right: Set, operator: str) -> None:
        if None not in (left._dim, right._dim) and left._dim != right._dim:
            raise ValueError(
                f"Cannot combine {left!r} and {right!r}: they have {left._dim} and {right._dim} "
                "dimensions. Give both one entry for each coordinate."
            )
        self.left, self.right, self.operator = left, right, operator
        self._dim = left._dim or right._dim
        self._is_distance = left._is_distance and right._is_distance
        self._is_flat = left._is_flat or right._is_flat

    def _bind(self, name: str, states: Tensor) -> Set:
        left, right = self.left._bind(name, states), self.right._bind(name, states)
        return _Combined(left, right, self.operator)

    def _named(self, name: str, names: Sequence[str] | None) -> Set:
        left, right = self.left._named(name, names), self.right._named(name, names)
        return _Combined(left, right, self.operator)

    def _pick(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.minimum(left, right) if self.operator == "|" else torch.maximum(left, right)

    def _level(self, x: Tensor) -> Tensor:
        return self._pick(self.left._level(x), self.right._level(x))

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        left, left_normal = self.left._level_and_normal(x)
        right, right_normal = self.right._level_and_normal(x)
        level = self._pick(left, right)
        return level, torch.where((level == left)[:, None], left_normal, right_normal)

    def __repr__(self) -> str:
        return f"({self.left!r} {self.operator} {self.right!r})"


class _Complement(Set):
    def __init__(self, inner: Set) -> None:
        self.inner = inner
        self._dim, self._is_distance, self._is_flat = inner._dim, inner._is_distance, inner._is_flat

    def _bind(self, name: str, states: Tensor) -> Set:
        bound = _Complement(self.inner._bind(name, states))
        if not bound._is_distance:  # a level may be 0 all over its set, as a relu is
            bound._note_flatness(states)
        return bound

    def _named(self, name: str, names: Sequence[str] | None) -> Set:
        return _Complement(self.inner._named(name, names))

    @staticmethod
    def _turned(level: Tensor) -> Tensor:
        return torch.where(level == 0, TINY - level, -level)

    def _level(self, x: Tensor) -> Tensor:
        return self._turned(self.inner._level(x))

    def _level_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        level, normal = self.inner._level_and_normal(x)
        return self._turned(level), -normal

    def __repr__(self) -> str:
        return f"~{self.inner!r}"
