"""Runs paths in eager torch: any callable, on any device."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import DiffusionControl
from rare_is.controls._mixture import MixtureControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import TRAIL_PATHS, LinearControl, Options
from rare_is.engines._mixing import options_for, run_mixture
from rare_is.engines._seeds import child, torch_generator
from rare_is.engines._stepper import Lanes, Stepper
from rare_is.engines._torch_compile import CompiledStep, Step
from rare_is.results._paths import Paths

#: Steps between visits to the host, at which finished paths are dropped.
STRETCH = 32


def run_torch(
    stepper: Stepper,
    control: DiffusionControl,
    n_paths: int,
    seed: SeedSequence,
    options: Options,
    device: torch.device,
    dtype: torch.dtype,
    compiled: bool = False,
    rivals: Sequence[DiffusionControl] = (),
) -> Paths:
    """Run one chunk. `control` and `options.score` must be on `device` already."""
    if isinstance(control, MixtureControl):
        parts = control.parts

        def run(k: int, n: int, seed: SeedSequence, options: Options) -> Paths:
            own, others = options_for(parts[k], options), parts[:k] + parts[k + 1 :]
            return run_torch(stepper, parts[k], n, seed, own, device, dtype, compiled, others)

        runs = [functools.partial(run, k) for k in range(len(parts))]
        return run_mixture(runs, control.chances, n_paths, seed, options)
    d, m, dt = stepper.dim, stepper.noise_dim, stepper.stepping.dt
    starts = stepper.start(n_paths, np.random.default_rng(seed), options)
    settings = stepper.settings(options).to(device, dtype)
    generator = torch_generator(child(seed, "noise"), device)
    first = torch.from_numpy(starts).to(device, dtype)
    lanes = Lanes(first[:, :-1], first[:, -1], *first.new_zeros((3, n_paths)))
    owners = torch.arange(n_paths, device=device)
    ends = first.new_zeros((n_paths, stepper.width + 4))
    recorder = _Recorder(options, first.new_full((n_paths,), -math.inf))
    linear = cast(LinearControl, control)
    gradients = first.new_zeros((n_paths, linear.coefficients.numel() if options.gradients else 0))
    ratios, shift = first.new_zeros((n_paths, len(rivals))), math.sqrt(dt) / options.heat
    step: Step = CompiledStep(stepper.advance, first[0, :-1]) if compiled else stepper.advance
    with torch.no_grad():
        while len(owners):
            # Single-precision noise is several times cheaper to draw, and as good.
            shape = (STRETCH, len(owners), stepper.n_normals)
            normals = torch.randn(shape, generator=generator, device=device, dtype=torch.float32)
            # Until it is dropped, a finished path takes its last step again, and that is ignored.
            fed = lanes
            for normal in normals.to(dtype):
                x, t, u = fed.state[:, :d], fed.step * dt, None
                if options.gradients:
                    own, times = control._cast(x, t)
                    increment = normal[:, :m] * (lanes.outcome == 0)[:, None] * math.sqrt(dt)
                    u, terms, index = linear._sensitivity(own, times, increment.to(own))
                    places = index + owners[:, None] * gradients.shape[1]
                    gradients.view(-1).index_add_(0, places.ravel(), terms.to(dtype).ravel())
                    u = u.to(dtype)
                elif not isinstance(control, ZeroControl):
                    u = control(x, t)
                for k, rival in enumerate(rivals):
                    gap = shift * (rival(x, t) - (0 if u is None else u))
                    change = (gap * (normal[:, :m] - gap / 2)).sum(1)
                    ratios[:, k].index_add_(0, owners, torch.where(lanes.outcome == 0, change, 0.0))
                recorder.note(lanes._replace(state=x), t, owners, u, normal[:, :m])
                lanes, fed = hold_finished(lanes, fed, step(settings, fed, normal, u))
            recorder.collect()
            ends[owners] = torch.column_stack(list(lanes))
            if options.expired():
                break
            running = (lanes.outcome == 0).nonzero()[:, 0]
            lanes, owners = Lanes(*(column[running] for column in lanes)), owners[running]
    paths = stepper.finish(options, starts[:, -1], ends.cpu().numpy())
    if recorder.rows:
        recorded = np.concatenate(recorder.owners), np.concatenate(recorder.rows)
        paths.steps = stepper.recorded(n_paths, *recorded)
    if options.gradients:
        paths._gradients = gradients.float().cpu().numpy()
    if rivals:
        paths._ratios = ratios.cpu().double().numpy()
    return paths


def hold_finished(lanes: Lanes, fed: Lanes, moved: Lanes) -> tuple[Lanes, Lanes]:
    """Take the step for running lanes; and return them also as they were when last running."""
    running = lanes.outcome == 0
    rest = (torch.where(running, new, old) for new, old in zip(moved[1:], lanes[1:], strict=True))
    lanes = Lanes(torch.where(running[:, None], moved.state, lanes.state), *rest)
    going = lanes.outcome == 0
    state = torch.where(going[:, None], lanes.state, fed.state)
    return lanes, lanes._replace(state=state, step=torch.where(going, lanes.step, fed.step))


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
            score = self.options.score(lanes.state, t).to(t)
            wanted = wanted & (score > self.best[owners])
            self.best[owners] = torch.where(wanted, score, self.best[owners])
        elif self.options.record:
            wanted = wanted & (lanes.step % self.options.record == 0)
        elif self.options.trail:
            step = lanes.step.long()
            wanted = wanted & (owners < TRAIL_PATHS) & (8 * (step & -step) >= step)
        else:
            return
        columns = [*lanes[:4], torch.zeros_like(normal) if u is None else u, normal, score]
        rows = slice(None if self.options.record or self.options.score else TRAIL_PATHS)
        table = torch.column_stack([column[rows] for column in columns])
        self._pending.append((wanted[rows], owners[rows], table))

    def collect(self) -> None:
        if self._pending:
            wanted, owners, rows = (torch.cat(part) for part in zip(*self._pending, strict=True))
            self.owners.append(owners[wanted].cpu().numpy())
            self.rows.append(rows[wanted].cpu().numpy())
            self._pending = []
            self.options.check_recorded(16.0 * sum(rows.size for rows in self.rows))
