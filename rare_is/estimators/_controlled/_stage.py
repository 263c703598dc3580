"""The stopping rule: when one learner has gained what it can on one problem."""

import dataclasses

import numpy as np

from rare_is.estimators._controlled._gauss_newton import Step
from rare_is.estimators._shared._easing import LEARNED

#: A fit has converged once its steps have had to slow down this often.
_SLOWDOWNS = 4
#: Steps with a lower cosine than this are noise.
_TREND = 0.1


@dataclasses.dataclass
class Stage:
    """The iterations since the problem or the learner last changed."""

    is_linear: bool
    efficiencies: list[float] = dataclasses.field(default_factory=list)
    last_delta: np.ndarray | None = None
    n_slowdowns: int = 0
    n_setbacks: int = 0

    @property
    def window(self) -> int:
        """Iterations over which progress is judged."""
        return 2 if self.is_linear else 5

    @property
    def recent(self) -> list[float]:
        return self.efficiencies[-self.window - 1 :] or [0.0]

    @property
    def efficiency(self) -> float:
        return float(np.median(self.recent))

    @property
    def rate(self) -> float:
        """The share of a step that is taken."""
        return 1 / (1 + self.n_slowdowns)

    def may_harden(self, step: Step) -> bool:
        """Tell whether an eased problem is learned, or will not be."""
        n_tries = len(self.efficiencies)
        stalled = (n_tries > self.window and step.trend < _TREND) or n_tries >= 4 * self.window
        return stalled or self.efficiencies[-1] >= LEARNED

    def may_refine(self, step: Step) -> bool:
        """Tell whether a coarse learner has done its part on the true problem."""
        return self.efficiencies[-1] > LEARNED or step.trend < _TREND or len(self.efficiencies) > 20

    def settle(self, step: Step) -> bool:
        """Slow down if progress has ceased, and tell whether it has done so for good."""
        efficiencies, window = self.efficiencies, self.window
        if self.is_linear:
            # Kesten's rule: slow down each time that steps stop pointing the same way.
            overdue = len(efficiencies) > 20 + 5 * self.n_slowdowns
            self.n_slowdowns += step.trend < _TREND or overdue
        elif len(efficiencies) >= 2 * window and len(efficiencies) % window == 0:
            before, now = -np.log(efficiencies[-2 * window :]).reshape(2, window).mean(1)
            if now > 0.93 * before:
                self.n_slowdowns += 2 if self.efficiency > 0.5 else 1
        # Uneven weights make noisy steps, which take longer to average out.
        needed = _SLOWDOWNS * (2 if self.is_linear and self.efficiency < LEARNED else 1)
        return self.n_slowdowns >= needed or efficiencies[-1] > 1 - 1e-6
