"""Reads transition matrices as people hand them over: labelled, rounded, sparse or transposed."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from rare_is._util._validation import as_array, shown
from rare_is.problems._labels import States, is_dict, is_unlabelled, warn
from rare_is.problems._stochastic import check_signs, edge_sources, rounding_error, sums_to_one

#: What is left of a subtraction such as `1 - row.sum()`.
_DUST = 1e-14


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A square matrix whose rows and columns are in the order of its states."""

    name: str
    entries: sparse.csr_array
    states: States
    #: Its columns were given in another order than its rows.
    reordered: bool = False

    @classmethod
    def read(cls, name: str, value: object, like: States | None = None) -> Self:
        """Read any form. If it has the states of `like`, it takes their order and labels."""
        if isinstance(value, cls):
            return value
        states, reordered = None, False
        if (frame := _as_frame(name, value)) is not None:
            states, rows, columns = _states_of(name, frame)
            reordered = len(rows) != len(columns) or bool((rows != columns).any())
            value = np.zeros((states.n, states.n))
            value[np.ix_(rows, columns)] = _floats(name, frame)
        entries = _as_sparse(value)
        entries = _floats(name, value) if entries is None else entries
        if entries.ndim != 2 or entries.shape[0] != entries.shape[1] or entries.shape[0] == 0:
            raise ValueError(f"{name} must have shape (states, states); got shape {entries.shape}.")
        entries, states = sparse.csr_array(entries), states or States(entries.shape[0])
        if like is not None and like.n == states.n:
            order = like.find(states.labels) if states.labels else np.arange(like.n)
            if order.min() >= 0:
                entries, states = entries[order.argsort()][:, order.argsort()], like
        rows = edge_sources(entries.indptr)
        # Dividing counts by their sum leaves NaN all along a row that has none.
        void = np.bincount(rows, np.isnan(entries.data), states.n) >= max(states.n - 1, 1)
        void &= np.bincount(rows, ~np.isnan(entries.data), states.n) == 0
        entries.data[void[rows] | ((entries.data < 0) & (entries.data > -_DUST))] = 0
        for row in rows[~np.isfinite(entries.data)]:
            raise ValueError(
                f"Row {states.name(row)} of {name} holds NaN or infinity; give probabilities. If a "
                "blank cell means 0, fill it with 0."
            )
        entries.eliminate_zeros()
        entries.sort_indices()
        return cls(name, entries, states, reordered)

    def normalised(self, stops: np.ndarray | bool = False) -> Self:
        """Return it with rows that sum to 1. Those in the mask `stops` may be 0 instead."""
        entries, n = self.entries, self.states.n
        rows = edge_sources(entries.indptr)
        check_signs(entries.data, rows, self._row)
        sums, columns = np.bincount(rows, entries.data, n), entries.sum(0)
        slack, filled = rounding_error(entries.data, n), sums > 0
        error, across = (np.abs(s[s > 0] - 1).max(initial=0) for s in (sums, columns))
        worst = int(np.where(filled, np.abs(sums - 1), -1).argmax())
        found = f"{self._row(worst)} sums to {sums[worst]:.9g}, not to 1."
        transpose = (
            f"Its columns do, so pass its transpose: {self.name}[i, j] is the step from i to j."
        )
        if not sums_to_one(1 + error, slack):
            raise ValueError(
                f"{found} {transpose if sums_to_one(1 + across, slack) else self._cure()}"
            )
        if not sums_to_one(1 + error) and sums_to_one(1 + across):
            raise ValueError(f"{found} {transpose} If it is only rounded, rescale each row.")
        for row in np.flatnonzero(~(filled | stops)).tolist():
            raise ValueError(
                f"{self._row(row)} sums to 0, or is missing, and paths do not stop there. If the "
                "chain stays in that state, put 1 on the diagonal."
                + " Or do its row and column spell it differently?"
                * bool(self.states.labels)
            )
        if not sums_to_one(1 + error):
            doubt = " Its columns sum to 1 more nearly: is it transposed?" * bool(
                across < error / 2
            )
            warn(
                f"{found} The matrix seems rounded, so its rows were rescaled. A rare event can "
                f"hang on the digits that were lost.{doubt}"
            )
        elif across < _DUST < error / 100 and (entries.data.astype("f4") != entries.data).any():
            # With rare moves alone, the rows of the transpose sum to 1 almost as well.
            warn(f"{self._row(worst)} misses 1 by {error:.2g}. {transpose}")
        scaled = entries.copy()
        scaled.data /= sums[rows]
        return dataclasses.replace(self, entries=scaled)

    def closed(self) -> sparse.csr_array:
        """Return the entries, with a move that stays put in each row that has none."""
        empty = np.diff(self.entries.indptr) == 0
        return sparse.csr_array(self.entries + sparse.diags_array(1.0 * empty, format="csr"))

    def _row(self, row: int) -> str:
        return f"Row {self.states.name(row)} of {self.name}"

    def _cure(self) -> str:
        """Return advice for a matrix that sums to 1 neither way."""
        sums, columns, last = self.entries.sum(1), self.entries.sum(0), self.states.n - 1
        if last > 1 and np.allclose(2 * self.entries[:, [last]].toarray()[:, 0], sums, rtol=0.01):
            return f"Its last column, {self.states.name(last)}, holds totals: drop it, and its row."
        if last > 1 and np.allclose(2 * self.entries[[last]].toarray()[0], columns, rtol=0.01):
            return f"Its last row, {self.states.name(last)}, holds totals: drop it."
        if np.ptp(columns[columns > 0]) < 0.02 * columns.max() < np.ptp(sums[sums > 0]):
            return f"Its columns sum to {columns.max():.3g}: pass its transpose, over that number."
        rescale = "counts or percentages of steps from row to column, divide each row by its sum."
        if sums.max() > 1.02:
            return f"If it holds {rescale}"
        return (
            "If the rest is the chance to stay, add it to the diagonal; if it is the chance to "
            "leave, add a state for that; if the entries are weights, divide each row by its sum."
        )

    def per_move(self, name: str, value: object) -> np.ndarray | sparse.csr_array:
        """Return a value for each move, in the order of the states; 0 where none is given."""
        if (frame := _as_frame(name, value)) is None:
            found = _as_sparse(value)
            values = as_array(name, value, finite=False) if found is None else found
            if self.reordered and values.ndim == 2:
                warn(
                    f"The columns of {self.name} were put in the order of its rows. {name} has no "
                    "labels, and is read in that order along both axes; a DataFrame is aligned."
                )
            return values
        states = self.states
        if states.labels is None and (states.find([*frame.index, *frame.columns]) < 0).any():
            states, rows, columns = _states_of(name, frame)
        else:
            rows, columns = states.places(name, frame.index), states.places(name, frame.columns)
        values = np.zeros((states.n, states.n))
        values[np.ix_(rows, columns)] = _floats(name, frame)
        return values


