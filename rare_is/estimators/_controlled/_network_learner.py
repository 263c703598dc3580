"""Trains a network, or a grid of Gaussians, from the recorded steps of paths."""

import copy
import math

import numpy as np
import torch
from numpy.random import SeedSequence
from torch import Tensor

from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl
from rare_is.controls._simple import SumControl
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._controlled._learner import Design, Survey
from rare_is.results._paths import Paths, Steps


def new_network(
    frame: Frame, clock: str, hidden: tuple[int, ...], seed: SeedSequence
) -> NetworkControl:
    generator = torch_generator(child(seed, "network"))
    return NetworkControl(frame, clock, hidden, output="force", generator=generator)


class NetworkLearner:
    """A `Learner` of `network`, which is added to a fixed `base` if there is one."""

    needs = {"record": 1}
    is_coarse = False

    def __init__(self, network: NetworkControl, base: DiffusionControl | None) -> None:
        self.network = network.requires_grad_()
        self.control = network if base is None else SumControl(base, network)
        self.sizes = [parameter.numel() for parameter in network.parameters()]
        self.size, self.is_linear = sum(self.sizes), not network.hidden

    def batch_size(self, mean_length: float, efficiency: float) -> int:
        return int(np.clip(4e5 / mean_length, 256, 2048))

    def design(self, paths: Paths, log_weights: np.ndarray, efficiency: float) -> Design:
        assert paths.steps is not None
        return Design(network_gradients(self.network, paths.steps), 0.03)

    def apply(self, change: np.ndarray) -> None:
        parts = torch.from_numpy(change).split(self.sizes)
        for parameter, part in zip(self.network.parameters(), parts, strict=True):
            parameter.detach().add_(part.reshape(parameter.shape).to(parameter))

    def relocate(self, survey: Survey) -> None:
        """A network cannot be carried over to another box."""

    def refined(self, survey: Survey, most: float) -> None:
        return None

    def extended(self, survey: Survey) -> None:
        return None

    def finished(self, survey: Survey) -> Control:
        return copy.deepcopy(self.control).requires_grad_(False)


def network_gradients(network: NetworkControl, steps: Steps) -> np.ndarray:
    """Return `d (int u . dW) / d parameters` for each path, of shape (n, P).

    A layer's gradient is the sum over steps of its output's gradient times its input. Cutting
    paths into segments of one length turns those sums into one batched product.
    """
    assert steps.increments is not None
    counts = steps.counts
    length = (
        int(counts.max())
        if counts.min() == counts.max()
        else int(np.clip(counts.mean() / 4, 8, 256))
    )
    n_segments = -(-counts // length)
    owners = np.repeat(np.arange(len(counts)), n_segments)
    within = np.arange(len(owners)) - np.repeat(n_segments.cumsum() - n_segments, n_segments)
    first, end = (counts.cumsum() - counts)[owners] + within * length, counts.cumsum()[owners]
    like = next(network.parameters())
    total = like.new_zeros((len(counts), sum(p.numel() for p in network.parameters())))
    batch = math.ceil(4096 / length)  # rows that stay in cache
    for start in range(0, len(owners), batch):
        part = slice(start, start + batch)
        rows = first[part, None] + np.arange(length)
        real = (rows < end[part, None]).ravel()
        rows = np.minimum(rows, end[part, None] - 1).ravel()
        taps: list[Tensor] = []
        u = network._evaluate(
            like.new_tensor(steps.states[rows]), like.new_tensor(steps.times[rows]), taps
        )
        pulls = torch.autograd.grad(
            u, taps[1::2], like.new_tensor(steps.increments[rows] * real[:, None])
        )
        pieces = []
        for entering, pull in zip(taps[::2], pulls, strict=True):
            entering, pull = (a.detach().reshape(-1, length, a.shape[1]) for a in (entering, pull))
            pieces += [(pull.transpose(1, 2) @ entering).flatten(1), pull.sum(1)]
        total.index_add_(0, torch.as_tensor(owners[part], device=like.device), torch.cat(pieces, 1))
    return total.cpu().numpy()
