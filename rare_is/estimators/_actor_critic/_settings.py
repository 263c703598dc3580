"""The checked hyperparameters of `KLActorCritic`, with "auto" resolved for a problem."""

import dataclasses
from typing import Any

from rare_is._functions._user import UserFunction, probe_states
from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.controls._network import check_hidden
from rare_is.estimators._actor_critic._features import ChainFeatures
from rare_is.problems._chain import ChainProblem
from rare_is.problems._seams import starts_of, stopping_of

_EPISODIC = ("returns", "baseline", "actor_critic")
_CONTINUING = ("differential", "discounted")
#: By default a table is used up to this many cells, counting each time separately.
_LARGEST_TABLE = 3_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """See `KLActorCritic`. A field that is None is left to the training."""

    algorithm: str
    approximation: str
    expected: bool
    trace_decay: float | None
    #: 0 for no limit.
    n_step: int
    #: 1 unless the algorithm is "discounted".
    discount: float
    actor_rate: float | None
    critic_rate: float | None
    average_rate: float | None
    batch_size: int | None
    update_every: int | None
    features: Any
    n_modes: int
    hidden: tuple[int, ...]
    replay: int
    target_rate: float
    penalty: float | None

    @property
    def bootstraps(self) -> bool:
        return self.algorithm not in ("returns", "baseline")

    @property
    def has_critic(self) -> bool:
        return self.algorithm != "returns"

    def trace(self, default: float) -> float:
        """Return the lambda of the returns."""
        if self.trace_decay is not None:
            return self.trace_decay
        return 1.0 if self.n_step or not self.bootstraps else default


def _optional(check: Any, name: str, value: Any, *bounds: float, **options: Any) -> Any:
    return None if value is None else check(name, value, *bounds, **options)


def resolve(model: Any, problem: Any) -> Settings:
    """Check the hyperparameters of `model` against each other and against `problem`."""
    algorithm = check_choice("algorithm", model.algorithm, ("auto", *_EPISODIC, *_CONTINUING))
    suited = _CONTINUING if stopping_of(problem).is_long_time else _EPISODIC
    if algorithm == "auto":
        algorithm = "differential" if stopping_of(problem).is_long_time else "actor_critic"
    if algorithm not in suited:
        kind = (
            "a long-time problem"
            if stopping_of(problem).is_long_time
            else "a problem whose paths end"
        )
        raise ValueError(f"algorithm={algorithm!r} does not suit {kind}; use one of {suited}.")
    is_chain, bootstraps = isinstance(problem, ChainProblem), algorithm not in _EPISODIC[:2]
    expected = check_choice("expected", model.expected, ("auto", False, True))
    if expected == "auto":
        expected = is_chain and bootstraps
    if expected and not is_chain:
        raise ValueError("expected=True sums over a chain's moves; leave it out for a diffusion.")
    if not bootstraps and (expected or model.n_step is not None or model.trace_decay is not None):
        raise ValueError(
            f"algorithm={algorithm!r} learns from whole returns. Use algorithm='actor_critic' "
            "with expected, n_step or trace_decay."
        )
    discount = check_real("discount", model.discount, 0, 1)
    return Settings(
        algorithm=algorithm,
        approximation=_approximation(model, problem),
        expected=bool(expected),
        trace_decay=_optional(check_real, "trace_decay", model.trace_decay, 0, 1, closed=True),
        n_step=_optional(check_int, "n_step", model.n_step) or 0,
        discount=discount if algorithm == "discounted" else 1.0,
        actor_rate=_optional(check_real, "learning_rate", model.learning_rate, 0),
        critic_rate=_optional(check_real, "critic_rate", model.critic_rate, 0),
        average_rate=_optional(check_real, "average_rate", model.average_rate, 0, 1),
        batch_size=_optional(check_int, "batch_size", model.batch_size),
        update_every=_optional(check_int, "update_every", model.update_every),
        features=_features(model.features, problem),
        n_modes=check_int("n_modes", model.n_modes),
        hidden=check_hidden("hidden_layer_sizes", model.hidden_layer_sizes),
        replay=check_int("replay", model.replay, 0),
        target_rate=check_real("target_rate", model.target_rate, 1e-9, 1, closed=True),
        penalty=_optional(check_real, "penalty", model.penalty, 0),
    )


def _approximation(model: Any, problem: Any) -> str:
    choices = ("auto", "table", "linear", "network")
    choice = check_choice("approximation", model.approximation, choices)
    if not isinstance(problem, ChainProblem):
        if choice == "table":
            raise ValueError("approximation='table' is for chains; use 'network' or 'linear'.")
        return "network" if choice == "auto" else choice
    if model.features is not None:
        if choice == "table":
            raise ValueError("approximation='table' takes no features; use 'linear' or 'network'.")
        return "linear" if choice == "auto" else choice
    if choice == "auto":
        graph = problem._listed()
        small = graph is not None and graph.n_states * (graph.horizon or 1) <= _LARGEST_TABLE
        return "table" if small else "network"
    if choice != "network":
        problem._require_listed(f"approximation={choice!r}, without features,")
    return choice


def _features(features: Any, problem: Any) -> Any:
    if features is None:
        return None
    if isinstance(problem, ChainProblem):
        return ChainFeatures(features, problem)
    return UserFunction(features, "features", "columns", probe_states(starts_of(problem)))
