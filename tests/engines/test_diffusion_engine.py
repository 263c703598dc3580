import math

import numpy as np
import pytest
import torch
from numpy.random import SeedSequence
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rare_is import ControlledISEstimator, MonteCarloEstimator, Outcome, Problem, catalog, sets
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._simple import ZeroControl
from rare_is.controls._spline import SplineControl
from rare_is.engines._base import Options
from rare_is.engines._diffusion import DiffusionEngine
from rare_is.engines._stepper import Lanes, Stepper
from rare_is.engines._torch import hold_finished
from rare_is.estimators._controlled._network_learner import network_gradients
from rare_is.problems._seams import dynamics_of
from tests.references import REFERENCES, z_score

ENGINES = ["fused", "torch"]
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
    pytest.param(
        "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no GPU")
    ),
]
#: Every field at once: time in the drift, degenerate noise that depends on the state, two sets.
RICH = Problem(
    potential=lambda x: (x[:, 0] ** 2 - 1) ** 2 + x[:, 1] ** 2,
    drift=lambda x, t: torch.stack([t, x[:, 0]], 1),
    sigma=lambda x: torch.stack([1 + 0.2 * x[:, 1].sin(), 0.3 * x[:, 0]], 1)[:, :, None],
    x0=[[-1.0, 0.0], [-0.5, 0.2]],
    target=sets.Box(low=[0.2, -5.0]),
    avoid=sets.Region(lambda x: 1.6 + x[:, 0]) | sets.Ball([0, 2], 1),
    running_cost=lambda x, t: x[:, 1] ** 2 + t,
    terminal_cost=lambda x: x[:, 1],
    horizon=1.0,
    dt=0.02,
)


def random_control(kind, problem=RICH):
    frame = Frame(dynamics_of(problem).noise)
    control = {
        "spline": lambda: SplineControl(frame, "horizon", [([list(range(problem.dim))], 4)], 3),
        "radial": lambda: RadialControl(frame, "even", 3),
        "network": lambda: NetworkControl(frame, "even", (16, 16)),
    }[kind]()
    generator = torch.Generator().manual_seed(0)
    for parameter in control.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    return control


@pytest.mark.parametrize("kind", ["spline", "radial", "network"])
@pytest.mark.parametrize("engine", ENGINES)
def test_recorded_paths_obey_the_euler_step_and_girsanovs_formula(engine, kind):
    control, dt = random_control(kind), RICH.dt
    paths = DiffusionEngine(RICH, engine=engine).simulate(control, 40, SeedSequence(0), record=1)
    steps, owner = paths.steps, paths.steps.path_index
    x, t, u, dw = steps.states, steps.times, steps.controls, steps.increments
    np.testing.assert_allclose(u, control.predict(x, t), atol=1e-5)
    drift = np.column_stack([-4 * x[:, 0] * (x[:, 0] ** 2 - 1) + t, x[:, 0] - 2 * x[:, 1]])
    sigma = np.column_stack([1 + 0.2 * np.sin(x[:, 1]), 0.3 * x[:, 0]])
    after = np.concatenate([paths[i][1:] for i in range(40)])
    np.testing.assert_allclose(after, x + drift * dt + sigma * (u * dt + dw), atol=1e-12)
    girsanov = np.bincount(owner, -(u * dw + u**2 * dt / 2)[:, 0])
    cost = np.bincount(owner, (x[:, 1] ** 2 + t) * dt) + paths.final_states[:, 1]
    hit = paths.outcomes == Outcome.TARGET
    assert 0 < hit.sum() < 40
    np.testing.assert_allclose(paths.log_weights, np.where(hit, girsanov - cost, -np.inf))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["spline", "network"])
def test_each_paths_gradient_is_that_of_its_stochastic_integral(engine, kind):
    control = random_control(kind)
    paths = DiffusionEngine(RICH, engine=engine).simulate(
        control, 20, SeedSequence(1), record=1, gradients=kind == "spline"
    )
    steps = paths.steps
    found = paths._gradients if kind == "spline" else network_gradients(control, steps)
    for path in (0, 7, 19):
        x, t, dw = (
            torch.from_numpy(column[steps.path_index == path])
            for column in (steps.states, steps.times, steps.increments)
        )
        expected = torch.autograd.grad((control(x, t) * dw).sum(), list(control.parameters()))
        np.testing.assert_allclose(found[path], torch.cat([g.ravel() for g in expected]), atol=1e-4)


def test_the_engines_agree_with_each_other_under_any_control():
    plain = MonteCarloEstimator(engine="torch", random_state=0).fit(RICH).estimate(30_000)
    for kind in ("spline", "radial", "network"):
        model = MonteCarloEstimator(control=random_control(kind), random_state=1).fit(RICH)
        fused = model.estimate(100_000)
        assert model.engine_ == "fused"
        assert abs(fused.value - plain.value) < 4 * math.hypot(fused.stderr, plain.stderr)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("crossing", ["discrete", "continuous"])
def test_plain_paths_meet_the_reference(crossing, dtype):
    problem, value, allowance = REFERENCES["well-1"].task(crossing)
    model = MonteCarloEstimator(dtype=dtype, random_state=0).fit(problem)
    assert z_score(model.estimate(100_000), value, allowance) < 4


