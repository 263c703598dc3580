"""Pickles and control files."""

import copy
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
import threading
import types
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch

import rare_is
from rare_is import FunctionControl, MonteCarloEstimator, _storage, catalog, load_control
from rare_is.controls._spline import SplineControl
from rare_is.exceptions import FormatError
from rare_is.problems._seams import stopping_of
from tests.cases import CASES, EVERY, LINE, WELL, over, quietly

pytestmark = quietly

USERS_MODULE = """
import numpy as np, torch
from rare_is import ChainProblem, ControlledISEstimator, KLActorCritic, LSMCSolver, Problem, sets
from rare_is import MonteCarloEstimator, SplittingEstimator

HEIGHT = np.array([1.0])

def well(x):
    return (HEIGHT * (x**2 - 1) ** 2).sum(1)

class Cost(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.ones(1))

    def forward(self, x):
        return self.rate + 0 * x

class Tuned(MonteCarloEstimator):
    pass

problem = Problem(
    potential=lambda x: well(x), running_cost=Cost(), sigma=lambda x: 2 + 0.1 * x.sin(),
    x0=-1, target=sets.Region(lambda x: x[:, 0] > 1), dt=0.02,
)
walk = ChainProblem.from_matrix(
    np.full((2, 2), 0.5), x0=0, horizon=5, log_weight=lambda i, j, t: -0.1 * j * t
)
brief = dict(max_iter=2, random_state=0)
models = {
    "features": ControlledISEstimator(features=lambda x: x.tanh(), **brief).fit(problem),
    "basis": LSMCSolver(basis=lambda x: torch.cat([x**0, x], 1), n_paths=256, **brief).fit(problem),
    "coordinate": SplittingEstimator(reaction_coordinate=lambda x: x, random_state=0).fit(problem),
    "subclass": Tuned(control=lambda x, t: 0.5 + 0 * x, random_state=0).fit(problem),
    "walk": KLActorCritic(**brief).fit(walk),
}
"""
READER = """
import pickle, sys, warnings, joblib, pathlib
warnings.simplefilter("ignore")
found = {}
for path in pathlib.Path().glob("*.pkl"):
    model, states = pickle.loads(path.read_bytes())
    control = joblib.load(path.with_suffix(".joblib"))
    result = model.estimate(512, random_state=1)
    found[path.stem] = model.predict(states), control.predict(states), result.value, result.stderr
assert "users_module" not in sys.modules
pathlib.Path("found").write_bytes(pickle.dumps(found))
"""


