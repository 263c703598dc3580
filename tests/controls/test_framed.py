import numpy as np
import pytest
import torch

from rare_is import catalog
from rare_is._util._calculus import value_and_jacobian
from rare_is.controls._frame import Frame, LevelFeature
from rare_is.controls._spline import SplineControl
from rare_is.estimators._controlled._basis import transfer

PROBLEM = catalog.shell(3, sigma=[[1.0, 0.2], [0.0, 0.5], [0.3, 0.3]])
GROUPS = {
    "tensor": [([[0, 1, 2]], 3)],
    "additive": [([[0], [1], [2]], 5), ([[3]], 4)],
    "mixed": [([[0, 3], [1, 2]], 4)],
}


def random_spline(groups, clock="even"):
    rng = np.random.default_rng(0)
    frame = Frame(PROBLEM._noise, None, [LevelFeature(PROBLEM._avoid)])
    control = SplineControl(frame, clock, GROUPS[groups], 4)
    control.place(np.full(4, -1.0), np.full(4, 1.5))
    control.coefficients.data[:] = torch.from_numpy(rng.standard_normal(len(control.coefficients)))
    x, t = rng.uniform(-0.9, 1.4, (50, 3)), rng.random(50)
    return control, torch.from_numpy(x), torch.from_numpy(t)


@pytest.mark.parametrize("clock", ["none", "even", "horizon"])
@pytest.mark.parametrize("groups", GROUPS)
def test_a_spline_control_is_minus_sigma_times_the_gradient_of_its_value(groups, clock):
    control, x, t = random_spline(groups, clock)
    _, gradient = value_and_jacobian(lambda states: control._value(states, t), x)
    torch.testing.assert_close(control(x, t), -gradient @ torch.tensor(PROBLEM.sigma))


@pytest.mark.parametrize("groups", GROUPS)
def test_the_sensitivity_is_the_gradient_in_the_coefficients(groups):
    control, x, t = random_spline(groups)
    increments = x[:, :2].flip(0)
    u, terms, index = control._sensitivity(x, t, increments)
    (expected,) = torch.autograd.grad((u * increments).sum(), control.coefficients)
    found = torch.zeros_like(expected).index_add(0, index.ravel(), terms.detach().ravel())
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("groups", GROUPS)
def test_halving_the_cells_loses_nothing(groups):
    coarse, x, t = random_spline(groups)
    halved = [(columns, 2 * n_cells) for columns, n_cells in coarse.groups]
    fine = SplineControl(coarse.frame, coarse.clock, halved, 7)
    transfer(coarse, fine, (coarse.low.numpy(), coarse.high.numpy(), 1.0))
    torch.testing.assert_close(fine(x, t), coarse(x, t))


def test_far_outside_its_box_a_spline_stays_bounded():
    control, x, t = random_spline("tensor")
    torch.testing.assert_close(control(1e12 * x, t), control(1e6 * x, t))
