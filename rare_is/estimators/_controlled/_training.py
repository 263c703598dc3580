"""The course of a fit: ease the problem, harden it, refine the control, and let it settle."""

import contextlib
import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from scipy import special

from rare_is._util._blas import one_blas_thread
from rare_is._util._validation import check_memory
from rare_is.controls._base import DiffusionControl
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._simple import SumControl, ZeroControl
from rare_is.controls._spline import SplineControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._controlled import _basis, _gauss_newton
from rare_is.estimators._controlled._easing import Easing, find_easing
from rare_is.estimators._controlled._network_gradients import network_gradients
from rare_is.estimators._controlled._value import calibrate
from rare_is.estimators._shared._iterative import Diverged
from rare_is.estimators._shared._learning import DiffusionTraining, clock_of
from rare_is.problems._seams import stepping_of, stopping_of
from rare_is.results._paths import Outcome, Paths

_PILOT_PATHS, _PILOT_STEPS = 256, 2000
#: The efficiency, ess / n, at which an eased problem counts as learned.
_LEARNED = 0.25
#: A spline that settles below this efficiency is tried with more knots.
_GOOD = 0.6
#: Coefficients of a grid that costs little to regress on, and of the largest one that is tried.
_SMALL_GRID, _LARGEST_GRID = 300, 1400
#: With `control="auto"`, a spline that settles below this efficiency gets a network on top.
_POOR = 0.08
#: A fit has converged once its steps have had to slow down this often.
_SLOWDOWNS = 4
#: Steps with a lower cosine than this are noise.
_TREND = 0.1
#: Multiplications from which a regression gains by several threads.
_THREADED_REGRESSION = 4e9


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked hyperparameters."""

    control: str
    features: Any
    n_knots: int | None
    hidden: tuple[int, ...]
    loss: str
    n_paths: int | None
    damping: float
    max_kl: float
    anneal: bool


class ControlledTraining(DiffusionTraining):
    """See `ControlledISEstimator`. `control` is what runs; `learner` the part of it in training."""

    seeks_convergence = True
    learner: Any
    last_delta: np.ndarray | None

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        seed: SeedSequence,
        start: DiffusionControl | None,
        easing: Easing | None,
    ) -> None:
        self.engine, self.settings, self.seed = engine, settings, seed
        self.problem = problem = engine.problem
        self.control = start or ZeroControl(problem.dim, problem.noise_dim)
        self.n_draws = self.n_steps = 0
        self.step_limit = stepping_of(problem).horizon_steps or _PILOT_STEPS
        self.mean_length = self.step_limit / 4
        self.easing = Easing()
        plain = self._pilot(self.easing)
        engine.audit(plain)
        if easing is not None and self._pilot(easing).counted.sum() >= 10:
            self.easing = easing
        elif settings.anneal:
            self.easing = find_easing(problem, self._pilot, plain, explore=easing is None)
        self.fine = self.easing.amount == 0 and start is not None
        self._adopt(start)
        self._begin_stage()
        #: The best settled control, with its efficiency, kept in case a larger one does no better.
        self.fallback: tuple[DiffusionControl, float] | None = None

    def step(self, iteration: int) -> dict[str, Any]:
        n_paths = self._batch_size()
        is_small = n_paths * self._size * min(n_paths, self._size) < _THREADED_REGRESSION
        threads = one_blas_thread() if is_small else contextlib.nullcontext()
        with threads, np.errstate(all="ignore"):  # a step that is not finite is reported
            return self._step(n_paths)

    def _step(self, n_paths: int) -> dict[str, Any]:
        easing = self.easing
        needs = {"gradients": True} if isinstance(self.learner, SplineControl) else {"record": 1}
        paths = self._draw(n_paths, easing, **needs)
        log_weights = easing.log_weights(self.problem, paths)
        efficiency = _gauss_newton.efficiency(log_weights)
        row = {
            "path_relative_error": math.sqrt(max(1 / efficiency - 1, 0))
            if efficiency
            else math.inf,
            "log_value": special.logsumexp(log_weights) - math.log(len(paths)),
            "hit_fraction": paths.counted.mean(),
            "ess_fraction": efficiency,
            "easing": easing.amount,
            "n_paths": len(paths),
            "n_steps": self.n_steps,
            "step_kl": 0.0,
        }
        self._check_length(paths)
        if paths.counted.sum() < 5:
            self._recover(paths)
            return row
        self.efficiencies.append(efficiency)
        step = self._update(paths, log_weights)
        if easing.amount > 0:
            self._anneal(step)
        else:
            self._settle(step)
        return row | {"step_kl": min(step.size * self.rate**2, self.settings.max_kl)}

    def result(self) -> dict[str, Any]:
        control = self.control
        if self.fallback is not None and self.fallback[1] >= self._efficiency():
            control = self.fallback[0]
        control = copy.deepcopy(control).requires_grad_(False)
        if isinstance(control, SplineControl):
            options = {"record": self._stride, "max_steps": self.step_limit}
            seed = child(self.seed, "value")
            calibrate(control, self.engine.simulate(control, 4 * _PILOT_PATHS, seed, **options))
        easing = (self.easing.kind, self.easing.amount, self.easing.scale)
        return {"control_": control, "engine_": self.engine.name, "_easing_": easing}

    # Drawing paths

    def _draw(self, n_paths: int, easing: Easing, **options: Any) -> Paths:
        self.n_draws += 1
        seed = child(self.seed, self.n_draws)
        options |= {"max_steps": self.step_limit, "path_length": self.mean_length}
        paths = self.engine.simulate(self.control, n_paths, seed, **easing.options(), **options)
        self.n_steps += int(paths.n_steps.sum())
        if paths.counted.sum() >= 10:
            self.mean_length = float(paths.n_steps.mean())
        return paths

    def _pilot(self, easing: Easing) -> Paths:
        paths = self._draw(_PILOT_PATHS, easing)
        more = int(min(2e5 / paths.n_steps.mean(), 4096))
        # Where most paths fail at once, more of them cost little and resolve a small share.
        return (
            self._draw(more, easing)
            if more > 2 * len(paths) and paths.counted.mean() < 0.3
            else paths
        )

    def _survey(self) -> Paths:
        return self._draw(2 * _PILOT_PATHS, self.easing, record=self._stride)

    @property
    def _stride(self) -> int:
        """Steps between records, for some forty in each path."""
        # The second bound holds their number down should paths run to the limit.
        return max(int(self.mean_length / 40), self.step_limit // 4000, 1)

    @property
    def _size(self) -> int:
        return sum(parameter.numel() for parameter in self.learner.parameters())

    def _batch_size(self) -> int:
        size = self._size
        if self.settings.n_paths is not None:
            n_paths = self.settings.n_paths
        elif isinstance(self.learner, NetworkControl):
            n_paths = int(np.clip(4e5 / self.mean_length, 256, 2048))
        else:
            n_paths = max(6 * size, 1024)
            # Uneven weights carry less information.
            n_paths = int(n_paths * np.clip(0.25 / max(self._efficiency(), 1e-3), 1, 2))
            # Short paths are cheap, as long as the regression is.
            n_paths = max(n_paths, int(min(5e5 / self.mean_length, 1e9 / size**2, 16_384)))
        advice = "Lower n_paths, n_knots or hidden_layer_sizes."
        check_memory(
            f"A step on {n_paths} paths and {size} coefficients", 8.0 * n_paths * size, advice
        )
        return n_paths

    def _efficiency(self) -> float:
        return (
            float(np.median(self.efficiencies[-self._window - 1 :])) if self.efficiencies else 0.0
        )

    @property
    def _window(self) -> int:
        """Iterations over which progress is judged."""
        return 2 if self._is_linear else 5

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.learner, SplineControl | RadialControl)

    # Building the control

    def _adopt(self, start: DiffusionControl | None) -> None:
        """Go on training `start` if it is of the wanted kind, or else put a new control on top."""
        settings, clock = self.settings, clock_of(self.problem)
        learner: Any = start.correction if isinstance(start, SumControl) else start
        wanted = {
            "auto": (SplineControl, NetworkControl),
            "network": (NetworkControl,),
            "gaussian": (RadialControl,),
        }
        if (
            type(learner) in wanted.get(settings.control, (SplineControl,))
            and learner.clock == clock
        ):
            self.learner = learner.requires_grad_()
            return
        survey = self._survey()
        assert survey.steps is not None
        frame, groups = _basis.make_frame(
            self.problem, settings.features, settings.control, survey.steps.states
        )
        if settings.control == "network":
            learner = self._network(frame)
        elif settings.control == "gaussian":
            n_centers = settings.n_knots or (24, 12, 7, 5)[frame.size + (clock != "none") - 1]
            learner = RadialControl(frame, clock, n_centers, output="force")
        else:
            learner = _basis.make_spline(frame, clock, groups, self.fine, settings.n_knots)
        learner.place(*_basis.extent(learner, self.problem, survey))
        self._install(start, learner)

    def _network(self, frame: Any) -> NetworkControl:
        generator = torch_generator(child(self.seed, "network"))
        clock, hidden = clock_of(self.problem), self.settings.hidden
        return NetworkControl(frame, clock, hidden, output="force", generator=generator)

    def _install(self, base: DiffusionControl | None, learner: Any) -> None:
        self.learner, self.control = learner, learner if base is None else SumControl(base, learner)

    def _move_knots(self, new: SplineControl) -> None:
        """Carry the spline over to `new`, which may be itself, placed where paths now go."""
        old = self.learner
        _basis.transfer(old, new, _basis.extent(old, self.problem, self._survey()))
        self._install(self.control.base if isinstance(self.control, SumControl) else None, new)

    def _refine(self, most: float = math.inf) -> bool:
        """Go on with a finer spline, if there is one of at most `most` coefficients."""
        old, n_knots, new = self.learner, self.settings.n_knots, None
        if isinstance(old, SplineControl) and not self.fine:
            groups = [terms for terms, _ in old.groups]
            new = _basis.make_spline(old.frame, old.clock, groups, True, n_knots)
        elif isinstance(old, SplineControl) and n_knots is None:
            new, most = _basis.finer(old), min(most, _LARGEST_GRID)
        if new is None or new.coefficients.numel() > most:
            return False
        self.fine, self.last_delta = True, None
        self._move_knots(new)
        return True

    def _add_network(self) -> bool:
        """Put a network on top of a spline that falls short, if that is allowed."""
        if self.settings.control != "auto" or not isinstance(self.learner, SplineControl):
            return False
        if sum(map(len, self.learner.groups[0][0])) < _basis.MAX_TENSOR:
            return False  # a fine grid lacks nothing that a network has
        network = self._network(copy.deepcopy(self.learner.frame))
        network.place(*_basis.extent(network, self.problem, self._survey()))
        self._install(self.control, network)
        return True

    # Learning

    def _begin_stage(self) -> None:
        self.efficiencies: list[float] = []
        self.last_delta = None
        self.rate, self.n_slowdowns, self.n_setbacks = 1.0, 0, 0

    def _update(self, paths: Paths, log_weights: np.ndarray) -> _gauss_newton.Step:
        settings, learner = self.settings, self.learner
        if stopping_of(self.problem).horizon is None:
            # Endless paths must not stall a weak control, but a slow route needs ample room.
            room = 100 * paths.n_steps[paths.counted].mean()
            self.step_limit = int(np.clip(room, self.step_limit, 4 * self.step_limit))
        penalty = current = None
        if isinstance(learner, SplineControl):
            gradients, damping = paths._gradients, 3 * settings.damping
            assert gradients is not None
            penalty = _gauss_newton.roughness(learner)
            current = learner.coefficients.detach().numpy() / self.easing.heat
            # Favouring unusual paths keeps minor routes alive, and the weights' tail light.
            # A control whose weights are all but even has no need of that.
            novelty = _gauss_newton.novelty(gradients, log_weights)
            need = min(20 * (1 / self.efficiencies[-1] - 1), 1)
            bonus = need * np.log(np.maximum(novelty, 1.5 if self.fine else 1))
        else:
            assert paths.steps is not None
            gradients, damping = network_gradients(learner, paths.steps), 0.03 * settings.damping
            bonus = np.zeros(len(paths))
        targets = _gauss_newton.regression_targets(log_weights + bonus, self._power(log_weights))
        step = _gauss_newton.regress(
            gradients, *targets, damping, self.last_delta, penalty, current
        )
        if not np.isfinite(step.delta).all():
            raise Diverged("a step was not finite. Raise damping, or lower dt.")
        # A network is linear in its parameters only over short steps.
        rate, limit = (self.rate, 1.0) if self._is_linear else (self.rate / 2, 0.3)
        allowed = math.sqrt(self.rate * limit * settings.max_kl / max(step.size, 1e-300))
        changes = torch.from_numpy(self.easing.heat * min(rate, allowed) * step.delta)
        with torch.no_grad():
            sizes = [parameter.numel() for parameter in learner.parameters()]
            for parameter, change in zip(learner.parameters(), changes.split(sizes), strict=True):
                parameter += change.reshape(parameter.shape).to(parameter)
        self.last_delta = step.delta
        return step

    def _power(self, log_weights: np.ndarray) -> float:
        """Return the power of the weights that the loss regresses; 0 stands for their log."""
        if self.settings.loss == "cross_entropy":
            return 1.0
        if self.settings.loss == "auto":
            return _gauss_newton.tempering(log_weights, 0.25 if self.easing.amount else 0.1)
        if (log_weights > -np.inf).all():
            return 0.0
        # A path that fails has no log weight, so a small power stands in for 0.
        return min(0.3, _gauss_newton.tempering(log_weights, 0.5))

    def _check_length(self, paths: Paths) -> None:
        """Give up once paths run into the default `max_steps`, where each step takes seconds."""
        stepping = stepping_of(self.problem)
        is_endless = not stepping.is_capped and stepping.horizon_steps is None
        if is_endless and (paths.n_steps >= stepping.max_steps).mean() > 0.01:
            raise Diverged(
                f"the paths that matter take over {stepping.max_steps} steps. With a negative "
                "running_cost Psi may be infinite, and with none and no avoid it is 1. Otherwise "
                "give a horizon, raise dt, or set max_steps to insist."
            )

    def _recover(self, paths: Paths) -> None:
        """Too few paths counted to learn from."""
        cut = (paths.outcomes == Outcome.TRUNCATED).mean() > 0.5
        if cut and self.step_limit < min(stepping_of(self.problem).max_steps, 16 * _PILOT_STEPS):
            self.step_limit *= 4
        elif self.easing.retreat():
            self.last_delta = None
        else:
            self.n_setbacks += 1
        if self.n_setbacks >= 2:
            where = f", with {self.easing}" if self.easing.amount else ""
            raise Diverged(
                f"paths have stopped counting{where}. The target may be impossible to reach; if "
                "not, keep anneal=True, raise n_paths, or give features."
            )

    def _anneal(self, step: _gauss_newton.Step) -> None:
        efficiency, n_tries = self.efficiencies[-1], len(self.efficiencies)
        stalled = (n_tries > self._window and step.trend < _TREND) or n_tries >= 4 * self._window
        if efficiency < _LEARNED and not stalled:
            return
        # One large weight can sink an efficiency, so the best of the last few is judged.
        best = max(self.efficiencies[-self._window - 1 :])
        self._begin_stage()
        if best < _LEARNED and self._refine(_SMALL_GRID):
            return
        if best < _POOR / 2 and (self._refine() or self._add_network()):
            return
        self.easing.harden(efficiency)
        if isinstance(self.learner, SplineControl):
            self._move_knots(self.learner)

    def _settle(self, step: _gauss_newton.Step) -> None:
        efficiencies, window = self.efficiencies, self._window
        if isinstance(self.learner, SplineControl) and not self.fine:
            if efficiencies[-1] > _LEARNED or step.trend < _TREND or len(efficiencies) > 20:
                self._refine()
            return
        if self._is_linear:
            # Kesten's rule: slow down each time that steps stop pointing the same way.
            overdue = len(efficiencies) > 20 + 5 * self.n_slowdowns
            self.n_slowdowns += step.trend < _TREND or overdue
        elif len(efficiencies) >= 2 * window and len(efficiencies) % window == 0:
            before, now = -np.log(efficiencies[-2 * window :]).reshape(2, window).mean(1)
            if now > 0.93 * before:
                self.n_slowdowns += 2 if self._efficiency() > 0.5 else 1
        self.rate = 1 / (1 + self.n_slowdowns)
        # Uneven weights make noisy steps, which take longer to average out.
        needed = _SLOWDOWNS * (2 if self._is_linear and self._efficiency() < _LEARNED else 1)
        if self.n_slowdowns >= needed or efficiencies[-1] > 1 - 1e-6:
            self.converged = not self._enlarge()

    def _enlarge(self) -> bool:
        """Give a control that has settled short of the mark more freedom, while that pays."""
        efficiency, before = self._efficiency(), self.fallback[1] if self.fallback else 0.0
        if efficiency > before:
            self.fallback = self.control, efficiency
        has_paid = efficiency > before**0.8
        enlarged = (efficiency < _GOOD and has_paid and self._refine()) or (
            efficiency < _POOR and self._add_network()
        )
        if enlarged:
            self._begin_stage()
        return enlarged
