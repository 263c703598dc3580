"""The library leaves other people's threads as they were, and shows itself in notebooks."""

from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest
import torch

from rare_is import Estimate, ReinforceControlLearner, catalog
from tests.cases import CASES, over, quietly


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@quietly
def test_fits_run_torch_on_one_thread_and_give_the_others_back(three_threads):
    seen = set()

    def reference(x):
        seen.add(torch.get_num_threads())
        return 0 * x

    def fit(seed):
        model = ReinforceControlLearner(max_iter=2 + seed, batch_size=8, reference=reference)
        model.fit(catalog.ornstein_uhlenbeck(0.5))
        return torch.get_num_threads()

    assert fit(0) == 3 and seen == {1}
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, range(2))) == [3, 3]
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3


def table(shown):
    return {row[0].text: row[1].text for row in ElementTree.fromstring(shown._repr_html_())[1:]}


def test_a_problem_displays_what_was_stated():
    rows = table(catalog.well_exit(0.5).replace(drift=lambda x: -x))
    assert (rows["sigma"], rows["drift"], rows["x0"]) == ("0.5", "<lambda>", "[-1.0]")
    assert "avoid" not in rows


def test_a_result_displays_its_value_and_its_warnings():
    fields = dict.fromkeys(["path_relative_error", "ess", "hit_fraction", "n_paths", "n_steps"], 1)
    rows = table(Estimate(log_value=0.0, relative_error=0.25, warnings=("a < b",), **fields))
    assert (rows["value"], rows["stderr"], rows["reliable"]) == ("1", "0.25", "False")
    assert rows["warnings"] == "a < b" and "bias" not in rows


@quietly
@over({name: CASES[name] for name in ("doob", "policy_iteration")})
def test_other_kinds_display_too(case):
    assert table(case.problem) and "value" in table(case.fitted.estimate(64))
