import functools

import numpy as np
import pytest
from scipy import special

from rare_is import DoobSolver, KLActorCritic, catalog, rate_function, scgf_sweep

#: With v = 0 the steps are independent, and all is known in closed form.
FLAT = functools.partial(catalog.ring, n_sites=7, u=0.4, v=0.0)
UP = special.expit(0.4)


@pytest.mark.parametrize("estimator", [DoobSolver(), None])
def test_independent_steps(estimator):
    s = np.array([0.5, -1.0, 0.0, -0.3, 1.0])
    table = scgf_sweep(FLAT, s, estimator, random_state=0)
    up = special.expit(0.4 - 2 * s)
    assert table["s"].tolist() == s.tolist()
    assert table["scgf"].to_numpy() == pytest.approx(np.log(UP / np.exp(s) + (1 - UP) * np.exp(s)))
    assert table["observable"].to_numpy() == pytest.approx(2 * up - 1, abs=1e-3)
    entropy = special.entr(up) + special.entr(1 - up)
    assert table["entropy"].to_numpy() == pytest.approx(entropy, abs=1e-3)
    assert (table["stderr"] > 0).all() and (table["lower_bound"] == (estimator is None)).all()
    rates = rate_function(table)
    share = (1 + rates["observable"].to_numpy()) / 2
    cramer = special.rel_entr(share, UP) + special.rel_entr(1 - share, 1 - UP)
    assert rates["rate"].to_numpy() == pytest.approx(cramer, abs=1e-5)
    assert (rates["upper_bound"] == (estimator is None)).all()


def test_observable_is_the_slope_of_the_scgf():
    table = scgf_sweep(lambda s: catalog.east(s, 5), [0.1999, 0.2, 0.2001], DoobSolver())
    slope = (table["scgf"][2] - table["scgf"][0]) / 2e-4
    assert table["observable"][1] == pytest.approx(-slope, abs=1e-5)


def test_learned_sweep_across_the_transition_of_a_ring():
    family, biases = functools.partial(catalog.ring, n_sites=60), np.linspace(-0.2, 0.3, 6)
    learned = scgf_sweep(family, biases, random_state=0)
    exact = scgf_sweep(family, biases, DoobSolver())
    assert learned["scgf"].to_numpy() == pytest.approx(exact["scgf"].to_numpy(), abs=1e-5)
    assert learned["observable"].to_numpy() == pytest.approx(exact["observable"], abs=0.01)


@pytest.mark.slow
def test_the_papers_sweep():
    biases = np.linspace(-0.5, 0.5, 101)
    learned = scgf_sweep(catalog.ring, biases, random_state=0)
    exact = scgf_sweep(catalog.ring, biases, DoobSolver())
    assert np.abs(learned["scgf"] - exact["scgf"]).max() < 5e-4


@pytest.mark.slow
def test_diffusion():
    s = np.array([0.5, 1.0])
    table = scgf_sweep(catalog.ornstein_uhlenbeck_rate, s, random_state=0)
    assert table["scgf"].to_numpy() == pytest.approx((1 - np.sqrt(1 + 2 * s)) / 2, rel=0.02)
    assert table["observable"].to_numpy() == pytest.approx(0.5 / np.sqrt(1 + 2 * s), rel=0.2)


def test_bad_input():
    with pytest.raises(ValueError, match=r"horizon=math\.inf"):
        scgf_sweep(catalog.area_tilted_walk, [0.1], KLActorCritic())
    with pytest.raises(TypeError, match="make_problem"):
        scgf_sweep(catalog.ring(), [0.1])
    table = scgf_sweep(FLAT, [-0.1, 0, 0.1], DoobSolver())
    assert rate_function(table, [2 * UP - 1])["rate"][0] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="outside the range"):
        rate_function(table, [0.9])
    with pytest.raises(ValueError, match="columns"):
        rate_function(table[["s"]])
