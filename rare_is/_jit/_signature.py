"""A digest of all that a torch function does, many times cheaper than tracing it.

Compiled code is reused by this digest, never by the function's identity: a global, a closed-over
array or a module's weights may have changed since it was compiled.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from rare_is._jit._modes import TRACING, Mode, moves_nothing, values_of
from rare_is._jit._rules import FACTORIES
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
    with TRACING, autograd_on():
        samples = [tensor[:2].clone() for tensor in inputs]
        listener.note(samples)
        listener.follow([*samples, *parameters])
        for tensor in parameters:  # what shares a parameter's storage is constant
            if tensor.untyped_storage().nbytes() > tensor.nbytes:
                listener.read(_whole(tensor))
        with listener:
            outputs = function(*samples)
        listener.note(list(outputs))
    listener.digest.update(repr(listener.words).encode())
    return listener.digest.digest()


def _whole(tensor: Tensor) -> Tensor:
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    return tensor.detach().as_strided((size,), (1,), 0)


class _Listener(Mode):
    """Reads a constant each time that it is used, as the tracer does: numpy may write to it."""

    def __init__(self) -> None:
        super().__init__()
        self.digest = hashlib.blake2b(digest_size=20)
        self.words: list[Any] = []
        # Those that depend on the inputs. Each is kept, so that its address is not used again.
        self._storages: dict[int, tuple[int, Any]] = {}

    def _follows(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.untyped_storage()._cdata in self._storages
        return isinstance(value, list | tuple) and any(map(self._follows, value))

    def read(self, tensor: Tensor) -> None:
        self.digest.update(values_of(tensor).tobytes())

    def follow(self, value: Any) -> None:
        """Take tensors to depend on the inputs from now on."""
        if isinstance(value, Tensor):
            storage = value.untyped_storage()
            self._storages.setdefault(storage._cdata, (len(self._storages), storage))
            self.note(value)
        elif isinstance(value, list | tuple):
            for item in value:
                self.follow(item)

    def note(self, value: Any) -> None:
        """Describe a value, and the contents of a constant."""
        if isinstance(value, Tensor):
            number, _ = self._storages.get(value.untyped_storage()._cdata, (None, None))
            if number is None:
                self.read(value)
            layout = value.storage_offset(), *value.shape, *value.stride()
            self.words.append((number, value.dtype, layout))
        elif isinstance(value, list | tuple):
            self.words.append(("items", len(value)))
            for item in value:
                self.note(item)
        else:
            self.words.append(value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        operands = [*args, *kwargs.items()]
        if name in FACTORIES or not self._follows(operands):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result  # or its digest is by chance
        self.words.append(func.__name__)
        self.note(operands)
        if func._schema.is_mutable and not moves_nothing(func):
            target = kwargs.get("out", args[0])
            if isinstance(target, Tensor) and not self._follows(target):
                self.read(_whole(target))
        result = func(*args, **kwargs)
        self.follow(result)
        return result
