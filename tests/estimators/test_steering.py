"""Steered escapes, against the rates that Kramers' theory and plain paths give."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate

from rare_is import FirstPassageEstimator, LangevinProblem, sets
from rare_is.estimators._wells import _waiting
from tests.passages import PASSAGES, well
from tests.references import z_score


@pytest.fixture
def steered(monkeypatch):
    """Fit as for a molecule, whose steps are too dear to try a learned control first."""
    monkeypatch.setattr(_waiting, "_DEAR", 0)
    return lambda problem: FirstPassageEstimator(random_state=0).fit(problem)


def double_well(**fields):
    given = {"potential": well, "x0": [-1.0], "target": sets.Box(low=[1.0]), "dt": 0.02}
    return LangevinProblem(**given | fields)


def test_the_rate_agrees_with_plain_paths(steered):
    case = PASSAGES["passage-inertia"]
    model = steered(case.make())
    result = model.estimate(rtol=0.03)
    assert list(model.history_["method"]) == ["steering"]
    assert model.method_ == "control"
    assert result.reliable
    assert z_score(result, case.value(), case.allowance) < 4


def test_a_target_on_the_flank_of_a_high_barrier_has_the_rate_of_its_flux(steered):
    # On so steep a flank hardly a path comes twice, so the one-way flux is the rate.
    beta, edge, mass = 60.0, -0.45, 3.0
    problem = double_well(beta=beta, friction=1.5, mass=mass, target=sets.Box(low=[edge]))
    total = integrate.quad(lambda x: math.exp(-beta * (x * x - 1) ** 2), -2, edge, points=[-1])[0]
    flux = math.exp(-beta * (edge**2 - 1) ** 2) / total / math.sqrt(2 * math.pi * beta * mass)
    result = steered(problem).estimate(rtol=0.03)
    assert result.reliable
    assert z_score(result, 1 / flux, 0.01) < 4


@pytest.mark.slow
@pytest.mark.parametrize("x0", [-1.0, 1.0])
def test_wells_that_paths_often_change_between_are_steered_from_as_one(steered, x0):
    beta, edge = 3.5, 2.0
    problem = double_well(beta=beta, friction=1.0, x0=[x0], target=sets.Box(low=[edge]), dt=0.01)
    total = integrate.quad(lambda x: math.exp(-beta * (x * x - 1) ** 2), -3, edge)[0]
    flux = math.exp(-beta * (edge**2 - 1) ** 2) / total / math.sqrt(2 * math.pi * beta)
    model = steered(problem)
    result = model.estimate(rtol=0.04)
    assert list(model.history_["method"]) == ["steering"]
    assert result.reliable
    assert z_score(result, 1 / flux, 0.01) < 4


def test_transition_paths_are_whole_also_from_a_pickle(steered):
    model = pickle.loads(pickle.dumps(steered(double_well(beta=14.0, friction=1.0))))
    paths = model.sample(20)
    for index in range(20):
        x, v = paths[index].T
        assert x[0] < -0.9 < 0.97 < x[-1]
        assert np.abs(np.diff(x) / 0.02 - (v[1:] + v[:-1]) / 2)[:-1].max() < 0.01
    assert np.array_equal(paths.final_states, model.sample(20).final_states)


def test_a_force_without_a_potential_is_never_steered(steered):
    problem = double_well(potential=None, force=lambda x: 4 * x * (1 - x**2), beta=9.0, friction=2)
    assert "steering" not in set(steered(problem).history_["method"])
