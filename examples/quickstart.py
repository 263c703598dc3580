"""How likely is a particle to cross a barrier of 16 kT before an exponential clock rings?"""

from rare_is import ControlledISEstimator, Problem, sets

problem = Problem(
    potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
    beta=16.0,
    x0=[-1.0],
    target=sets.Box(low=[1.0]),
    running_cost=1.0,
    dt="auto",
)
model = ControlledISEstimator(random_state=0).fit(problem)
estimate = model.estimate(rtol=1e-3)

print(estimate)
print(f"Plain Monte Carlo would wait about {1 / estimate.value:.0e} paths for one such crossing.")
print("The learned push at x = -0.5 and 0:", model.predict([[-0.5], [0.0]]).ravel().round(2))
