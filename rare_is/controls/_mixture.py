"""Several controls, of which each path follows one."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.controls._base import DiffusionControl, HasValue
from rare_is.controls._launch import LaunchedControl, launched


class MixtureControl(DiffusionControl):
    """Each path draws one of the `parts`, and is weighted by the density of the whole mixture.

    No weight then exceeds that under any one part, divided by the part's chance. As a function of
    the state, as in `predict`, it is the mean of the parts, weighted by what each expects to gain
    from there, or by their chances if they have no value functions.

    Parameters
    ----------
    parts : sequence of DiffusionControl
    chances : sequence of float
        In proportion. A part of chance 0 is only compared with the others.
    """

    def __init__(self, parts: Sequence[DiffusionControl], chances: Sequence[float]) -> None:
        if not len(parts) == len(chances) > 0 or not min(chances) >= 0 < sum(chances) < torch.inf:
            raise ValueError("a mixture needs a chance for each part, none of them negative")
        if len({(part.dim, part.noise_dim) for part in parts}) > 1:
            raise ValueError("the parts of a mixture must be of one size")
        super().__init__(parts[0].dim, parts[0].noise_dim)
        pairs = [
            (inner, chance * share / sum(chances))
            for part, chance in zip(parts, chances, strict=True)
            for inner, share in parts_of(part)
        ]
        self._parts = torch.nn.ModuleList(part for part, _ in pairs)
        self.chances = [float(chance) for _, chance in pairs]

    @property
    def parts(self) -> list[DiffusionControl]:
        return [part for part in self._parts if isinstance(part, DiffusionControl)]

    def _evaluate(self, x: Tensor, t: Tensor) -> Tensor:
        pushes = torch.stack([part(x, t) for part in self.parts], 1)
        if not isinstance(self, HasValue):
            return (pushes * constant(np.array(self.chances)[:, None], x)).sum(1)
        return (torch.softmax(-self._values(x, t), 1)[:, :, None] * pushes).sum(1)

    def _values(self, x: Tensor, t: Tensor | float | None) -> Tensor:
        x, t = self._cast(x, t)
        values = [part._value(x, t) for part in self.parts if isinstance(part, HasValue)]
        return torch.stack(values, 1)

    def _arguments(self) -> dict[str, object]:
        return {"parts": self.parts, "chances": self.chances}


class ValuedMixture(MixtureControl):
    """A mixture whose parts have value functions, each for its own part of Psi."""

    def _value(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Return `-log Psi`, of shape (n,)."""
        return -torch.logsumexp(-self._values(x, t), 1)


def parts_of(control: DiffusionControl) -> list[tuple[DiffusionControl, float]]:
    """Return the plain controls in any control, with their chances."""
    if isinstance(control, MixtureControl):
        return list(zip(control.parts, control.chances, strict=True))
    return [(control, 1.0)]


def feedback_of(control: DiffusionControl) -> DiffusionControl:
    """Return a control without its tilt of the first velocities, which all parts must share."""
    return control.control if isinstance(control, LaunchedControl) else control


def launched_like(model: DiffusionControl, feedback: DiffusionControl) -> DiffusionControl:
    """Undo `feedback_of(model)`, for another feedback."""
    if not isinstance(model, LaunchedControl):
        return feedback
    return launched(feedback, *(part.numpy(force=True) for part in model._mixture().values()))


def mixture_of(parts: Sequence[DiffusionControl], chances: Sequence[float]) -> DiffusionControl:
    """Return the plainest control that is this mixture."""
    if len(parts) == 1:
        return parts[0]
    has_values = all(isinstance(part, HasValue) for part in parts)
    return (ValuedMixture if has_values else MixtureControl)(parts, chances)
