"""A small, quick fit for each estimator and each kind of control, shared by the suites.

The problems come from the catalog, so their pickles hold no bytecode.
"""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import rare_is
from rare_is import catalog, molecules
from rare_is.molecules._bonded import Bonded, periodic_series
from rare_is.molecules._force_field import ForceField
from rare_is.molecules._nonbonded import Nonbonded
from rare_is.molecules._solvent import Solvent

#: These fits stop long before they converge, and their estimates draw few paths.
quietly = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::rare_is.exceptions.ReliabilityWarning"
)


@dataclasses.dataclass
class Case:
    """An unfitted estimator, its problem, states to predict at, and a grid to search."""

    template: Any
    problem: Any
    states: Any
    grid: dict[str, list[Any]]

    def model(self, **changes):
        return clone(self.template).set_params(**{"random_state": 0} | changes)

    @functools.cached_property
    def fitted(self):
        """Fitted once, on one job. Tests must not change it."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return self.model().fit(self.problem, n_jobs=1)


EXIT = catalog.well_exit(sigma=1.5, horizon=0.5, dt=0.025)
WELL = catalog.double_well(beta=0.5, dt=0.02)
OU = catalog.ornstein_uhlenbeck(horizon=0.5)
WALK = catalog.excursion_soft(horizon=10)
WEAR = pd.DataFrame(
    [[0.9, 0.09, 0.01], [0.3, 0.6, 0.1], [0.5, 0, 0.5]], *[["up", "worn", "down"]] * 2
)
TWO_SIDES = catalog.hjb(
    4, target=~rare_is.sets.Box([-4] + [None] * 3, [4] + [None] * 3), stop_at_target=False
)
LINE = np.array([[-1.0], [-0.6], [-0.2]])


def _molecule():
    """Every kind of term and of variable, as `from_openmm` builds them, but with no OpenMM."""
    bonds = [((i, i + 1), 0.153, 1e5) for i in range(3)]
    angles = [((i, i + 1, i + 2), 1.91, 500.0) for i in range(2)]
    terms = [
        Bonded(bonds, angles, {(0, 1, 2, 3): periodic_series(3, 0.2, 2.0)}),
        Nonbonded(np.array([[0, 3]]), np.array([[-0.01, 0.3, 0.4]])),
        Solvent(np.array([[q, 0.17, 0.72] for q in (0.1, 0, 0, -0.1)]), 1.0, 78.3, 2.26),
    ]
    return rare_is.LangevinProblem(
        potential=ForceField(4, terms),
        x0=np.ravel([[0.125 * i, 0.088 * (i % 2), 0] for i in range(4)]),
        target=molecules.dihedral(0, 1, 2, 3).between(0.5, 2.8),
        avoid=molecules.distance(0, 3).between(0.42) | molecules.angle(0, 1, 2).between(high=1.6),
        mass=14.0,
        temperature=2.5,
        friction=5.0,
        horizon=0.1,
        dt=0.004,
    )


MOLECULE = _molecule()

#: One for each estimator.
CASES = {
    "controlled": Case(
        rare_is.ControlledISEstimator(n_knots=4, n_paths=600, max_iter=3),
        WELL,
        LINE,
        {"damping": [1.0, 100.0]},
    ),
    "monte_carlo": Case(
        rare_is.MonteCarloEstimator(), EXIT, LINE, {"dtype": ["float64", "float32"]}
    ),
    "splitting": Case(
        rare_is.SplittingEstimator(n_replicas=256), EXIT, LINE, {"kill_fraction": [0.4, 0.6]}
    ),
    "passage": Case(
        rare_is.FirstPassageEstimator(method="control"),
        catalog.double_well(beta=4.0, dt=0.02).replace(running_cost=0),
        LINE,
        {"method": ["control", "plain"]},
    ),
    "hjb": Case(rare_is.HJBSolver(rtol=0.05), WELL, LINE, {"rtol": [0.05, 0.02]}),
    "lsmc": Case(rare_is.LSMCSolver(n_paths=600, max_iter=3), OU, LINE, {"ridge": [0.3, 3.0]}),
    "deep_bsde": Case(
        rare_is.DeepBSDESolver(hidden_layer_sizes=(4,), n_paths=600, max_iter=3),
        OU,
        LINE,
        {"learning_rate": [0.001, 0.02]},
    ),
    "reinforce": Case(
        rare_is.ReinforceControlLearner(hidden_layer_sizes=(4,), batch_size=64, max_iter=3),
        OU,
        LINE,
        {"learning_rate": [0.001, 0.02]},
    ),
    "td3": Case(
        rare_is.TD3ControlLearner(
            hidden_layer_sizes=(4,),
            n_envs=8,
            gradient_steps=4,
            batch_size=32,
            buffer_size=2000,
            keep_best=False,
            max_iter=3,
        ),
        OU,
        LINE,
        {"learning_rate": [0.001, 0.02]},
    ),
    "actor_critic": Case(
        rare_is.KLActorCritic(expected=False, batch_size=64, max_iter=3),
        WALK,
        [[0]],
        {"learning_rate": [0.01, 0.3]},
    ),
    "doob": Case(
        rare_is.DoobSolver(), catalog.birth_death(capacity=8), [2, 3], {"tol": [1e-10, 1e-6]}
    ),
    "policy_only": Case(
        rare_is.PolicyOnlyLearner(batch_size=500, max_iter=3),
        catalog.two_state(),
        [0, 1],
        {"learning_rate": [0.001, 0.05]},
    ),
    "policy_iteration": Case(
        rare_is.PolicyIterationSolver(), catalog.two_state(), [0, 1], {"n_jobs": [1, None]}
    ),
}


def _variant(name, problem=None, states=None, **changes):
    case = CASES[name]
    states = case.states if states is None else states
    return Case(case.model(**changes), problem or case.problem, states, {})


#: Other controls and trainings, which are stored differently.
VARIANTS = {
    "controlled_network": _variant("controlled", EXIT, control="network", hidden_layer_sizes=(4,)),
    "controlled_radial": _variant("controlled", control="gaussian"),
    "controlled_shell": _variant("controlled", catalog.shell(dt=0.05), [[1.5, 0], [0, 2]]),
    "controlled_noise": _variant("controlled", catalog.geometric_barrier(1.3, dt=0.05), [[1.1]]),
    "controlled_inertia": _variant(
        "controlled",
        catalog.oscillator_tail(2.0, horizon=0.5, dt=0.05),
        [[0.0, 1.0]],
        features=torch.sinh,
    ),
    "controlled_auto": _variant("controlled", EXIT.replace(dt="auto"), features=np.sinh),
    "controlled_walls": _variant("controlled", WELL.replace(walls=rare_is.sets.Box(high=[-1.1]))),
    "splitting_inertia": _variant(
        "splitting", catalog.inertial_well(0.5, v0=None, horizon=1.0), [[0, 0]]
    ),
    "hjb_walls": _variant("hjb", WELL.replace(walls=rare_is.sets.Box(high=[-1.1]))),
    "controlled_mixture": _variant("controlled", TWO_SIDES, np.eye(4)[:2], n_knots=None),
    "deep_bsde_steps": _variant("deep_bsde", control="step_networks"),
    "actor_critic_sweeps": _variant("actor_critic", expected="auto", max_iter=12),
    "actor_critic_network": _variant(
        "actor_critic", approximation="network", hidden_layer_sizes=(4,)
    ),
    "actor_critic_diffusion": _variant("actor_critic", OU, LINE, hidden_layer_sizes=(4,)),
    "actor_critic_ring": _variant("actor_critic", catalog.ring(n_sites=10), [0, 3], batch_size=500),
    "monte_carlo_molecule": _variant("monte_carlo", MOLECULE, [[*MOLECULE.x0, *[0.1] * 12]]),
    "controlled_jumps": _variant("controlled", catalog.production(46), [[40], [43]]),
    "splitting_jumps": _variant("splitting", catalog.production(46), [[40], [43]]),
    "doob_jumps": _variant("doob", catalog.tandem_queue(capacity=5), [[1, 0], [1, 2]]),
    "monte_carlo_chain": _variant("monte_carlo", WALK, [[0]]),
    "doob_labelled": _variant(
        "doob",
        rare_is.ChainProblem.from_matrix(
            WEAR, x0={"up": 0.75, "worn": 0.25}, target="down", horizon=3
        ),
        [1, 0],
    ),
    "policy_iteration_labelled": _variant(
        "policy_iteration", rare_is.MDP([WEAR], [[0], [1], [5]]), [1, 0]
    ),
}
EVERY = CASES | VARIANTS


def over(cases):
    """Parametrise a test's `case` over a table."""
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


def learners(cases):
    """Return those that iterate, and so take `max_time` and `checkpoint`."""
    return {name: case for name, case in cases.items() if hasattr(case.template, "checkpoint")}
