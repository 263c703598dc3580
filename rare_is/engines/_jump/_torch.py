"""Runs jump paths in eager torch: any callable, on any device."""

import math

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._jump import JumpControl
from rare_is.controls._jump_spline import JumpSpline
from rare_is.engines._base import Options
from rare_is.engines._jump._stepper import JumpStepper, Lanes
from rare_is.engines._seeds import child, torch_generator
from rare_is.results._paths import Paths

#: Steps between looks at the clock, and for explosions.
_STRETCH = 256


def run_torch(
    stepper: JumpStepper,
    control: JumpControl,
    n_paths: int,
    seed: SeedSequence,
    options: Options,
    device: torch.device,
) -> Paths:
    """Run one chunk. A path is dropped as soon as it stops: its rates may be undefined there."""
    d, mode = stepper.dim, stepper.mode(control, options)
    starts = stepper.start(control, n_paths, np.random.default_rng(seed), options)
    settings = stepper.settings(control, options).to(device)
    generator = torch_generator(child(seed, "noise"), device)
    first = torch.from_numpy(starts).to(device)
    lanes = Lanes(first[:, :d], *first[:, d:].T, *first.new_zeros((3, n_paths)))
    owners, ends = torch.arange(n_paths, device=device), first.new_zeros((n_paths, d + 6))
    best, noted, n_noted = first.new_full((n_paths,), -math.inf), [], 0
    if options.gradients:
        assert isinstance(control, JumpSpline)
        mixing = first.new_tensor(control.mixing())
        gradients = first.new_zeros((n_paths, mixing.shape[1], control.size))
    n_rounds = 0
    with torch.no_grad():
        while len(owners):
            if options.record or options.score is not None:
                noted.append(_note(lanes, owners, best, options))
                options.check_recorded(16.0 * (n_noted := n_noted + noted[-1].numel()))
            random = torch.rand(
                (len(owners), 2), generator=generator, device=device, dtype=first.dtype
            )
            random[:, 1] = -torch.log1p(-random[:, 1])
            x, epoch = lanes.x, lanes.epoch
            factors = control._factors(x, epoch) if mode.is_controlled else random
            lanes, surprise = stepper.advance(mode, settings, lanes, random, factors)
            if options.gradients and isinstance(control, JumpSpline):
                _scatter(
                    gradients, owners, mixing[epoch.long()], *control._sensitivity(x, surprise)
                )
            n_rounds += 1
            pauses = n_rounds % _STRETCH == 0
            if pauses or lanes.outcome.any():
                ends[owners] = torch.column_stack(list(lanes))
                if pauses:
                    stepper.check(ends.cpu().numpy())
                    if options.expired():
                        break
                running = (lanes.outcome == 0).nonzero()[:, 0]
                lanes, owners = Lanes(*(column[running] for column in lanes)), owners[running]
    paths = stepper.finish(options, starts, ends.cpu().numpy())
    if noted:
        rows = torch.cat(noted).cpu().numpy()
        stepper.record(paths, options, rows[:, 0].astype(np.int64), rows[:, 1:])
    if options.gradients:
        paths._gradients = gradients.flatten(1).float().cpu().numpy()
    return paths


def _note(lanes: Lanes, owners: Tensor, best: Tensor, options: Options) -> Tensor:
    """Return the path, the lanes and the score of the rows that are to be recorded now."""
    if options.score is None:
        score = torch.zeros_like(lanes.time)
        merit = torch.where(lanes.step % options.record == 0, lanes.step, -math.inf)
    else:
        merit = score = options.score(lanes.x, lanes.time).to(lanes.time)
    wanted = merit > best[owners]
    best[owners[wanted]] = merit[wanted]
    return torch.column_stack([owners.to(score), *lanes[:-1], score])[wanted]


def _scatter(
    gradients: Tensor, owners: Tensor, shares: Tensor, terms: Tensor, index: Tensor
) -> None:
    """Add terms, in threes, to the gradients (paths, knots, size) at the knots that share them."""
    _, n_knots, size = gradients.shape
    places = (index[:, :, None] + torch.arange(3, device=index.device)).flatten(1)
    for share, knot in zip(*(part.T for part in shares.topk(min(2, n_knots))), strict=True):
        flat = ((owners * n_knots + knot) * size)[:, None] + places
        gradients.view(-1).index_add_(0, flat.ravel(), (terms * share[:, None]).ravel())
