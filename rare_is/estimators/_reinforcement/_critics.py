"""The critics of TD3: one or more networks for Q, evaluated side by side."""

import abc
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rare_is.controls._network import dense_layers
from rare_is.estimators._reinforcement._replay import Segments


class Critics(torch.nn.Module, abc.ABC):
    """Networks of one shape. Results have one entry for each along their first axis.

    Parameters
    ----------
    sizes : sequence of int
        Widths, from the inputs to the outputs.
    n_critics : int
    generator : torch.Generator
    """

    _activation: Any

    def __init__(self, sizes: Sequence[int], n_critics: int, generator: torch.Generator) -> None:
        super().__init__()
        twins = [dense_layers(sizes, generator).parameters() for _ in range(n_critics)]
        self.arrays = torch.nn.ParameterList(
            torch.stack([torch.atleast_2d(part.detach().t()) for part in parts])
            for parts in zip(*twins, strict=True)
        )

    def _outputs(self, inputs: Tensor, first_only: bool = False) -> Tensor:
        arrays = [array[:1] if first_only else array for array in self.arrays.parameters()]
        signal = inputs.reshape(1, -1, inputs.shape[-1]).expand(len(arrays[0]), -1, -1)
        for depth, (weight, bias) in enumerate(zip(arrays[::2], arrays[1::2], strict=True)):
            signal = torch.baddbmm(bias, self._activation(signal) if depth else signal, weight)
        return signal.view(len(signal), *inputs.shape[:-1], -1)

    @abc.abstractmethod
    def q(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return Q as the first critic has it, with no axis for the critics."""

    @abc.abstractmethod
    def merit(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return what the actor ascends: `q`, up to a factor and to terms free of the action."""

    @abc.abstractmethod
    def loss(self, target: "Critics", batch: Segments, next_actions: Tensor) -> Tensor:
        """Return the mean squared Bellman error against the `target` critics."""


def _with_later_errors(targets: Tensor, errors: Tensor, batch: Segments) -> Tensor:
    """Add to each target the Bellman errors of the later steps of its episode in the segment.

    That makes one-step targets multi-step. The errors are those of the actions taken, so
    exploration needs no importance weights (Harutyunyan et al. 2016).
    """
    length = errors.shape[-1]
    if length == 1:
        return targets
    goes_on = batch.continues[:, :-1]
    episode = (1 - goes_on).cumsum(1) + goes_on
    later = (episode[:, :, None] == episode[:, None]).to(errors).triu(1)
    return targets + (later @ (errors * batch.moves[:, :-1])[..., None])[..., 0]


class PlainCritics(Critics):
    """`Q(s, a)` is a network of the state and the action, as in the paper."""

    _activation = staticmethod(torch.tanh)

    def q(self, inputs: Tensor, actions: Tensor) -> Tensor:
        return self._all(inputs, actions, first_only=True)[0]

    merit = q

    def _all(self, inputs: Tensor, actions: Tensor, first_only: bool = False) -> Tensor:
        return self._outputs(torch.cat([inputs, actions], -1), first_only)[..., 0]

    def loss(self, target: Critics, batch: Segments, next_actions: Tensor) -> Tensor:
        assert isinstance(target, PlainCritics)
        now = batch.inputs[:, :-1], batch.actions[:, :-1]
        with torch.no_grad():
            ahead = target._all(batch.inputs[:, 1:], next_actions).amin(0)
            goals = batch.rewards[:, :-1] + batch.continues[:, :-1] * ahead
            if goals.shape[1] > 1:
                goals = _with_later_errors(goals, goals - target._all(*now).mean(0), batch)
        return ((self._all(*now) - goals).square() * batch.moves[:, :-1]).mean()


class DuelingCritics(Critics):
    """`Q(s, a) = V(s) + dt A(s, a)`, with `A = -(1 + dt k(s)) |a - g(s)|^2 / 2`.

    An action changes Q only at order dt, so a single network spends itself on V. Here each
    part is fitted at its own scale (Tallec et al. 2019). The reward is quadratic in the action,
    which moves the state by little, so to second order in dt the advantage is quadratic too.
    Nothing about the dynamics is given: V, the best action g and the curvature k are learned.

    Parameters
    ----------
    sizes, n_critics, generator
        See `Critics`. There are m + 3 outputs.
    dt : float
    scales : tuple of float
        The first guess at V, and the sizes of V's variation and of an action.
    """

    # Values grow without bound away from the target; and on a CPU this is cheaper than tanh.
    _activation = staticmethod(torch.nn.functional.silu)

    def __init__(
        self,
        sizes: Sequence[int],
        n_critics: int,
        generator: torch.Generator,
        dt: float,
        scales: tuple[float, float, float],
    ) -> None:
        super().__init__(sizes, n_critics, generator)
        self.dt = dt
        self.value_offset, self.value_scale, self.action_scale = scales

    def _parts(self, inputs: Tensor, first_only: bool = False) -> tuple[Tensor, ...]:
        """Return V, the intercept of the advantage's fit, k and g."""
        outputs = self._outputs(inputs, first_only)
        scalars, best = outputs.split([3, outputs.shape[-1] - 3], -1)
        value, intercept, curvature = scalars.unbind(-1)
        value = value * self.value_scale + self.value_offset
        rate = 3 * self.action_scale**2
        return value, intercept * rate, curvature * rate, best * self.action_scale

    def _advantage(self, curvature: Tensor, best: Tensor, actions: Tensor) -> Tensor:
        return (actions - best).square().sum(-1) * (curvature * (-self.dt / 2) - 0.5)

    def q(self, inputs: Tensor, actions: Tensor) -> Tensor:
        value, _, curvature, best = self._parts(inputs, first_only=True)
        return (value + self.dt * self._advantage(curvature, best, actions))[0]

    def merit(self, inputs: Tensor, actions: Tensor) -> Tensor:
        with torch.no_grad():
            _, _, curvature, best = self._parts(inputs, first_only=True)
        return self._advantage(curvature, best, actions)[0]

    def loss(self, target: Critics, batch: Segments, next_actions: Tensor) -> Tensor:
        assert isinstance(target, DuelingCritics)
        dt, actions = self.dt, batch.actions[:, :-1]
        with torch.no_grad():
            values, _, curvature, best = target._parts(batch.inputs)
            # The least of the values would charge the critics' disagreement at every step,
            # which swamps a reward of order dt. So only the advantages are clipped.
            values = values.mean(0)
            ahead = self._advantage(curvature[:, :, 1:], best[:, :, 1:], next_actions).amin(0)
            goals = batch.rewards[:, :-1] + batch.continues[:, :-1] * (values[:, 1:] + dt * ahead)
            gains = (goals - values[:, :-1]) / dt
            taken = dt * self._advantage(curvature[:, :, :-1], best[:, :, :-1], actions).mean(0)
            goals = _with_later_errors(goals - taken, dt * gains - taken, batch)
        value, intercept, curvature, best = self._parts(batch.inputs[:, :-1])
        # The intercept takes up the error of V, which would otherwise be read as curvature.
        miss = intercept + self._advantage(curvature, best, actions) - gains
        errors = (value - goals).square() / goals.shape[1] + (dt * miss).square()
        return (errors * batch.moves[:, :-1]).mean() / dt
