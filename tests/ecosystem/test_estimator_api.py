"""Every estimator behaves as scikit-learn's do, and leaves the process as it found it."""

import copy
import inspect
import pickle
import random
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils import estimator_checks, estimator_html_repr, get_tags

import rare_is
from rare_is import Estimate, catalog
from rare_is.model_selection import efficiency_score
from tests.cases import CASES, EVERY, LINE, OU, WELL, learners, over, quietly

pytestmark = quietly

#: scikit-learn's other checks fit on tables of numbers.
CHECKS = [
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_tags_renamed",
    "check_estimators_unfitted",
    "check_get_params_invariance",
    "check_mixin_order",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_set_params",
    "check_valid_tag_types",
]
WITH_INIT = {name: case for name, case in CASES.items() if hasattr(case.template, "init")}


def assert_same_fit(model, case):
    np.testing.assert_array_equal(model.predict(case.states), case.fitted.predict(case.states))


def test_the_table_has_every_estimator():
    public = [getattr(rare_is, name) for name in rare_is.__all__]
    estimators = {cls for cls in public if inspect.isclass(cls) and hasattr(cls, "fit")}
    assert estimators == {type(case.template) for case in CASES.values()}
    assert all(issubclass(cls, BaseEstimator) for cls in estimators)


@over(CASES)
def test_scikit_learns_own_checks_pass(case):
    for check in CHECKS:
        getattr(estimator_checks, check)(type(case.template).__name__, type(case.template)())
    tags = get_tags(case.template)
    assert tags.requires_fit
    assert not tags.target_tags.required


@over(CASES)
def test_an_unfitted_estimator_says_so(case):
    model = clone(case.fitted)
    assert model.get_params() == case.fitted.get_params()
    calls = [model.estimate, model.score, lambda: model.sample(2), lambda: efficiency_score(model)]
    for name in ("predict", "predict_value"):
        if hasattr(model, name):
            calls.append(lambda name=name: getattr(model, name)(case.states))
    for call in calls:
        with pytest.raises(NotFittedError):
            call()


@over(CASES)
def test_a_fit_sets_the_promised_attributes_and_no_hyperparameter(case):
    model, fresh = case.fitted, case.model()
    assert joblib.hash(model.get_params()) == joblib.hash(fresh.get_params())
    assert all(name.endswith("_") for name in set(vars(model)) - set(vars(fresh)))
    assert model.problem_ is case.problem
    assert isinstance(model.control_, torch.nn.Module)
    assert model.engine_ in ("fused", "torch")
    assert model.n_iter_ >= 0
    assert hasattr(model.history_, "columns")
    assert "Not fitted" in estimator_html_repr(fresh)
    assert "Not fitted" not in estimator_html_repr(model)
    assert repr(model).startswith(f"{type(model).__name__}(")


@over(CASES)
def test_states_may_come_in_any_container(case):
    states = np.round(np.reshape(case.states, (-1, 1))).astype(float)
    expected = case.fitted.predict(states)
    frozen = np.broadcast_to(states, states.shape)
    forms = [states.tolist(), states[:, 0], states.astype(int), states.astype("f4"), frozen]
    for form in (*forms, torch.tensor(states, requires_grad=True), pd.DataFrame(states)):
        np.testing.assert_array_equal(case.fitted.predict(form), expected)
    np.testing.assert_allclose(case.fitted.predict(states[0, 0]), expected[:1], atol=1e-6)
    with pytest.raises(ValueError, match="X"):
        case.fitted.predict([[0, 0, 0], [0, 0, np.nan]])


def test_one_state_may_go_with_many_times():
    model, times = CASES["lsmc"].fitted, [0.0, 0.2, 0.4]
    np.testing.assert_array_equal(model.predict([0.1], times), model.predict([0.1] * 3, times))


@over(WITH_INIT)
def test_fitted_estimators_survive_as_parameters_of_a_clone(case):
    guide = rare_is.HJBSolver(rtol=0.05).fit(case.problem)
    before = guide.predict(LINE)
    twin = clone(case.model(init=guide, reference=guide, max_iter=1))
    assert twin.get_params()["init__rtol"] == 0.05
    twin.set_params(init__rtol=0.5)
    assert (twin.init.rtol, guide.rtol) == (0.5, 0.05)
    assert "l2_error" in twin.fit(case.problem).history_
    assert "HJBSolver" in estimator_html_repr(twin)
    np.testing.assert_array_equal(guide.predict(LINE), before)
    loaded = pickle.loads(pickle.dumps(twin))
    np.testing.assert_array_equal(loaded.predict(LINE), twin.predict(LINE))


