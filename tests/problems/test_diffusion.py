import copy
import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from rare_is import MonteCarloEstimator, Problem, sets
from rare_is.problems._base import unpack


def well(x):
    return (x[:, 0] ** 2 - 1) ** 2


FIELDS = {"potential": well, "beta": 4.0, "x0": [-1.0], "target": sets.Box(low=[1.0])}


def problem(**changes):
    return Problem(**FIELDS | changes)


def test_a_problem_is_frozen_and_keeps_its_own_arrays():
    x0 = np.array([-1.0])
    built = problem(x0=x0)
    x0[0] = 5
    assert built.x0.tolist() == [-1.0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        built.beta = 2.0
    with pytest.raises(ValueError, match="read-only"):
        built.x0[0] = 0
    assert copy.deepcopy(built) is built
    assert repr(built).startswith("Problem(x0=[-1.0], potential=well, beta=4.0, target=Box(")


def test_replace_checks_again_and_one_noise_field_displaces_the_others():
    hot = problem().replace(temperature=2.0)
    assert (hot.beta, hot.temperature) == (None, 2.0)
    with pytest.raises(ValueError, match="already inside target"):
        hot.replace(x0=[2.0])
    with pytest.raises(TypeError, match=r"no field 'T'; it has x0, .*temperature"):
        hot.replace(T=1.0)


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        ({"beta": 8}, [[0.5, 0], [0, 0.5]]),
        ({"temperature": 0.125}, [[0.5, 0], [0, 0.5]]),
        ({"sigma": 0.5}, [[0.5, 0], [0, 0.5]]),
        ({"sigma": [0, 2]}, [[0, 0], [0, 2]]),
        ({"sigma": [[1], [2]]}, [[1], [2]]),
        ({"sigma": pd.DataFrame([[1, 0], [2, 3]])}, [[1, 0], [2, 3]]),
        ({"sigma": lambda x: 0.5}, [[0.5, 0], [0, 0.5]]),
        ({"sigma": lambda x: x[:, 1]}, [[3, 0], [0, 3]]),
        ({"sigma": lambda x: x}, [[2, 0], [0, 3]]),
        ({"sigma": lambda x: x[:, :, None]}, [[2], [3]]),
    ],
)
def test_every_form_of_noise_means_its_matrix(noise, matrix):
    built = Problem(x0=[2, 3], horizon=1, **noise)
    x, matrix = torch.tensor([[2.0, 3.0]] * 3).double(), np.array(matrix)
    v = torch.arange(1.0, 1 + built.noise_dim).double().expand(3, -1)
    np.testing.assert_allclose(built._noise.matrix(x)[2], matrix)
    np.testing.assert_allclose(built._noise.times(x, v)[2], matrix @ v[0].numpy())
    np.testing.assert_allclose(built._noise.transposed_times(x, x)[2], matrix.T @ [2, 3])


@pytest.mark.parametrize(
    "x0",
    [
        -1,
        [-1],
        (-1.0,),
        [[-1.0]],
        np.array([-1]),
        np.float32([-1]),
        np.broadcast_to(-1.0, (1,)),
        torch.tensor([-1.0], requires_grad=True),
        torch.tensor(-1),
        pd.Series([-1.0]),
        pd.DataFrame({"x": [-1]}),
    ],
)
def test_every_form_of_start_is_the_same_start(x0):
    starts = problem(x0=x0)._starts
    assert (starts.tolist(), starts.dtype) == ([[-1.0]], np.float64)


@pytest.mark.parametrize("form", [np.float32, np.float64, np.array, torch.tensor, np.atleast_1d])
def test_numbers_may_come_boxed_or_in_single_precision(form):
    numbers = {"beta": 0.3, "dt": 0.005, "horizon": 0.7, "running_cost": 0.1}
    built = problem(**{name: form(value) for name, value in numbers.items()})
    assert {name: getattr(built, name) for name in numbers} == numbers
    assert Problem(x0=0, sigma=1, horizon=form(math.inf))._stopping().is_long_time


def test_the_step_is_shortened_to_divide_the_horizon():
    assert problem(horizon=1.0, dt=0.3)._stepping().dt == 0.25
    assert problem(horizon=0.3, dt=0.1)._stepping().horizon_steps == 3


