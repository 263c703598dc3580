"""Hands the torch engine's step to `torch.compile`, as one graph."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from rare_is._jit._modes import TRACING
from rare_is._jit._signature import signature
from rare_is.engines._stepper import Lanes

#: Takes the settings, the lanes, the normal numbers and the control's values.
Step = Callable[[Tensor, Lanes, Tensor, Tensor | None], Lanes]
#: A graph is for one number of lanes, so batches are padded to one of these.
_SIZES = (512, 4096, 32_768)


class CompiledStep:
    """`step`, compiled when first called with a batch of each size.

    The compiler would break its graph at autograd and at numpy constants. So the step's
    operators are recorded first, at the scheme's state `start`, and it is given that record.
    """

    def __init__(self, step: Step, start: Tensor) -> None:
        self.step, self.start = step, start
        self._graphs: dict[int, Any] = {}

    def __call__(self, settings: Tensor, lanes: Lanes, normal: Tensor, u: Tensor | None) -> Lanes:
        n = len(normal)
        size = next((size for size in _SIZES if size >= n), n)
        rows = torch.arange(size, device=normal.device).clamp_max(n - 1)
        columns = [column[rows] for column in (*lanes, normal, *([] if u is None else [u]))]
        if size not in self._graphs:
            self._graphs[size] = self._compile(settings, columns)
        return Lanes(*(result[:n] for result in self._graphs[size](settings, *columns)))

    def _flat(self, settings: Tensor, *columns: Tensor) -> tuple[Tensor, ...]:
        n_fields = len(Lanes._fields)
        lanes, (normal, *u) = Lanes(*columns[:n_fields]), columns[n_fields:]
        return tuple(self.step(settings, lanes, normal, u[0] if u else None))

    def _plainly(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        with _PlainTensors():
            return self._flat(*inputs)

    def _compile(self, settings: Tensor, columns: list[Tensor]) -> Any:
        from torch.fx.experimental.proxy_tensor import make_fx  # it takes a second to import

        samples = [torch.zeros_like(column) for column in columns]
        samples[0] += self.start
        try:
            digest = signature(functools.partial(self._flat, settings), samples, [settings])
            kept = _slot((digest, len(samples[0]), self.start.device))
            if not kept:
                with TRACING:
                    graph = make_fx(lambda *inputs: self._plainly(*inputs))(settings, *samples)
                found, expected = graph(settings, *columns), self._flat(settings, *columns)
                torch.testing.assert_close(found, expected, equal_nan=True)
                kept.append(torch.compile(graph.forward, dynamic=False))
        except Exception as error:  # the user's code may object to being traced in any way
            raise ValueError(
                f"engine='torch_compile' cannot trace this problem: {error}. Write its functions "
                "with torch operations on the whole batch, or use engine='torch'."
            ) from error
        return kept[0]


class _PlainTensors(TorchDispatchMode):
    """Swaps the tensor subclasses that users' functions see for their originals.

    `make_fx` knows a tensor by its identity, which a change of class loses.
    """

    def __init__(self) -> None:
        super().__init__()
        self._originals: dict[tuple[Any, ...], Tensor] = {}

    @staticmethod
    def _place(x: Tensor) -> tuple[Any, ...]:
        return x.untyped_storage()._cdata, x.storage_offset(), x.shape, x.stride(), x.dtype

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(
            Tensor, lambda x: self._originals.get(self._place(x), x), (args, kwargs or {})
        )
        result = func(*args, **kwargs)
        tree_map_only(Tensor, lambda x: self._originals.setdefault(self._place(x), x), result)
        return result


@functools.lru_cache(maxsize=24)
def _slot(key: Any) -> list[Any]:
    """Return the list that holds, or will hold, the compiled graph with this digest."""
    return []
