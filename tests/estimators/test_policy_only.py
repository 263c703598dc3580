import itertools
import pickle

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from rare_is import MDP, PolicyIterationSolver, PolicyOnlyLearner, catalog, load_control
from rare_is.estimators._policy import _kernels as kernels
from rare_is.exceptions import SimulationError


def learn(problem, **settings):
    return PolicyOnlyLearner(**{"random_state": 0, "max_iter": 20} | settings).fit(problem)


def random_mdp(rng, n_states, n_actions, density=1.0):
    shape = (n_actions, n_states, n_states)
    transitions = rng.random(shape) ** 3 * (rng.random(shape) < density)
    transitions[0] += np.roll(np.eye(n_states), 1, axis=1) * 0.2
    transitions += np.eye(n_states) * 0.01
    return MDP(transitions / transitions.sum(2, keepdims=True), rng.random((n_states, n_actions)))


@pytest.mark.parametrize("seed", range(10))
def test_policy_iteration_against_all_policies(seed):
    mdp, states = random_mdp(np.random.default_rng(seed), 4, 3, [1.0, 0.2][seed % 2]), np.arange(4)
    costs = []
    for actions in itertools.product(range(3), repeat=4):
        limit = mdp.transitions[actions, states]
        for _ in range(50):
            limit = limit @ limit
            limit /= limit.sum(1, keepdims=True)
        costs.append(limit[0] @ mdp.costs[states, actions])
    assert PolicyIterationSolver().fit(mdp).average_cost_ == pytest.approx(min(costs))


def test_policy_iteration_on_the_papers_problems():
    model = PolicyIterationSolver(random_state=0).fit(catalog.two_state())
    assert model.average_cost_ == pytest.approx(0.75) and model.score() == pytest.approx(-0.75)
    assert model.predict([0, 1]).tolist() == [[0, 1], [1, 0]]
    assert np.diff(model.predict_value([0, 1])) == pytest.approx(1 / 3)
    result = model.estimate()
    assert abs(result.value - 0.75) < 4 * result.stderr < 0.01 and result.reliable
    for loops in (False, True):
        problem = catalog.three_stage(self_loops=loops)
        assert PolicyIterationSolver().fit(problem).average_cost_ == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("update", ["action", "transition", "model_free"])
@pytest.mark.parametrize("policy", ["identity", "sigmoid", "network"])
def test_reaches_the_stated_optima(policy, update):
    shared = learn(catalog.three_stage(shared=True), policy=policy, update=update)
    assert shared.predict(range(6))[:, 0] == pytest.approx(0.75, abs=0.04)
    assert 7 / 24 <= shared.average_cost_ + 1e-12 < 7 / 24 + 0.002
    assert learn(catalog.three_stage(), policy=policy, update=update).average_cost_ < 0.005
    stochastic = learn(catalog.two_state(), policy=policy, update=update)
    assert stochastic.average_cost_ == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_unseen_problems(seed):
    mdp = random_mdp(np.random.default_rng(seed), 8, 3)
    best = PolicyIterationSolver().fit(mdp).average_cost_
    model = PolicyOnlyLearner(random_state=0).fit(mdp)
    assert best <= model.average_cost_ < best + 0.01
    result = model.estimate()
    assert abs(result.value - model.average_cost_) < 4 * result.stderr


def test_the_scale_of_costs_does_not_matter():
    mdp = catalog.two_state()
    scaled = learn(MDP(mdp.transitions, 1024 * mdp.costs - 2048))
    assert scaled.predict([0, 1]) == pytest.approx(learn(mdp).predict([0, 1]))


def test_recency_rescues_a_recurrent_state_that_good_policies_avoid():
    problem = catalog.three_stage(self_loops=True)
    settings = {"policy": "network", "recurrent_state": 5, "max_iter": 5}
    costs = {
        recency: [
            learn(problem, recency=recency, random_state=seed, **settings).average_cost_
            for seed in range(8)
        ]
        for recency in (1.0, 0.85)
    }
    assert max(costs[0.85]) < 0.02
    assert np.mean(costs[1.0]) > 3 * np.mean(costs[0.85])


@pytest.mark.parametrize("hidden", [0, 3])
def test_backpropagation_against_differences(hidden):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(1, 4)), rng.normal(size=3)
    theta = rng.normal(size=hidden * 4 + 3 * (hidden + 1 if hidden else 4))
    units, chances, gradient = np.ones(hidden + 1), np.empty(3), np.zeros(len(theta))
    kernels._forward(kernels.NETWORK, theta, x[0], units, chances)
    kernels._backward(kernels.NETWORK, theta, x[0], units, chances, weights.copy(), gradient)

    def value(parameters):
        return kernels.tabulate(kernels.NETWORK, parameters, x, hidden, 3)[0] @ weights

    slopes = [(value(theta + h) - value(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))]
    assert gradient == pytest.approx(slopes, abs=1e-8)


def test_a_recurrent_state_that_is_never_visited():
    transient = MDP([[[0, 1, 0], [0, 0, 1], [0, 1, 0]]] * 2, np.ones((3, 2)))
    with pytest.raises(ValueError, match="recurrent_state=0 is never visited"):
        learn(transient, recurrent_state=0)
    remote = MDP([[[1 - 1e-15, 1e-15], [1, 0]]] * 2, np.eye(2))
    with pytest.raises(SimulationError, match="recurrent_state=1 was never visited"):
        learn(remote, recurrent_state=1)


@pytest.mark.parametrize(
    "settings",
    [{"recency": 1.5}, {"recurrent_state": 9}, {"policy": "tree"}, {"learning_rate": -1}],
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        learn(catalog.two_state(), **settings)


def test_storage_resumption_and_search(tmp_path):
    problem, path = catalog.two_state(), tmp_path / "checkpoint"
    model = learn(problem, max_iter=4)
    learn(problem, max_iter=2, checkpoint=path)
    assert learn(problem, max_iter=4, checkpoint=path).average_cost_ == model.average_cost_
    assert pickle.loads(pickle.dumps(model)).estimate() == model.estimate()
    model.control_.save(tmp_path / "control")
    assert (load_control(tmp_path / "control").predict([0, 1]) == model.predict([0, 1])).all()
    assert model.sample(3)[0].shape == (1001, 1)
    before = model.average_cost_
    assert model.set_params(warm_start=True).fit(problem).average_cost_ < before
    search = GridSearchCV(PolicyOnlyLearner(max_iter=1), {"learning_rate": [1e-6, 0.05]}, cv=2)
    assert search.fit(problem.replicates(2)).best_params_ == {"learning_rate": 0.05}
