"""Sets up the policy, and drives the compiled updates along one path."""

import warnings
from typing import Any

import numpy as np
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning

from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.controls._chain import ActionTable
from rare_is.estimators._policy import _kernels as kernels
from rare_is.estimators._shared._iterative import Diverged, Training
from rare_is.exact._policy_iteration import evaluate
from rare_is.exceptions import SimulationError
from rare_is.problems._mdp import MDP
from rare_is.problems._seams import states_of
from rare_is.problems._stochastic import closed_classes

_UPDATES = {
    "transition": kernels.TRANSITION,
    "action": kernels.ACTION,
    "model_free": kernels.MODEL_FREE,
}
#: The step size is halved after this many transitions, and so on harmonically.
_PATIENCE = 200_000
#: A given recurrent state must be seen within this many transitions.
_LONGEST_WAIT = 100_000


class PolicyTraining(Training):
    """One run of `PolicyOnlyLearner`, whose hyperparameters `model` has."""

    theta: np.ndarray

    def __init__(self, model: Any, mdp: MDP, seed: SeedSequence) -> None:
        self.mdp, self.rng = mdp, np.random.default_rng(seed)
        self.update = _UPDATES[check_choice("update", model.update, _UPDATES)]
        self.recency = check_real("recency", model.recency, 0, 1, closed=True)
        self.floor = check_real("min_probability", model.min_probability, 0, 1 / mdp.n_actions)
        self.n_steps = check_int("batch_size", model.batch_size)
        self.rate = model.learning_rate
        if self.rate is not None:
            self.rate = check_real("learning_rate", self.rate, 0)
        self.offset, self.scale = float(mdp.costs.min()), float(np.ptp(mdp.costs)) or 1.0
        self.costs = (mdp.costs - self.offset) / self.scale
        self.cumulative = mdp.transitions.cumsum(2)
        self.cumulative /= self.cumulative[..., -1:].copy()
        self._build(model)
        self.trace, self.state, self.age, self.renewals = np.zeros(len(self.theta)), 0, 0, 0
        if model._is_warm:
            warm = model._learned_
            if (warm["kind"], warm["theta"].shape) != (self.kind, self.theta.shape):
                raise ValueError(
                    "warm_start=True needs the policy, states and actions of the last fit. Set "
                    "warm_start=False."
                )
            self.theta, self.age = warm["theta"].copy(), warm["age"]
        self.given, self.recurrent = model.recurrent_state is not None, 0
        if self.given:
            self.recurrent = self._checked_state(model.recurrent_state)
        # A run without learning finds the first average cost and a state that recurs.
        self.average = 0.0
        self.average, self.visits = self._run(0.0, max(10 * mdp.n_states, 2000))
        self.trace[:] = 0
        self.walked = 0

    def _build(self, model: Any) -> None:
        """Choose what the policy sees of each state, and its first parameters."""
        mdp, choices = self.mdp, ("softmax", "sigmoid", "identity", "network")
        policy = check_choice("policy", model.policy, choices)
        hidden = check_int("n_hidden", model.n_hidden, 0)
        if policy == "sigmoid" and mdp.n_actions != 2:
            raise ValueError(
                f"policy='sigmoid' needs 2 actions; this MDP has {mdp.n_actions}. Use 'softmax'."
            )
        if policy != "network":
            rows = np.arange(mdp.n_states)
            if mdp.features is not None:
                rows = np.unique(mdp.features, axis=0, return_inverse=True)[1]
            self.kind = kernels.IDENTITY if policy == "identity" else kernels.TABLE
            self.inputs, self.hidden = rows.reshape(-1, 1).astype(float), 0
            self.theta = np.full((rows.max() + 1) * mdp.n_actions, 1 / mdp.n_actions)
            return
        features = np.eye(mdp.n_states)
        if mdp.features is not None:
            spread = mdp.features.std(0)
            features = (mdp.features - mdp.features.mean(0)) / np.where(spread > 1e-12, spread, 1)
            features /= np.sqrt(features.shape[1])
        self.kind, self.hidden = kernels.NETWORK, hidden
        self.inputs = np.hstack([features, np.ones((mdp.n_states, 1))])
        first = 2 * self.rng.standard_normal(hidden * self.inputs.shape[1])
        width = hidden + 1 if hidden else self.inputs.shape[1]
        self.theta = np.append(first, np.zeros(width * mdp.n_actions))

    def _checked_state(self, given: object) -> int:
        if self.mdp.labels:
            given = states_of(self.mdp).numbers("recurrent_state", given)
        state = check_int("recurrent_state", given, 0)
        (recurring,) = closed_classes(self.mdp.transitions.sum(0))
        if state >= self.mdp.n_states:
            raise ValueError(
                f"recurrent_state={state} does not exist; states run to {self.mdp.n_states - 1}."
            )
        if state not in recurring:
            raise ValueError(
                f"recurrent_state={state} is never visited in the long run: no actions lead to "
                f"state {state} from state {recurring[0]}. Choose another, or leave it out."
            )
        return state

    def _run(self, rate: float, n_steps: int) -> tuple[float, np.ndarray]:
        """Walk and learn; return the mean cost and the visits to each state."""
        visits = np.zeros(self.mdp.n_states, np.int64)
        self.state, self.average, cost = kernels.learn(
            (np.array(self.mdp.transitions), self.cumulative, self.costs, self.inputs),
            (self.kind, self.update, self.recurrent, n_steps),
            (rate, min(rate, 0.002), self.recency, self.floor),
            self.theta,
            self.trace,
            self.state,
            self.average,
            visits,
            (np.ones(self.hidden + 1), *np.empty((2, self.mdp.n_actions)), 0 * self.theta),
            self.rng,
        )
        return cost, visits

    def _step_size(self) -> float:
        rate = self.rate
        if rate is None:
            # The noise in the gradient grows with the number of steps that the trace remembers.
            cycle = self.visits.sum() / self.visits.max()
            memory = min(cycle, 1 / max(1 - self.recency, 1e-9))
            rate = (0.0005, 0.05, 0.05 / np.sqrt(1 + self.hidden))[self.kind] * min(4 / memory, 1)
        return float(rate / (1 + self.age / _PATIENCE))

    def step(self, iteration: int) -> dict[str, object]:
        saved = self.theta.copy()
        if not self.given:
            self.recurrent = int(self.visits.argmax())
        cost, self.visits = self._run(self._step_size(), self.n_steps)
        self.age, self.walked = self.age + self.n_steps, self.walked + self.n_steps
        self.renewals += self.visits[self.recurrent]
        if not np.isfinite(self.theta).all():
            self.theta = saved
            raise Diverged("its parameters blew up. Lower learning_rate or recency.")
        if self.renewals == 0 and self.walked >= _LONGEST_WAIT:
            raise SimulationError(self._never_visited())
        return {
            "average_cost": self.offset + self.scale * cost,
            "cost_estimate": self.offset + self.scale * self.average,
            "renewals": int(self.visits[self.recurrent]),
        }

    def _never_visited(self) -> str:
        return (
            f"recurrent_state={self.recurrent} was never visited in {self.walked} transitions, so "
            f"the trace was never reset. Use state {self.visits.argmax()}, or leave it out."
        )

    def result(self) -> dict[str, object]:
        if self.walked and self.renewals == 0 and self.given:
            warnings.warn(self._never_visited(), ConvergenceWarning, stacklevel=4)
        table = kernels.tabulate(
            self.kind, self.theta, self.inputs, self.hidden, self.mdp.n_actions
        )
        return {
            "control_": ActionTable(table, states_of(self.mdp).labels),
            "average_cost_": float(evaluate(self.mdp, table)[0][0]),
            "engine_": "fused",
            "_learned_": {"kind": self.kind, "theta": self.theta.copy(), "age": self.age},
        }
