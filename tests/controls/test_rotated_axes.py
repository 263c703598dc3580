"""Networks work in single precision, and the axes of a frame are held in double."""

import numpy as np
import pytest
import torch

from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.problems._noise import Noise

ONE = torch.ones(1, dtype=torch.float64)


@pytest.mark.parametrize("output", ["control", "force"])
@pytest.mark.parametrize("kind", [NetworkControl, RadialControl])
def test_a_network_on_rotated_axes_is_the_plain_one_rotated(kind, output):
    rng = np.random.default_rng(0)
    axes, x = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.uniform(-0.7, 0.7, (20, 2))
    plain = kind(Frame(Noise(ONE, 2, 2)), output=output)
    rotated = kind(Frame(Noise(ONE, 2, 2), torch.from_numpy(axes)), output=output)
    weights = torch.from_numpy(rng.normal(size=plain.layers[-1].weight.shape)).float()
    plain.layers[-1].weight.data = rotated.layers[-1].weight.data = weights
    expected = plain.predict(x @ axes.T) @ (axes if output == "force" else np.eye(2))
    np.testing.assert_allclose(rotated.predict(x), expected, atol=1e-4)