def _as_sparse(value: object) -> sparse.csr_array | None:
    """Return a float64 copy of a sparse matrix of scipy or torch, or None for anything else."""
    if isinstance(value, torch.Tensor) and value.layout != torch.strided:
        entries = value.detach().cpu().to_sparse_coo().coalesce()
        value = sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), shape=value.shape
        )
    if not sparse.issparse(value):
        return None
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = _floats("A sparse matrix", matrix.data)
    matrix.sum_duplicates()
    return matrix


def _floats(name: str, value: object) -> np.ndarray:
    """Return a float64 copy, in which NaN stays for the caller to name its row."""
    if isinstance(value, pd.DataFrame):
        if all(dtype.kind in "biuf" for dtype in value.dtypes):
            return value.to_numpy(float, na_value=np.nan)
        numbers = value.apply(pd.to_numeric, errors="coerce")
        for row, column in np.argwhere(numbers.isna().to_numpy() & value.notna().to_numpy()):
            raise ValueError(
                f"{name} must hold numbers; got {value.iat[row, column]!r} in row "
                f"{value.index.tolist()[row]!r}, column {value.columns.tolist()[column]!r}. If it "
                "comes from a file, check read_csv's sep, decimal, skiprows and index_col."
            )
        return numbers.to_numpy(float, na_value=np.nan)
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError):
        return as_array(name, value)
    return array.astype(float) if array.dtype.kind == "f" else as_array(name, value)


