"""How likely is a futile cycle to lose half of a substrate by time 100?"""

import matplotlib.pyplot as plt

from rare_is import ControlledISEstimator, DoobSolver, JumpProblem, MonteCarloEstimator, plot, sets

problem = JumpProblem.from_reactions(
    {
        "S1 + S2 <-> S3": (1.0, 1.0),
        "S3 -> S1 + S5": 0.1,
        "S4 + S5 <-> S6": (1.0, 1.0),
        "S6 -> S4 + S2": 0.1,
    },
    x0={"S1": 1, "S2": 50, "S4": 1, "S5": 50},
    target=sets.Box(high={"S5": 25}),
    horizon=100.0,
)
model = ControlledISEstimator(random_state=0).fit(problem)
print(model.estimate(rtol=0.01))

exact = DoobSolver().fit(problem)
print(f"The master equation gives {exact.value_:.6e}, on {exact.n_states_} states.")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
plain = MonteCarloEstimator(random_state=0).fit(problem)
for ax, fitted, title in [(axes[0], plain, "Plain paths"), (axes[1], model, "Under the control")]:
    plot.paths(fitted, 12, coordinates="S5", ax=ax).set_title(title)
    ax.axhspan(23, 25, color="tab:green", alpha=0.2)
figure.savefig("reaction_network.png")
