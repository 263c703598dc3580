"""Time limits, checkpoints, a kill and Ctrl-C."""

import copy
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import rare_is
from rare_is import catalog
from rare_is.exceptions import FormatError
from tests.cases import CASES, EVERY, learners, over, quietly

pytestmark = quietly

#: Kills itself while it writes the checkpoint of its third iteration.
VICTIM = """
import os, pickle, sys
from rare_is.estimators._shared._iterative import IterativeEstimator

def save(self, run):
    if len(run.rows) == 3:
        os.fsync = lambda _: os.kill(os.getpid(), 9)
    real(self, run)
    return 0.0

real, IterativeEstimator._save = IterativeEstimator._save, save
model, problem = pickle.load(sys.stdin.buffer)
model.fit(problem)
"""


def assert_same_fit(model, case):
    np.testing.assert_array_equal(model.predict(case.states), case.fitted.predict(case.states))
    assert model.history_.drop(columns="time").equals(case.fitted.history_.drop(columns="time"))


@over(learners(EVERY))
def test_a_fit_stopped_by_max_time_resumes_as_if_it_never_had(case, tmp_path):
    first = case.model(checkpoint=tmp_path / "fit", max_time=1e-9)
    with pytest.warns(ConvergenceWarning, match="stopped at max_time"):
        first.fit(case.problem)
    assert first.n_iter_ == 1
    assert np.isfinite(first.predict(case.states)).all()
    second = case.model(checkpoint=tmp_path / "fit").fit(case.problem)
    assert second.history_["time"][0] == first.history_["time"][0]
    assert_same_fit(second, case)


def test_a_fit_resumes_after_a_kill(tmp_path):
    case = CASES["controlled"]
    model = case.model(checkpoint=tmp_path / "fit")
    victim = subprocess.run(
        [sys.executable, "-c", VICTIM],
        input=pickle.dumps((model, case.problem)),
        cwd=Path(rare_is.__file__).parents[1],
    )
    assert victim.returncode not in (0, 1)
    assert len(model._resume({}).rows) == 2
    assert_same_fit(model.fit(case.problem), case)


def test_a_checkpoint_serves_only_its_own_fit(tmp_path):
    case, path = CASES["controlled"], tmp_path / "fit"

    def model(**changes):
        return case.model(checkpoint=path, max_iter=1, features=[lambda x: x[:, 0]], **changes)

    first = model().fit(case.problem)
    assert model(n_jobs=2).fit(case.problem).history_.equals(first.history_)
    with pytest.raises(ValueError, match=r"damping was 1\.0 there, and is 2\.0 here"):
        model(damping=2.0).fit(case.problem)
    with pytest.raises(ValueError, match="the problem was"):
        model().fit(case.problem.replace(beta=0.6))
    for content, message in [(path.read_bytes()[:-50], "cannot be read"), (b"notes", "is no rare")]:
        path.write_bytes(content)
        with pytest.raises(FormatError, match=message):
            model().fit(case.problem)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="The folder of checkpoint="):
        case.model(checkpoint=tmp_path / "absent" / "fit").fit(case.problem)


def test_a_warm_start_goes_past_its_own_finished_checkpoint(tmp_path):
    case = CASES["reinforce"]
    saved = case.model(checkpoint=tmp_path / "fit", warm_start=True)
    saved.fit(case.problem).fit(case.problem)
    plain = copy.deepcopy(case.fitted).set_params(warm_start=True).fit(case.problem)
    np.testing.assert_array_equal(saved.predict(case.states), plain.predict(case.states))


@over(learners(EVERY))
@pytest.mark.parametrize("n_calls", [2, 30])
def test_ctrl_c_within_a_step_leaves_a_usable_model(case, n_calls):
    def interrupt(frame, event, _):
        nonlocal n_calls, stepping
        stepping = stepping or (frame.f_code.co_name, frame.f_back.f_code.co_name) == first
        n_calls -= stepping and "rare_is" in frame.f_globals.get("__name__", "")
        if n_calls == 0:
            raise KeyboardInterrupt

    first = ("step", "_iterate")
    stepping, tracer, model = False, sys.gettrace(), case.model(max_iter=1000)
    with pytest.warns(ConvergenceWarning, match="was interrupted"):
        sys.settrace(interrupt)
        try:
            model.fit(case.problem, n_jobs=1)
        except KeyboardInterrupt:
            pytest.fail("Ctrl-C was not caught")
        finally:
            sys.settrace(tracer)
    assert len(model.history_) == model.n_iter_
    assert math.isfinite(pickle.loads(pickle.dumps(model)).score())


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_compiled_threads():
    endless = catalog.double_well(beta=64.0, max_steps=10**12)
    model = rare_is.MonteCarloEstimator(n_jobs=2).fit(endless)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    before = threading.active_count()
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            model.estimate()
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, previous)
    assert threading.active_count() <= before