def _as_frame(name: str, value: object) -> pd.DataFrame | None:
    """Return labelled input as a table without empty margins, and None for any other."""
    if isinstance(value, pd.Series) and value.index.nlevels == 2:
        value = value.to_dict()
    if is_dict(value):
        if all(isinstance(row, Mapping) for row in value.values()):
            moves = {(i, j): p for i, row in value.items() for j, p in row.items()}
            labels = [*value, *(j for _, j in moves)]
        elif all(isinstance(pair, tuple) and len(pair) == 2 for pair in value):
            moves, labels = dict(value), [state for pair in value for state in pair]
        else:
            raise ValueError(
                f"{name} as a dict must be {{from: {{to: value}}}} or {{(from, to): value}}; got "
                f"{shown(value)}."
            )
        axis = pd.Index(list(dict.fromkeys(labels)), name="state", tupleize_cols=False)
        axis = axis.sort_values() if axis.dtype.kind == "i" else axis
        table = np.zeros((len(axis), len(axis)))
        for (i, j), entry in moves.items():
            table[axis.get_loc(i), axis.get_loc(j)] = as_array(name, entry, finite=False)
        return pd.DataFrame(table, axis, axis)
    if not isinstance(value, pd.DataFrame):
        return None
    blank = value.isna().to_numpy()
    nameless = [str(label).startswith("Unnamed: ") for label in value.columns]
    frame = value.iloc[:, ~(blank.all(0) & np.array(nameless, bool))]
    if is_unlabelled(frame.index) and frame.shape[1] > 1:  # read without index_col
        first = frame.iloc[:, 0].dropna()
        if (
            frame.shape[1] > len(first)
            and (States.labelled(frame.columns[1:]).find(first) >= 0).all()
        ):
            frame = frame.set_index(frame.columns[0])
    return frame[~(blank.all(1) & frame.index.to_flat_index().isna())]


def _states_of(name: str, frame: pd.DataFrame) -> tuple[States, np.ndarray, np.ndarray]:
    """Return the states of a table, and the state of each of its rows and columns."""
    index, columns, rows = frame.index, frame.columns, np.arange(len(frame))
    states, square = States.labelled(index), frame.shape[0] == frame.shape[1]
    if square and index.equals(columns):
        return states, rows, rows
    for axis in (index, columns):
        if axis.has_duplicates:
            raise ValueError(
                f"{name} has the label {axis[axis.duplicated()].tolist()[0]!r} twice. Keep one."
            )
    found = states.find(columns)
    shared = found >= 0
    if square and shared.all() and len(set(found)) == len(found):
        return states, rows, found
    # Columns that count from 1 are what read_csv(header=None, index_col=0) leaves.
    if square and (is_unlabelled(columns) or (index.name == 0 and list(columns) == [*rows + 1])):
        return states, rows, rows
    if square and is_unlabelled(index):
        return States.labelled(columns), rows, rows
    if square and (found == rows)[shared].all():
        odd = shared.argmin()
        warn(
            f"The rows and columns of {name} have different labels, such as {index[odd]!r} and "
            f"{columns[odd]!r}, so they are paired by position. Give both the same labels."
        )
        return states, rows, rows
    if not shared.any() or is_unlabelled(index) or len(set(found[shared])) < shared.sum():
        raise ValueError(
            f"{name} must have shape (states, states), with the same labels on both axes; got rows "
            f"{shown(list(index))} and columns {shown(list(columns))}. If it comes from a file, "
            "check read_csv's sep, skiprows and index_col."
        )
    # A table of counts has no row for a state that was never left, nor a column if never entered.
    labels = [*index, *columns[~shared]]
    states = States.labelled(sorted(labels) if pd.Index(labels).dtype.kind == "i" else labels)
    return states, states.find(index), states.find(columns)
