"""What a scheme offers. All are plain torch, so that both engines run the same code."""

from typing import Protocol

from torch import Tensor

from rare_is.problems._noise import Noise


class Scheme(Protocol):
    """Maps a kick of noise to the next state. A control only shifts the kick, so weights are
    exact under any scheme.

    A `state` is x, of shape (n, d), followed by the columns that the scheme carries.
    """

    #: The weak order, where sets and noise do not lower it. From 2 on, costs are trapezoidal.
    order: int
    #: Columns that a step hands to the next, such as a force.
    n_carried: int
    #: Steps are stable up to this, over the spectral radius of the drift's Jacobian.
    stable_limit: float
    #: What sets see of x moves by about `scatter * dt ** roughness` in a step. At 0.5 paths are
    #: Brownian, and cross boundaries between grid times.
    scatter: Noise
    roughness: float

    def start(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the state of paths that start from `x` at times `t`."""

    def step(self, state: Tensor, t: Tensor, kick: Tensor, dt: Tensor) -> Tensor:
        """Return the next state. `kick` (n, m) is `dW + u dt`."""