def test_pickles_open_in_a_new_process_without_the_users_code(tmp_path, monkeypatch):
    source = tmp_path / "users_module.py"
    source.write_text(USERS_MODULE)
    module = types.ModuleType("users_module")
    module.__file__ = str(source)
    monkeypatch.setitem(sys.modules, "users_module", module)
    exec(compile(USERS_MODULE, source, "exec"), vars(module))
    models = {name: (case.fitted, case.states) for name, case in EVERY.items()}
    models |= {name: (model, [[0]]) for name, model in module.models.items()}
    for name, (model, states) in models.items():
        (tmp_path / f"{name}.pkl").write_bytes(pickle.dumps((model, states)))
        joblib.dump(model.control_, tmp_path / f"{name}.joblib")
    source.unlink()
    environment = os.environ | {"PYTHONPATH": str(Path(rare_is.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", READER], cwd=tmp_path, env=environment, check=True)
    found = pickle.loads((tmp_path / "found").read_bytes())
    assert set(found) == set(models)
    for name, (model, states) in models.items():
        result, predicted = model.estimate(512, random_state=1), model.predict(states)
        np.testing.assert_equal(found[name], (predicted, predicted, result.value, result.stderr))


@over(EVERY)
def test_a_pickle_holds_only_plain_data_and_survives_joblib(case):
    case.fitted.estimate(512)
    found, python, payload = _storage.seal(case.fitted)
    assert (found, python) == (_storage.FORMAT, None)
    words = {text for _, text, _ in pickletools.genops(payload) if isinstance(text, str)}
    foreign = ("numba", "llvmlite", "ctypes", "pandas", "torch.storage", "rare_is._jit")
    assert not [word for word in words if word.startswith((*foreign, "rare_is.engines"))]
    buffer = io.BytesIO()
    joblib.dump(case.fitted, buffer)
    loaded = joblib.load(io.BytesIO(buffer.getvalue()))
    pd.testing.assert_frame_equal(loaded.history_, case.fitted.history_)
    assert loaded.get_params() == case.fitted.get_params()


def test_a_model_from_a_device_that_is_missing_here_runs_on_the_cpu():
    case = CASES["controlled"]
    model = pickle.loads(pickle.dumps(copy.copy(case.fitted).set_params(device="cuda:99")))
    assert model.estimate(512) == case.fitted.estimate(512)
    with pytest.raises(ValueError, match="device='cuda:99' is not available"):
        model.fit(case.problem)


def test_what_is_shared_stays_shared_and_odd_values_stay_as_they_were():
    control = CASES["reinforce"].fitted.control_
    table = pd.DataFrame({"a": pd.Categorical(["x"])})
    odd = torch.ones(2, dtype=torch.bfloat16)
    loaded = _storage.unseal(*_storage.seal((control, list(control.parameters()), table, odd)))
    assert next(loaded[0].parameters()) is loaded[1][0]
    pd.testing.assert_frame_equal(loaded[2], table)
    assert torch.equal(loaded[3], odd)


def test_a_users_module_that_cannot_be_embedded_is_named(monkeypatch, tmp_path):
    module = types.ModuleType("locked")
    module.__file__, module.LOCK = str(tmp_path / "locked.py"), threading.Lock()
    monkeypatch.setitem(sys.modules, "locked", module)
    exec("def push(x):\n    with LOCK:\n        return -x", vars(module))
    loaded = pickle.loads(pickle.dumps(FunctionControl(module.push, dim=1)))
    assert loaded.predict([2.0]).item() == -2


def test_a_newer_format_and_foreign_bytecode_are_refused(monkeypatch, tmp_path):
    model, with_code = CASES["controlled"].fitted, FunctionControl(lambda x: -x, dim=1)
    with monkeypatch.context() as later:
        later.setattr(_storage, "FORMAT", 99)
        later.setattr("rare_is.controls._saving.FORMAT", 99)
        newer = pickle.dumps(model)
        model.control_.save(tmp_path / "newer")
    for load in (lambda: pickle.loads(newer), lambda: load_control(tmp_path / "newer")):
        with pytest.raises(FormatError, match=r"stored in format 99, .* Upgrade rare_is"):
            load()
    portable, tied = pickle.dumps(model), pickle.dumps(with_code)
    monkeypatch.setattr(_storage, "_PYTHON", "cpython 3.99")
    assert pickle.loads(portable).n_iter_ == model.n_iter_
    with pytest.raises(FormatError, match=r"bytecode .* control_\.save"):
        pickle.loads(tied)


def test_classes_may_move_or_be_renamed_and_hyperparameters_be_added(monkeypatch, tmp_path):
    model = copy.copy(CASES["controlled"].fitted)
    del model.max_kl
    with monkeypatch.context() as earlier:
        home = types.ModuleType("rare_is._former")
        home.Former = type("Former", (SplineControl,), {"__module__": home.__name__})
        earlier.setitem(sys.modules, home.__name__, home)
        model.control_ = copy.copy(model.control_)
        model.control_.__class__ = home.Former
        stored = pickle.dumps(model)
        model.control_.save(tmp_path / "control")
    home.Former.__module__ = "gone"
    for load in (lambda: pickle.loads(stored), lambda: load_control(tmp_path / "control")):
        with pytest.raises(FormatError, match="Former"):
            load()
    present = SplineControl.__module__, "SplineControl"
    monkeypatch.setitem(_storage.MOVED, (home.__name__, "Former"), present)
    assert pickle.loads(stored).max_kl == rare_is.ControlledISEstimator().max_kl
    for loaded in (pickle.loads(stored), load_control(tmp_path / "control")):
        np.testing.assert_array_equal(loaded.predict(LINE), model.predict(LINE))


def reloaded(control, folder):
    control.save(folder / "control")
    return load_control(folder / "control")


@over(EVERY)
def test_a_control_file_gives_the_same_control(case, tmp_path):
    control = reloaded(reloaded(case.fitted.control_, tmp_path), tmp_path)
    expected = case.fitted.predict(case.states)
    np.testing.assert_allclose(control.predict(case.states), expected, rtol=1e-6, atol=1e-9)
    called = control(torch.tensor(case.states).reshape(len(expected), -1).float())
    np.testing.assert_allclose(called.detach(), expected, rtol=1e-4, atol=1e-6)
    if not isinstance(case.problem, rare_is.MDP) and not stopping_of(case.problem).is_long_time:
        runs = [
            MonteCarloEstimator(control=each, random_state=0).fit(case.problem).estimate(256).value
            for each in (control, case.fitted.control_)
        ]
        assert runs[0] == pytest.approx(runs[1], rel=1e-4)


def test_torch_functions_are_saved_as_data(tmp_path):
    network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    brief = CASES["controlled"]
    for control in (
        FunctionControl(lambda x, t: torch.where(x < -0.5, -x, x.exp()) * t[:, None], dim=1),
        FunctionControl(network, dim=1),
        brief.model(features=lambda x: torch.tanh(x[:, 0])).fit(WELL).control_,
        brief.model(init=lambda x: 1 - x).fit(WELL).control_,
    ):
        found = reloaded(control, tmp_path).predict(LINE, 0.3)
        np.testing.assert_allclose(found, control.predict(LINE, 0.3), rtol=1e-6)


def test_the_control_of_an_unlisted_chain_is_attached_to_its_problem(tmp_path):
    problem, state = catalog.east(), np.ones((1, 30))
    model = rare_is.KLActorCritic(hidden_layer_sizes=(4,), batch_size=8, max_iter=1, random_state=0)
    control = reloaded(model.fit(problem).control_, tmp_path)
    with pytest.raises(ValueError, match=r"attach\(problem\)"):
        control.predict(state)
    for copied in (control.attach(problem), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copied.predict(state), model.predict(state))


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full_disk(*arguments, **keywords):
        raise OSError("No space left on device")

    control, path = CASES["hjb"].fitted.control_, tmp_path / "control"
    control.save(path)
    old = path.read_bytes()
    with pytest.raises(ValueError, match="store the control with pickle"):
        FunctionControl(lambda x: np.vectorize(np.tanh)(x), dim=1).save(path)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        control.save(tmp_path / "absent" / "control")
    with pytest.raises(ValueError, match="is a folder"):
        control.save(tmp_path)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        control.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], old)


def test_damage_is_refused_or_harmless_and_never_misread(tmp_path):
    control, path = CASES["controlled"].fitted.control_, tmp_path / "control"
    control.save(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    archive = io.BytesIO()
    np.savez(archive, x=LINE)
    foreign = [b"x,u\n0,1\n", pickle.dumps(control), archive.getvalue()]
    for content in foreign + [whole[:size] for size in range(0, len(whole), 97)]:
        path.write_bytes(content)
        with pytest.raises(FormatError, match="not a whole rare_is control file"):
            load_control(path)
    for place in rng.integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            loaded = load_control(path)
        except FormatError:
            continue
        np.testing.assert_array_equal(loaded.predict(LINE), control.predict(LINE))


@pytest.mark.parametrize(
    "control", [{"class": "Popen", "arguments": {"dict": {}}}, {"array": 0}], ids=str
)
def test_a_file_can_name_no_foreign_class_and_hold_no_pickle(control, tmp_path):
    header = {"kind": "rare_is control", "format": 1, "control": control, "state": {"dict": {}}}
    with zipfile.ZipFile(tmp_path / "control", "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        with archive.open("0.npy", "w") as member:
            np.save(member, np.array([{}], dtype=object))
    with pytest.raises(FormatError, match=r"no control called 'Popen'|Object arrays cannot"):
        load_control(tmp_path / "control")
