"""An Arrhenius plot of the escape from a double well, against Kramers' formula.

The formula holds for a high barrier: the right panel shows by how much it errs at a low one.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from rare_is import FirstPassageEstimator, Problem, sets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two temperatures, roughly")
quick = parser.parse_args().quick

problem = Problem(
    potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
    beta=1.0,
    x0=[-1.0],
    target=sets.Box(low=[1.0]),
    dt="auto",
)
rows = {}
for beta in (2.0, 10.0) if quick else (1.0, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0):
    model = FirstPassageEstimator(random_state=0).fit(problem.replace(beta=beta))
    rows[beta] = model.estimate(rtol=0.05 if quick else 0.005).to_series()
table = pd.DataFrame(rows).T.infer_objects().rename_axis("beta")
print(table[["value", "rate", "rate_stderr", "reliable"]])


def kramers(beta):
    """The barrier is 1 high; the curvatures are 8 at the bottom and -4 at the top."""
    return np.sqrt(8 * 4) / (2 * np.pi) * np.exp(-beta)


betas = table.index.to_numpy()
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(betas, kramers(betas), "k--", label="Kramers")
left.errorbar(betas, table["rate"], 2 * table["rate_stderr"], fmt="o", label="estimate")
left.set(xlabel="1 / temperature", ylabel="rate")
left.legend()
ratios = table[["rate", "rate_stderr"]].div(kramers(betas), axis=0)
right.axhline(1, color="k", linestyle="--")
right.errorbar(betas, ratios["rate"], 2 * ratios["rate_stderr"], fmt="o")
right.set(xlabel="1 / temperature", ylabel="rate / Kramers")
figure.savefig("arrhenius.png")
