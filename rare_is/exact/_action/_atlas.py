"""All that is known of a problem's routes before a path is drawn."""

import contextlib
import math
import weakref
from typing import NamedTuple

import numpy as np
import torch

from rare_is._util._quiet import quiet
from rare_is._util._threads import one_blas_thread
from rare_is.controls._base import DiffusionControl
from rare_is.controls._simple import ZeroControl
from rare_is.exact._action._aims import has_one_way
from rare_is.exact._action._guide import guide_of
from rare_is.exact._action._landscape import Landscape
from rare_is.exact._action._search import Search
from rare_is.problems._base import BaseProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import costs_of, fingerprint, starts_of, stopping_of


class Guide(NamedTuple):
    """A route, and a control that follows it."""

    action: float
    #: Its part of Psi by a Gaussian expansion; NaN where there is none.
    log_weight: float
    times: np.ndarray
    states: np.ndarray
    #: The control on the route itself, between its states.
    pushes: np.ndarray
    #: The gradient of what is left of the action, at each state.
    adjoints: np.ndarray
    control: DiffusionControl


class Atlas(NamedTuple):
    """The routes in order of action. There are none if the search could not treat the problem."""

    guides: tuple[Guide, ...] = ()
    #: The search ceased to find new ones.
    is_complete: bool = False


#: By the identity of the starts, which a problem shares with its replicates and its other steps.
_KNOWN: dict[int, dict[bytes, Atlas]] = {}


def atlas_of(problem: BaseProblem, even_if_plain: bool = False) -> Atlas:
    """Return the routes. By default there are none where plainly no route can be missed."""
    stopping = stopping_of(problem)
    if not isinstance(problem, Diffusion) or stopping.is_long_time:
        return Atlas()
    if not (stopping.has_target or costs_of(problem).functions):
        return Atlas()
    mark, key, atlas = fingerprint(problem), id(starts_of(problem)), Atlas()
    if key not in _KNOWN:
        weakref.finalize(starts_of(problem), _KNOWN.pop, key, None)
    if mark in (known := _KNOWN.setdefault(key, {})):
        return known[mark]
    # The search goes where no path does, and the user's functions may raise anything there.
    with contextlib.suppress(Exception), quiet(), torch.no_grad(), one_blas_thread():
        if not even_if_plain and has_one_way(problem):
            return atlas
        atlas = search(problem)
    known[mark] = atlas
    return atlas


@np.errstate(all="ignore")
def search(problem: Diffusion) -> Atlas:
    land = Landscape(problem)
    found, guides = Search(land), []
    for route in found.routes:
        control: DiffusionControl
        control, log_weight = guide_of(land, route)
        effort = np.square(route.controls).mean(0).sum() * route.duration
        if effort < 0.01 and math.isnan(log_weight) and not land.is_free:
            control = ZeroControl(land.dim, land.noise_dim)
        if all(tensor.isfinite().all() for tensor in control.buffers()):
            guides.append(
                Guide(
                    route.action,
                    log_weight,
                    route.times,
                    route.states,
                    route.controls,
                    route.adjoints,
                    control,
                )
            )
    return Atlas(tuple(guides), found.is_complete and len(guides) == len(found.routes))
