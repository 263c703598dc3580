"""The package installs from a wheel and from git, and runs on the lowest versions it allows."""

import configparser
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: Between them, these fit every estimator and use every dependency.
BROAD_TESTS = [
    "tests/controls",
    "tests/ecosystem/test_dask.py",
    "tests/ecosystem/test_estimator_api.py",
    "tests/ecosystem/test_old_files.py",
    "tests/estimators/test_doob.py",
    "tests/jit",
    "tests/jumps",
    "tests/molecules",
    "tests/problems",
    "tests/test_envs.py",
    "tests/test_plot.py",
]
#: What each extra makes possible.
EXTRAS = {
    "plot": "import rare_is.plot, matplotlib.pyplot",
    "rl": "import rare_is.envs",
    "dask": "import rare_is, distributed",
    "sbml": "import rare_is, libsbml",
    "openmm": "import rare_is.molecules, openmm.app",
}


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_environment_runs_the_quickstart(source, tmp_path):
    # Older pips take no address without a host after "name @".
    requirement = f"git+{ROOT.as_uri()}".replace("file://", "file://localhost", 1)
    if source == "wheel":
        run("git", "clone", str(ROOT), "clone", cwd=tmp_path)
        run(sys.executable, "-m", "build", "--outdir", "dist", "clone", cwd=tmp_path)
        (requirement,) = map(str, tmp_path.glob("dist/*.whl"))
        assert "rare_is/py.typed" in zipfile.ZipFile(requirement).namelist()
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python = str(tmp_path / "env" / "bin" / "python")
    run(python, "-m", "pip", "install", "-c", ROOT / "constraints.txt", requirement, cwd=tmp_path)
    shutil.copy(ROOT / "examples" / "quickstart.py", tmp_path)
    assert "paths, reliable)" in run(python, "quickstart.py", cwd=tmp_path)
    address = requirement if source == "git" else Path(requirement).as_uri()
    for extra, code in EXTRAS.items():
        run(python, "-m", "pip", "install", f"rare_is[{extra}] @ {address}", cwd=tmp_path)
        run(python, "-c", code, cwd=tmp_path)
    assert "paths, reliable)" in run(python, "quickstart.py", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("torch", ["pinned", "lowest"])  # on Linux the lowest is several GB
def test_the_lower_bounds_are_true(torch, tmp_path):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = [setup["options.extras_require"][name] for name in EXTRAS]
    ranges = " ".join([setup["options"]["install_requires"], *extras]).split()
    assert all(">=" in line for line in ranges)
    lowest = [line.partition(",")[0].replace(">=", "==") for line in ranges]
    if torch == "pinned":
        lowest = [line for line in lowest if not line.startswith("torch=")]
        lowest += ["-r", ROOT / "constraints.txt"]
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python = tmp_path / "env" / "bin" / "python"
    run(python, "-m", "pip", "install", *lowest, "pytest", cwd=tmp_path)
    subprocess.run([python, "-m", "pytest", "-q", *BROAD_TESTS], cwd=ROOT, check=True)
