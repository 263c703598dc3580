"""The gradient of each path's stochastic integral in a network's parameters."""

import math

import numpy as np
import torch
from torch import Tensor

from rare_is.controls._network import NetworkControl
from rare_is.results._paths import Steps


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
