"""Markov chains and decision processes with known answers."""

import functools
import math

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from rare_is._util._validation import check_choice, check_int, check_real
from rare_is.problems._chain import ChainProblem
from rare_is.problems._mdp import MDP


def _fair_walk(x: Tensor) -> tuple[Tensor, list[float]]:
    return torch.stack([x - 1, x + 1], dim=1), [0.5, 0.5]


def _at_zero(x: Tensor) -> Tensor:
    return x[:, 0] == 0


def bridge(horizon: int = 100) -> ChainProblem:
    """A fair walk on the integers, from 0, that is back at 0 at the horizon.

    Psi is `binomial(T, T / 2) / 2 ** T`. The moves are down and up, in that order.

    Parameters
    ----------
    horizon : int, default=100
        An even number of steps.
    """
    if check_int("horizon", horizon) % 2:
        raise ValueError(f"horizon must be even for the walk to end at 0; got {horizon}.")
    return ChainProblem(
        x0=[0], moves=_fair_walk, horizon=horizon, target=_at_zero, stop_at_target=False
    )


def _never_negative(x: Tensor, y: Tensor) -> Tensor:
    return torch.where(y[:, 0] < 0, -math.inf, 0.0)


def excursion(horizon: int = 100) -> ChainProblem:
    """A `bridge` that never goes below 0 (Rose, Mair and Garrahan 2021).

    Psi is `catalan(T / 2) / 2 ** T`; `ln Psi = -6.462702` for 100 steps.

    Parameters
    ----------
    horizon : int, default=100
        An even number of steps.
    """
    return bridge(horizon).replace(log_weight=_never_negative)


def _soft_weight(x: Tensor, y: Tensor, t: Tensor, *, below: float, end: float, last: int) -> Tensor:
    position = y[:, 0].double()
    return -below * (position < 0).double() - end * position**2 * (t == last)


def excursion_soft(horizon: int = 100, below: float = 5.0, end: float = 7.0) -> ChainProblem:
    """The `excursion` with penalties in place of its constraints; `ln Psi = -6.455953`.

    Parameters
    ----------
    horizon : int, default=100
    below : float, default=5
        Each step that ends below 0 has log weight `-below`. With 0, this is a soft bridge.
    end : float, default=7
        The last step has the further log weight `-end * x ** 2`.
    """
    weight = functools.partial(
        _soft_weight, below=check_real("below", below), end=check_real("end", end), last=horizon
    )
    return ChainProblem(x0=[0], moves=_fair_walk, log_weight=weight, horizon=horizon)


def _area_weight(x: Tensor, y: Tensor, *, s: float) -> Tensor:
    return -s * y[:, 0].double()


def area_tilted_walk(s: float = 0.01, horizon: int = 100) -> ChainProblem:
    """A fair walk from 0, weighted by `exp(-s * area)`, the area being the sum of its positions.

    Psi is the product of `cosh(s k)` over `k = 1..horizon`.

    Parameters
    ----------
    s : float, default=0.01
    horizon : int, default=100
    """
    weight = functools.partial(_area_weight, s=check_real("s", s))
    return ChainProblem(x0=[0], moves=_fair_walk, log_weight=weight, horizon=horizon)


def _neighbours(down: np.ndarray, up: np.ndarray) -> sparse.csr_array:
    """Return the matrix with these entries for the steps down and up a ring."""
    n, sites = len(up), np.arange(len(up))
    places = np.tile(sites, 2), np.append(sites - 1, sites + 1) % n
    return sparse.csr_array((np.append(down, up), places), shape=(n, n))


def ring(s: float = -0.25, n_sites: int = 1000, u: float = 0.15, v: float = 0.3) -> ChainProblem:
    """The current of a walker on a ring, over a long time (Rose, Mair and Garrahan 2021).

    It steps up with probability `sigmoid(u + v sin(2 pi x / n_sites))`. With the defaults the
    SCGF is 0.0438563; it is symmetric about `s = u / 2`, and flat around there.

    Parameters
    ----------
    s : float, default=-0.25
        A step up has log weight `-s`, and a step down `s`.
    n_sites : int, default=1000
    u, v : float, default=0.15, 0.3
    """
    n, s = check_int("n_sites", n_sites, 3), check_real("s", s)
    up = special.expit(
        check_real("u", u) + check_real("v", v) * np.sin(2 * np.pi * np.arange(n) / n)
    )
    weights = _neighbours(np.full(n, s), np.full(n, -s))
    return ChainProblem.from_matrix(
        _neighbours(1 - up, up), x0=0, log_weight=weights, horizon=math.inf
    )


