"""Plots of dynamics with inertia, and with walls."""

import pytest

from rare_is import MonteCarloEstimator, Problem, catalog, plot, sets

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    yield pyplot.figure().gca()
    pyplot.close("all")


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel(), set(ax.get_legend_handles_labels()[1])


@pytest.mark.parametrize("draw", [plot.paths, plot.control])
def test_inertia_is_drawn_in_the_phase_plane(draw, ax):
    model = MonteCarloEstimator(control=lambda s: s[:, 1], random_state=0)
    x, y, shaded = labels(draw(model.fit(catalog.inertial_well(1.0)), ax=ax))
    assert (x, y) == ("$x$", "$v$") and "target" in shaded
    with pytest.raises(TypeError, match="tilts no potential"):
        plot.tilted_potential(model)


@pytest.mark.parametrize("draw", [plot.paths, plot.control, plot.tilted_potential])
def test_walls_are_shaded(draw, ax):
    problem = Problem(x0=[0.5, 0], sigma=1, walls=sets.Ball(0, 0.3), horizon=1, dt=0.01)
    model = MonteCarloEstimator(control=lambda x: -x, random_state=0).fit(problem)
    assert "walls" in labels(draw(model, ax=ax))[2]
