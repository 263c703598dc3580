"""A Markov decision process under the average cost."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rare_is._util._validation import as_array, check_memory
from rare_is.problems._base import BaseProblem
from rare_is.problems._labels import States
from rare_is.problems._matrix import Matrix
from rare_is.problems._parts import Stopping
from rare_is.problems._stochastic import closed_classes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MDP(BaseProblem):
    """A finite Markov decision process. It asks for the least average cost of a step.

    Paths start in state 0.

    Parameters
    ----------
    transitions : array-like of shape (actions, states, states)
        `transitions[a, i, j]` is the probability that action `a` leads from `i` to `j`. It may
        be a list of matrices in any form that `ChainProblem.from_matrix` takes, or a dict of them
        by action. The first one's rows set the order of the states.
    costs : array-like of shape (states, actions)
        The mean cost of each action in each state. Labels are aligned to those of `transitions`.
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

    _labels: tuple[str, ...] | None = dataclasses.field(init=False, default=None)

    def __post_init__(self) -> None:
        transitions, states, actions = _read_transitions(self.transitions)
        arrays = {"transitions": transitions, "costs": _read_costs(self.costs, states, actions)}
        if self.features is not None:
            arrays["features"] = states.features(self.features)
        for array in arrays.values():
            array.flags.writeable = False
        self._set(**arrays, _labels=states.labels)
        if len(classes := closed_classes(transitions.sum(0))) > 1:
            one, other = (states.name(members[0]) for members in classes[:2])
            raise ValueError(
                f"The MDP is reducible: no actions lead from state {one} to state {other} or back, "
                "so the average cost depends on the start. Keep one of these classes of states."
            )

    @property
    def labels(self) -> list[str] | None:
        """The labels of the states as text, in the order of their numbers, or None."""
        return list(self._labels) if self._labels else None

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


def _read_transitions(given: object) -> tuple[np.ndarray, States, States]:
    """Return probabilities (actions, states, states), the states and the actions."""
    forms = (pd.DataFrame, Mapping, sparse.sparray, sparse.spmatrix)
    if isinstance(given, Mapping) and given:
        listed = dict(given)
    elif isinstance(given, list | tuple) and any(isinstance(one, forms) for one in given):
        listed = dict(enumerate(given))
    else:
        array = as_array("transitions", given)
        if array.ndim != 3 or array.size == 0 or array.shape[1] != array.shape[2]:
            swapped = array.ndim == 3 and array.shape[0] == array.shape[2]
            raise ValueError(
                f"transitions must have shape (actions, states, states); got {array.shape}."
                + " If it is (states, actions, states), swap its first two axes." * swapped
            )
        listed = dict(enumerate(array))
    if set(listed) == set(range(len(listed))):
        listed = dict(sorted(listed.items()))
    matrices: list[Matrix] = []
    for action, one in listed.items():
        states = matrices[0].states if matrices else None
        matrix = Matrix.read(f"transitions[{action!r}]", one, states)
        if states and matrix.states != states and (states.labels or states.n != matrix.states.n):
            raise ValueError(f"{matrix.name} must have the states of {matrices[0].name}.")
        matrices.append(matrix.normalised())
    states = matrices[0].states
    check_memory("The transitions of this MDP", 8.0 * len(listed) * states.n**2, "Merge states.")
    return np.array([one.entries.toarray() for one in matrices]), states, States.labelled(listed)


def _read_costs(given: object, states: States, actions: States) -> np.ndarray:
    """Return costs of shape (states, actions). Labels may show them to be the other way round."""
    if isinstance(given, Mapping):
        given = pd.DataFrame(list(given.values()), list(given))
    if isinstance(given, pd.DataFrame):
        fits = [(states.find(axis) >= 0).all() and len(axis) == states.n for axis in given.axes]
        frame = given.T if states.labels and fits == [False, True] else given
        given = pd.DataFrame(actions.table("costs", frame.T).T, frame.index)
    costs, shape = states.table("costs", given), (states.n, actions.n)
    if costs.shape != shape:
        raise ValueError(
            f"costs must have shape (states, actions) = {shape}; got shape {costs.shape}."
            + " Pass its transpose." * (costs.shape == shape[::-1])
        )
    return costs
