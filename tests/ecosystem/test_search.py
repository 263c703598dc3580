"""Stock scikit-learn searches, on every estimator."""

import math
import os
import threading
import time

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    RandomizedSearchCV,
    cross_val_score,
    validation_curve,
)

from rare_is import FunctionControl, MonteCarloEstimator, Problem, catalog, sets
from rare_is.engines import _workers
from rare_is.engines._seeds import stream_name
from rare_is.model_selection import efficiency_score, variational_bound_score
from tests.cases import CASES, EXIT, WELL, learners, over, quietly

pytestmark = quietly

#: Under a constant control u the log weight is Gaussian with variance (1 + u) ** 2.
LINEAR = Problem(sigma=1.0, x0=0.0, horizon=1.0, dt=0.1, terminal_cost=lambda x: x[:, 0])


def constant(u):
    return FunctionControl(lambda x: 0 * x + u, dim=1)


def fold_scores(search, n_folds):
    return np.array([search.cv_results_[f"split{k}_test_score"] for k in range(n_folds)]).T


@over(CASES)
def test_a_parallel_grid_search_equals_a_serial_validation_curve(case):
    folds, ((name, values),) = case.problem.replicates(3), case.grid.items()
    search = GridSearchCV(case.model(), case.grid, cv=3, n_jobs=2, error_score="raise").fit(folds)
    assert np.isfinite(fold_scores(search, 3)).all()
    assert math.isfinite(search.best_estimator_.estimate(512).value)
    assert len(search.predict(case.states)) == len(case.states)
    _, serial = validation_curve(
        case.model(), folds, None, param_name=name, param_range=values[:1], cv=3
    )
    # Workers may use another number of BLAS threads, and so round differently.
    np.testing.assert_allclose(serial, fold_scores(search, 3)[:1], rtol=1e-4, atol=1e-9)


@over(CASES)
def test_a_bare_problem_is_searched_through_its_replicates(case):
    search = RandomizedSearchCV(case.model(), case.grid, n_iter=1, cv=2, random_state=0)
    search.set_params(error_score="raise").fit(case.problem)
    assert math.isfinite(search.best_score_)
    assert math.isfinite(search.score(case.problem))


@over(learners(CASES))
def test_halving_spends_iterations(case):
    search = HalvingGridSearchCV(
        case.model(), case.grid, resource="max_iter", max_resources=2, factor=2, cv=2
    )
    search.set_params(error_score="raise").fit(case.problem.replicates(2))
    assert search.n_resources_ == [1, 2]
    assert search.best_estimator_.n_iter_ == 2


@pytest.mark.parametrize("random_state", [0, None, np.random.default_rng(0)])
def test_folds_are_independent_and_candidates_share_their_streams(random_state):
    model = CASES["reinforce"].model(random_state=random_state, max_iter=1)
    search = GridSearchCV(model, {"n_jobs": [1, None]}, cv=3, refit=False)
    first, second = fold_scores(search.fit(LINEAR.replicates(3)), 3)
    assert len(set(first)) == 3
    np.testing.assert_array_equal(first, second)


@over(CASES)
def test_training_scoring_and_estimating_never_share_paths(case, monkeypatch):
    def watched(self, control, n_paths, seed, options):
        streams[-1].add(stream_name(seed))
        return real(self, control, n_paths, seed, options)

    engine, streams = type(case.fitted._engine(case.problem, 1)), []
    real = engine.run_chunk
    monkeypatch.setattr(engine, "run_chunk", watched)
    model, folds = case.model(), case.problem.replicates(2)
    for call in (model.fit, model.score, lambda _: model.estimate(512), lambda _: model.sample(8)):
        streams.append(set())
        call(folds)
    assert streams[2]
    assert len(set.union(*streams)) == sum(map(len, streams))