def birth_death(capacity: int = 55, p: float = 0.3) -> ChainProblem:
    """The chance that a queue of length 1 overflows before it empties.

    Psi is `(r - 1) / (r ** capacity - 1)` with `r = (1 - p) / p`, the gambler's-ruin formula;
    7.7e-21 with the defaults.

    Parameters
    ----------
    capacity : int, default=55
    p : float, default=0.3
        The probability that a step is an arrival.
    """
    n, p = check_int("capacity", capacity, 2) + 1, check_real("p", p, 0, 1)
    inside = np.pad(np.ones(n - 2), 1)
    matrix = _neighbours((1 - p) * inside, p * inside) + sparse.diags_array(1 - inside)
    return ChainProblem.from_matrix(matrix, x0=1, target=[n - 1], avoid=[0])


def _east_moves(x: Tensor, *, c: float) -> tuple[Tensor, Tensor]:
    n_sites = x.shape[1]
    free = torch.cat([torch.ones_like(x[:, :1]), x[:, :-1]], dim=1)
    flips = free * (c + (1 - 2 * c) * x.double()) / n_sites
    changes = torch.eye(n_sites + 1, n_sites, dtype=x.dtype)
    return x[:, None] ^ changes, torch.cat([flips, 1 - flips.sum(1, keepdim=True)], dim=1)


def _activity_weight(x: Tensor, y: Tensor, *, s: float) -> Tensor:
    return -s * (x != y).any(1).double()


def east(s: float = -0.5, n_sites: int = 30, c: float = 0.3) -> ChainProblem:
    """The number of flips in the East model of a glass, over a long time.

    A step picks one of the spins. If the spin to its left is 1, or it is the first, it flips:
    from 0 with probability `c`, and from 1 with probability `1 - c`. Move `i` flips spin `i`, and
    the last move stays put. There are `2 ** n_sites` states; `DoobSolver` takes up to 18 sites.

    Parameters
    ----------
    s : float, default=-0.5
        Each flip has log weight `-s`.
    n_sites : int, default=30
    c : float, default=0.3
    """
    return ChainProblem(
        x0=np.arange(check_int("n_sites", n_sites)) % 3 == 0,
        moves=functools.partial(_east_moves, c=check_real("c", c, 0, 1)),
        log_weight=functools.partial(_activity_weight, s=check_real("s", s)),
        horizon=math.inf,
    )


def three_stage(shared: bool = False, self_loops: bool = False) -> MDP:
    """The path problem of Mizutani (1999). States 0 to 5 are A to F; action 0 is "down".

    A leads down to B or up to C; B down to D (cost 1) or up to E (0); C down to E (1) or up to
    F (2); and D, E and F back to A. The least average cost is 0. The features are the places of
    the vertices in a drawing.

    Parameters
    ----------
    shared : bool, default=False
        All states look alike, so one probability of going down serves them all. Without self
        loops, the best is 0.75, at an average cost of 7 / 24.
    self_loops : bool, default=False
        Going down at D, or up at E or F, stays put at a cost of 1.
    """
    ends = np.array([[1, 2], [3, 4], [4, 5], [0, 0], [0, 0], [0, 0]])
    costs = np.array([[0, 0], [1, 0], [1, 2], [0, 0], [0, 0], [0, 0]])
    if check_choice("self_loops", self_loops, (False, True)):
        loops = [3, 4, 5], [0, 1, 1]
        ends[loops], costs[loops] = loops[0], 1
    places = [[1, 4], [2, 3], [2, 5], [3, 2], [3, 4], [3, 6]]
    alike = check_choice("shared", shared, (False, True))
    return MDP(np.eye(6)[ends.T], costs, features=places[:1] * 6 if alike else places)


def two_state() -> MDP:
    """The stochastic problem of Mizutani (1999), with states A and B.

    Action 0 leads to A with probability 3/4, and action 1 with 1/4. They cost 2 and 0.5 in A, and
    1 and 3 in B. The best is action 1 in A and action 0 in B, at an average cost of 0.75.
    """
    return MDP([[[0.75, 0.25]] * 2, [[0.25, 0.75]] * 2], [[2.0, 0.5], [1.0, 3.0]])
