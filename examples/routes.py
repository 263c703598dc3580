"""Two ways from one well to another, and the paths that take them."""

import matplotlib.pyplot as plt

from rare_is import ControlledISEstimator, catalog, plot

model = ControlledISEstimator(random_state=0).fit(catalog.channels(3.0))
print(model.estimate(rtol=0.01))
print(model.routes_[["action", "share"]])

figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
plot.routes(model, ax=axes[0]).set_title("Least-action paths")
plot.paths(model, 12, ax=axes[1]).set_title("Paths under the learned control")
for ax in axes:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
figure.savefig("routes.png")
