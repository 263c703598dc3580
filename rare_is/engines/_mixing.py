"""Draws paths of a mixture, part by part, and weighs them by its whole density."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import SeedSequence

from rare_is.controls._base import DiffusionControl
from rare_is.controls._route import N_COEFFICIENTS, RouteControl
from rare_is.engines._base import Options
from rare_is.engines._seeds import child
from rare_is.results._paths import Paths

#: Runs paths of one part. Their `_ratios` (n, parts - 1) hold the log of each other part's
#: density over that part's.
RunPart = Callable[[int, SeedSequence, Options], Paths]


def options_for(part: DiffusionControl, options: Options) -> Options:
    """Of a mixture's parts, only those that follow routes are trained."""
    has_gradients = options.gradients and isinstance(part, RouteControl)
    return dataclasses.replace(options, gradients=has_gradients)


def run_mixture(
    runs: Sequence[RunPart],
    chances: Sequence[float],
    n_paths: int,
    seed: SeedSequence,
    options: Options,
) -> Paths:
    """Run one chunk. `_parts` tells whom each path followed, and `_ratios` how all parts see it."""
    labels = np.random.default_rng(child(seed, "parts")).choice(len(chances), n_paths, p=chances)
    batches, drawn = [], np.array(chances) > 0
    for part in np.unique(labels).tolist():
        rows = np.flatnonzero(labels == part)
        paths = runs[part](len(rows), child(seed, part), options.part(rows, len(rows) / n_paths))
        seen = np.zeros((len(rows), 0)) if paths._ratios is None else paths._ratios
        # A part that is not finite along a path could not have drawn it.
        others = np.insert(np.where(seen < np.inf, seen, -np.inf), part, 0, 1)
        change = -np.logaddexp.reduce(others[:, drawn] + np.log(np.array(chances)[drawn]), 1)
        if options.gradients and paths._gradients is None:
            paths._gradients = np.zeros((len(rows), N_COEFFICIENTS), np.float32)
        batches.append(
            dataclasses.replace(
                paths,
                log_weights=paths.log_weights + change,
                log_likelihood_ratios=paths.log_likelihood_ratios + change,
                _parts=labels[rows],
                _ratios=others + change[:, None],
            )
        )
    return Paths._concatenate(batches)._take(np.argsort(np.argsort(labels, kind="stable")))
