"""Files that earlier releases wrote still open. If this fails, see `rare_is/_storage.py`."""

import io
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from rare_is import load_control
from rare_is._storage import FORMAT, _Unpickler
from tests.cases import CASES, quietly

pytestmark = quietly

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = {
    f"{index.parent.name}/{name}": entry
    for index in sorted(FIXTURES.glob("format*/expected.json"))
    for name, entry in json.loads(index.read_text()).items()
}
NAMES = [
    line
    for index in sorted(FIXTURES.glob("format*.names"))
    for line in index.read_text().splitlines()
    if line[0] != "#"
]


@pytest.mark.parametrize("line", dict.fromkeys(NAMES))
def test_every_name_that_a_released_pickle_can_hold_resolves(line):
    module, name, *bare = line.split()
    reference = f"c{module}\n{name}\n.".encode()
    found = _Unpickler(io.BytesIO(reference)).load()
    assert found.__module__.startswith("rare_is")
    assert not bare or pickle.loads(reference) is found


def test_the_present_format_has_a_fixture_of_each_estimator():
    stored = {v["estimator"] for k, v in STORED.items() if k.startswith(f"format{FORMAT}/")}
    assert stored == {type(case.template).__name__ for case in CASES.values()}


@pytest.mark.parametrize("name", STORED)
def test_a_stored_model_predicts_and_estimates_as_it_did(name):
    expected = STORED[name]
    model, old = pickle.loads((FIXTURES / f"{name}.pkl").read_bytes())
    assert type(clone(model)).__name__ == expected["estimator"]
    for predictor in (model, load_control(FIXTURES / f"{name}.control")):
        found = predictor.predict(expected["states"])
        np.testing.assert_allclose(found, expected["predictions"], rtol=1e-4, atol=1e-5)
    assert (old.value, old.stderr) == pytest.approx((expected["value"], expected["stderr"]))
    # Another release or CPU may draw other paths, so only the error bars can be held to.
    new = model.estimate(512, random_state=2)
    assert abs(new.value - old.value) <= 5 * math.hypot(new.stderr, old.stderr)
    assert new.merge(old).n_paths == new.n_paths + old.n_paths
