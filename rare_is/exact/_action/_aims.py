"""Points worth aiming at: the parts of a target and the wells of a cost, however narrow.

Descent from a random path finds the wide ones. A narrow one shows in a cloud of sample points only
in a few directions. But a formula that has several builds them from a minimum, a sum of
exponentials or the like, and each argument of such an operation has a slope from afar.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import spatial
from torch import Tensor
from torch.overrides import TorchFunctionMode

from rare_is._util._calculus import autograd_on
from rare_is.exact._action._descent import Descent
from rare_is.exact._action._landscape import Landscape
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._parts import Field
from rare_is.problems._seams import (
    costs_of,
    dynamics_of,
    functions_of,
    starts_of,
    stepping_of,
    stopping_of,
)

#: Operations that choose among their arguments, or respond to a narrow range of them, with the
#: signs under which an argument is to be minimised.
_SIGNS = {
    **dict.fromkeys(["minimum", "min", "amin", "fmin", "reciprocal", "rdiv", "rtruediv"], (1,)),
    **dict.fromkeys(["log", "log1p", "rsqrt"], (1,)),
    **dict.fromkeys(["maximum", "max", "amax", "fmax", "exp", "logsumexp", "logaddexp"], (-1,)),
    **dict.fromkeys(["sigmoid", "tanh", "erf", "erfc", "relu", "softplus", "abs"], (1, -1)),
    **dict.fromkeys(["clamp", "clip", "clamp_min", "clamp_max", "softmax", "softmin"], (1, -1)),
}
_COMPARISONS = ("lt", "le", "gt", "ge")
_MOST_PARTS, _MOST_AIMS = 256, 64
#: In standard deviations of plain paths: how far away anything is looked for.
_REACH = 40.0
#: Points in the cloud, by dimension.
_CLOUD = {1: 256, 2: 4096, 3: 8192, 4: 8192}

#: Gives the levels and the costs (2, n) at states (n, d).
Ends = Callable[[np.ndarray], np.ndarray]


class Aims(NamedTuple):
    """States (n, d) for a path to end at, and others for it to pass through."""

    ends: np.ndarray
    stops: np.ndarray


def aims_of(land: Landscape) -> Aims:
    costs, target = costs_of(land.problem), land.stopping.target

    def at(cost: Field, t: float) -> Callable[[Tensor], Tensor]:
        return lambda x: cost(x, x.new_full((len(x),), t))

    def ending(x: np.ndarray) -> np.ndarray:
        return land.at_end(x, land.longest)

    def paid(x: np.ndarray) -> np.ndarray:
        return np.outer([0, land.longest], running(torch.from_numpy(x)).numpy())

    def parts_of_target() -> np.ndarray:
        assert target is not None
        found = _follow_parts(land, target._level, lambda x: ending(x)[0] <= 0)
        return found[ending(found)[0] <= 0.1 * land.gap]

    terminal, running = at(costs.terminal, land.longest), at(costs.running, land.longest / 2)
    ends, stops = [lambda: _in_clouds(land, ending)], []
    if target is not None:
        ends.append(parts_of_target)
    if "terminal_cost" in costs.functions:
        ends.append(lambda: _follow_parts(land, terminal, None))
    if "running_cost" in costs.functions:
        stops = [lambda: _in_clouds(land, paid), lambda: _follow_parts(land, running, None)]
    return Aims(_gathered(land, ends), _gathered(land, stops))


def has_one_way(problem: Diffusion) -> bool:
    """Tell whether paths on a line have one interval to reach, and nothing else to choose."""
    target, starts = stopping_of(problem).target, starts_of(problem)
    if problem.dim > 1 or target is None or target._is_flat or costs_of(problem).functions:
        return False
    if any(function.takes_time for function in functions_of(problem).values()):
        return False
    size = float(dynamics_of(problem).noise.size(torch.from_numpy(starts[:1])))
    reach = np.geomspace(1, 1e5, 512) * size * math.sqrt(stepping_of(problem).dt)
    x = starts.mean() + np.r_[-reach[::-1], 0, reach][:, None]
    slopes = np.diff(target._level(torch.from_numpy(x)).numpy())
    with autograd_on():
        n_parts = _parts(target._level, starts[:1])[1].shape[1]
    return n_parts == 0 and bool((slopes <= 0).all() or (slopes >= 0).all())


def _gathered(land: Landscape, sources: Sequence[Callable[[], np.ndarray]]) -> np.ndarray:
    """Return the distinct points that the sources give, the nearest first."""
    x = np.zeros((0, land.dim))
    for source in sources:
        with contextlib.suppress(Exception):  # a function need not be defined so far out
            x = np.concatenate([x, source()])
    y = (x - land.center) / land.spread
    order = np.argsort(np.square(y).sum(1), kind="stable")
    near = np.triu(spatial.distance.cdist(y[order], y[order]) < 0.02, 1)
    return x[order[~near.any(0)][:_MOST_AIMS]]


class _Parts(TorchFunctionMode):
    """Gathers, with their signs, the arguments of the operations in `_SIGNS`."""

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows = n_rows
        self.columns: list[Tensor] = []

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[Tensor] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        name = getattr(func, "__name__", "").strip("_")
        watched, signs = args[:2], _SIGNS.get(name, ())
        if name in _COMPARISONS and len(args) == 2:
            watched, signs = [args[0] - args[1]], (1, -1)
        elif name in ("div", "truediv", "true_divide"):
            watched, signs = args[1:2], (1,)
        elif name == "pow" and len(args) == 2 and isinstance(args[1], int | float) and args[1] < 0:
            watched, signs = args[:1], (1,)
        for value in watched if signs else ():
            if isinstance(value, Tensor) and value.requires_grad and self.n_rows in value.shape:
                rows = value.as_subclass(Tensor).movedim(value.shape.index(self.n_rows), 0)
                is_pair = len(args) > 1 and isinstance(args[1], Tensor)
                is_reduction = name in ("min", "max", "amin", "amax") and not is_pair
                if rows.numel() > self.n_rows or not is_reduction:
                    self.columns += [
                        sign * rows.reshape(self.n_rows, -1).double() for sign in signs
                    ]
        return func(*args, **(kwargs or {}))


def _parts(function: Callable[[Tensor], Tensor], x: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the states as a leaf, and all parts of `function` there, of shape (n, parts)."""
    # The batch is told from other axes by its length.
    n = len(x) + 3 + (len(x) + 3 == x.shape[1])
    leaf = torch.from_numpy(x[np.arange(n) % len(x)]).requires_grad_()
    with _Parts(n) as parts:
        function(leaf)
    return leaf, torch.cat([leaf[:, :0], *parts.columns], 1)[: len(x)]


