"""The exponential of a generator, from sums of positive terms alone (Jensen 1953).

So every entry has a small relative error, however tiny it is.
"""

import math

import numpy as np
from scipy import sparse

from rare_is._jit._loops import compiled

#: The most states for dense squaring, and the jumps in the shortest time that is squared.
_MOST_DENSE, _SHORTEST = 1500, 0.5
#: Entries below this share of the largest are dropped, before they get subnormal and slow.
_NEGLIGIBLE = 1e-300
#: Multiplications in a dense product that take the time of one in a sparse product.
_DENSE_SPEED = 12


class Exponential:
    """Applies `exp(t (rates - diag(outflow)))` for times up to `longest`.

    A stiff system of few states is squared; any other takes a product for each possible jump.
    """

    def __init__(self, rates: sparse.csr_array, outflow: np.ndarray, longest: float) -> None:
        n = len(outflow)
        self.pace = max(float(np.abs(outflow).max()), float(rates.sum(1).max()), 1 / longest)
        self.step = (rates + sparse.diags_array(self.pace - outflow)).tocsr() / self.pace
        self.n_jumps = self.pace * longest
        self._n_squarings = max(math.ceil(math.log2(self.n_jumps / _SHORTEST)), 0)
        dense = (self._n_squarings + 2) * n**3 / _DENSE_SPEED if n <= _MOST_DENSE else math.inf
        plain = (self.n_jumps + 40 * math.sqrt(self.n_jumps) + 200) * (self.step.nnz + 2 * n)
        # Few squarings would lose the rare paths that have many jumps in a short time.
        self._is_dense = dense < plain and self.n_jumps > 10 * n
        #: About how many multiplications the longest time takes.
        self.work = dense if self._is_dense else plain
        self._powers: list[tuple[np.ndarray, float]] = []

    def apply(
        self, vector: np.ndarray, time: float, transposed: bool = False, depth: float = 700.0
    ) -> tuple[np.ndarray, float]:
        """Return the product with a vector >= 0, over `exp` of the second result.

        Terms below `exp(-depth)` times the largest entry are left out.
        """
        jumps, log_scale = self.pace * time, 0.0
        if self._is_dense:
            pieces, jumps = divmod(jumps, _SHORTEST)
            for bit, (power, log_size) in enumerate(self._squares()):
                if int(pieces) >> bit & 1:
                    vector, log_factor = _scaled(vector @ power if transposed else power @ vector)
                    log_scale += log_size + log_factor
        step = self.step.T.tocsr() if transposed else self.step
        rows, columns = step.indptr.astype(np.uint32), step.indices.astype(np.uint32)
        vector, log_factor = _series(rows, columns, step.data, vector, jumps, depth)
        return vector, log_scale + log_factor

    def _squares(self) -> list[tuple[np.ndarray, float]]:
        if not self._powers:
            term = total = np.eye(self.step.shape[0])
            for k in range(1, 24):
                term = self.step @ term * (_SHORTEST / k)
                total = total + term
            self._powers.append((total, -_SHORTEST))
            for _ in range(self._n_squarings):
                power, log_size = self._powers[-1]
                square, log_factor = _scaled(power @ power)
                self._powers.append((square, 2 * log_size + log_factor))
        return self._powers


def _scaled(array: np.ndarray) -> tuple[np.ndarray, float]:
    """Divide by a power of two, which rounds nothing, to bring the largest entry near 1."""
    _, exponent = math.frexp(array.max())
    array = np.ldexp(array, -exponent)
    return np.where(array < _NEGLIGIBLE, 0, array), exponent * math.log(2)


@compiled
def _series(
    rows: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vector: np.ndarray,
    mean: float,
    depth: float,
) -> tuple[np.ndarray, float]:
    """Sum the powers of a matrix on a vector, weighted by Poisson's law."""
    term, other, total = vector.copy(), np.empty_like(vector), vector.copy()
    log_total, log_norm, k = -mean, 0.0, 0
    largest = term.max()
    while mean > 0 and largest > 0:
        k, factor, log_norm = k + 1, 1 / largest, log_norm + math.log(largest)
        largest = 0.0
        for row in range(len(term)):
            value = 0.0
            for entry in range(rows[row], rows[row + 1]):
                value += entries[entry] * term[columns[entry]]
            value = value * factor if value > _NEGLIGIBLE else 0.0
            other[row], largest = value, max(largest, value)
        term, other = other, term
        log_term = log_norm + k * math.log(mean) - math.lgamma(k + 1) - mean
        if log_term < log_total - depth:
            break
        old, new = math.exp(min(log_total - log_term, 0)), math.exp(min(log_term - log_total, 0))
        log_total = max(log_total, log_term)
        for row in range(len(term)):
            total[row] = old * total[row] + new * term[row]
    largest = total.max()
    return (total / largest, log_total + math.log(largest)) if largest > 0 else (total, 0.0)
