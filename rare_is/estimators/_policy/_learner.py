"""Policy-only learning along one sample path: Mizutani (1999), after Marbach and Tsitsiklis."""

import os
import warnings
from typing import Any

import numpy as np
from numpy.random import SeedSequence
from sklearn.exceptions import ConvergenceWarning

from rare_is._validation import check_choice, check_int, check_real
from rare_is.controls._chain import ActionTable
from rare_is.estimators._iterative import Diverged, IterativeEstimator, Training
from rare_is.estimators._policy import _kernels as kernels
from rare_is.estimators._policy._base import MDPEstimator
from rare_is.exact._policy_iteration import evaluate
from rare_is.exceptions import SimulationError
from rare_is.problems._mdp import MDP

_UPDATES = {
    "transition": kernels.TRANSITION,
    "action": kernels.ACTION,
    "model_free": kernels.MODEL_FREE,
}
#: The step size is halved after this many transitions, and so on harmonically.
_PATIENCE = 200_000
#: A given recurrent state must be seen within this many transitions.
_LONGEST_WAIT = 100_000


class PolicyOnlyLearner(MDPEstimator, IterativeEstimator):
    """Lowers the average cost of an `MDP` on line, with no value function.

    After each transition the policy moves against a gradient estimate made from an eligibility
    trace, which is reset at a recurrent state: (11) to (14) of Mizutani (1999). `score` is minus
    the exact average cost of the policy, and `estimate` simulates that cost.

    Parameters
    ----------
    policy : {"softmax", "sigmoid", "identity", "network"}, default="softmax"
        With "identity" the parameters are the probabilities, and with "softmax" their logits:
        one set for each state, shared between states with equal features. "sigmoid" is the
        softmax of two actions. "network" is a function of the features.
    hidden : int, default=8
        The network's logistic hidden units. With 0 the logits are linear in the features.
    update : {"action", "transition", "model_free"}, default="action"
        The trace adds up scores of actions, (13) and (14), or of transitions, (11) and (12).
        "model_free" also replaces the expected cost and its gradient by one sample.
    recurrent_state : int, optional
        Where the trace is reset. By default, the state seen most in the last iteration.
    recency : float, default=1
        Multiplies the trace at each step. Below 1, it trades bias for less noise.
    learning_rate : float, optional
        The first step size, for costs scaled to a range of 1. It falls harmonically. The default
        depends on the policy and on the time between visits to the recurrent state.
    min_probability : float, default=0.001
        The least probability that an "identity" policy keeps for each action.
    batch_size : int, default=20000
        Transitions in an iteration.
    max_iter : int, default=100
    max_time : float, optional
        Seconds after which the fit stops, and keeps what it has.
    checkpoint : str or path-like, optional
        A file that the fit keeps up to date, and resumes from.
    warm_start : bool, default=False
        Go on from the last fit.
    n_jobs : int, optional
        Workers for `estimate` and `sample`. Learning follows one path, and so uses one.
    verbose : bool, default=False
        Show progress bars.
    random_state : int or numpy generator, optional

    Attributes
    ----------
    average_cost_ : float
        The exact average cost of the learned policy: an upper bound on the least.
    history_ : DataFrame
        "average_cost" along each iteration's path, the running "cost_estimate" of (11), and the
        "renewals": visits to the recurrent state.
    problem_, control_, n_iter_, engine_

    Examples
    --------
    >>> from rare_is import PolicyOnlyLearner, catalog
    >>> model = PolicyOnlyLearner(random_state=0).fit(catalog.two_state())
    >>> round(model.average_cost_, 2), model.predict([0, 1]).argmax(1).tolist()
    (0.75, [1, 0])
    """

    _learned_: dict[str, Any]

    def __init__(
        self,
        *,
        policy: str = "softmax",
        hidden: int = 8,
        update: str = "action",
        recurrent_state: int | None = None,
        recency: float = 1.0,
        learning_rate: float | None = None,
        min_probability: float = 0.001,
        batch_size: int = 20_000,
        max_iter: int = 100,
        max_time: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.policy = policy
        self.hidden = hidden
        self.update = update
        self.recurrent_state = recurrent_state
        self.recency = recency
        self.learning_rate = learning_rate
        self.min_probability = min_probability
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.max_time = max_time
        self.checkpoint = checkpoint
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _start(self, problem: Any, seed: SeedSequence, n_jobs: int | None) -> Training:
        return _PolicyTraining(self, problem, seed)


class _PolicyTraining(Training):
    def __init__(self, model: PolicyOnlyLearner, mdp: MDP, seed: SeedSequence) -> None:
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

    def _build(self, model: PolicyOnlyLearner) -> None:
        """Choose what the policy sees of each state, and its first parameters."""
        mdp, choices = self.mdp, ("softmax", "sigmoid", "identity", "network")
        policy = check_choice("policy", model.policy, choices)
        hidden = check_int("hidden", model.hidden, 0)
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

    def _checked_state(self, given: Any) -> int:
        state, (recurring,) = check_int("recurrent_state", given, 0), self.mdp._closed_classes()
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

    def step(self, iteration: int) -> dict[str, Any]:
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

    def result(self) -> dict[str, Any]:
        if self.walked and self.renewals == 0 and self.given:
            warnings.warn(self._never_visited(), ConvergenceWarning, stacklevel=4)
        table = kernels.tabulate(
            self.kind, self.theta, self.inputs, self.hidden, self.mdp.n_actions
        )
        return {
            "control_": ActionTable(table),
            "average_cost_": float(evaluate(self.mdp, table)[0][0]),
            "engine_": "fused",
            "_learned_": {"kind": self.kind, "theta": self.theta.copy(), "age": self.age},
        }
