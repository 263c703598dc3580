"""Alanine dipeptide at 700 K: reactive paths to positive phi, on a Ramachandran plot.

Needs the extras `openmm` and `plot`. It also writes one path as a PDB file, for a viewer.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from openmm import app, unit

from rare_is import FirstPassageEstimator, MonteCarloEstimator, molecules

PHI, PSI = molecules.dihedral(4, 6, 8, 14), molecules.dihedral(6, 8, 14, 16)
REACTANT = PHI.between(-160 * unit.degrees, -60 * unit.degrees)
PRODUCT = PHI.between(40 * unit.degrees, 80 * unit.degrees)


def draw(ax, states, **style):
    points = np.degrees([PHI(states), PSI(states)])
    cuts = np.flatnonzero(np.abs(np.diff(points)).max(0) > 180) + 1
    ax.plot(*np.insert(points, cuts, np.nan, axis=1), **style)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw a few paths, and no rate")
    quick = parser.parse_args().quick
    pdb = app.PDBFile(str(Path(__file__).with_name("alanine-dipeptide.pdb")))
    problem = molecules.from_openmm(
        app.ForceField("amber99sb.xml").createSystem(pdb.topology),
        pdb.positions,
        temperature=700 * unit.kelvin,
        friction=1 / unit.picosecond,
        dt=1 * unit.femtosecond,
        target=PRODUCT,
    )
    # Every step is kept, so paths are short and come in small batches.
    model = MonteCarloEstimator(dtype="float32", random_state=0).fit(problem.replace(horizon=10.0))
    background, reactive = [], []
    for batch in range(200):
        paths = model.sample(16, random_state=batch)
        background.append(paths.steps.states[::200].copy())
        for index in np.flatnonzero(paths.counted):
            states = paths[index]
            reactive.append(states[np.flatnonzero(REACTANT.contains(states))[-1] :].copy())
        if len(reactive) >= (1 if quick else 25):
            break

    figure, ax = plt.subplots(figsize=(6, 5.5), layout="constrained")
    states = np.concatenate(background)
    ax.plot(np.degrees(PHI(states)), np.degrees(PSI(states)), ".", color="0.75", markersize=2)
    ax.axvspan(40, 80, color="tab:green", alpha=0.2)
    for states in reactive:
        draw(ax, states, linewidth=0.9)
    ax.set(xlim=(-180, 180), ylim=(-180, 180), xlabel="phi (degrees)", ylabel="psi (degrees)")
    ax.set(title="Reactive paths of alanine dipeptide at 700 K", aspect="equal")
    figure.savefig("alanine_dipeptide.png", dpi=120)
    molecules.write_trajectory("reactive_path.pdb", pdb.topology, reactive[0][::5])
    print("Wrote alanine_dipeptide.png and reactive_path.pdb")
    if not quick:
        passage = FirstPassageEstimator(features=[PHI, PSI], random_state=0).fit(problem)
        print(f"Mean time in ps, by method {passage.method_!r}: {passage.estimate(rtol=0.1)}")


if __name__ == "__main__":
    main()
