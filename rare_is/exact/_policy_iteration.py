"""Howard's policy iteration for the average cost, also through policies with several classes."""

from collections.abc import Iterator

import numpy as np

from rare_is.problems._mdp import MDP
from rare_is.problems._stochastic import closed_classes


def evaluate(mdp: MDP, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the average and the relative cost from each state, for probabilities (n, actions)."""
    chain = np.einsum("ia,aij->ij", policy, mdp.transitions)
    costs, n = (policy * mdp.costs).sum(1), mdp.n_states
    # The diagonal of I - P as the sum of what leaves: 1 - P[i, i] would round rare exits away.
    np.fill_diagonal(chain, 0.0)
    outflow = np.diag(chain.sum(1)) - chain
    gains, relative, transient = np.zeros(n), np.zeros(n), np.ones(n, bool)
    for members in closed_classes(chain):
        # Equation (4) of Mizutani (1999); the gain takes the place of the first state's cost.
        system = outflow[np.ix_(members, members)]
        system[:, 0] = 1.0
        solution = np.linalg.solve(system, costs[members])
        gains[members], relative[members[1:]] = solution[0], solution[1:]
        transient[members] = False
    if transient.any():
        system = outflow[np.ix_(transient, transient)]
        gains[transient] = np.linalg.solve(system, chain[transient] @ gains)
        excess = (costs - gains)[transient] + chain[transient] @ relative
        relative[transient] = np.linalg.solve(system, excess)
    return gains, relative


def improve(mdp: MDP) -> Iterator[tuple[np.ndarray, float]]:
    """Yield ever better policies with their average costs; the last is optimal."""
    states, actions = np.arange(mdp.n_states), mdp.costs.argmin(1)
    seen = set()
    while actions.tobytes() not in seen:
        seen.add(actions.tobytes())
        policy = np.eye(mdp.n_actions)[actions]
        gains, relative = evaluate(mdp, policy)
        yield policy, float(gains[0])
        slack = 1e-11 * np.abs(mdp.costs).max()
        merits = (mdp.transitions @ gains).T
        worse = merits > merits.min(1, keepdims=True) + slack
        if not worse[states, actions].any():  # no better class is in reach: compare within
            merits = np.where(worse, np.inf, mdp.costs + (mdp.transitions @ relative).T)
            worse = merits > merits.min(1, keepdims=True) + slack + 1e-13 * np.abs(relative).max()
        actions = np.where(worse[states, actions], merits.argmin(1), actions)