def _follow_parts(
    land: Landscape,
    function: Callable[[Tensor], Tensor],
    has_arrived: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Minimise each part of `function`, until it settles or has arrived."""
    with autograd_on():
        n_parts = _parts(function, land.center[None])[1].shape[1]
    if not 0 < n_parts <= _MOST_PARTS:
        return np.zeros((0, land.dim))
    y = 1e-3 * np.random.default_rng(0).standard_normal((n_parts, land.dim))
    units = np.zeros(n_parts)

    def objective(_: np.ndarray, y: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
        x = land.center + y * land.spread
        with autograd_on():
            leaf, parts = _parts(function, x)
            own = parts.diagonal()
            slopes[:] = torch.autograd.grad(own.sum(), leaf)[0][:n_parts].numpy() * land.spread
        if not units.any():
            units[:] = np.nan_to_num(5 / np.linalg.norm(slopes, axis=1), posinf=0)
        is_over = np.linalg.norm(y, axis=1) > _REACH
        slopes *= (units * ~(is_over if has_arrived is None else is_over | has_arrived(x)))[:, None]
        values[:] = own.detach().numpy() * units

    Descent(y).run(objective, np.arange(n_parts), 40, 1e-4)
    lengths = np.linalg.norm(y, axis=1)
    # A part that falls without end still gives a direction.
    y[lengths > _REACH] *= 6 / _REACH
    return land.center + y[units > 0] * land.spread


def _in_clouds(land: Landscape, ends: Ends) -> np.ndarray:
    """Search the few directions in which a function varies most, and each of those alone.

    Most functions of many coordinates depend on only a few combinations of them.
    """
    d, target = land.dim, land.stopping.target
    if d in _CLOUD or (target is not None and target._is_flat):
        return _in_cloud(land, ends, np.eye(d))
    rng, n = np.random.default_rng(0), int(np.clip(4096 // d, 4, 32))
    y = rng.standard_normal((n, 1, d)) * np.geomspace(1, 8, n)[:, None, None]
    points = land.center + (y + 1e-3 * np.eye(d + 1, d)).reshape(-1, d) * land.spread
    values = ends(points).reshape(2 * n, d + 1)
    slopes = values[:, :-1] - values[:, -1:]
    slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True), posinf=0)
    sizes, axes = np.linalg.svd(slopes, full_matrices=False)[1:]
    rank = int((sizes > 0.02 * sizes[0]).sum())
    if rank in _CLOUD:
        return _in_cloud(land, ends, axes[:rank])
    lines = np.concatenate([axes[:3], np.eye(d)[: 12 * (d <= 12)]])
    return np.concatenate([_in_cloud(land, ends, line[None], True) for line in lines])


def _in_cloud(land: Landscape, ends: Ends, axes: np.ndarray, is_cut: bool = False) -> np.ndarray:
    """Return the sample points, in the span of `axes`, that beat their neighbours.

    In a mere cut through a function, only those count that are in the target.
    """
    rng, d = np.random.default_rng(0), len(axes)
    n, axes = _CLOUD.get(d, 2048), axes * land.spread

    def scores(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level, cost = ends(land.center + y.reshape(-1, d) @ axes).reshape(2, *y.shape[:-1])
        price = np.where(level <= 0, np.square(y).sum(-1) / 2 + cost, np.inf)
        return np.nan_to_num(level, nan=np.inf).clip(0), np.nan_to_num(price, nan=1e308)

    y = rng.standard_normal((n, d))
    radii = np.exp(rng.uniform(math.log(0.5), math.log(_REACH * math.sqrt(max(d / 4, 1))), n))
    y *= (radii / np.linalg.norm(y, axis=1))[:, None]
    level, price = scores(y)
    order = np.lexsort((price, level))
    y, level, price = y[order], level[order], price[order]
    is_lowest = spatial.KDTree(y).query(y, 6 + 6 * min(d, 4))[1].min(1) == np.arange(n)
    is_flat = land.stopping.target is not None and land.stopping.target._is_flat
    is_near = (np.linalg.norm(y, axis=1) < _REACH / 2) & (not is_flat and not is_cut)
    y = y[is_lowest & ((level == 0) | is_near)][:12]
    if is_flat and len(y):  # nothing but trial and error can lead to the boundary
        for size in np.geomspace(1, 0.02, 12 + 4 * min(d, 20)):
            trials = y[:, None] * (1 - rng.random((len(y), 64, 1)) * size / 4)
            trials += size * rng.standard_normal(trials.shape) * 2 / math.sqrt(d)
            trials[:, 0] = y
            y = trials[np.arange(len(y)), scores(trials)[1].argmin(1)]
    return land.center + y @ axes
