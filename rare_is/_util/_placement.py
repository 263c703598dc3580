"""Constants beside the states, without a copy from the host on every step."""

import functools

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    """Return `values` on the device of `like`, and in its dtype unless they are integers."""
    array = np.asarray(values)
    dtype = torch.int64 if array.dtype.kind == "i" else like.dtype
    if like.device.type == "cpu":
        return torch.tensor(array, dtype=dtype, device="cpu")
    return _on_device(array.tobytes(), array.dtype, array.shape, like.device, dtype)


@functools.lru_cache(maxsize=256)
def _on_device(
    data: bytes, kind: np.dtype, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # autograd may meet it later
        return torch.tensor(np.frombuffer(data, kind).reshape(shape), dtype=dtype, device=device)
