"""Weighs a problem's routes by paths along them, and tells which of them a control misses.

Paths are drawn under the routes' own controls, and each is also given the weight that it would have
had under the control in question. Where that weight is too large ever to have been drawn, the
control's estimate lacks the path. So what is missing is measured, and does not rest on the
expansion about a route, or on telling which route a path took.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from scipy import special

from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._mixture import MixtureControl, feedback_of, launched_like, parts_of
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child
from rare_is.exact._action._atlas import Guide, atlas_of
from rare_is.problems._seams import costs_of, stepping_of
from rare_is.results._estimate import Estimate
from rare_is.results._paths import Paths

#: Paths along each route, and the fewest and most along all.
_PATHS, _FEWEST_PATHS, _MOST_PATHS = 192, 384, 2048
#: The log of the most that a route's weight is taken to exceed `exp(-action)` by.
_PREFACTOR = 10.0
#: A result may be found to lack this many of its standard errors. Where paths linger on a route,
#: their masses are skewed, and most probes find under half of what is lacking.
_TOLERANCE = 1.0
#: With a smaller effective sample size, a route's weight has not been measured.
_FEW = 4.0
#: The squared push by which a control that follows a route may differ from it, as the best does.
_ASTRAY = 8.0


@dataclasses.dataclass
class Probe:
    """Paths that count, drawn along the routes."""

    #: Their sum estimates Psi.
    log_masses: np.ndarray
    #: What each would weigh under the control alone.
    log_weights: np.ndarray
    #: (n, routes): how far each belongs to each route.
    members: np.ndarray
    #: Which route each was drawn for; -1 for the control.
    drawn_for: np.ndarray

    @property
    def log_value(self) -> float:
        return float(special.logsumexp(self.log_masses)) if len(self.log_masses) else -math.inf

    def masses(self, log_unit: float) -> np.ndarray:
        return np.exp((self.log_masses - log_unit).clip(max=300))

    def is_measured(self) -> np.ndarray:
        """Tell for each route whether enough paths carry its weight."""
        own = self.drawn_for[:, None] == np.arange(self.members.shape[1])
        logs = np.where(own, self.log_masses[:, None], -np.inf)
        weights = np.exp(logs - logs.max(0, initial=-1e300))
        return weights.sum(0) ** 2 > _FEW * np.square(weights).sum(0)


def step_limit(engine: Engine, guides: Sequence[Guide]) -> int:
    """Return the step at which to cut paths that have strayed from their route."""
    stepping, duration = stepping_of(engine.problem), max(guide.times[-1] for guide in guides)
    return stepping.horizon_steps or max(int(10 * duration / stepping.dt), 1000)


def follows(control: DiffusionControl, guides: Sequence[Guide]) -> bool:
    """Tell, without drawing a path, that there is just one route and that `control` takes it."""
    if len(guides) > 1:
        return False
    times, states, pushes = guides[0].times, guides[0].states, guides[0].pushes
    gaps = control.predict(states[:-1], times[:-1]) - pushes
    # A route that takes no effort stands for paths that go every way.
    return bool(
        np.square(pushes).sum() * times[1] < 1 or np.square(gaps).sum() * times[1] < _ASTRAY
    )


def probe(
    engine: Engine,
    control: DiffusionControl,
    guides: Sequence[Guide],
    seed: SeedSequence,
    effort: int = 1,
    chance: float = 0.0,
) -> Probe:
    """Draw paths along each route, and with that `chance` under the control."""
    k, n = len(guides), effort * int(np.clip(_PATHS * len(guides), _FEWEST_PATHS, _MOST_PATHS))
    parts = [guide.control for guide in guides]
    mixture = MixtureControl([*parts, feedback_of(control)], [(1 - chance) / k] * k + [chance])
    options = {"max_steps": step_limit(engine, guides), "weights_only": True}
    paths = engine.simulate(launched_like(control, mixture), n, seed, **options)
    paths = paths._take(np.flatnonzero(paths.counted))
    assert paths._ratios is not None and paths._parts is not None
    chances = np.array([chance for _, chance in parts_of(feedback_of(control))])
    with np.errstate(all="ignore"):
        log_weights = paths.log_weights - np.logaddexp.reduce(
            np.log(chances) + paths._ratios[:, k:], 1
        )
    drawn_for = np.where(paths._parts < k, paths._parts, -1)
    masses = paths.log_weights - math.log(n)
    return Probe(masses, log_weights, members_of(paths, slice(k)), drawn_for)


def members_of(paths: Paths, parts: slice) -> np.ndarray:
    """Share out paths of a mixture among some parts, by expectation maximisation."""
    assert paths._ratios is not None
    logs = np.nan_to_num(paths._ratios[:, parts], nan=-1e300, neginf=-1e300)
    members = likelihoods = np.exp(logs - logs.max(1, keepdims=True))
    weights = np.exp(paths.log_weights - paths.log_weights.max(initial=-1e300))
    for _ in range(20):
        members = members / members.sum(1, keepdims=True)
        shares = weights @ members
        members = likelihoods * (shares / max(shares.max(), 1e-300) + 1e-100)
    return members / members.sum(1, keepdims=True)


def guarded(result: Estimate, engine: Engine, control: Control, seed: SeedSequence) -> Estimate:
    """Return `result`, with a warning if the paths of `control` miss a route that matters."""
    if not isinstance(control, DiffusionControl) or not result.relative_error < math.inf:
        return result
    # Plain paths of equal weight miss nothing that their error bar does not allow for.
    if isinstance(control, ZeroControl) and not costs_of(engine.problem).functions:
        return result
    guides, note = atlas_of(engine.problem).guides, None
    log_error = result.log_value + math.log(_TOLERANCE * result.relative_error)
    near = [guide for guide in guides if _PREFACTOR - guide.action > log_error]
    with contextlib.suppress(Exception):  # a control need not be defined where its paths never go
        if near and not follows(control, guides):
            note = _missed(result, engine, control, near, child(seed, "routes"))
    if note is None:
        return result
    return dataclasses.replace(
        result, warnings=(*result.warnings, note), _notes=(*result._notes, note)
    )


def _missed(
    result: Estimate,
    engine: Engine,
    control: DiffusionControl,
    guides: Sequence[Guide],
    seed: SeedSequence,
) -> str | None:
    # One path of this weight would have raised the error bar above what it is.
    log_unseen = result.log_value + math.log(2 + result.n_paths * result.relative_error)
    allowed = _TOLERANCE * result.relative_error
    expected = np.exp((np.array([g.log_weight for g in guides]) - result.log_value).clip(max=300))
    numbers = np.arange(len(guides))
    for effort in (1, 6):
        found = probe(
            engine, control, [guides[k] for k in numbers.tolist()], child(seed, effort), effort
        )
        masses, is_unseen = found.masses(result.log_value), found.log_weights > log_unseen
        seen, lacking = (masses * which @ found.members for which in (~is_unseen, is_unseen))
        # Neither one lucky path nor a few can raise the alarm, unless by far.
        if masses[is_unseen].clip(max=allowed / 4).sum() > allowed or lacking.sum() > 100 * allowed:
            return _message(guides, numbers, lacking)
        # A route can be too narrow for any control, as when it is narrower than a step.
        is_lost = ~found.is_measured() & (expected[numbers] > np.maximum(3 * allowed, 10 * seen))
        if lacking.sum() < allowed / 4 and not is_lost.any():
            return None
        lost = numbers[is_lost]
        numbers = numbers[is_lost | (lacking > 0.05 * lacking.max())]
    return _message(guides, lost, expected[lost]) if len(lost) else None


def _message(guides: Sequence[Guide], numbers: np.ndarray, lacking: np.ndarray) -> str:
    index = int(numbers[lacking.argmax()])
    states, share = guides[index].states, lacking.sum() / (1 + lacking.sum())
    part = f"roughly {100 * share:.2g} %" if share < 0.99 else "nearly all"
    middle, end = (
        np.array2string(x, precision=3, separator=", ", threshold=6, suppress_small=True)
        for x in (_halfway(states), states[-1])
    )
    return (
        f"The paths miss {part} of the answer, so the value is too low. Most of "
        f"that lies along route {index} of routes_, through {middle} to {end}. Fit "
        "ControlledISEstimator with its defaults, which samples every route; if this is one, draw "
        "more paths, or lower dt."
    )


def _halfway(states: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(np.diff(states, axis=0), axis=1).cumsum()
    return states[np.searchsorted(lengths, lengths[-1] / 2)]


def table_of_routes(engine: Engine, control: Control, seed: SeedSequence) -> pd.DataFrame:
    """Return `routes_`."""
    guides = atlas_of(engine.problem, even_if_plain=True).guides
    shares = np.ones(len(guides))
    if len(guides) > 1 and isinstance(control, DiffusionControl):
        found = probe(engine, control, guides, seed, 8, 0.5)
        shares = found.masses(found.log_value) @ found.members
        if found.log_value > -math.inf:
            expected = np.exp(np.array([guide.log_weight for guide in guides]) - found.log_value)
            shares = np.where(found.is_measured(), shares, np.fmax(shares, expected))
    columns = {
        "action": np.array([guide.action for guide in guides], dtype=float),
        "share": shares / shares.sum() if shares.any() else np.full(len(guides), np.nan),
        "duration": np.array([guide.times[-1] for guide in guides], dtype=float),
        "times": pd.Series([guide.times.copy() for guide in guides], dtype=object),
        "path": pd.Series([guide.states.copy() for guide in guides], dtype=object),
    }
    return pd.DataFrame(columns).rename_axis("route")
