"""Each plot is read back from its axes, and compared with a known answer."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError

import rare_is
from rare_is import (
    DoobSolver,
    FunctionControl,
    HJBSolver,
    MonteCarloEstimator,
    PolicyIterationSolver,
    Problem,
    SplittingEstimator,
    catalog,
    plot,
    sets,
)

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

# The optimal control is -2 throughout, and -log Psi is x - 2 (1 - t).
DRIFT = Problem(sigma=2.0, x0=[0.0], horizon=1.0, dt=0.1, terminal_cost=lambda x: x[:, 0])
PLANE = Problem(
    potential=lambda x: x.square().sum(1),
    sigma=[1.0, 2.0],
    x0=[0.0, 0.0],
    target=sets.Box(low=[1.0, 1.0]),
    horizon=1.0,
    dt=0.05,
)


def under(function, problem):
    control = FunctionControl(function, problem.dim, problem.noise_dim)
    return MonteCarloEstimator(control=control, random_state=0).fit(problem)


def line(ax, label):
    ax.figure.canvas.draw()
    return next(each for each in ax.lines if each.get_label() == label).get_xydata().T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def exact():
    return HJBSolver(rtol=1e-3, random_state=0).fit(DRIFT)


@pytest.fixture(scope="module")
def planar():
    return under(lambda x: 1 - x, PLANE)


@pytest.fixture(scope="module")
def bridge():
    return DoobSolver(random_state=0).fit(catalog.bridge(10))


def test_control_and_value_along_a_line(exact):
    given = plt.subplots()[1]
    assert plot.control(exact, lambda x: x, limits=(-1, 1), ax=given, label="own") is given
    np.testing.assert_allclose(line(given, "own")[1], -2, rtol=0.01)
    np.testing.assert_allclose(*line(given, "reference"))
    ax = plot.value(exact, lambda x, t: x[:, 0] - 2 * (1 - t), t=0.5, limits=(-2, 0))
    x, values = line(ax, "HJBSolver")
    np.testing.assert_allclose(values, x - 1, atol=0.01)
    np.testing.assert_allclose(line(ax, "reference")[1], x - 1)
    t, values = line(plot.value(exact, coordinates="t", at=[-0.5]), "HJBSolver")
    np.testing.assert_allclose(values, -0.5 - 2 * (1 - t), atol=0.01)


def test_the_default_range_is_that_of_the_controlled_paths(exact):
    x, _ = line(plot.control(exact), "HJBSolver")
    assert -13 < x[0] < -6  # the ends have mean -4 and spread 2
    assert 0 < x[-1] < 4


def test_the_tilted_potential_integrates_the_controlled_drift():
    problem = catalog.double_well(beta=0.5)
    ax = plot.tilted_potential(under(lambda x: x, problem), limits=(-2, 2), label="tilted")
    x, original = line(ax, "original")
    free = x < 1
    np.testing.assert_allclose(original[free], (x[free] ** 2 - 1) ** 2, atol=1e-3)
    tilt = line(ax, "tilted")[1] - original
    np.testing.assert_allclose(tilt[free], 1 - x[free] ** 2, atol=1e-3)  # sigma is 2
    assert np.isnan(tilt[~free]).all()
    assert legend(ax) == ["original", "tilted", "target"]


def test_the_tilted_potential_in_a_plane_leaves_out_a_rotation():
    # The bowl is x^2 + y^2 - x, and the rotation has no flux through the edges of the square.
    def swirl(x):
        a, b = (math.pi / 2 * x).unbind(1)
        return torch.stack([1 - a.cos() * b.sin(), a.sin() * b.cos()], 1)

    model = under(swirl, PLANE.replace(sigma=1.0, target=None))
    filled = plot.tilted_potential(model, limits=(-1, 1), levels=[-1, 0.5]).collections[0]
    x, y = np.concatenate(filled.allsegs[1]).T
    rim = (np.abs(x) < 1) & (np.abs(y) < 1)
    assert rim.sum() > 50
    np.testing.assert_allclose((x**2 + y**2 - x)[rim], 0.5, atol=2e-3)


def test_arrows_point_along_the_added_drift(planar):
    ax = plot.control(planar, lambda x: -x, limits=[(-1, 2), (-2, 2)])
    ax.figure.canvas.draw()
    own = ax.collections[0]
    free = (own.X < 1) | (own.Y < 1)
    np.testing.assert_array_equal(own.Umask, ~free)
    angles = np.arctan2(2 * (1 - own.Y), 1 - own.X)
    np.testing.assert_allclose(np.arctan2(own.V, own.U)[free], angles[free], atol=1e-9)
    assert legend(ax)[1:] == ["reference", "target"]


def test_a_slice_takes_the_control_of_its_own_axis(planar):
    y, u = line(plot.control(planar, coordinates=1, label="u"), "u")
    np.testing.assert_allclose(u, 1 - y)
    _, u = line(plot.control(planar, coordinates=1, component=0, at=[-2, 0], label="u"), "u")
    np.testing.assert_allclose(u, 3)


def test_contours_of_a_reference_share_the_levels(exact):
    ax = plot.value(exact, exact, coordinates=("t", 0), limits=[(0, 0.9), (-2, 0)])
    ax.figure.canvas.draw()
    filled, dashed = ax.collections
    np.testing.assert_array_equal(filled.levels, dashed.levels)
    t, x = np.concatenate(dashed.allsegs[3]).T
    np.testing.assert_allclose(x - 2 * (1 - t), dashed.levels[3], atol=0.01)


def test_paths_are_those_that_were_sampled(planar):
    sample = planar.sample(3)
    for coordinates, expected in [
        (None, sample[2]),
        (1, np.column_stack([sample.times(2), sample[2][:, 1]])),
        (lambda x: x.sum(1), np.column_stack([sample.times(2), sample[2].sum(1)])),
    ]:
        for source in (sample, planar):
            ax = plot.paths(source, 3, coordinates=coordinates, lw=2)
            assert len(ax.lines) == 3
            np.testing.assert_allclose(ax.lines[2].get_xydata(), expected)


def test_splitting_shows_paths_that_reach_a_rare_target():
    model = SplittingEstimator(random_state=0).fit(catalog.double_well(8.0))
    ax = plot.paths(model, 8)
    assert max(each.get_ydata()[-1] for each in ax.lines) > 0.9
    assert legend(ax) == ["target"]
    with pytest.raises(ValueError, match="independent paths"):
        plot.weights(model)


def test_a_bridge_of_a_chain(bridge):
    x, rising = line(plot.control(bridge, bridge, t=4), "DoobSolver")
    np.testing.assert_allclose(rising, (1 - x / 6) / 2)
    dots = plot.control(bridge).collections[0]
    t, x = dots.get_offsets().T
    np.testing.assert_allclose(dots.get_array(), (1 - x / (10 - t)) / 2, atol=1e-12)
    assert not plot.value(bridge, bridge).collections[0].get_array().any()
    x, values = line(plot.value(bridge, t=8), "DoobSolver")
    np.testing.assert_allclose(np.exp(-values), np.where(x == 0, 0.5, 0.25))


def test_a_ring_closes():
    model = DoobSolver().fit(catalog.ring(0.5, n_sites=6, u=0, v=0))
    _, rising = line(plot.control(model), "DoobSolver")
    np.testing.assert_allclose(rising, np.full(6, 1 / (1 + math.e)))


def test_the_policy_of_a_decision_process():
    model = PolicyIterationSolver().fit(catalog.two_state())
    ax = plot.control(model, model)
    assert [bar.get_height() for bar in ax.patches] == [0, 1, 1, 0]
    np.testing.assert_allclose(np.diff(line(plot.value(model), "PolicyIterationSolver")[1]), 1 / 3)
    assert plot.paths(model, 1).get_ylabel() == "state"


def test_learning_curves_of_several_models_share_axes(exact):
    ax = plot.learning_curve(exact, "n_cells", label="cells")
    np.testing.assert_array_equal(line(ax, "cells")[1], exact.history_["n_cells"])
    assert plot.learning_curve(exact, ax=ax).get_yscale() == "log"
    assert legend(ax) == ["cells", "HJBSolver"]


def test_weights_of_a_lognormal_law():
    # Under u = -1 the log weight is normal, with variance 1 and mean 1 / 2 below its log mean.
    model = under(lambda x: 0 * x - 1, DRIFT)
    bars = plot.weights(model).containers[0]
    heights = np.array([bar.get_height() for bar in bars])
    assert heights.sum() == pytest.approx(1)
    mean = heights @ [bar.get_center()[0] for bar in bars] * math.log(10)
    assert mean == pytest.approx(-0.5, abs=4 * math.sqrt((math.e - 2) / 10_000))
    sizes, shares = line(plot.weights(model, kind="tail"), "weights")
    share = math.erfc(1.5 / math.sqrt(2)) / 2
    assert np.interp(-math.e, -sizes, shares) == pytest.approx(share, abs=0.012)
    ax = plot.weights(model.sample(500), kind="running", label="mean")
    np.testing.assert_allclose(line(ax, "mean")[:, -1], [500, 1])
    assert "not reliable" in plot.weights(under(lambda x: 0 * x + 3, DRIFT)).get_title()


def test_the_scgf_and_rate_function_of_a_gaussian():
    s = np.array([1.0, -1.0, 0.0, 2.0])
    columns = {"s": s, "scgf": s**2 / 2, "observable": -s, "stderr": 0.01, "lower_bound": True}
    sweep = pd.DataFrame(columns | {"reliable": s < 2})
    ax = plot.scgf(sweep, lambda s: s**2 / 2)
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[-1, 0, 1, 2], [0.5, 0, 0.5, 2]])
    np.testing.assert_array_equal(line(ax, "not reliable"), [[2], [2]])
    assert "learned: a lower bound" in legend(ax)
    ax = plot.rate_function(sweep, rare_is.rate_function(sweep))
    for x, rates in (ax.lines[0].get_xydata().T, line(ax, "reference")):
        np.testing.assert_allclose(rates, x**2 / 2)
    assert "learned: an upper bound" in legend(ax)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::rare_is.exceptions.ReliabilityWarning")
@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("ControlledISEstimator", DRIFT),
        ("DeepBSDESolver", DRIFT),
        ("LSMCSolver", DRIFT),
        ("ReinforceControlLearner", DRIFT),
        ("TD3ControlLearner", DRIFT),
        ("KLActorCritic", DRIFT),
        ("KLActorCritic", catalog.ornstein_uhlenbeck_rate(dt=0.05, max_steps=100)),
        ("KLActorCritic", catalog.birth_death(8)),
        ("PolicyOnlyLearner", catalog.two_state()),
    ],
)
def test_every_learner_can_be_drawn(name, problem):
    model = getattr(rare_is, name)(max_iter=1, random_state=0).fit(problem)
    functions = [plot.control, plot.paths, plot.learning_curve]
    functions += [plot.value] * hasattr(model, "predict_value")
    functions += [plot.tilted_potential] * isinstance(problem, Problem)
    functions += [plot.weights] * (getattr(problem, "horizon", math.inf) != math.inf)
    for function in functions:
        assert np.isfinite(function(model).dataLim.bounds).all(), function.__name__


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"coordinates": 2}, ValueError),
        ({"coordinates": (0, 0)}, ValueError),
        ({"limits": (1, 0)}, ValueError),
        ({"limits": (0, 1, 2)}, ValueError),
        ({"at": [0.0]}, ValueError),
        ({"t": 2.0}, ValueError),
        ({"component": 2}, ValueError),
        ({"reference": "exact"}, TypeError),
        ({"ax": [None]}, TypeError),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(planar, keywords, error):
    with pytest.raises(error, match=f"^{next(iter(keywords))} must"):
        plot.control(planar, **keywords)
    assert not plt.get_fignums()


def test_what_cannot_be_drawn_is_explained(planar, bridge):
    with pytest.raises(NotFittedError):
        plot.control(HJBSolver())
    with pytest.raises(TypeError, match="best_estimator_"):
        plot.control(planar.control_)
    with pytest.raises(TypeError, match="must have a value function"):
        plot.value(planar)
    with pytest.raises(ValueError, match="no history_"):
        plot.learning_curve(planar)
    with pytest.raises(TypeError, match="on a diffusion"):
        plot.tilted_potential(bridge)
    with pytest.raises(ValueError, match="for diffusions"):
        plot.control(bridge, limits=(0, 1))
    with pytest.raises(ValueError, match="t must be a step"):
        plot.control(bridge, t=10)
    with pytest.raises(ValueError, match="None of the 10 paths"):
        plot.weights(under(lambda x: 0 * x - 9, PLANE), 10)
    with pytest.raises(TypeError, match="scgf_sweep"):
        plot.scgf(bridge)


def test_a_missing_matplotlib_names_the_extra(planar, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot.paths(planar)


def test_the_optional_modules_are_attributes_and_cost_nothing_until_used():
    pytest.importorskip("gymnasium")
    code = (
        "import sys, rare_is; rare_is.plot.control; "
        "assert not {'matplotlib', 'gymnasium'} & set(sys.modules); rare_is.envs.ProblemEnv"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
