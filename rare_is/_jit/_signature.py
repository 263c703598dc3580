"""A digest of all that a torch function does, many times cheaper than tracing it.

Compiled code is reused by this digest, never by the function's identity: a global, a closed-over
array or a module's weights may have changed since it was compiled.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from rare_is._util._calculus import autograd_on


def signature(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    parameters: Sequence[Tensor],
) -> bytes:
    """Digest the operators that `function(*inputs)` runs, their wiring and every constant.

    Only the values of `parameters` are left out. The arguments are those of `trace`.
    """
    listener = _Listener()
    with autograd_on():
        samples = [tensor[:2].clone() for tensor in inputs]
        listener.note(samples, read=True)
        listener.note(list(parameters), read=False)
        with listener:
            outputs = function(*samples)
        listener.note(list(outputs), read=True)
    listener.digest.update(repr(listener.words).encode())
    return listener.digest.digest()


class _Listener(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.digest = hashlib.blake2b(digest_size=20)
        self.words: list[Any] = []
        # The storage is kept too, so that its address is not used again.
        self._storages: dict[int, tuple[int, Any]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes over a second

    def note(self, value: Any, read: bool) -> None:
        """Describe a value; with `read`, also the contents of a tensor not met before."""
        if isinstance(value, Tensor):
            storage = value.untyped_storage()
            if storage._cdata not in self._storages:
                self._storages[storage._cdata] = len(self._storages), storage
                if read:
                    raw = torch.empty(0, dtype=torch.uint8, device=value.device).set_(storage)
                    self.digest.update(raw.cpu().numpy().data)
            layout = value.storage_offset(), *value.shape, *value.stride()
            self.words.append((self._storages[storage._cdata][0], value.dtype, layout))
        elif isinstance(value, list | tuple):
            self.words.append(("items", len(value)))
            for item in value:
                self.note(item, read)
        else:
            self.words.append(value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.words.append(func.__name__)
        self.note([*args, *(kwargs or {}).items()], read=True)
        result = func(*args, **(kwargs or {}))
        self.note(result, read=False)
        return result
