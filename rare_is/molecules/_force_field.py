"""A molecule's energy as a torch function, whose gradient is written by hand."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._storage import Stored
from rare_is.molecules._geometry import Term, added, rows
from rare_is.molecules._units import as_conformations

#: Pairs times conformations that are computed at once, to stay in cache.
_BATCH = 2**16


class ForceField(Stored):
    """Maps positions (n, 3 N) in nm to energies (n,) in kJ/mol. It holds only arrays."""

    def __init__(self, n_atoms: int, terms: Sequence[Term]) -> None:
        self.n_atoms, self.terms = n_atoms, [term for term in terms if len(term.pairs)]

    def __call__(self, x: Tensor | ArrayLike) -> Tensor:
        if not isinstance(x, Tensor):
            x = torch.from_numpy(as_conformations("x", x, self.n_atoms))
        if x.ndim != 2 or x.shape[1] != 3 * self.n_atoms:
            raise ValueError(
                f"x must have shape (n, {3 * self.n_atoms}), with the positions of {self.n_atoms} "
                f"atoms in each row; got shape {tuple(x.shape)}. States start with their positions."
            )
        return _Energy.apply(x.as_subclass(Tensor), self)

    def __repr__(self) -> str:
        return f"ForceField({self.n_atoms} atoms)"

    def _energy(self, x: Tensor) -> Tensor:
        def of(atoms: Tensor) -> Tensor:
            parts = (term.energy(_vectors(atoms, term)) for term in self.terms)
            return sum(parts, torch.zeros_like(atoms[0, 0]))

        return self._in_batches(of, x)

    def _gradient(self, x: Tensor) -> Tensor:
        def of(atoms: Tensor) -> Tensor:
            total = torch.zeros_like(atoms)
            for term in self.terms:
                slopes = term.gradient(_vectors(atoms, term))
                total = added(added(total, term.pairs[:, 1], slopes), term.pairs[:, 0], -slopes)
            return total.flatten(0, 1).T

        return self._in_batches(of, x)

    def _in_batches(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        size = max(_BATCH * (1 if x.device.type == "cpu" else 256) // self.n_atoms**2 * 2, 8)
        batches = (part.T.contiguous().unflatten(0, (self.n_atoms, 3)) for part in x.split(size))
        return torch.cat([function(atoms) for atoms in batches])


def _vectors(atoms: Tensor, term: Term) -> Tensor:
    return rows(atoms, term.pairs[:, 1]) - rows(atoms, term.pairs[:, 0])


class _Context(Protocol):
    field: ForceField
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...

    def save_for_forward(self, *tensors: Tensor) -> None: ...


class _Energy(torch.autograd.Function):
    """The gradient is plain torch in its turn, so higher derivatives work too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, field: ForceField) -> Tensor:
        return field._energy(x)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Tensor, ForceField], output: Tensor) -> None:
        x, ctx.field = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: _Context, *weights: Tensor) -> tuple[Tensor, None]:
        return weights[0][:, None] * ctx.field._gradient(*ctx.saved_tensors), None

    @staticmethod
    def jvp(ctx: _Context, *tangents: Tensor) -> Tensor:
        return (tangents[0] * ctx.field._gradient(*ctx.saved_tensors)).sum(1)
