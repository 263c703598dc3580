"""Tells whether a copy of a function computes what the function does, up to rounding."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from rare_is._jit._modes import values_of

#: By whether some of the arithmetic is in single precision.
_TOLERANCES = {False: 1e-8, True: 1e-3}
_EPSILONS = {False: 2.0**-52, True: 2.0**-23}


def differing(
    found: Sequence[np.ndarray],
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    single: bool,
    rough: bool = False,
) -> int | None:
    """Return a row in which `found`, of shapes (n, k), is not `function(*inputs)`, if any.

    Each column is judged on its own scale, and NaN must meet NaN. With `rough`, each output has
    one scale, and only finite values count.
    """

    def evaluate(factor: float) -> list[np.ndarray]:
        moved = [x * factor if x.is_floating_point() else x for x in inputs]
        return [values_of(y).reshape(len(y), -1).astype(float) for y in function(*moved)]

    def first_miss(floors: Sequence[np.ndarray | float]) -> int | None:
        for ours, theirs, floor in zip(found, expected, floors, strict=True):
            usable = np.abs(theirs) < 1e30
            sizes = np.where(usable, np.abs(theirs), 0)
            typical = sizes.mean() if rough else np.sort(sizes, 0)[len(sizes) // 2]
            # A sum whose terms cancel is off by their rounding, and the other columns hint at it.
            noise = 4 * _EPSILONS[single] * sizes.max(1, keepdims=True, initial=0) + floor
            close = np.abs(ours - theirs) <= _TOLERANCES[single] * (sizes + typical) + noise + 1e-37
            wild = rough | ~(np.abs(ours) < 1e29)
            missed = ~np.where(usable, close, wild).all(1)
            if missed.any():
                return int(missed.argmax())
        return None

    with np.errstate(all="ignore"):
        expected = evaluate(1)
        row = first_miss([0.0] * len(found))
        if row is None or rough:
            return row
        # Allow what the inputs' own rounding does. A jump shows on one side only, and is no excuse.
        try:
            sides = [evaluate(1 + sign * 2 * _EPSILONS[single]) for sign in (-1, 1)]
        except Exception:  # the function need not be defined there
            return row
        changes = [
            np.nan_to_num(np.minimum(np.abs(below - value), np.abs(above - value)), posinf=0)
            for below, value, above in zip(sides[0], expected, sides[1], strict=True)
        ]
        return first_miss([8 * (change + np.quantile(change, 0.9, 0)) for change in changes])
