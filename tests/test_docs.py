"""The manual's code, the docstrings' examples and the example scripts all run."""

import doctest
import importlib
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rare_is

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")] if CODE.search(p.read_text())]
PAGES.remove(ROOT / "docs" / "plots.md")  # the build of the manual runs it
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("rare_is/**/*.py"))
    if ">>>" in path.read_text()
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_give_their_output(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0
    assert failed == 0


def test_the_quickstart_prints_a_reliable_result(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    assert "paths, reliable)" in capsys.readouterr().out


def test_the_manual_builds_with_every_example_and_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"RARE_IS_QUICK": "1"})
    drawn = {path.stem for path in tmp_path.glob("drawn/*.png")}
    assert {path.stem for path in ROOT.glob("examples/*.py")} - drawn == {"quickstart"}
    assert "<math" in (tmp_path / "problems.html").read_text()
    reference = (tmp_path / "api.html").read_text()
    names = set(rare_is.__all__) - {"__version__"}
    assert [name for name in names if f'id="rare_is.{name}"' not in reference] == []
