"""What all that listen to torch's operators share."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _python_dispatch

from rare_is._util._locks import Lock

#: Held while a dispatch mode is on. torch keeps flags for them that all threads share.
TRACING = Lock()


class Mode(_python_dispatch.TorchDispatchMode):
    """A dispatch mode. Enter it with `TRACING` held."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes over a second


def moves_nothing(func: Any) -> bool:
    """Tell whether an operator only gives another view of a storage."""
    return func.is_view or torch.Tag.inplace_view in func.tags or "_unsafe_view" in func.__name__


def values_of(tensor: Tensor) -> np.ndarray:
    return tensor.detach().as_subclass(Tensor).cpu().resolve_neg().numpy()


def _leave_modes() -> None:
    """Clear the flags of a mode whose thread did not live through a fork."""
    if not torch._C._len_torch_dispatch_stack():
        for name, value in list(vars(_python_dispatch).items()):
            if name.startswith("_is_in_") and value is True:
                setattr(_python_dispatch, name, False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_modes)
