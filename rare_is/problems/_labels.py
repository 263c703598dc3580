"""The states of a matrix, and the ways in which people name some of them or give each a value."""

import collections
import dataclasses
import functools
import sys
import traceback
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Set
from typing import TypeGuard

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from rare_is._util._validation import as_array, shown
from rare_is.problems._stochastic import as_indices, as_integers, rounding_error, sums_to_one


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the reading of their argument has gone."""
    frames = traceback.walk_stack(sys._getframe())
    homes = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    depth = next(
        (k for k, home in enumerate(homes, 1) if home not in ("rare_is", "dataclasses")), 1
    )
    warnings.warn(message, stacklevel=depth)


def key(label: object) -> str:
    """Return one text for all spellings of a label: a CSV file gives 1 for a row and " 1" above."""
    text = unicodedata.normalize("NFKC", str(label)).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)


def is_dict(value: object) -> TypeGuard[Mapping]:
    """Tell whether `value` is a mapping. One of scipy's sparse formats poses as one."""
    return isinstance(value, Mapping) and not sparse.issparse(value)


def is_unlabelled(axis: pd.Index) -> bool:
    """Tell whether an axis has only the numbers that pandas puts in place of labels."""
    return axis.name is None and axis.equals(pd.RangeIndex(len(axis)))


