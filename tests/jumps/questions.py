"""Small problems of every kind of question, each with the highest counts that matter."""

import math

import torch

from rare_is import JumpProblem, catalog, sets


def turnover(**question):
    return JumpProblem.from_reactions({"-> X": 5.0, "X ->": 1.0}, {"X": 5}, **question)


def gene(**question):
    reactions = {"off <-> on": (0.5, 1.5), "on -> on + P": 12.0, "P ->": 1.0}
    return JumpProblem.from_reactions(reactions, {"off": 1, "on": 0, "P": 2}, **question)


def queue(**question):
    def rates(x):
        return torch.cat([torch.full_like(x, 0.8), x.clamp(max=2) * 0.6], 1)

    return JumpProblem(x0=[[1], [2]], jumps=[[1], [-1]], rates=rates, **question)


def sir(**question):
    reactions = {"S + I -> 2 I": 0.05, "I ->": 1.0}
    return JumpProblem.from_reactions(reactions, {"S": 20, "I": 1}, **question)


COMMON = {
    "horizon": (turnover(target=sets.Box(low={"X": 11}), horizon=4.0), [12]),
    "tail": (gene(target=sets.Box(low={"P": 6}), horizon=2.0, stop_at_target=False), [1, 1, 50]),
    "committor": (queue(target=sets.Region(lambda x: x[:, 0] > 5), avoid=sets.Box(high=0)), [7]),
    "survival": (turnover(avoid=~sets.Box(low=[3], high=[8]), horizon=2.0), [10]),
    "no way out": (sir(target=sets.Box(high={"S": 12})), [20, 21]),
    "discounted": (
        queue(target=sets.Box(low=[5]), running_cost=0.1, terminal_cost=lambda x: 0.1 * x[:, 0]),
        [6],
    ),
    "costs": (
        turnover(
            horizon=1.5,
            running_cost=lambda x: 0.1 * x[:, 0],
            terminal_cost=lambda x: -0.1 * x[:, 0],
            jump_cost={"X ->": -0.05},
        ),
        [60],
    ),
}


def current(s):
    """Particles that pass a site of three places, counted as they leave to the right."""

    def rates(x):
        return torch.cat([2 * (3 - x), 0.5 * x, 1.5 * x, 0.2 * (3 - x)], 1)

    jumps, costs = [[1], [-1], [-1], [1]], [0, 0, s, -s]
    return JumpProblem(x0=[0], jumps=jumps, rates=rates, jump_cost=costs, horizon=math.inf)


def network(reactions, x0, **question):
    return JumpProblem.from_reactions(reactions, x0, **question)


def _toggle_rates(x):
    return torch.cat([60 / (1 + (x.flip(1) / 15) ** 3) + 1, x], 1)


TURNOVER = {"-> X": 20.0, "X ->": 1.0}
RARE = {
    "outbreak": catalog.outbreak(100, size=60),
    "rare failures": network(
        {"U <-> D": (1e-5, 1.0)}, {"U": 5}, target=sets.Box(low={"D": 4}), horizon=100
    ),
    "survival": network({"X -> 2 X": 0.6, "X ->": 1}, {"X": 3}, avoid=sets.Box(high=0), horizon=40),
}
SLOW = {
    "schloegl": catalog.schloegl(),
    "tandem": catalog.tandem_queue(),
    "epidemic": catalog.outbreak(),
    "extinction": catalog.extinction().replace(horizon=20.0),
    "tail": network(TURNOVER, {"X": 20}, target=sets.Box(low=55), horizon=10, stop_at_target=False),
    "two sides": network(TURNOVER, {"X": 20}, target=~sets.Box(low=2, high=50), horizon=5),
    "discount": network(TURNOVER, {"X": 20}, target=sets.Box(low=50), running_cost=1.0),
    "current": network(
        {"-> A": 5, "A <-> B": (1, 2), "B ->": 1}, {}, jump_cost={"B ->": -1}, horizon=6
    ),
    "enzyme": network(
        {"E + S <-> C": (0.05, 1), "C -> E + P": 0.3},
        {"E": 10, "S": 80},
        target=sets.Box(low={"P": 60}),
        horizon=15,
    ),
    "gene": network(
        {"off <-> on": (0.1, 1), "on -> on + M": 5, "M ->": 1, "M -> M + P": 2, "P ->": 0.2},
        {"off": 1, "P": 5},
        target=sets.Box(low={"P": 130}),
        horizon=20,
    ),
    "toggle": JumpProblem(
        x0=[60, 2],
        jumps=[[1, 0], [0, 1], [-1, 0], [0, -1]],
        rates=_toggle_rates,
        target=sets.HalfSpace([-1, 1], 40),
        horizon=20,
    ),
}
