"""A damaged control file is refused before it takes memory."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch

from rare_is import DoobSolver, FunctionControl, catalog, load_control
from rare_is.controls import _archive
from rare_is.controls._basis import BasisControl
from rare_is.controls._chain_network import ChainNetwork
from rare_is.controls._frame import Frame
from rare_is.controls._grid import GridControl
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._sliced import StepNetworksControl
from rare_is.controls._spline import SplineControl
from rare_is.exceptions import FormatError
from rare_is.problems._noise import Noise

FRAME = Frame(Noise(torch.ones(1, dtype=torch.float64), 2, 2))
NETWORK = NetworkControl(FRAME)
TABLE = DoobSolver().fit(catalog.birth_death(capacity=8)).control_
#: Each of these would take a gigabyte or more.
INFLATED = [
    (NETWORK, {"hidden": [16000, 16000]}),
    (NETWORK, {"hidden": [1] * 10**6}),
    (RadialControl(FRAME), {"n_centers": 16000}),
    (SplineControl(FRAME, "none", [([[0, 1]], 3)]), {"groups": [[[[0, 1]], 16000]]}),
    (GridControl(FRAME, "none", [1, 3, 3]), {"shape": [1, 16000, 16000]}),
    (BasisControl(FRAME, [0], 0.1, "gaussian", [([[0, 1]], 3)]), {"steps": [0, 10**9]}),
    (StepNetworksControl(FRAME, [0], 0.1, [4]), {"steps": list(range(2000)), "hidden": [400, 400]}),
    (ChainNetwork([1, 4, 2]), {"sizes": [1, 16000, 16000, 2]}),
    (FunctionControl(lambda x: -x, 2), {"dim": 10**7}),
]
PEAK = """
import resource, sys, rare_is
resource.setrlimit(resource.RLIMIT_DATA, (6 << 30, 6 << 30))  # so that a failure harms nothing else
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for path in sys.argv[1:]:
    try:
        rare_is.load_control(path)
    except rare_is.exceptions.FormatError:
        print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) >> 10)
"""


def altered(control, path, arguments=(), **members):
    control.save(path)
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(contents["header.json"])
    header["control"]["arguments"]["dict"].update(arguments)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in (contents | {"header.json": json.dumps(header)} | members).items():
            archive.writestr(name, content)
    return path


def npy(shape, n_bytes):
    file = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, fields)
    return file.getvalue() + bytes(n_bytes)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in kB")
def test_sizes_that_the_arrays_do_not_bear_out_take_no_memory(tmp_path):
    paths = [altered(c, tmp_path / str(k), changes) for k, (c, changes) in enumerate(INFLATED)]
    wide = {"1.npy": npy((2**24,), 2**27)}
    paths += [altered(c, tmp_path / type(c).__name__, **wide) for c in (NETWORK, TABLE)]
    paths += [altered(NETWORK, tmp_path / "hollow", **{"1.npy": npy((2**28,), 8)})]
    printed = subprocess.check_output([sys.executable, "-c", PEAK, *paths], text=True).split()
    assert len(printed) == len(paths)
    assert max(map(int, printed)) < 100


@pytest.mark.parametrize(
    ("control", "arguments", "message"),
    [
        (NETWORK, {"hidden": [16000, 16000]}, r"asks for a tensor of shape \(16000, 16000\)"),
        (NETWORK, {"hidden": [32, 33]}, r"has shape \(32, 32\), and not \(33, 32\)"),
        (TABLE, {"names": ["one"]}, r"names has shape \(1,\)"),
        (TABLE, {"labels": {"array": 0}}, "twice"),
    ],
)
def test_the_refusal_names_the_mismatch(control, arguments, message, tmp_path):
    with pytest.raises(FormatError, match=message):
        load_control(altered(control, tmp_path / "control", arguments))


def test_the_limit_counts_every_member_and_holds_for_saving_too(tmp_path, monkeypatch):
    padded = altered(TABLE, tmp_path / "padded", extra=bytes(10**6))
    monkeypatch.setattr(_archive, "MEMORY_LIMIT", 10**5)
    with pytest.raises(FormatError, match="The limit for a control file"):
        load_control(padded)
    TABLE.save(tmp_path / "control")
    with pytest.raises(FormatError, match="The limit for a control file"):
        NetworkControl(FRAME, hidden=[200, 200]).save(tmp_path / "control")
    assert (load_control(tmp_path / "control").predict([2]) == TABLE.predict([2])).all()


def test_large_controls_come_back_whole(tmp_path):
    grid = GridControl(FRAME, "none", [1, 500, 500])
    grid.table[::7] = 1.0
    table = DoobSolver().fit(catalog.bridge(horizon=400)).control_
    for control, states in ((grid, [[0.3, 0.1], [0.2, -0.7]]), (table, [[0]])):
        control.save(tmp_path / "control")
        assert (load_control(tmp_path / "control").predict(states) == control.predict(states)).all()