@dataclasses.dataclass(frozen=True)
class States:
    """`n` states (or actions), numbered from 0, and perhaps labelled."""

    n: int
    labels: tuple[str, ...] | None = None

    @classmethod
    def labelled(cls, labels: Iterable[object]) -> "States":
        """Keep labels as text, unless they repeat or are the numbers of the states."""
        texts = tuple(str(label).strip() for label in labels)
        plain = all(text == str(number) for number, text in enumerate(texts))
        return cls(len(texts), None if plain or len(set(texts)) < len(texts) else texts)

    @functools.cached_property
    def _numbers(self) -> tuple[dict[str, int], dict[str, int]]:
        """The number of each label, and of each key that only one label has."""
        texts = self.labels or tuple(map(str, range(self.n)))
        keys = [key(text) for text in texts]
        counts = collections.Counter(keys)
        loose = {text: number for number, text in enumerate(keys) if counts[text] == 1}
        return {text: number for number, text in enumerate(texts)}, loose

    def name(self, number: int) -> str:
        """Return how messages show a state."""
        return repr(self.labels[number]) if self.labels else str(number)

    def find(self, labels: Iterable[object]) -> np.ndarray:
        """Return the number of each label, or -1."""
        exact, loose = self._numbers
        return np.array([exact.get(str(x).strip(), loose.get(key(x), -1)) for x in labels], int)

    def require(self, name: str, labels: Iterable[object]) -> np.ndarray:
        """Return the number of each label."""
        listed = list(labels)
        if ((found := self.find(listed)) < 0).any():
            known = shown(list(self.labels)) if self.labels else f"0 to {self.n - 1}, unlabelled"
            raise ValueError(f"{name} holds {listed[found.argmin()]!r}, which is none of {known}.")
        return found

    def places(self, name: str, axis: pd.Index) -> np.ndarray:
        """Return the state of each entry along an axis: by label where both sides have labels."""
        found = self.find(axis)
        by_position = is_unlabelled(axis) or (self.labels is None and (found < 0).any())
        if len(axis) == self.n and by_position and not (self.labels and (found >= 0).all()):
            return np.arange(self.n)
        if len(axis) == self.n and (found < 0).all():
            warn(f"{name} has none of the labels {shown(self.labels)}, so it is read by position.")
            return np.arange(self.n)
        found = self.require(name, axis)
        if (repeats := pd.Index(found).duplicated()).any():
            raise ValueError(f"{name} holds {axis[repeats][0]!r} twice. Keep one.")
        return found

    def table(self, name: str, value: object) -> np.ndarray:
        """Return a value for each state as an array, whose rows are in the order of the states."""
        if is_dict(value):
            value = pd.DataFrame(list(value.values()), list(value))
        if not isinstance(value, pd.Series | pd.DataFrame):
            return as_array(name, _plain(value))
        places = self.places(name, value.index)
        for missing in np.setdiff1d(np.arange(self.n), places):
            raise ValueError(f"{name} has nothing for {self.name(missing)}. Add it.")
        return as_array(name, value)[places.argsort()]

    def features(self, value: object) -> np.ndarray:
        """Return a table of features, of shape (n, F)."""
        table = self.table("features", value)
        if table.ndim not in (1, 2) or len(table) != self.n or table.size == 0:
            raise ValueError(
                f"features must have shape ({self.n}, F), one row for each state; got "
                f"shape {table.shape}."
            )
        return table.reshape(self.n, -1)

    def numbers(self, name: str, value: object) -> np.ndarray:
        """Return the numbers (k,) of one state or several, given by number or by label."""
        return self._read({name: value})[name]

    def question(self, **given: object) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        """Return the states of `x0` and of each set, and the probabilities of unequal starts."""
        vectors = {name: self._vector(name, value) for name, value in given.items()}
        found = self._read({name: given[name] for name in given if vectors[name] is None})
        for name, vector in vectors.items():
            if vector is not None:
                found[name] = np.flatnonzero(vector)
                if name != "x0" and (odd := vector[~np.isin(vector, (0, 1))]).size:
                    raise ValueError(f"{name} as a mask must hold True or False; got {odd[0]:g}.")
        if (start := vectors["x0"]) is None or start.dtype == bool:
            return found, None
        if start.min() < 0 or not sums_to_one(
            start.sum(), rounding_error(start[start > 0], self.n)
        ):
            raise ValueError(
                f"x0 as a distribution must be >= 0 and sum to 1; got {shown(start.tolist())}, "
                f"which sums to {start.sum():.9g}. Divide it by its sum."
            )
        if not sums_to_one(start.sum()):
            warn(f"x0 sums to {start.sum():.9g}; it was rescaled to 1.")
        return found, start[found["x0"]] / start.sum() if len(found["x0"]) > 1 else None

    def _vector(self, name: str, value: object) -> np.ndarray | None:
        """Return a mask or a distribution over all states, or None if `value` lists states."""
        series = pd.Series(value) if is_dict(value) else value
        if isinstance(series, pd.DataFrame) and 1 in series.shape:
            series = series.squeeze(int(series.shape[1] == 1))
        values = _plain(series)
        if isinstance(value, Set | range) or values.dtype.kind not in "biuf" or not values.size:
            return None
        if values.size not in values.shape or (_is_column(values) and values.dtype.kind != "f"):
            return None
        values, whole = values.reshape(-1), (values == values.round()).all()
        axis = series.index if isinstance(series, pd.Series) else None
        named = axis is not None and axis.dtype.kind not in "iuf" and (self.find(axis) >= 0).all()
        binary = len(values) == self.n and np.isin(values, (0, 1)).all()
        if values.dtype == bool or named or is_dict(value):
            pass
        elif not whole:
            spread = len(values) == self.n and sums_to_one(values.sum())
            if self.labels and not spread and (self.find(values) >= 0).all():
                return None
        elif name != "x0":
            if not (binary and values.min() == 0 and (self.n > 2 or values.any())):
                return None
        elif values.dtype.kind != "f" or values.sum() != 1 or not binary:
            if binary and values.any():
                warn(
                    f"x0={shown(values.tolist())} is read as {self.n} starts, in states 0 and 1. "
                    "For a distribution give floats that sum to 1; for a mask, booleans."
                )
            return None
        if axis is None and len(values) != self.n:
            raise ValueError(
                f"{name} must be states (whole numbers or labels), or a mask or distribution with "
                f"an entry for each of the {self.n} states; got {shown(values.tolist())}."
            )
        vector = np.zeros(self.n, bool if values.dtype == bool else float)
        vector[slice(None) if axis is None else self.places(name, axis)] = as_array(name, values)
        return vector

    def _read(self, given: dict[str, object]) -> dict[str, np.ndarray]:
        """Return numbers of states. Integers are row numbers, unless they can only be labels."""
        found, integers = {}, {}
        for name, value in given.items():
            value = (
                sorted(value, key=lambda x: (len(str(x)), str(x)))
                if isinstance(value, Set)
                else value
            )
            array = _plain(value).ravel() if isinstance(value, pd.DataFrame) else _plain(value)
            plain = self.labels is None and array.dtype.kind not in "OU"
            if plain or _is_column(array):
                found[name] = as_indices(name, value, self.n)
            elif isinstance(value, tuple) and self.find([value])[0] >= 0:
                found[name] = self.find([value])
            elif array.dtype.kind in "iuf" and array.ndim < 2 and (array == array.round()).all():
                integers[name] = as_integers(name, array).reshape(-1)
            else:
                listed = isinstance(value, list | tuple) and isinstance(value[0], tuple)
                found[name] = self.require(name, value if listed else array.ravel().tolist())  # type: ignore[arg-type]
        every = np.concatenate([np.zeros(0, int), *integers.values()])
        if not len(every):
            return found | integers
        if (self.find(every) >= 0).all() and not (every.min() >= 0 and every.max() < self.n):
            return found | {name: self.find(values) for name, values in integers.items()}
        found |= {name: as_indices(name, values, self.n) for name, values in integers.items()}
        if any(key(label).lstrip("-").isdigit() for label in self.labels or ()):
            for name, values in integers.items():
                for row in values[self.find(values) != values][:1]:
                    warn(
                        f"In {name}, {row} is read as a position: the row labelled "
                        f"{self.name(row)}. To mean labels, write them as strings, such as "
                        f"{name}={self.name(row)}."
                    )
        return found


def _plain(value: object) -> np.ndarray:
    """Return an array, of numbers or booleans if that is all it holds."""
    if isinstance(value, torch.Tensor):
        return np.array(value.tolist())
    if isinstance(value, sparse.sparray | sparse.spmatrix):
        return value.toarray()
    try:
        array = np.asarray(value)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError:
        return np.fromiter(value, object)  # type: ignore[call-overload]


def _is_column(array: np.ndarray) -> bool:
    """Tell whether these are states as paths hold them, which are never labels."""
    return array.dtype.kind in "iuf" and array.shape[1:] == (1,)
