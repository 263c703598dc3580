"""The checked hyperparameters of `KLActorCritic`."""

import dataclasses
from typing import Any

#: What a fit keeps for a warm start: "actor", "critic", "average" and "penalty".
Learned = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """See `KLActorCritic`. A field that is None is left to the training."""

    algorithm: str
    approximation: str
    expected: bool | None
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

    @property
    def actor_hidden(self) -> tuple[int, ...]:
        return self.hidden if self.approximation == "network" else ()

    def trace(self, default: float) -> float:
        """Return the lambda of the returns."""
        if self.trace_decay is not None:
            return self.trace_decay
        return 1.0 if self.n_step or not self.bootstraps else default