def test_a_control_may_be_given_in_any_form_but_unfitted():
    guide = CASES["hjb"].fitted
    results = {
        clone(rare_is.MonteCarloEstimator(control=form, random_state=0)).fit(WELL).estimate(300)
        for form in (guide, guide.control_, FrozenEstimator(guide))
    }
    assert len(results) == 1
    with pytest.raises(ValueError, match="init is an unfitted HJBSolver"):
        CASES["controlled"].model(init=clone(guide)).fit(WELL)
    with pytest.raises(ValueError, match="is for d=1, m=1, but the problem has d=2"):
        rare_is.MonteCarloEstimator(control=guide).fit(catalog.shell())


@over(CASES)
def test_a_failed_refit_leaves_the_earlier_model_whole(case, monkeypatch):
    model = copy.deepcopy(case.fitted)
    learned = {name: value for name, value in vars(model).items() if name.endswith("_")}
    other = OU if isinstance(case.problem, rare_is.MDP) else catalog.two_state()
    with pytest.raises(TypeError, match=r"cannot fit a \w+; use [A-Z]"):
        model.fit(other)
    with pytest.raises(ValueError, match="n_jobs must be"):
        model.fit(case.problem, n_jobs=0)

    def fail_at_the_end(*arguments):
        real(*arguments)
        raise MemoryError

    real = type(model)._fit
    monkeypatch.setattr(type(model), "_fit", fail_at_the_end)
    if hasattr(model, "warm_start"):
        model.set_params(warm_start=True)
    with pytest.raises(MemoryError):
        model.fit(case.problem)
    assert all(getattr(model, name) is value for name, value in learned.items())
    assert_same_fit(model, case)


@over(CASES)
def test_a_bad_hyperparameter_is_named_unless_the_fit_has_no_use_for_it(case):
    for name in sorted(set(case.template.get_params()) - {"checkpoint", "verbose"}):
        try:
            assert_same_fit(case.model(**{name: "nonsense"}).fit(case.problem), case)
        except (TypeError, ValueError) as error:
            assert name in str(error)


def global_state():
    return (
        random.getstate(),
        pickle.dumps(np.random.get_state()),
        torch.get_rng_state().tolist(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        np.geterr(),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
    )


@pytest.fixture
def double_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@over(EVERY)
def test_results_depend_on_neither_jobs_nor_torchs_modes_and_leave_no_trace(case, request):
    expected = case.fitted.estimate(600, n_jobs=1)
    request.getfixturevalue("double_by_default")
    with torch.no_grad():
        before = global_state()
        model = case.model(n_jobs=2).fit(case.problem)
        assert_same_fit(model, case)
        assert model.estimate(600) == expected
        assert len(model.sample(2)) == 2
        assert global_state() == before


@over(EVERY)
def test_inference_mode_changes_nothing(case):
    expected = case.fitted.score()
    with torch.inference_mode():
        model = case.model().fit(case.problem)
        assert_same_fit(model, case)
        assert model.score() == expected


@over(CASES)
def test_independent_estimates_merge_and_equal_ones_do_not(case):
    first, second = (case.fitted.estimate(512, random_state=seed) for seed in (1, 2))
    pooled = first.merge(pickle.loads(pickle.dumps(second)))
    assert isinstance(pooled, Estimate)
    assert pooled.n_paths == first.n_paths + second.n_paths
    assert pooled.value == pytest.approx((first.value + second.value) / 2)
    # An exact control has only the floor 1 / n for its error, which halves.
    assert 0.7 < pooled.stderr / (np.hypot(first.stderr, second.stderr) / 2) < 1.2
    with pytest.raises(ValueError, match="share random numbers"):
        pooled.merge(first)


@over(CASES)
def test_storing_a_billion_paths_is_refused_at_once(case):
    with pytest.raises(ValueError, match="the limit is 4 GiB"):
        case.fitted.sample(1e9)


def test_other_requests_beyond_memory_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit is 4 GiB"):
        CASES["hjb"].fitted.sample(10**7)  # few enough paths, but too many steps
    with pytest.raises(ValueError, match="3 "):
        rare_is.HJBSolver().fit(catalog.many_wells())
    with pytest.raises(ValueError, match="at most 3 coordinates"):
        rare_is.ControlledISEstimator(control="spline").fit(catalog.many_wells())


@over(learners(CASES))
def test_a_warm_start_goes_on_and_spares_the_earlier_control(case):
    model = copy.deepcopy(case.fitted).set_params(warm_start=True)
    earlier = model.control_
    with warnings.catch_warnings(action="ignore"):
        model.fit(case.problem)
    np.testing.assert_array_equal(earlier.predict(case.states), case.fitted.predict(case.states))
    assert not np.array_equal(model.predict(case.states), case.fitted.predict(case.states))
