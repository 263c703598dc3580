"""How the actor and the critic learn a diffusion: as a chain with Gaussian steps."""

import dataclasses
import functools

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is._functions._user import UserFunction, probe_states
from rare_is.controls._base import Control
from rare_is.controls._chain_network import Perceptron
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.engines._base import Engine
from rare_is.engines._choice import neutral_control
from rare_is.engines._seeds import child
from rare_is.estimators._actor_critic._network import NetworkTraining
from rare_is.estimators._actor_critic._settings import Learned, Settings
from rare_is.estimators._actor_critic._steps import Batch, StepModel, successors, tensors
from rare_is.estimators._actor_critic._walkers import Pace
from rare_is.estimators._shared._easing import Easing, find_heat
from rare_is.estimators._shared._endless import check_finite
from rare_is.estimators._shared._iterative import Training
from rare_is.estimators._shared._learning import clock_of
from rare_is.estimators._shared._sampler import Sampler
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import costs_of, dynamics_of, starts_of, stopping_of
from rare_is.results._paths import Outcome, Paths

#: Steps of the paths that size the networks, where there is no horizon.
_PILOT_STEPS = 4096


def start(engine: Engine, settings: Settings, seed: SeedSequence, warm: Learned | None) -> Training:
    if settings.expected:
        raise ValueError("expected=True sums over a chain's moves; leave it out for a diffusion.")
    if (choice := settings.approximation) == "table":
        raise ValueError("approximation='table' is for chains; use 'network' or 'linear'.")
    if (features := settings.features) is not None:
        probes = probe_states(starts_of(engine.problem))
        features = UserFunction(features, "features", "columns", probes)
    choice = "network" if choice == "auto" else choice
    settings = dataclasses.replace(settings, approximation=choice, features=features)
    return GaussianTraining(engine, settings, seed, warm)


class GaussianSteps(StepModel):
    """The Euler step of a diffusion: a Gaussian whose mean the control shifts."""

    problem: Problem
    control: NetworkControl

    def inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.control.frame(torch.from_numpy(x).double()).detach().numpy()

    def batch(self, paths: Paths, expected: bool, rng: np.random.Generator) -> Batch:
        costs, steps, dt = costs_of(self.problem), paths.steps, self.stepping.dt
        assert steps is not None and steps.controls is not None and steps.increments is not None
        after, last = successors(paths)
        x, t, moved = steps.states, steps.times, steps.counts > 0
        ends, fails, end_value = np.zeros(len(x), bool), np.zeros(len(x)), np.zeros(len(x))
        ends[last] = paths.outcomes[moved] != Outcome.TRUNCATED
        fails[last] = ends[last] & ~paths.counted[moved]
        with torch.no_grad():
            states, times = torch.from_numpy(x).double(), torch.from_numpy(t).double()
            running = costs.running(states, times).numpy() * dt
            counts = ends & (fails == 0)
            finals = torch.from_numpy(after[counts]).double()
            end_value[counts] = -costs.terminal(finals, times[counts] + dt).numpy()
            fails[fails > 0] += self._shortfall(torch.from_numpy(after[fails > 0]).double())
        # The noise that the uncontrolled dynamics would have needed for the same step.
        u = steps.controls / self.easing.heat
        noise = steps.increments + u * dt
        return tensors(
            states=x,
            x=self.inputs(x, t),
            t=t,
            y=self.inputs(after, t + dt)[:, None],
            t_next=t[:, None] + dt,
            ends=ends[:, None],
            fails=fails[:, None],
            end_value=end_value[:, None],
            last=last,
            noise=noise,
            costs=running,
            taken=np.zeros(len(x), np.int64),
            log_mu=(u * (noise - u * dt / 2)).sum(1),
        )

    def _shortfall(self, x: Tensor) -> np.ndarray:
        """Return how far failed paths ended from the target, as a share of the start's distance."""
        target = self.stopping.target
        if target is None or len(x) == 0 or self.stopping.horizon is None:
            return np.zeros(len(x))
        start = (
            target._level(torch.from_numpy(starts_of(self.problem))).abs().mean().clamp(min=1e-9)
        )
        return (target._level(x) / start).clamp(0, 2).numpy()

    def policy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        # Densities are relative to the uncontrolled step, which is all that ratios need.
        u = self.control(batch["states"], batch["t"]) / self.easing.heat
        log_policy = (u * (batch["noise"] - u * (self.stepping.dt / 2))).sum(1, keepdim=True)
        return log_policy, -batch["costs"][:, None] - log_policy


class GaussianTraining(NetworkTraining):
    steps, trace = GaussianSteps, 0.95

    def begin(self) -> None:
        check_finite(self.engine, child(self.seed, "finite"))

    def _pace(self) -> Pace:
        return Pace(8192, 128, 16)

    def _find_easing(self, control: Control | None) -> Easing:
        problem = self.engine.problem
        if stopping_of(problem).is_long_time:
            return Easing()
        sampler = Sampler(self.engine, child(self.seed, "ladder"))
        pilot = functools.partial(sampler.pilot, control or neutral_control(problem))
        # With no hit at all, the shortfall of failed paths may still lead the way.
        return find_heat(problem, pilot, pilot(Easing())) or Easing()

    def _build(self, generator: torch.Generator) -> tuple[Control, Perceptron]:
        problem, settings = self.engine.problem, self.settings
        noise, clock, features = dynamics_of(problem).noise, clock_of(problem), settings.features
        frame = Frame(noise)
        if features is not None:
            frame = Frame(noise, torch.zeros((0, noise.dim), dtype=torch.float64), [features])
        x, t = self._visited(neutral_control(problem), _PILOT_STEPS)
        inputs = frame(torch.from_numpy(x).double()).detach().numpy()
        control: NetworkControl
        if settings.actor_hidden or features is not None:
            control = NetworkControl(frame, clock, settings.actor_hidden, generator=generator)
        elif frame.size + (clock != "none") <= 3:
            control = RadialControl(frame, clock, n_centers=max(settings.n_modes, 2))
        else:
            raise ValueError(
                f"approximation='linear' needs features in {frame.size} dimensions. Give them, or "
                "use 'network'."
            )
        low, high = inputs.min(0), inputs.max(0)
        pad = np.where(high > low, (high - low) / 4, 1.0)
        duration = float(stopping_of(problem).horizon or t.max())
        control.place(low - pad, high + pad, duration)
        # The critic is a network in any case: its gradient must be smooth.
        span = None if clock == "none" else duration
        critic = Perceptron((frame.size, *settings.hidden, 1), span, generator)
        critic.standardise(inputs)
        return control, critic

    def _adopt(self, actor: object) -> bool:
        return isinstance(actor, NetworkControl) and actor.dim == self.engine.problem.dim
