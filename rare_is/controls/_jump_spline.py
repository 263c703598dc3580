"""A learned control of jump rates: `log Psi` as a sum of quadratic splines."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._jump import JumpControl, StateFunction, as_index

#: Columns of `JumpSpline.scales`. An axis's knots are even in `slope * z + offset + sum of
#: weight * slog(z - focus)`, with `slog(y) = sign(y) log(1 + |y| / unit)`, from 0 to 1.
LOW, HIGH, UNIT, SLOPE, OFFSET, LOW_SLOPE, HIGH_SLOPE = range(7)
FOCI, WEIGHTS = slice(7, 9), slice(9, 11)


class Term(NamedTuple):
    """A tensor-product spline for each of some multipliers."""

    axes: tuple[int, ...]
    #: Intervals between knots along each axis.
    intervals: tuple[int, ...]
    #: Axes whose coordinates multiply a spline each; -1 stands for the number 1.
    multipliers: tuple[int, ...] = (-1,)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.multipliers), *(n + 2 for n in self.intervals)


class JumpSpline(JumpControl):
    """U in coordinates z(x), linear in time between knots, and held for each epoch.

    Beyond an axis's range the rates keep the factors that they have at its edge, for as far
    again. Further out U is level along that axis.

    Parameters
    ----------
    jumps, rates, avoid, running, n_epochs
        See `JumpControl`.
    n_times : int
        Knots in time, even in the number of the epoch.
    forms : ndarray of shape (k, d)
        The linear coordinates.
    functions : sequence of callable
        Further coordinates, each of one column or more.
    terms : sequence of Term
    """

    scales: Tensor
    #: The coefficients at each epoch, flattened: what paths read.
    table: Tensor

    def __init__(
        self,
        jumps: np.ndarray,
        rates: StateFunction,
        avoid: StateFunction | None,
        running: StateFunction | float | None,
        n_epochs: int,
        n_times: int,
        forms: np.ndarray,
        functions: Sequence[StateFunction],
        terms: Sequence[Sequence[Sequence[int]]],
    ) -> None:
        super().__init__(jumps, rates, avoid, running, n_epochs)
        self.n_times, self.forms, self.functions = n_times, forms, list(functions)
        self.terms = [Term(*map(tuple, term)) for term in terms]
        #: Coefficients at one time.
        self.size = sum(math.prod(term.shape) for term in self.terms)
        self.coefficients = torch.nn.Parameter(
            torch.zeros((n_times, self.size), dtype=torch.float64), requires_grad=False
        )
        n_axes = len(forms) + sum(math.prod(getattr(f, "shape", ())) for f in functions)
        self.register_buffer("scales", torch.zeros((n_axes, 11), dtype=torch.float64))
        self.register_buffer("table", torch.zeros(n_epochs * self.size, dtype=torch.float64))
        self._moves = np.vstack([np.zeros(self.dim), jumps])
        self._classes = [self._classes_of(term) for term in self.terms]
        #: Runs of three coefficients that one step's gradient touches.
        self.n_triples = sum(
            len(firsts) * len(term.multipliers) * 3 ** (len(term.axes) - 1)
            for term, (firsts, _) in zip(self.terms, self._classes, strict=True)
        )

    def _classes_of(self, term: Term) -> tuple[list[int], list[int]]:
        """Group staying and the jumps by where they lead along a term's axes.

        Returns one member of each class, and the class of each.
        """
        is_linear = max(term.axes) < len(self.forms)
        shifts = self._moves @ self.forms[list(term.axes)].T if is_linear else self._moves
        _, firsts, classes = np.unique(shifts, return_index=True, return_inverse=True, axis=0)
        return firsts.tolist(), classes.ravel().tolist()

    def mixing(self) -> np.ndarray:
        """Return each knot's share in each epoch, of shape (n_epochs, n_times)."""
        position = (np.arange(self.n_epochs) + 0.5) / self.n_epochs * (self.n_times - 1)
        return np.maximum(1 - np.abs(position[:, None] - np.arange(self.n_times)), 0)

    def add(self, change: np.ndarray) -> None:
        """Add to the coefficients."""
        self.coefficients.detach().add_(self.table.new_tensor(change).reshape(self.n_times, -1))
        self.table.copy_((self.table.new_tensor(self.mixing()) @ self.coefficients).ravel())

    def coordinates(self, x: Tensor) -> Tensor:
        """Return z, of shape (n, k)."""
        values = [function(x).reshape(len(x), -1) for function in self.functions]
        return torch.cat([x @ x.new_tensor(self.forms.T), *values], 1)

    def _neighbours(self, x: Tensor) -> Tensor:
        """Return z at states and after each jump from them, of shape (n, 1 + r, k)."""
        z = (x @ x.new_tensor(self.forms.T))[:, None] + x.new_tensor(self._moves @ self.forms.T)
        for function in self.functions:
            values = [function(x + x.new_tensor(move)).reshape(len(x), -1) for move in self._moves]
            z = torch.cat([z, torch.stack(values, 1).nan_to_num(0, 0, 0)], 2)
        return z

    def _within(self, z: Tensor) -> Tensor:
        """Move each group of points (n, p, k) as one, until its first is in range."""
        low, high = self.scales[:, LOW], self.scales[:, HIGH]
        z = torch.minimum(torch.maximum(z, 2 * low - high), 2 * high - low)
        return z + (torch.minimum(torch.maximum(z[:, :1], low), high) - z[:, :1])

    def _phase(self, z: Tensor, axis: int) -> Tensor:
        """Map an axis's range to [0, 1], so that its knots are even."""
        scale = self.scales[axis]
        inner = torch.minimum(torch.maximum(z, scale[LOW]), scale[HIGH])
        phase = scale[SLOPE] * inner + scale[OFFSET]
        for focus, weight in zip(scale[FOCI], scale[WEIGHTS], strict=True):
            gap = (inner - focus) / scale[UNIT]
            phase = phase + torch.where(gap < 0, -weight, weight) * (1 + gap.abs()).log()
        return phase + (z - inner) * torch.where(z < inner, scale[LOW_SLOPE], scale[HIGH_SLOPE])

    def _bases(self, z: Tensor, everywhere: bool) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each term, yield what is not 0 of its basis at points z (n, p, k).

        That is the first coefficient of each run of three (n, c, M, runs), the splines' values
        (n, c, runs, 3), and the multipliers (n, p, M). With `everywhere`, c is p; otherwise it
        counts the term's classes.
        """
        start, z = 0, self._within(z)
        for term, (firsts, _) in zip(self.terms, self._classes, strict=True):
            points = z if everywhere else z[:, firsts]
            index = torch.zeros_like(points[:, :, :1], dtype=torch.int64)
            values = torch.ones_like(points[:, :, :1])
            for axis, n in zip(term.axes, term.intervals, strict=True):
                cell, three = _quadratic(n * self._phase(points[:, :, axis], axis), n)
                runs = index * (n + 2) + cell[:, :, None]
                index = (runs[..., None] + torch.arange(3, device=z.device)).flatten(2)
                products = values[..., None] * three[:, :, None]
                values = products.flatten(2)
            block = math.prod(term.shape[1:])
            starts = start + block * torch.arange(len(term.multipliers), device=z.device)
            multipliers = [self._multiplier(z, axis) for axis in term.multipliers]
            yield runs[:, :, None] + starts[:, None], products, torch.stack(multipliers, 2)
            start += math.prod(term.shape)

    def _multiplier(self, z: Tensor, axis: int) -> Tensor:
        if axis < 0:
            return torch.ones_like(z[:, :, 0])
        low, high = self.scales[axis, LOW], self.scales[axis, HIGH]
        return (z[:, :, axis] - (low + high) / 2) * (2 / (high - low))

    def _sum(self, z: Tensor, epoch: Tensor, everywhere: bool) -> Tensor:
        first = as_index(epoch, self.n_epochs).reshape(-1, 1, 1, 1) * self.size
        total = torch.zeros_like(z[:, :, 0])
        for (runs, values, multipliers), (_, classes) in zip(
            self._bases(z, everywhere), self._classes, strict=True
        ):
            entries = self.table[(first + runs)[..., None] + torch.arange(3, device=z.device)]
            splines = (entries * values[:, :, None]).sum((3, 4))
            total = total + ((splines if everywhere else splines[:, classes]) * multipliers).sum(2)
        return total

    def _around(self, x: Tensor, epoch: Tensor) -> Tensor:
        return self._sum(self._neighbours(x), epoch, False)

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return `-log Psi`, of shape (n,)."""
        x, t = self._cast(x, t)
        return -self._sum(self.coordinates(x)[:, None], self._epoch(t), True)[:, 0]

    def _sensitivity(self, x: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Turn derivatives by the log of each rate (n, r) into some by an epoch's coefficients.

        Returns them in runs of three, and the first coefficient of each run.
        """
        slopes = torch.cat([-slopes.sum(1, True), slopes], 1)
        terms, index = [], []
        for (runs, values, multipliers), (firsts, classes) in zip(
            self._bases(self._neighbours(x), False), self._classes, strict=True
        ):
            sums = x.new_zeros((len(x), len(firsts), multipliers.shape[2])).index_add(
                1, torch.tensor(classes, device=x.device), slopes[:, :, None] * multipliers
            )
            terms.append((sums[..., None, None] * values[:, :, None]).flatten(1))
            index.append(runs.flatten(1))
        return torch.cat(terms, 1), torch.cat(index, 1)

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the basis functions that are not 0 at states and after each jump from them.

        Both they and their numbers have shape (n, 1 + r, m).
        """
        parts, index = [], []
        for runs, values, multipliers in self._bases(self._neighbours(x), True):
            parts.append((multipliers[..., None, None] * values[:, :, None]).flatten(2))
            index.append((runs[..., None] + torch.arange(3)).flatten(2))
        return torch.cat(parts, 2), torch.cat(index, 2)

    def _arguments(self) -> dict[str, Any]:
        names = ("n_epochs", "n_times", "forms", "functions", "terms")
        return super()._arguments() | {name: getattr(self, name) for name in names}


def _quadratic(position: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Return the interval, of `n`, and its three B-splines, which go on straight outside."""
    inner, cell = position.clamp(0, n), as_index(position, n)
    part = inner - cell
    beyond = position - inner
    left, right = (1 - part) * (0.5 * (1 - part) - beyond), part * (0.5 * part + beyond)
    return cell, torch.stack([left, 1 - left - right, right], -1)
