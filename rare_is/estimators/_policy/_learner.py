"""Policy-only learning along one sample path: Mizutani (1999), after Marbach and Tsitsiklis."""

import os
from typing import Any

from numpy.random import SeedSequence

from rare_is._util._types import RandomState
from rare_is.estimators._policy._base import MDPEstimator
from rare_is.estimators._policy._training import PolicyTraining
from rare_is.estimators._shared._iterative import IterativeEstimator, Training
from rare_is.problems._mdp import MDP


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
    n_hidden : int, default=8
        The network's logistic hidden units. With 0 the logits are linear in the features.
    update : {"action", "transition", "model_free"}, default="action"
        The trace adds up scores of actions, (13) and (14), or of transitions, (11) and (12).
        "model_free" also replaces the expected cost and its gradient by one sample.
    recurrent_state : int or label, optional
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
        n_hidden: int = 8,
        update: str = "action",
        recurrent_state: int | str | None = None,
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
        random_state: RandomState = None,
    ) -> None:
        self.policy = policy
        self.n_hidden = n_hidden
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

    def _start(self, problem: MDP, seed: SeedSequence, n_jobs: int | None) -> Training:
        return PolicyTraining(self, problem, seed)
