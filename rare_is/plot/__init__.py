"""Plots of fitted estimators, of their paths, and of sweeps. Needs the extra ``plot``.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords, such as
`label` and `color`, go to matplotlib.
"""

from rare_is.plot._fields import control, tilted_potential, value
from rare_is.plot._learning import learning_curve
from rare_is.plot._paths import paths, routes
from rare_is.plot._sweeps import rate_function, scgf
from rare_is.plot._weights import weights

__all__ = [
    "control",
    "learning_curve",
    "paths",
    "rate_function",
    "routes",
    "scgf",
    "tilted_potential",
    "value",
    "weights",
]
