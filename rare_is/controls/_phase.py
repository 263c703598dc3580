"""Coordinates of positions and velocities. A control acts on velocities alone, so their Jacobians
leave out the slopes by position, which would take second derivatives."""

import numpy as np
import torch
from torch import Tensor

from rare_is._functions._user import UserFunction
from rare_is._util._placement import constant
from rare_is.controls._frame import Feature


class PhaseFeature:
    """Base of such coordinates."""

    shape: tuple[int, ...] = ()
    takes_time = False

    def __call__(self, x: Tensor) -> Tensor:
        return self.value_and_jacobian(x)[0]

    def value_and_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slopes = self._value_and_slopes(x, x[:, x.shape[1] // 2 :])
        return value, torch.cat([torch.zeros_like(slopes), slopes], -1)

    def _value_and_slopes(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value at states `x`, and its derivative by their velocities `v`."""
        raise NotImplementedError


class Moving(PhaseFeature):
    """The k values of `feature`, which depend on positions alone, and then their velocities."""

    def __init__(self, feature: Feature) -> None:
        self.feature, self.shape = feature, (2 * (feature.shape or (1,))[0],)
        self.opaque = getattr(feature, "opaque", False)

    def _value_and_slopes(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        value, jacobian = self.feature.value_and_jacobian(x)
        slopes = jacobian.reshape(len(x), -1, x.shape[1])[:, :, : v.shape[1]].nan_to_num(0, 0, 0)
        values = torch.cat([value.reshape(len(x), -1), (slopes * v[:, None]).sum(2)], 1)
        return values, torch.cat([torch.zeros_like(slopes), slopes], 1)


class Energy(PhaseFeature):
    """Kinetic and potential energy over the temperature: all that is slow at low friction."""

    def __init__(self, potential: UserFunction, speeds: np.ndarray, temperature: float) -> None:
        self.potential, self.speeds, self.temperature = potential, speeds, temperature
        self.opaque = potential.opaque

    def _value_and_slopes(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        slopes = v * constant(self.speeds**-2.0, v)
        return self.potential(x) / self.temperature + (slopes * v).sum(1) / 2, slopes
