"""The README's picture: plain paths stay in their well, and controlled ones cross."""

import matplotlib.pyplot as plt

from rare_is import ControlledISEstimator, MonteCarloEstimator, catalog, plot

problem = catalog.double_well(beta=16.0)
plain = MonteCarloEstimator(random_state=0).fit(problem.replace(horizon=6.0))
model = ControlledISEstimator(random_state=0).fit(problem)

figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharex=True, sharey=True, layout="constrained")
axes[0].set(xlim=(0, 6), ylim=(-1.5, 1.4))
plot.paths(plain, 8, ax=axes[0]).set_title("Plain paths")
plot.paths(model, 8, ax=axes[1]).set_title("Under the learned control")
figure.savefig("double_well.png", dpi=90)
