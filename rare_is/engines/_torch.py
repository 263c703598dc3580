"""Runs paths in eager torch: any callable, on any device."""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._simple import ZeroControl
from rare_is.engines import _dynamics
from rare_is.engines._base import Options
from rare_is.engines._dynamics import Lanes
from rare_is.engines._seeds import child, torch_generator
from rare_is.engines._torch_compile import CompiledStep, Step
from rare_is.problems._diffusion import Problem
from rare_is.problems._seams import starts_of, stepping_of
from rare_is.results._paths import Paths

#: Steps between visits to the host, at which finished paths are dropped.
STRETCH = 32


def run_torch(
    problem: Problem,
    control: Any,
    n_paths: int,
    seed: SeedSequence,
    options: Options,
    device: torch.device,
    dtype: torch.dtype,
    compiled: bool = False,
) -> Paths:
    """Run one chunk. `control` and `options.score` must be on `device` already."""
    d, m = problem.dim, problem.noise_dim
    starts = _dynamics.draw_starts(problem, n_paths, np.random.default_rng(seed), options)
    settings = _dynamics.settings_of(problem, options).to(device, dtype)
    generator = torch_generator(child(seed, "noise"), device)
    first = torch.from_numpy(starts).to(device, dtype)
    lanes = Lanes(first[:, :d], first[:, d], *first.new_zeros((3, n_paths)))
    owners = torch.arange(n_paths, device=device)
    ends = first.new_zeros((n_paths, d + 4))
    recorder = _Recorder(options, first.new_full((n_paths,), -math.inf))
    gradients = first.new_zeros((n_paths, control.coefficients.numel() if options.gradients else 0))
    step: Step = functools.partial(step_lanes, problem)
    if compiled:
        step = CompiledStep(step, torch.tensor(starts_of(problem)[0], device=device, dtype=dtype))
    with torch.no_grad():
        while len(owners):
            # Single-precision noise is several times cheaper to draw, and as good.
            shape = (STRETCH, len(owners), m)
            for normal in torch.randn(
                shape, generator=generator, device=device, dtype=torch.float32
            ):
                normal, t, u = normal.to(dtype), lanes.step * stepping_of(problem).dt, None
                if options.gradients:
                    x, times = control._cast(lanes.x, t)
                    increment = (
                        normal * (lanes.outcome == 0)[:, None] * math.sqrt(stepping_of(problem).dt)
                    )
                    u, terms, index = control._sensitivity(x, times, increment.to(x))
                    places = index + owners[:, None] * gradients.shape[1]
                    gradients.view(-1).index_add_(0, places.ravel(), terms.to(dtype).ravel())
                    u = u.to(dtype)
                elif not isinstance(control, ZeroControl):
                    u = control(lanes.x, t)
                recorder.note(lanes, t, owners, u, normal)
                lanes = step(settings, lanes, normal, u)
            recorder.collect()
            ends[owners] = torch.column_stack(list(lanes))
            if options.expired():
                break
            running = (lanes.outcome == 0).nonzero()[:, 0]
            lanes, owners = Lanes(*(column[running] for column in lanes)), owners[running]
    paths = _dynamics.finish(problem, options, starts, ends.cpu().numpy())
    if recorder.rows:
        recorded = np.concatenate(recorder.owners), np.concatenate(recorder.rows)
        paths.steps = _dynamics.recorded_steps(problem, n_paths, *recorded)
    if options.gradients:
        paths._gradients = gradients.float().cpu().numpy()
    return paths


def step_lanes(
    problem: Problem, settings: Tensor, lanes: Lanes, normal: Tensor, u: Tensor | None
) -> Lanes:
    """Advance the running lanes and hold the finished ones, without consulting the host."""
    running = lanes.outcome == 0
    x, *rest = _dynamics.advance(problem, settings, lanes, normal, u)
    held = (torch.where(running, new, old) for new, old in zip(rest, lanes[1:], strict=True))
    return Lanes(torch.where(running[:, None], x, lanes.x), *held)


class _Recorder:
    """Notes steps on the device, and moves the wanted ones to the host after each stretch."""

    def __init__(self, options: Options, best: Tensor) -> None:
        self.options, self.best = options, best
        self.owners: list[np.ndarray] = []
        self.rows: list[np.ndarray] = []
        self._pending: list[tuple[Tensor, Tensor, Tensor]] = []

    def note(
        self, lanes: Lanes, t: Tensor, owners: Tensor, u: Tensor | None, normal: Tensor
    ) -> None:
        wanted, score = lanes.outcome == 0, torch.zeros_like(t)
        if self.options.score is not None:
            score = self.options.score(lanes.x, t).to(t)
            wanted = wanted & (score > self.best[owners])
            self.best[owners] = torch.where(wanted, score, self.best[owners])
        elif self.options.record:
            wanted = wanted & (lanes.step % self.options.record == 0)
        else:
            return
        columns = [*lanes[:4], torch.zeros_like(normal) if u is None else u, normal, score]
        self._pending.append((wanted, owners, torch.column_stack(columns)))

    def collect(self) -> None:
        if self._pending:
            wanted, owners, rows = (torch.cat(part) for part in zip(*self._pending, strict=True))
            self.owners.append(owners[wanted].cpu().numpy())
            self.rows.append(rows[wanted].cpu().numpy())
            self._pending = []
            self.options.check_recorded(16.0 * sum(rows.size for rows in self.rows))
