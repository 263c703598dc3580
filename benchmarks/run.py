"""Runs the benchmarks, and writes their tables into docs/benchmarks.md.

python -m benchmarks.run [TABLE ...]
"""

import argparse
import importlib
import platform
import re
from importlib import metadata
from pathlib import Path

import joblib

import rare_is
from benchmarks.timing import in_new_process

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
#: The module and the function behind each table.
TABLES = {
    "precision": ("precision", "measure"),
    "splitting_peers": ("splitting_peers", "measure"),
    "start_up": ("main_method", "start_up"),
    "main_method": ("main_method", "measure"),
    "routes": ("routes", "measure"),
    "route_price": ("routes", "price"),
    "step_cost": ("time_step", "cost"),
    "inertia": ("inertia", "measure"),
    "passage": ("passage", "measure"),
    "jumps": ("jumps", "measure"),
    "molecules": ("molecules", "measure"),
    "throughput": ("throughput", "measure"),
    "jump_speed": ("jumps", "speed"),
    "molecule_speed": ("molecules", "speed"),
    "numpy": ("numpy_functions", "measure"),
    "growth": ("growth", "measure"),
    "busy": ("busy", "measure"),
    "calibration": ("calibration", "measure"),
    "step_coverage": ("time_step", "coverage"),
    "passage_coverage": ("passage", "coverage"),
    "random_routes": ("routes", "at_random"),
    "bsde": ("bsde", "measure"),
    "reinforcement": ("reinforcement", "measure"),
    "paper_runs": ("paper_runs", "measure"),
    "chains": ("chains", "measure"),
}
PACKAGES = ["torch", "numba", "jax", "diffrax", "torchsde", "stable-baselines3"]
PACKAGES += ["pyrevs", "openturns", "rebop", "gillespy2", "openmm"]


def _measure(table):
    module = importlib.import_module(f"benchmarks.{TABLES[table][0]}")
    rows = getattr(module, TABLES[table][1])()
    if hasattr(module, "draw"):
        module.draw(rows, PAGE.with_name(f"{table}.png"))
    return rows


def markdown(rows):
    def text(value):
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(text, r.values()) for r in rows)]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    vectors = " with AVX-512" if found and "avx512f" in found.string else ""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"On {joblib.cpu_count()} cores of {found[1] if found else platform.processor()}{vectors}, "
        f"{platform.system()}, Python {platform.python_version()}; rare_is "
        f"{rare_is.__version__}, {versions}."
    )


def write(name, content):
    """Replace what stands between a pair of markers."""
    head, rest = PAGE.read_text().split(f"<!-- {name} -->")
    tail = rest.split(f"<!-- /{name} -->")[1]
    PAGE.write_text(f"{head}<!-- {name} -->\n\n{content}\n\n<!-- /{name} -->{tail}")
    print(content, end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    chosen = parser.parse_args().tables or TABLES
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {', '.join(TABLES)}")
    for table in chosen:
        write(table, markdown(in_new_process(_measure, table)))
    write("machine", machine())
