"""How near the value functions of HJBSolver, LSMCSolver and DeepBSDESolver come, with defaults."""

from rare_is import DeepBSDESolver, HJBSolver, LSMCSolver
from tests.references import REFERENCES

PROBLEMS = {
    HJBSolver: ["well-4", "well-32", "exit-50", "wells-2d"],
    LSMCSolver: ["ou", "shell-2", "shell-10", "exit-75"],
    DeepBSDESolver: ["ou", "shell-2", "well-1", "hjb-100d"],
}
N_SEEDS = 3


def _worst(solver, reference):
    seeds, answer = range(1 if solver is HJBSolver else N_SEEDS), reference.limit or reference.chain
    values = [solver(random_state=seed).fit(reference.make()).value_ for seed in seeds]
    return max(abs(value / answer - 1) for value in values)


def measure():
    return [
        {
            "solver": solver.__name__,
            "error of `value_`": "; ".join(
                f"{name} {100 * _worst(solver, REFERENCES[name]):.2g} %" for name in names
            ),
        }
        for solver, names in PROBLEMS.items()
    ]
