"""One task, written for each simulator: Euler steps in `sum (x_i^2 - 1)^2`, in float32.

Each function takes a `Task`, and returns ways to run it, of which the fastest counts. A run
returns the last states, of shape (n, d). The peers get the force in closed form and the cheapest
Brownian motion they accept, and only the scan is asked for the Girsanov weight.
"""

import dataclasses
import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde

from benchmarks.timing import timed

DT, SIGMA, CELLS, EDGE = 0.005, math.sqrt(0.5), 24, 2.0


@dataclasses.dataclass
class Task:
    dim: int
    control: str
    n_paths: int
    n_steps: int

    def __post_init__(self):
        rng = np.random.default_rng(0)
        #: A spline is piecewise linear in each coordinate, through these values.
        self.table = rng.uniform(0, 1, (self.dim, CELLS + 1)).astype(np.float32)
        self.layers = [
            (rng.normal(0, a**-0.5, (a, b)).astype(np.float32), np.full(b, 0.3, np.float32))
            for a, b in itertools.pairwise([self.dim, 32, 32, self.dim])
        ]

    def feedback(self, xp, integer, columns=False):
        """Return u(x) in the array library `xp`, or None. With `columns`, x is (d, n)."""
        table, first = xp.asarray(self.table.ravel()), xp.arange(self.dim) * (CELLS + 1)
        layers = [(xp.asarray(weight), xp.asarray(bias)) for weight, bias in self.layers]
        first = first[:, None] if columns else first

        def dense(x, weight, bias):
            return weight.T @ x + bias[:, None] if columns else xp.addmm(bias, x, weight)

        def spline(x):
            position = xp.clip((x + EDGE) * (CELLS / 2 / EDGE), 0, CELLS - 1e-4)
            cell = integer(position)
            left = table[first + cell]
            return left + (position - cell) * (table[first + cell + 1] - left)

        def network(x):
            for layer in layers[:-1]:
                x = xp.tanh(dense(x, *layer))
            return dense(x, *layers[-1])

        return {"none": None, "spline": spline, "network": network}[self.control]


def _drift(x, u):
    force = 4 * x * (1 - x * x)
    return force if u is None else force + SIGMA * u


class _FreshNoise(torchsde.BaseBrownian):
    """Several times faster than `BrownianInterval`, and enough for one pass of Euler steps."""

    dtype, device, levy_area_approximation, shape = torch.float32, torch.device("cpu"), "none", None

    def __init__(self, shape):
        self.shape = shape

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        return torch.empty(self.shape).normal_(0, math.sqrt(tb - ta))

    def __repr__(self):
        return "fresh noise"


def with_torchsde(task):
    control = task.feedback(torch, torch.Tensor.long)
    start = -torch.ones(task.n_paths, task.dim)
    sigma = torch.full_like(start, SIGMA)

    class SDE:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, x):
            return _drift(x, control and control(x))

        def g(self, t, x):
            return sigma

    @torch.no_grad()
    def run():
        times = torch.tensor([0, task.n_steps * DT])
        return torchsde.sdeint(SDE(), start, times, _FreshNoise(start.shape), "euler", DT)[-1]

    return [run]


@functools.cache
def _key():
    """Return a key of JAX's fastest generator."""

    def seconds(key):
        draw = jax.jit(lambda key: jax.random.normal(key, (10**6,)))
        # Single draws vary tenfold, which a sum of a few would take for the generator's speed.
        return min(timed(lambda: draw(key).block_until_ready())[1] for _ in range(50))

    return min((jax.random.key(0, impl=impl) for impl in ("threefry2x32", "rbg")), key=seconds)


def _whole_or_shared(simulate, task):
    """XLA spreads little of this work over cores, so also try a part on each of several threads."""
    simulate = jax.jit(simulate)

    def run(n_parts):
        # With a path in each column, XLA is up to four times as fast as with one in each row.
        start = -jnp.ones((task.dim, task.n_paths // n_parts), jnp.float32)
        with ThreadPoolExecutor(n_parts) as pool:
            keys = jax.random.split(_key(), n_parts)
            parts = pool.map(lambda key: np.asarray(simulate(start, key)[0]).T, keys)
            return np.concatenate(list(parts))

    return [functools.partial(run, n_parts) for n_parts in {1, torch.get_num_threads()}]


def with_diffrax(task):
    control = task.feedback(jnp, lambda x: x.astype(jnp.int32), columns=True)

    def simulate(start, key):
        sigma = lineax.DiagonalLinearOperator(jnp.full_like(start, SIGMA))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: _drift(x, control and control(x))),
            diffrax.ControlTerm(lambda *_: sigma, diffrax.UnsafeBrownianPath(start.shape, key)),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": task.n_steps + 1, "throw": False}
        end = task.n_steps * DT
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, end, DT, start, **options).ys

    return _whole_or_shared(simulate, task)


def with_scan(task):
    control = task.feedback(jnp, lambda x: x.astype(jnp.int32), columns=True)

    def step(carry, key):
        x, log_weight = carry
        u, dw = control and control(x), math.sqrt(DT) * jax.random.normal(key, x.shape)
        if u is not None:
            log_weight -= (u * (dw + u * (DT / 2))).sum(0)
        return (x + _drift(x, u) * DT + SIGMA * dw, log_weight), None

    def simulate(start, key):
        keys = jax.random.split(key, task.n_steps)
        return jax.lax.scan(step, (start, jnp.zeros(start.shape[1])), keys)[0]

    return _whole_or_shared(simulate, task)


PEERS = {"torchsde": with_torchsde, "diffrax": with_diffrax, "jax scan": with_scan}
