"""The ufuncs of numpy and scipy.special, in torch.

Whoever writes numpy computes both branches of a choice freely, NaN and all, and takes the root of
a distance that may be 0. Plain autograd would make the gradient NaN there; these do not.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
import torch
from torch import Tensor

from rare_is._functions._numpy._convert import floating, promoted

Rule = Callable[..., Tensor]


def _shielded(operation: Rule, is_cusp: Callable[[Tensor], Tensor] | None = None) -> Rule:
    """Pass no gradient where none arrives, nor where the result `is_cusp`."""

    def rule(*operands: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() and any(a.requires_grad for a in operands)):
            return operation(*operands)
        views = [a.view_as(a) for a in torch.broadcast_tensors(*operands)]
        result = operation(*views)
        arrived: list[Tensor] = []
        cusps = None if is_cusp is None else is_cusp(result.detach())

        def note(gradient: Tensor) -> None:
            arrived[:] = [gradient]

        def shield(gradient: Tensor) -> Tensor:
            gradient = torch.where(arrived[0] == 0, 0, gradient)
            return gradient if cusps is None else torch.where(cusps, 0, gradient)

        result.register_hook(note)
        for view in views:
            if view.requires_grad:
                view.register_hook(shield)
        return result

    return rule


def _is_zero(value: Tensor) -> Tensor:
    return value == 0


def power(a: object, b: object) -> Tensor:
    base, exponent = promoted(a, b)
    if isinstance(b, int | float | np.number):  # torch has quick forms for these
        order = float(b) if base.is_floating_point() else int(b)
        return _shielded(lambda a: a**order, _is_zero if 0 < order < 1 else None)(base)
    return _shielded(torch.pow)(base, exponent)


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    return a @ b


def _heaviside(a: Tensor, at_zero: Tensor) -> Tensor:
    return torch.where(a == 0, at_zero, torch.where(a.isnan(), a, (a > 0).to(a.dtype)))


def _skipping_nan(pick: Rule) -> Rule:
    return lambda a, b: torch.where(a.isnan(), b, torch.where(b.isnan(), a, pick(a, b)))


def _xlogy(log: Rule) -> Rule:
    return lambda a, b: torch.where((a == 0) & ~b.isnan(), 0, a * log(b))


def _as_named(module: object, names: str) -> dict[str, Rule]:
    return {name: getattr(module, name) for name in names.split()}


#: These keep integers whole, and have no slope that could be NaN.
_PLAIN: dict[str, Rule] = {
    **_as_named(torch, "add subtract negative positive absolute maximum minimum remainder fmod"),
    **_as_named(torch, "less less_equal greater greater_equal not_equal isnan isinf isfinite"),
    **_as_named(torch, "logical_and logical_or logical_xor logical_not"),
    **_as_named(torch, "bitwise_and bitwise_or bitwise_xor"),
    "equal": torch.eq,
    "invert": torch.bitwise_not,
    "left_shift": torch.bitwise_left_shift,
    "right_shift": torch.bitwise_right_shift,
    "floor_divide": lambda a, b: torch.div(a, b, rounding_mode="floor"),
    "sign": lambda a: torch.where(a.isnan(), a.detach(), a.sign()),
    "fmax": _skipping_nan(torch.maximum),
    "fmin": _skipping_nan(torch.minimum),
    "conjugate": torch.clone,
    "matmul": _matmul,
    "vecdot": lambda a, b: (a * b).sum(-1),
    "multiply": _shielded(torch.mul),
    "reciprocal": _shielded(lambda a: a.reciprocal().to(a.dtype)),
    "square": _shielded(torch.square),
}
#: These give floats, even for integers.
_FLOATING: dict[str, Rule] = {
    **_as_named(torch, "divide exp exp2 expm1 log log2 log10 log1p logaddexp"),
    **_as_named(torch, "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2"),
    **_as_named(torch, "arcsinh arccosh arctanh"),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "fabs": torch.abs,
    "rint": torch.round,
    "float_power": torch.pow,
    "heaviside": _heaviside,
    "copysign": lambda a, b: torch.where(b < 0, -a.abs(), a.abs()),
}
_ROOTS: dict[str, Rule] = {
    **_as_named(torch, "sqrt hypot"),
    "cbrt": lambda a: a.sign() * a.abs() ** (1 / 3),
}
# These keep integers whole from numpy 2.1 on.
(_PLAIN if np.floor(1).dtype.kind == "i" else _FLOATING).update(
    _as_named(torch, "floor ceil trunc")
)
_SPECIAL: dict[str, Rule] = {
    **_as_named(torch.special, "erf erfc erfcx erfinv expit gammaln psi ndtri log_ndtr"),
    **_as_named(torch.special, "i0 i0e i1 i1e exp2 expm1 log1p"),
    "ndtr": lambda a: torch.erfc(a * -math.sqrt(0.5)) / 2,
    "logit": lambda a: (a / (1 - a)).log(),
    "log_expit": lambda a: -torch.nn.functional.softplus(-a, threshold=40),
    "gamma": lambda a: a.lgamma().exp() * torch.where((a < 0) & (a.floor() % 2 == 1), -1, 1),
    "xlogy": _xlogy(torch.log),
    "xlog1py": _xlogy(torch.log1p),
    "entr": lambda a: torch.where(a < 0, -math.inf, -_xlogy(torch.log)(a, a)),
    "exprel": lambda a: torch.where(a == 0, 1, a.expm1() / torch.where(a == 0, 1, a)),
    "exp10": lambda a: 10**a,
    "cosm1": lambda a: -2 * (a / 2).sin().square(),
    "huber": lambda d, r: torch.where(r.abs() <= d, r * r / 2, d * (r.abs() - d / 2)),
}


def _on(convert: Callable[[object], object], rule: Rule) -> Rule:
    return lambda *operands: rule(*promoted(*map(convert, operands)))


UFUNCS: dict[np.ufunc, Rule] = {
    **{getattr(np, name): _on(lambda a: a, rule) for name, rule in _PLAIN.items()},
    **{getattr(np, name): _on(floating, _shielded(rule)) for name, rule in _FLOATING.items()},
    **{getattr(np, name): _on(floating, _shielded(f, _is_zero)) for name, f in _ROOTS.items()},
    **{getattr(scipy.special, name): _on(floating, _shielded(f)) for name, f in _SPECIAL.items()},
    scipy.special.cbrt: _on(floating, _shielded(_ROOTS["cbrt"], _is_zero)),
    np.power: power,
}
