"""A Markov decision process under the average cost."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from rare_is._util._validation import as_array, check_memory
from rare_is.problems._base import BaseProblem
from rare_is.problems._parts import Stopping
from rare_is.problems._stochastic import closed_classes, stochastic_matrix


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MDP(BaseProblem):
    """A finite Markov decision process. It asks for the least average cost of a step.

    Paths start in state 0.

    Parameters
    ----------
    transitions : array-like of shape (actions, states, states)
        `transitions[a, i, j]` is the probability that action `a` leads from `i` to `j`.
    costs : array-like of shape (states, actions)
        The mean cost of each action in each state.
    features : array-like of shape (states, n_features), optional
        What a learned policy sees of a state; states with equal features get equal policies.
        By default each state has its own parameters.

    Examples
    --------
    >>> from rare_is import MDP
    >>> MDP([[[0.75, 0.25]] * 2, [[0.25, 0.75]] * 2], [[2.0, 0.5], [1.0, 3.0]])
    MDP(2 states, 2 actions)
    """

    transitions: Any
    costs: Any
    features: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        transitions = self._checked_transitions()
        n_actions, n_states, _ = transitions.shape
        costs = as_array("costs", self.costs)
        if costs.shape != (n_states, n_actions):
            raise ValueError(
                f"costs must have shape (states, actions) = ({n_states}, {n_actions}); got shape "
                f"{costs.shape}."
            )
        arrays = {"transitions": transitions, "costs": costs}
        if self.features is not None:
            features = as_array("features", self.features)
            if features.ndim not in (1, 2) or len(features) != n_states or features.size == 0:
                raise ValueError(
                    f"features must have shape ({n_states}, n_features), one row for each state; "
                    f"got shape {features.shape}."
                )
            arrays["features"] = features.reshape(n_states, -1)
        for array in arrays.values():
            array.flags.writeable = False
        self._set(**arrays)
        if len(classes := self._closed_classes()) > 1:
            raise ValueError(
                f"The MDP is reducible: no actions lead from state {classes[0][0]} to state "
                f"{classes[1][0]} or back, so the average cost depends on the start. Keep one of "
                "these classes of states."
            )

    def _checked_transitions(self) -> np.ndarray:
        given = self.transitions
        if not (isinstance(given, list | tuple) and given and all(map(sparse.issparse, given))):
            given = as_array("transitions", given)
            if given.ndim != 3 or given.size == 0:
                raise ValueError(
                    f"transitions must have shape (actions, states, states); got {given.shape}."
                )
        matrices = [stochastic_matrix(f"transitions[{a}]", one) for a, one in enumerate(given)]
        size = 8.0 * len(matrices) * matrices[0].shape[0] ** 2
        check_memory("The transitions of this MDP", size, "Merge states.")
        return as_array("transitions", [matrix.toarray() for matrix in matrices])

    def _closed_classes(self) -> list[np.ndarray]:
        """Return the sets of states that no action leaves."""
        return closed_classes(sparse.csr_array(self.transitions.sum(0)))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.costs.shape[0]

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return self.costs.shape[1]

    def __repr__(self) -> str:
        features = "" if self.features is None else f", {self.features.shape[1]} features"
        return f"MDP({self.n_states} states, {self.n_actions} actions{features})"

    def _stopping(self) -> Stopping:
        return Stopping(is_long_time=True)

    def _fingerprint(self) -> bytes:
        features = b"" if self.features is None else self.features.tobytes()
        return repr(self).encode() + self.transitions.tobytes() + self.costs.tobytes() + features
