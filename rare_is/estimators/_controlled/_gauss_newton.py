"""One Gauss-Newton step: regress the paths' weights on their gradients `G = int phi . dW`.

If a path's log weight is `c + delta . G`, adding `delta` to the coefficients makes it constant.
What the regression explains is thereby removed, so its noise vanishes near the optimum.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from rare_is.controls._spline import SplineControl
from rare_is.estimators._shared._easing import efficiency


def regression_targets(log_weights: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what to regress, and how much each path matters.

    With `v = w ** power` scaled to mean 1, their product is `(v - 1) / power`. At power 1 that is
    the gradient of the cross-entropy, which seeks out every route and needs no epsilon for paths
    that fail. Each path matters by `(v + 1) / 2`, so curvature is measured half-way between the
    present paths and the wanted ones, and no single path can throw the step. At power 0 the
    targets are the centred log weights: the log-variance.
    """
    if power == 0:
        return log_weights - log_weights.mean(), np.ones(len(log_weights))
    v = np.exp(power * (log_weights - log_weights.max()))
    v /= v.mean()
    return 2 * (v - 1) / (v + 1) / power, (v + 1) / 2


def tempering(log_weights: np.ndarray, least_efficiency: float) -> float:
    """Return the highest power, up to 1, at which the counting paths are that efficient."""
    counted, power = log_weights[log_weights > -np.inf], 1.0
    while efficiency(power * counted) < least_efficiency:
        power *= 0.8
    return power


def novelty(gradients: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Return how far each path strays into coefficients that few others touch; 1 on average."""
    counted = log_weights > -np.inf
    squares = np.square(gradients)
    usual = counted.astype(squares.dtype) @ squares / counted.sum()
    leverage = squares @ (1 / (usual + 0.003 * usual.mean() + 1e-30))
    return np.nan_to_num(leverage / leverage[counted].mean(), nan=1.0)


class Step(NamedTuple):
    """A change of coefficients."""

    delta: np.ndarray
    #: Its Kullback-Leibler divergence.
    size: float
    #: Its cosine with the step before: positive while there is a trend, negative amid noise.
    trend: float


def regress(
    gradients: np.ndarray,
    targets: np.ndarray,
    emphasis: np.ndarray,
    damping: float,
    last: np.ndarray | None,
    penalty: np.ndarray | None = None,
    current: np.ndarray | None = None,
) -> Step:
    """Solve the weighted, penalised regression. `gradients` (n, K) is overwritten.

    `penalty` is a matrix of unit trace, or None for a ridge. It counts as much as `damping * K`
    further paths, and less as the targets shrink. A little of it bears on the `current`
    coefficients too, so that where no path goes the control is smoothed, not left to noise.
    """
    n, size = gradients.shape
    shares = (emphasis / n).astype(gradients.dtype)
    mean = shares @ gradients
    if not np.isfinite(mean).all():  # of paths that diverged
        gradients[~np.isfinite(gradients).all(1)] = 0
        mean = shares @ gradients
    gradients -= mean
    gradients *= np.sqrt(emphasis).astype(gradients.dtype)[:, None]
    y = (np.sqrt(emphasis) * targets).astype(gradients.dtype)
    noise = min(float(y.var()), 1.0)
    dual = penalty is None and size > n
    gram = (gradients @ gradients.T if dual else gradients.T @ gradients).astype(np.float64)
    total = max(float(np.trace(gram)), 1e-300)
    strength = damping * total * min(size / n, 1.0)
    pull: Any = 0.0
    if penalty is not None:
        strength *= noise + 0.01
        gram += strength * penalty
        pull = 0.2 * strength * noise * (penalty @ current)
    ridge = strength / len(gram) if penalty is None else 0.0
    gram[np.diag_indices_from(gram)] += ridge + 1e-9 * total / size
    delta = _solve(gram, y if dual else y @ gradients - pull)
    delta = (delta.astype(y.dtype) @ gradients if dual else delta).astype(np.float64)
    effect, trend = gradients @ delta.astype(y.dtype), 1.0
    if last is not None and len(last) == size:
        earlier = gradients @ last.astype(y.dtype)
        trend = float(effect @ earlier) / max(
            float(linalg.norm(effect) * linalg.norm(earlier)), 1e-300
        )
    return Step(delta, float(effect @ effect) / (2 * n), trend)


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve by Cholesky's method; the result is NaN if `gram` is far from positive definite."""
    # The floor must outweigh the rounding of single-precision sums over redundant splines.
    for floor in (1e-5, 1e-3, 0.1):
        gram[np.diag_indices_from(gram)] *= 1 + floor
        with contextlib.suppress(linalg.LinAlgError):
            factor = linalg.cho_factor(gram.T, check_finite=False)
            return linalg.cho_solve(factor, right, check_finite=False)
    return np.full(len(gram), np.nan)


def roughness(control: SplineControl) -> np.ndarray:
    """Return a penalty on the size of the force and, mainly, on its changes from knot to knot."""
    return _roughness(tuple(shape for _, _, shape in control.blocks()))


def squared_differences(sizes: tuple[int, ...], *axes: int) -> sparse.sparray:
    """Return `D' D`, where D takes differences of a grid's values along each of `axes` in turn."""
    factors = [np.diff(np.eye(size), axes.count(axis), axis=0) for axis, size in enumerate(sizes)]
    return functools.reduce(sparse.kron, [sparse.csr_array(f.T @ f) for f in factors])


@functools.lru_cache(maxsize=4)
def _roughness(shapes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    blocks = []
    for n_terms, *sizes in shapes:
        shape, space = tuple(sizes), range(1, len(sizes))
        block = sum(0.03 * squared_differences(shape, axis) for axis in space)
        block += sum(squared_differences(shape, a, b) for a in space for b in range(len(shape)))
        blocks += [block] * n_terms
    penalty = sparse.block_diag(blocks).toarray()
    return penalty / np.trace(penalty)
