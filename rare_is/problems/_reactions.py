"""Reads reactions such as "A + 2 B -> C" into a network with mass action."""

import collections
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rare_is._util._validation import check_real, shown
from rare_is.problems._formulas import Formulas

_ARROW = re.compile(r"(<-+>|<=+>|↔|⇌|⇄)|-+>|=+>|→|⟶")
_TERM = re.compile(r"(\d+)?\s*\*?\s*([^\W\d][\w.']*\*?)")
_NOTHING = ("", "0", "∅", "Ø")
#: The most molecules that react at once.
_HIGHEST_ORDER = 100

Side = collections.Counter[str]


class Network(NamedTuple):
    """The fields of a `JumpProblem` that state its dynamics."""

    x0: object
    jumps: np.ndarray
    rates: Callable[..., object]
    species: tuple[str, ...]
    reactions: tuple[str, ...]


def read_reactions(reactions: object, x0: object, species: Iterable[str] | None) -> Network:
    """Return the network. Its species are in the order given, then that of x0, then as met."""
    steps = [step for text, rate in _pairs(reactions) for step in _steps(text, rate)]
    met = list(dict.fromkeys(name for _, left, right, _ in steps for name in (*left, *right)))
    if species is not None:
        names = list(species)
        if unknown := [name for name in met if name not in names]:
            raise ValueError(f"The reactions name {unknown[0]!r}, which species={names} lacks.")
    elif hasattr(x0, "keys"):
        if unknown := [name for name in x0.keys() if name not in met]:  # noqa: SIM118
            raise ValueError(
                f"x0 names {unknown[0]!r}, which is in no reaction; they have {shown(met)}. "
                "Check its spelling, or list it in species."
            )
        names = list(dict.fromkeys([*x0.keys(), *met]))
    else:
        names = met
    formulas, laws = Formulas(), []
    for text, left, _, constant in steps:
        if left.total() > _HIGHEST_ORDER:
            raise ValueError(f"The reaction {text!r} is of an order above {_HIGHEST_ORDER}.")
        factors = [formulas.number(constant / math.prod(map(math.factorial, left.values())))]
        for name, order in left.items():
            count = formulas.count(names.index(name))
            factors += [formulas.apply("sub", count, formulas.number(k)) for k in range(order)]
        laws.append(formulas.fold("mul", factors))
    jumps = np.array([[right[name] - left[name] for name in names] for _, left, right, _ in steps])
    rates = formulas.function(laws)
    rates.orders = np.array([[left[name] for name in names] for _, left, _, _ in steps])
    return Network(x0, jumps, rates, tuple(names), tuple(s[0] for s in steps))


def _pairs(reactions: object) -> list[tuple[str, object]]:
    items = reactions.items() if hasattr(reactions, "items") else reactions
    pairs = list(items) if isinstance(items, Iterable) else []
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)
        for pair in pairs
    ):
        raise ValueError(
            'reactions must map reactions to rate constants, as in {"A + B -> C": 0.1, '
            f'"-> A": 1.0}}; got {shown(reactions)}.'
        )
    return pairs


def _steps(text: str, rate: object) -> list[tuple[str, Side, Side, float]]:
    """Return the name, both sides and the constant of each direction of a reaction."""
    arrows = list(_ARROW.finditer(text))
    if len(arrows) != 1:
        raise ValueError(f"The reaction {text!r} must have one arrow, -> or <->.")
    before, after = text[: arrows[0].start()].strip(), text[arrows[0].end() :].strip()
    left, right = _side(before, text), _side(after, text)
    if not left and not right:
        raise ValueError(f"The reaction {text!r} has no species.")

    def constant(value: object) -> float:
        return check_real(f"The rate constant of {text!r}", value, 0, closed=True)

    if not arrows[0].group(1):
        return [(text, left, right, constant(rate))]
    if not isinstance(rate, tuple | list | np.ndarray) or np.shape(rate) != (2,):
        raise ValueError(
            f"The reaction {text!r} needs two rate constants, (forward, backward); got "
            f"{shown(rate)}."
        )
    return [
        (f"{before} -> {after}".strip(), left, right, constant(rate[0])),
        (f"{after} -> {before}".strip(), right, left, constant(rate[1])),
    ]


def _side(side: str, text: str) -> Side:
    counts: Side = collections.Counter()
    for term in [] if side in _NOTHING else side.split("+"):
        found = _TERM.fullmatch(term.strip())
        if not found or int(found[1] or 1) > 10**9:
            raise ValueError(
                f"The reaction {text!r} has {term.strip()!r} where a species should stand, after "
                'a whole number if need be, as in "2 A + B -> C".'
            )
        counts[found[2]] += int(found[1] or 1)
    return counts
