"""Molecules in motion, against quadrature and against OpenMM's own integrator."""

import numpy as np
import openmm
import pytest
from numpy.polynomial import Polynomial
from numpy.random import SeedSequence
from openmm import unit

import rare_is
from rare_is import molecules, sets
from rare_is.engines._choice import neutral_control

R = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
TORSION = molecules.dihedral(0, 1, 2, 3)
GAUCHE = TORSION.between(40 * unit.degrees, 80 * unit.degrees)


def assert_same_mean(values, expected, error=0.0):
    assert abs(values.mean() - expected) < 4 * np.hypot(values.std() / len(values) ** 0.5, error)


def estimated(model, problem, **budget):
    result = model.set_params(random_state=0, n_jobs=1).fit(problem).estimate(**budget)
    assert result.reliable
    return result


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_butane_has_boltzmanns_torsion_and_the_right_temperature(butane, dtype):
    series = (2.0, 3.0, -1.0, -4.0, 0.0, 0.0)
    problem = butane(series).problem(friction=5, dt=0.002, horizon=12, temperature=400)
    ends = final_states(rare_is.MonteCarloEstimator(engine="fused", dtype=dtype), problem, 2000)
    cosines = np.cos(np.linspace(-np.pi, np.pi, 512, endpoint=False))
    weights = np.exp(-Polynomial(series)(-cosines) / (R * 400))
    for power in (1, 2, 3):
        assert_same_mean(np.cos(TORSION(ends)) ** power, np.average(cosines**power, 0, weights))
    assert_same_mean((problem.mass * ends[:, 12:] ** 2).mean(1) / R, 400)


def final_states(model, problem, n_paths):
    engine = model._engine(problem, 1)
    return engine.simulate(neutral_control(problem), n_paths, SeedSequence(0)).final_states


def test_a_set_around_a_dihedral_means_the_same_however_it_is_written(butane):
    def wrapped(x):
        return ((TORSION(x) - np.pi / 3 + np.pi) % (2 * np.pi) - np.pi).abs() - np.pi / 9

    forms = [
        sets.Region(wrapped),
        sets.Region(lambda x: (TORSION(x) - np.pi / 3).abs() - np.pi / 9),
        sets.Region(lambda x: (TORSION(x) > 2 * np.pi / 9) & (TORSION(x) < 4 * np.pi / 9)),
        sets.Region(lambda x: np.cos(np.pi / 9) - (TORSION(x) - np.pi / 3).cos()),
    ]
    first, *others = (
        estimated(
            rare_is.MonteCarloEstimator(engine="fused"),
            butane().problem(target=target, horizon=1.0, temperature=600, dt=0.002),
            n_paths=4000,
        )
        for target in [GAUCHE, *forms]
    )
    for result in others:
        assert abs(result.value - first.value) < 4 * np.hypot(result.stderr, first.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [rare_is.SplittingEstimator(), rare_is.ControlledISEstimator(features=TORSION)],
    ids=str,
)
def test_rare_event_methods_agree_with_plain_paths(butane, model):
    problem = butane().problem(target=GAUCHE, horizon=0.6, friction=10, dt=0.003)
    plain = estimated(rare_is.MonteCarloEstimator(), problem, n_paths=150_000)
    result = estimated(model, problem, n_paths=20_000)
    assert abs(result.value - plain.value) < 4 * np.hypot(result.stderr, plain.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("files", ["amber99sb.xml", "amber99sb.xml amber99_obc.xml"])
def test_alanine_moves_as_under_openmms_integrator(alanine, files):
    model, rows = alanine(*files.split(), removeCMMotion=False), []
    integrator = openmm.LangevinMiddleIntegrator(500, 2, 0.001)
    integrator.setRandomNumberSeed(1)
    context = model.context(integrator)
    for seed in range(1, 201):
        context.setPositions(model.positions)
        context.setVelocitiesToTemperature(500, seed)
        integrator.step(3000)
        positions = context.getState(getPositions=True).getPositions(True)
        rows.append(positions.value_in_unit(unit.nanometer).ravel())
    problem = model.problem(temperature=500, friction=2, horizon=3.0)
    ours = final_states(rare_is.MonteCarloEstimator(engine="fused"), problem, 800)[:, :66]
    phi, psi = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)

    def observed(x):
        waves = [wave(angle(x)) for angle in (phi, psi) for wave in (np.cos, np.sin)]
        return [problem.potential(x).numpy(), *waves]

    for found, expected in zip(observed(ours), observed(np.array(rows)), strict=True):
        assert_same_mean(found, expected.mean(), expected.std() / len(rows) ** 0.5)


@pytest.mark.slow
def test_alanine_turns_as_soon_as_under_openmms_integrator(alanine):
    phi, psi = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)
    target = phi.between(40 * unit.degrees, 80 * unit.degrees)
    problem = alanine().problem(temperature=700, target=target)
    result = estimated(rare_is.FirstPassageEstimator(features=[phi, psi]), problem, rtol=0.1)
    assert abs(result.value - 453) < 3 * np.hypot(result.stderr, 0.15 * 453)
