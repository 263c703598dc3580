"""Coulomb's and Lennard-Jones's forces between pairs of atoms, with no cutoff."""

import numpy as np
from torch import Tensor

from rare_is.molecules._geometry import columns, dot

#: 1 / (4 pi epsilon_0), in kJ/mol nm / e^2.
COULOMB = 138.93545764438198


class Nonbonded:
    """See `Term`. Each row of `parameters` has a product of charges, sigma and epsilon."""

    def __init__(self, pairs: np.ndarray, parameters: np.ndarray) -> None:
        charges, sigma, epsilon = parameters.T
        table = np.stack([COULOMB * charges, 4 * epsilon * sigma**6, 4 * epsilon * sigma**12], 1)
        kept = table.any(1)
        self.pairs, self.table = pairs[kept], table[kept]

    def energy(self, vectors: Tensor) -> Tensor:
        coulomb, attraction, repulsion = columns(self.table, vectors)
        inverse, _, sixth = _inverse_powers(vectors)
        return (coulomb * inverse + sixth * (repulsion * sixth - attraction)).sum(0)

    def gradient(self, vectors: Tensor) -> Tensor:
        coulomb, attraction, repulsion = columns(self.table * [-1, -6, -12], vectors)
        inverse, second, sixth = _inverse_powers(vectors)
        slopes = (coulomb * inverse + sixth * (repulsion * sixth - attraction)) * second
        return slopes[:, None] * vectors


def _inverse_powers(vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    inverse = dot(vectors, vectors).rsqrt()
    second = inverse * inverse
    return inverse, second, second * second * second
