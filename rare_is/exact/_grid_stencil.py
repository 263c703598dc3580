"""Jump rates that stand for a drift and a diffusion, and are never negative."""

import itertools

import numpy as np
from scipy import special


def split_diffusion(
    diffusion: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Write matrices (n, d, d) as `sum_k weight_k e_k e_k'`, with whole-number vectors `e_k`.

    Returns the vectors (n, k, d), the weights (n, k), and rows (n, k, d) that take a drift to
    its parts along the vectors. A matrix that is singular across the axes has no such form, so
    its correlations are first shrunk until no eigenvalue is below `least`. The last result
    tells whether that happened.
    """
    n, d, _ = diffusion.shape
    variances = np.einsum("nii->ni", diffusion)
    scales = np.sqrt(variances[:, :, None] * variances[:, None])
    if (np.abs(diffusion) * (1 - np.eye(d)) <= 1e-12 * scales).all():
        axes = np.broadcast_to(np.eye(d, dtype=np.int64), (n, d, d))
        return axes, variances, axes, False
    if (diffusion == diffusion[0]).all():
        diffusion, variances = diffusion[:1], variances[:1]
    spreads = np.sqrt(np.maximum(variances, 1e-9 * variances.max()))
    scales = spreads[:, :, None] * spreads[:, None]
    correlation = np.where(np.eye(d, dtype=bool), 1.0, diffusion / scales)
    lift = np.maximum(least - np.linalg.eigvalsh(correlation)[:, :1, None], 0)
    diffusion = (correlation + lift * np.eye(d)) / (1 + lift) * scales
    vectors, weights = _selling(diffusion)
    shares = weights[:, :, None] * (vectors @ np.linalg.inv(diffusion))
    vectors, weights, shares = (
        np.broadcast_to(part, (n, *part.shape[1:])) for part in (vectors, weights, shares)
    )
    return vectors, weights, shares, bool(lift.any())


def _selling(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Selling's decomposition in two or three dimensions (see Fehrenbach and Mirebeau 2014)."""
    n, d, _ = matrices.shape
    base = np.tile(np.vstack([np.eye(d), -np.ones(d)]).astype(np.int64), (n, 1, 1))
    pairs = list(itertools.combinations(range(d + 1), 2))
    others = [[k for k in range(d + 1) if k not in pair] for pair in pairs]
    tolerance = 1e-13 * np.einsum("nii->n", matrices)

    def product(i: int, j: int) -> np.ndarray:
        return np.einsum("ni,nij,nj->n", base[:, i], matrices, base[:, j])

    changed = True
    while changed:
        changed = False
        for (i, j), rest in zip(pairs, others, strict=True):
            acute = np.flatnonzero(product(i, j) > tolerance)
            for k in rest:
                base[acute, k] += (4 - d) * base[acute, i]
            base[acute, i] *= -1
            changed |= len(acute) > 0
    vectors = [
        base[:, rest[0], ::-1] * [1, -1] if d == 2 else np.cross(base[:, rest[0]], base[:, rest[1]])
        for rest in others
    ]
    return np.stack(vectors, 1), np.stack([np.maximum(-product(*pair), 0) for pair in pairs], 1)


def fitted_rates(weights: np.ndarray, speeds: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the rates (n, k, 2) of jumps along opposite arms of the given lengths.

    `speeds` is the drift along each arm, outwards. The rates are exact for constant
    coefficients (Scharfetter and Gummel 1969), and become upwind ones where noise vanishes.
    """
    weights = np.maximum(weights, 1e-30 * np.abs(speeds).max(2) + 1e-200)[..., None]
    flux = weights / lengths / special.exprel(-speeds * lengths / weights)
    peclet = (speeds - speeds[..., ::-1]) / 2 * lengths / weights
    small = np.abs(peclet) < 1e-3
    safe = np.where(small, 1.0, peclet)
    share = 0.5 + np.where(small, peclet / 12, 0.5 / np.tanh(safe / 2) - 1 / safe)
    return flux / (lengths * share).sum(2, keepdims=True)