@pytest.mark.parametrize("device", DEVICES)
def test_the_torch_engine_fits_and_meets_the_chain_value_in_single_precision(device):
    problem, value = (
        catalog.ornstein_uhlenbeck(1.0),
        math.exp(0.05 * (1 - 0.95**40) / (1 - 0.95**2)),
    )
    settings = {"engine": "torch", "device": device, "dtype": "float32", "n_paths": 2000}
    model = ControlledISEstimator(random_state=0, **settings).fit(problem)
    estimate = model.estimate(4000)
    assert model.engine_ == "torch"
    assert z_score(estimate, value) < 4
    assert estimate.path_relative_error < 0.1


@pytest.mark.parametrize(
    "target",
    [
        sets.HalfSpace([2.0, 0.0], 2.0),
        sets.Box(low=[1.0, -np.inf]),
        sets.Region(lambda x: 1 - x[:, 0] ** 3),
        sets.Region(lambda x: x[:, 0] >= 1),
        ~sets.Box(high=[1.0, np.inf]),
    ],
    ids=repr,
)
def test_every_form_of_one_wall_gets_the_same_crossing_correction(target):
    # Looking only at grid times would be 12 % low; what remains is of order dt.
    problem = Problem(sigma=[0.8, 3.0], x0=[0.0, 0.0], target=target, horizon=1.0, dt=0.02)
    estimate = MonteCarloEstimator(random_state=0).fit(problem).estimate(200_000)
    assert z_score(estimate, 2 * stats.norm.sf(1 / 0.8), allowance=0.005) < 4


def test_a_tail_probability_looks_only_at_the_horizon():
    fields = {"target": sets.Box(low=[1.0]), "horizon": 1.0, "stop_at_target": False, "dt": 0.1}
    model = MonteCarloEstimator(random_state=0).fit(Problem(sigma=1.0, x0=[0.0], **fields))
    assert z_score(model.estimate(100_000), stats.norm.sf(1)) < 4


class Spy(TorchDispatchMode):
    """Notes each operator that takes or makes an array on the host, or in double precision."""

    def __init__(self):
        super().__init__()
        self.unfit = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        arrays = [a for a in tree_leaves((args, result)) if torch.is_tensor(a) and a.ndim]
        if not func.is_view and any(not a.is_meta or a.dtype == torch.float64 for a in arrays):
            self.unfit.append(func)
        return result


@pytest.mark.parametrize("kind", ["spline", "radial", "network"])
@pytest.mark.parametrize("problem", [RICH, catalog.well_exit()], ids=["rich", "plain"])
@pytest.mark.parametrize("scheme", ["euler", "second_order"])
def test_a_torch_step_needs_neither_the_host_nor_double_precision(problem, kind, scheme):
    stepper = Stepper(problem.replace(scheme=scheme))
    # Tensors on the meta device have no values, so any look at one from the host raises.
    control = random_control(kind, problem).to("meta", torch.float32)
    shapes = (8, problem.dim), (8, stepper.n_normals), (6,)
    x, normal, settings = (torch.empty(shape, device="meta") for shape in shapes)
    lanes = Lanes(x, *x.new_zeros((4, 8)))
    for _ in range(2):  # the first step puts the constants on the device
        with Spy() as spy:
            moved = stepper.advance(settings, lanes, normal, control(lanes.state, lanes.step))
            lanes, _ = hold_finished(lanes, lanes, moved)
    assert spy.unfit == []
    assert lanes.state.is_meta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "kind", "dtype"),
    [(catalog.well_exit(1.5, dt=0.02), None, "float32"), (RICH, "spline", "float64")],
)
def test_the_compiled_torch_step_gives_the_eager_paths(problem, kind, dtype):
    control = random_control(kind, problem) if kind else ZeroControl(1, 1)
    eager, compiled = (
        DiffusionEngine(problem, engine=engine, dtype=dtype).simulate(control, 500, SeedSequence(0))
        for engine in ("torch", "torch_compile")
    )
    rounding = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(compiled.final_states, eager.final_states, atol=rounding)
    np.testing.assert_allclose(compiled.log_weights, eager.log_weights, atol=rounding)


def test_torch_compile_refuses_a_function_that_it_cannot_trace():
    problem = catalog.well_exit().replace(potential=lambda x: np.cos(x.detach().numpy()[:, 0]))
    with pytest.raises(ValueError, match=r"torch_compile.*numpy.*engine='torch'"):
        MonteCarloEstimator(engine="torch_compile").fit(problem).estimate(10)


def test_compiled_code_is_reused_but_never_once_the_function_has_changed():
    charge, wall = np.array([0.0]), {"at": 3.0}

    def cost(x):  # it is 0 wherever code is checked against its function
        return torch.where(x[:, 0] > wall["at"], torch.from_numpy(charge), 0.0)

    fields = {"drift": lambda x: 0 * x + 5, "running_cost": cost, "horizon": 1.0, "dt": 0.125}
    problem = Problem(sigma=1e-9, x0=[0.0], **fields)
    model = MonteCarloEstimator().fit(problem)
    assert model.estimate(200).log_value == 0
    charge[0] = 8.0
    assert model.estimate(200).log_value == -3
    wall["at"] = 4.0
    assert model.estimate(200).log_value == -1
    plans = [DiffusionEngine(problem).prepare(model.control_, Options()).plan for _ in range(2)]
    assert plans[0].programs[2] is plans[1].programs[2]
