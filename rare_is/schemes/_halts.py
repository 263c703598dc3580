"""Watches each part of a `Halts` by the rule that it would have alone."""

from collections.abc import Mapping

import torch
from torch import Tensor

from rare_is.problems._diffusion import Diffusion
from rare_is.problems._noise import Noise
from rare_is.problems._restated import Halts
from rare_is.problems._seams import stopping_of
from rare_is.schemes._crossing import Crossing, Stride
from rare_is.sets import Set


def watched_parts(region: Set) -> tuple[Set, ...]:
    return region.watched if isinstance(region, Halts) else (region,)


def final_sets(problem: Diffusion) -> list[Set]:
    """Return the sets from which no path goes on, so that a step into them may be cut short."""
    absorbing = stopping_of(problem).absorbing.values()
    return [part for region in absorbing for part in watched_parts(region)]


class PartByPart(Crossing):
    """The marked parts need no rule: the level of the whole tells of them."""

    def __init__(self, region: Set, noise: Noise, rules: Mapping[Set, Crossing]) -> None:
        super().__init__(region, noise, False)
        self.parts = [rules[part] for part in watched_parts(region)]
        self.n_normals = max((part.n_normals for part in self.parts), default=0)

    def entered(self, stride: Stride, level: Tensor, growth: Tensor) -> Tensor | None:
        tests = (
            part.entered(stride, part.region._level(stride.after), growth) for part in self.parts
        )
        found = [test for test in tests if test is not None]
        return torch.stack(found).any(0) if found else None