def test_the_scores_match_their_closed_forms():
    def scores(scoring):
        model = MonteCarloEstimator(control=constant(-0.5), random_state=0)
        return cross_val_score(model, LINEAR, cv=8, scoring=scoring, error_score="raise")

    variance = 0.25
    for scoring, exact in [
        (None, -variance),
        (efficiency_score, -math.log(10 * math.expm1(variance))),
        (variational_bound_score, 0.5 - variance / 2),
    ]:
        found = scores(scoring)
        assert abs(found.mean() - exact) < 5 * stats.sem(found) < 0.15


def test_every_scorer_picks_the_optimal_control():
    grid = {"control": [constant(u) for u in (0.0, -1.0, -1.5)]}
    scoring = {"efficiency": efficiency_score, "bound": variational_bound_score}
    search = GridSearchCV(
        MonteCarloEstimator(random_state=0), grid, cv=2, scoring=scoring, refit="efficiency"
    ).fit(LINEAR)
    for name in scoring:
        assert search.cv_results_[f"rank_test_{name}"].tolist() == [3, 1, 2]


def test_efficiency_rises_all_the_way_to_zero_variance():
    models = [MonteCarloEstimator(control=constant(-1 + off)) for off in (1e-1, 1e-3, 1e-6, 0)]
    scores = [efficiency_score(model.set_params(random_state=0).fit(LINEAR)) for model in models]
    assert (np.diff(scores) > 0).all() and np.isfinite(scores).all()


def test_scores_are_finite_and_worst_when_no_path_counts():
    model = MonteCarloEstimator(random_state=0).fit(EXIT)
    hopeless = EXIT.replace(target=sets.Box(low=[50.0]))
    for scorer in (MonteCarloEstimator.score, efficiency_score, variational_bound_score):
        assert -math.inf < scorer(model, hopeless) < scorer(model) - 5


def test_a_scorer_that_does_not_apply_names_one_that_does():
    with pytest.raises(ValueError, match="Use efficiency_score"):
        variational_bound_score(CASES["splitting"].fitted)
    exact = CASES["doob"].model().fit(catalog.ring(n_sites=30))
    with pytest.raises(ValueError, match="Leave scoring out"):
        efficiency_score(exact)
    assert variational_bound_score(exact) == pytest.approx(0.0443576, abs=1e-6)
    with pytest.raises(TypeError, match="best_estimator_"):
        efficiency_score(GridSearchCV(exact, {}))


def test_a_search_cannot_resume_one_fold_from_another(tmp_path):
    model = CASES["controlled"].model(checkpoint=tmp_path / "fit.ckpt", max_iter=1)
    with pytest.raises(ValueError, match="the fold of a search was"):
        cross_val_score(model, WELL, cv=2, error_score="raise")


def threads_used(estimator, problem, y=None):
    def task():
        time.sleep(0.01)
        return threading.get_ident()

    return len(set(_workers.run_tasks([task] * 8, estimator.n_jobs)))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_fits_in_a_parallel_search_take_one_thread_unless_told_a_number(backend):
    search = GridSearchCV(
        CASES["doob"].model(), {"n_jobs": [None, -1, 2]}, cv=2, n_jobs=2, scoring=threads_used
    )
    with joblib.parallel_config(backend=backend):
        search.fit(CASES["doob"].problem)
    assert search.cv_results_["mean_test_score"].tolist() == [1, 1, 2]


def test_processes_give_the_result_of_one_job():
    model = CASES["controlled"].fitted
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert os.getpid() not in _workers.run_tasks([os.getpid] * 3, None)
        found = model.estimate(5000)
    assert found == model.estimate(5000, n_jobs=1)


def test_a_serial_search_leaves_each_fit_all_threads(monkeypatch):
    monkeypatch.setattr(_workers, "_CORES", 3)
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    case = CASES["doob"]
    assert cross_val_score(case.model(), case.problem, cv=2, scoring=threads_used).min() == 3
    with joblib.parallel_config(n_jobs=1):
        assert threads_used(case.model(), None) == 1
