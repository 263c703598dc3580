import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from rare_is import LangevinProblem, MonteCarloEstimator, sets
from rare_is.problems._lifted import LiftedSet
from rare_is.problems._restated import Halts, restated
from rare_is.problems._seams import dynamics_of, starts_of

MASS, FRICTION, STIFFNESS = np.array([0.5, 4.0]), np.array([2.0, 0.3]), np.array([3.0, 1.0])


def springs(**changes):
    fields = {"x0": [1.0, -0.5], "mass": MASS, "friction": FRICTION, "temperature": 0.7}
    fields |= {"potential": lambda x: (x**2 * torch.tensor(STIFFNESS)).sum(1) / 2}
    return LangevinProblem(**fields | {"horizon": 1.5, "dt": 0.02} | changes)


def gaussian_end(problem, stiffness):
    """The mean and covariance of (x, v) at the horizon, for springs, in continuous time."""
    d, ones = problem.noise_dim, np.ones(problem.noise_dim)
    mass, friction = problem.mass * ones, problem.friction * ones
    a = np.block([[0 * np.eye(d), np.eye(d)], [-np.diag(stiffness / mass), -np.diag(friction)]])
    flow = linalg.expm(a * problem.horizon)
    settled = problem.temperature * np.diag(1 / np.r_[stiffness, mass])
    first = settled * np.repeat([0, problem.v0 is None], d)
    start = np.r_[problem.x0, ones * (0 if problem.v0 is None else problem.v0)]
    return flow @ start, settled + flow @ (first - settled) @ flow.T


@pytest.mark.parametrize("v0", [None, [0.5, 1.0]])
@pytest.mark.parametrize(
    ("engine", "dtype"), [("fused", "float64"), ("fused", "float32"), ("torch", "float64")]
)
def test_springs_end_in_their_gaussian(v0, engine, dtype):
    problem, n = springs(v0=v0), 10_000
    model = MonteCarloEstimator(engine=engine, dtype=dtype, random_state=0).fit(problem)
    ends = model.sample(n).final_states
    mean, covariance = gaussian_end(problem, STIFFNESS)
    white = (ends - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert np.abs(white.mean(0)).max() < 4 / math.sqrt(n)
    assert np.abs(np.cov(white.T) - np.eye(4)).max() < 4 * math.sqrt(2 / n)


def test_every_path_draws_its_own_maxwell_velocities():
    paths = MonteCarloEstimator(random_state=0).fit(springs(horizon=0.02)).sample(4000)
    starts = paths.steps.states
    assert (starts[:, :2] == [1.0, -0.5]).all() and len(np.unique(starts[:, 2])) == 4000
    assert stats.kstest((starts[:, 2:] * np.sqrt(MASS / 0.7)).ravel(), "norm").pvalue > 1e-3


def test_the_step_is_of_second_order():
    errors = []
    for dt in (0.1, 0.05):
        problem = springs(v0=[0.5, 1.0], temperature=1e-20, dt=dt)
        end = MonteCarloEstimator(engine="torch").fit(problem).sample(1).final_states[0]
        errors.append(np.linalg.norm(end - gaussian_end(problem, STIFFNESS)[0]))
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_weights_are_exact_under_a_control(engine):
    problem = springs(target=sets.Box(low=[0.8, None]), stop_at_target=False)
    model = MonteCarloEstimator(control=lambda s: 0.8 - 0.1 * s[:, 1:3], engine=engine)
    result = model.fit(problem).estimate(20_000, random_state=0)
    mean, covariance = gaussian_end(problem, STIFFNESS)
    exact = stats.norm.sf(0.8, mean[0], math.sqrt(covariance[0, 0]))
    assert abs(result.value - exact) < 4 * result.stderr and result.reliable


def test_the_force_is_computed_once_a_step_and_never_where_paths_have_stopped():
    seen = []

    def force(x):
        seen.append(np.array(x))
        return -np.ones_like(np.asarray(x))

    problem = LangevinProblem(
        force=force, x0=[0.5], beta=1, friction=1, target=sets.Box(high=[0]), horizon=0.64, dt=0.01
    )
    model = MonteCarloEstimator(engine="torch", random_state=0).fit(problem)
    seen.clear()
    assert model.estimate(500).value > 0.1
    batches = [x for x in seen if len(x) > 200]
    assert len(batches) == 65 and all(x.shape[1] == 1 and (x > 0).all() for x in batches)


def test_a_path_that_may_go_on_from_a_set_ends_in_a_state_of_the_same_chain():
    free = springs(v0=[0.5, 1.0], temperature=1e-20, dt=0.1)
    core = LiftedSet(sets.Box(low=[None, 0.0]))
    halted = restated(free, starts_of(free), Halts([], [core]), None)
    whole, part = (MonteCarloEstimator(engine="torch").fit(p).sample(1)[0] for p in (free, halted))
    assert 2 < len(part) < len(whole)
    np.testing.assert_allclose(part, whole[: len(part)], atol=1e-8)


def test_the_noise_drives_the_velocities_alone():
    noise, x = dynamics_of(springs()).noise, torch.zeros((3, 4), dtype=torch.float64)
    sigma = torch.tensor(np.vstack([np.zeros((2, 2)), np.diag(np.sqrt(1.4 * FRICTION / MASS))]))
    g = torch.arange(12.0).reshape(3, 4).double()
    torch.testing.assert_close(noise.matrix(x)[1], sigma)
    torch.testing.assert_close(noise.times(x, g[:, :2]), g[:, :2] @ sigma.T)
    torch.testing.assert_close(noise.transposed_times(x, g), g @ sigma)
    torch.testing.assert_close(noise.size(x[:1]), sigma.norm())


def test_starts_pair_up_and_replace_keeps_the_rest():
    problem = springs(x0=[[0, 1], [2, 3]], v0=[[4, 5], [6, 7]], horizon=0.02).replace(beta=2.0)
    assert problem.temperature is None and (problem.mass == MASS).all()
    starts = MonteCarloEstimator(random_state=0).fit(problem).sample(50).steps.states
    assert np.unique(starts, axis=0).tolist() == [[0, 1, 4, 5], [2, 3, 6, 7]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": [1, 2, 3]}, r"mass must be a number or have shape \(2,\)"),
        ({"horizon": math.inf}, "long-time rate"),
        ({"mass": 0}, "mass must be positive"),
        ({"friction": 0}, "friction must be positive"),
        ({"friction": [1, -1]}, "friction must be positive"),
        ({"friction": lambda x: x}, "friction must be real numbers"),
        ({"v0": [1, 2, 3]}, "v0 must be a number or have shape"),
        ({"x0": np.zeros((3, 2)), "v0": np.zeros((2, 2))}, r"v0 .* \(3, 2\)"),
        ({"beta": 1.0}, "exactly one of temperature and beta"),
        ({"target": sets.Box(low=[1, 1, 1, 1])}, "4 dimensions"),
        ({"target": sets.Box(low=[0, None])}, r"x0=\[1.0, -0.5\] is already inside"),
        ({"force": lambda x: x[:, 0]}, "force"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        springs(**changes)