def test_replicates_have_their_own_streams_and_stay_a_family_in_a_pickle():
    replicates = [pickle.loads(pickle.dumps(each)) for each in problem().replicates(3)]
    folds = [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]
    assert len({unpack([replicates[i] for i in fold])[1] for fold in folds}) == len(folds)
    with pytest.raises(ValueError, match="list of different problems"):
        unpack([problem(), problem(beta=2.0)])
    with pytest.warns(UserWarning, match=r"Use problem.replicates\(n\)"):
        unpack([problem()] * 2)
    for other in (np.zeros((5, 1)), [], "well", None):
        with pytest.raises(TypeError, match="problem must be a Problem"):
            unpack(other)


def test_problems_can_still_be_the_entries_of_a_table():
    problems = [problem(), problem(beta=2.0)]
    assert pd.DataFrame({"problem": problems})["problem"].tolist() == problems
    assert pd.DataFrame([{"problem": each} for each in problems])["problem"].tolist() == problems


def test_fingerprints_see_a_change_away_from_the_start():
    walled = problem(potential=lambda x: well(x) + x[:, 0].relu() ** 2)
    plain = problem(potential=lambda x: well(x))
    assert plain._fingerprint() == problem(potential=lambda x: well(x))._fingerprint()
    assert plain._fingerprint() != walled._fingerprint()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": None}, "exactly one of temperature, beta and sigma; got none"),
        ({"sigma": 1.0}, "got beta and sigma"),
        ({"beta": 0}, "beta must be a finite number > 0; got 0"),
        ({"beta": "4"}, "beta must be a finite number"),
        ({"beta": None, "sigma": -1}, "sigma must be positive"),
        ({"beta": None, "sigma": [1, 1]}, r"sigma must be a number, or have shape \(1,\)"),
        ({"target": None}, "Give a target, a horizon or both"),
        ({"target": None, "avoid": sets.Box(low=1), "horizon": math.inf}, "takes no avoid"),
        ({"stop_at_target": False}, "needs a target and a finite horizon"),
        ({"target": lambda x: x > 1}, "sets.Region"),
        ({"target": 1.0}, "target must be a set"),
        ({"target": sets.Box(low=[1, 1])}, "set in 2 dimensions, but the states have 1"),
        ({"x0": [1.0]}, "already inside target"),
        ({"x0": [[-1.0], [3.0]]}, r"x0=\[3.0\] is already inside target"),
        ({"avoid": sets.Ball(-1, 0.1)}, "already inside avoid"),
        ({"x0": [np.nan]}, "x0 must hold finite numbers"),
        ({"x0": []}, "x0 must have shape"),
        ({"x0": [[0], [0, 1]]}, "x0 must be real numbers in a regular array"),
        ({"x0": None}, "x0 must be real numbers"),
        ({"dt": 0}, "dt must be a finite number > 0"),
        ({"dt": 2, "horizon": 1}, "longer than horizon"),
        ({"horizon": -1}, "horizon must be"),
        ({"horizon": math.nan}, "horizon must be"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
        ({"crossing": "exact"}, "crossing must be one of 'continuous', 'discrete'"),
        ({"potential": "x**2"}, "potential must be a function"),
        ({"potential": lambda x: x[:, 0].log()}, "potential returns NaN or infinity at x0"),
        ({"potential": lambda x: (x[:, 0] + 1).abs().sqrt()}, "gradient of potential is NaN"),
        ({"potential": lambda x: x[:, 1]}, r"potential, called on x of shape .* IndexError"),
        ({"drift": lambda x: x.repeat(1, 2)}, r"drift.* returned shape \(5, 2\)"),
        ({"running_cost": math.nan}, "running_cost must be a finite number"),
        ({"terminal_cost": lambda x: x[:, 0] * math.nan}, "terminal_cost returns NaN"),
        ({"target": sets.Region(lambda x: x[:, 0].sqrt())}, "target returns NaN at x0"),
    ],
)
def test_bad_fields_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem(**changes)


def test_si_units_give_the_answer_of_reduced_units():
    def reach(metre, joule, second, library):
        built = Problem(
            potential=lambda x: (
                joule * library.cos(3 * x[:, 0] / metre) * metre**2 / joule / second
            ),
            sigma=metre / math.sqrt(second),
            x0=0,
            horizon=second,
            dt=second / 20,
            target=sets.Box(low=1.2 * metre),
        )
        return MonteCarloEstimator(engine="torch", random_state=0).fit(built).estimate(2000).value

    for library in (torch, np):
        assert reach(1e-9, 4e-21, 1e-12, library) == pytest.approx(reach(1, 1, 1, torch))
