"""Splitting with inertia: a coordinate that looks ahead, and copies that differ from the start."""

import math

import numpy as np
import torch
from torch import Tensor

from rare_is._util._placement import constant
from rare_is.controls._phase import Energy
from rare_is.estimators._splitting._coordinates import Coordinate, Nearness, Progress
from rare_is.problems._parts import Inertia
from rare_is.problems._seams import functions_of, inertia_of, starts_of, stopping_of
from rare_is.schemes._thin import onto_boundary

#: Sizes of the Metropolis moves that renew a first velocity, in thermal units.
_MOVES = (1.0, 0.5, 0.25, 0.1) * 6


class Ahead(Coordinate):
    """`inner`, at the position that a state is heading for.

    The way to the target is taken for a damped spring. Where the last state counts, that forecasts
    it; for a first passage it tells how far a velocity carries over a barrier. At low friction only
    the energy lasts, so `fit` also tries a share of that.
    """

    blend: Tensor

    def __init__(self, inner: Nearness | Progress, inertia: Inertia) -> None:
        super().__init__()
        self.inner, self.takes_time, problem = inner, inner.takes_time, inner.problem
        self.register_buffer("blend", torch.zeros((), dtype=torch.float64))
        self.start, self.horizon = starts_of(problem)[0], stopping_of(problem).horizon
        d, start = len(inertia.speeds), torch.from_numpy(self.start[None])
        way = inertia.speeds * min(1 / inertia.friction.max(), self.horizon or math.inf)
        with torch.no_grad():
            if (target := stopping_of(problem).target) is not None:
                found = (onto_boundary(target, start, rounds=12) - start)[0, :d].numpy()
                way = found if found.any() else way
            shares = np.linspace(0, 1, 32, endpoint=False)
            pulls = -inertia.acceleration(torch.from_numpy(self.start[:d] + shares[:, None] * way))
            self.gap = abs(float(inner(start, start.new_zeros(1)))) or 1.0
        weights = (way / inertia.speeds) ** 2
        # The slope of the potential along the way, in units of the temperature.
        slopes = pulls.nan_to_num(0, 0, 0).numpy() @ (way / inertia.speeds**2)
        stiffness = ((slopes - slopes[0])[1:] / shares[1:]).max() / weights.sum()
        self.stiffness = max(float(stiffness), (0.03 / (self.horizon or math.inf)) ** 2)
        self.friction = max(float((inertia.friction * weights).sum() / weights.sum()), 1e-12)
        self.barrier = max(np.cumsum(slopes).max() / len(slopes), 4.0)
        potential, self.energy = functions_of(problem).get("potential"), None
        if isinstance(inner, Nearness) and potential is not None and not potential.takes_time:
            self.energy = Energy(potential, inertia.speeds, inertia.temperature)

    @property
    def forms(self) -> list[dict[str, float]]:
        blends = (0.0,) if self.energy is None else (0.0, 0.4, 0.8)
        bends = (0.0, 0.5, 1.0) if self.takes_time else (0.0,)
        return [{"time_weight": b, "energy_weight": blend} for blend in blends for b in bends]

    def take(self, form: dict[str, float]) -> None:
        self.inner.take(form)
        self.blend.fill_(form["energy_weight"])

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        d = len(self.start) // 2
        positions, v, origin = x[:, :d], x[:, d:], constant(self.start[:d], x)
        left = torch.full_like(t, math.inf) if self.horizon is None else self.horizon - t
        if isinstance(self.inner, Progress):
            kept, carry = self._spring(left)
            positions = origin + kept[:, None] * (positions - origin)
        else:
            rate = self.friction / 2 + math.sqrt(self.friction**2 / 4 + self.stiffness)
            carry = left.clamp_max(1 / rate)
        ahead = torch.cat([positions + carry[:, None] * v, v], 1)
        if isinstance(self.inner, Progress) and self.inner.problem.target is not None:
            # The gap that is left counts in standard deviations of the forecast.
            variance = (1 - kept**2 - self.stiffness * carry**2).clamp_min(1e-12)
            return -self.inner.height(ahead) * torch.exp(-self.inner.bend / 2 * variance.log())
        score = self.inner(ahead, t)
        if self.energy is None:
            return score
        return torch.lerp(score / self.gap, self.energy(x) / self.barrier, self.blend.to(x))

    def _spring(self, span: Tensor) -> tuple[Tensor, Tensor]:
        """Return how the position after `span` depends on the present one, and on the velocity."""
        half = self.friction / 2
        root = math.sqrt(max(abs(self.stiffness - half**2), 1e-6 * half**2))
        if self.stiffness > half**2:
            decay = torch.exp(-half * span)
            even, odd = decay * torch.cos(root * span), decay * torch.sin(root * span) / root
        else:
            slow, lost = torch.exp((root - half) * span), -torch.expm1(-2 * root * span)
            even, odd = slow * (1 - lost / 2), slow * lost / (2 * root)
        return even + half * odd, odd


def with_inertia(coordinate: Coordinate) -> Coordinate:
    """Return a default coordinate that knows of velocities, if its problem has them."""
    if isinstance(coordinate, Nearness | Progress) and (inertia := inertia_of(coordinate.problem)):
        return Ahead(coordinate, inertia)
    return coordinate


def renewed(
    states: np.ndarray,
    levels: np.ndarray,
    coordinate: Coordinate,
    speeds: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Redraw the velocities of starts (n, 2 d) from Maxwell's law, given a score above `levels`.

    Copies of a path that started above a level would otherwise share its first velocity, and faster
    starts than those of the first replicas would never be seen. The moves are Metropolis steps that
    keep that law, as in subset simulation (Au and Beck 2001).
    """
    d, t = len(speeds), torch.zeros(len(states), dtype=torch.float64, device="cpu")
    for size in _MOVES:
        tried = states.copy()
        tried[:, d:] *= math.sqrt(1 - size**2)
        tried[:, d:] += size * speeds * rng.standard_normal((len(states), d))
        with torch.no_grad():
            is_above = coordinate(torch.from_numpy(tried), t).numpy() > levels
        states = np.where(is_above[:, None], tried, states)
    return states
