"""Alanine dipeptide at 450 K: the mean time to positive phi, and a Ramachandran plot of the paths.

Needs the extras `openmm` and `plot`. It also writes one path as a PDB file, for a viewer.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from openmm import app, unit

from rare_is import FirstPassageEstimator, MonteCarloEstimator, molecules

PHI, PSI = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)
PRODUCT = PHI.between(40 * unit.degrees, 80 * unit.degrees)


def draw(ax, states, **style):
    points = np.degrees([PHI(states), PSI(states)])
    cuts = np.flatnonzero(np.abs(np.diff(points)).max(0) > 180) + 1
    ax.plot(*np.insert(points, cuts, np.nan, axis=1), **style)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw the paths alone")
    quick = parser.parse_args().quick
    pdb = app.PDBFile(str(Path(__file__).with_name("alanine-dipeptide.pdb")))
    problem = molecules.from_openmm(
        app.ForceField("amber99sb.xml").createSystem(pdb.topology),
        pdb.positions,
        temperature=450 * unit.kelvin,
        friction=1 / unit.picosecond,
        dt=1 * unit.femtosecond,
        target=PRODUCT,
    )
    model = FirstPassageEstimator(features=[PHI, PSI], dtype="float32", random_state=0).fit(problem)
    reactive = model.sample(30)

    figure, ax = plt.subplots(figsize=(6, 5.8), layout="constrained")
    if not quick:
        time = model.estimate(rtol=0.1)
        ax.set_title(f"450 K: a mean time of {time.value / 1e3:.1f} ± {time.stderr / 1e3:.1f} ns")
        plain = MonteCarloEstimator(random_state=0).fit(problem.replace(horizon=10))
        states = plain.sample(16).steps.states[::40]
        ax.plot(np.degrees(PHI(states)), np.degrees(PSI(states)), ".", color="0.75", markersize=2)
    ax.axvspan(40, 80, color="tab:green", alpha=0.2)
    for index in range(len(reactive)):
        draw(ax, reactive[index], linewidth=0.9)
    ax.set(xlim=(-180, 180), ylim=(-180, 180), xlabel="phi (degrees)", ylabel="psi (degrees)")
    figure.savefig("alanine_dipeptide.png", dpi=120)
    molecules.write_trajectory("reactive_path.pdb", pdb.topology, reactive[0][::5])
    print("Wrote alanine_dipeptide.png and reactive_path.pdb")


if __name__ == "__main__":
    main()
