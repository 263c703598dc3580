"""Splits a reversible law, which gives a net flow, into the rates of its two jumps."""

from collections.abc import Iterator, Sequence

import numpy as np

from rare_is.problems._formulas import Formulas


def directions(
    formulas: Formulas, law: int, used_up: Sequence[int], start: np.ndarray
) -> list[int] | None:
    """Return the forward and the backward rate, the law if it has one direction, or None.

    `used_up` lists the coordinates that the reaction takes, and does not give back.
    """
    rng = np.random.default_rng(0)
    scales = 10 ** rng.uniform(-0.5, 3.5, (256, len(start)))
    states = np.vstack([start, np.floor(scales * rng.random(scales.shape))])
    found = [
        [forward, backward]
        for forward, backward, is_plain in _splits(formulas, law)
        if is_plain or not _needs_its_product(formulas, backward, used_up, states)
    ]
    if len(found) == 1:
        return found[0]
    # Level 2 calls a reaction reversible unless it is told otherwise.
    return None if found or (formulas.at([law], states) < 0).any() else [law]


def _needs_its_product(
    formulas: Formulas, backward: int, used_up: Sequence[int], states: np.ndarray
) -> bool:
    """Tell a factor such as the `A - 1` in `k A (A - 1)` from a difference of two flows."""
    for column in used_up:
        without = np.where(np.arange(states.shape[1]) == column, 0, states)
        if (formulas.at([backward], without) == 0).all():
            return True
    return False


def _splits(formulas: Formulas, law: int) -> Iterator[tuple[int, int, bool]]:
    """Yield ways to write `law` as a difference, and whether its other factors are constant."""
    op, args, _ = formulas.nodes[law]
    if op in ("add", "sub", "neg"):
        terms = list(_terms(formulas, law, True))
        sides = [[term for term, sign in terms if sign == side] for side in (True, False)]
        if all(sides):
            yield formulas.fold("add", sides[0]), formulas.fold("add", sides[1]), True
            return
    if op == "neg":
        yield from ((b, a, is_plain) for a, b, is_plain in _splits(formulas, args[0]))
    for index in {"mul": (0, 1), "div": (0,)}.get(op, ()):
        inner, other = args[index], args[1 - index]
        if inner in formulas.values and other not in formulas.values and op == "mul":
            continue  # a constant such as 1 - p
        is_negative = formulas.values.get(other, 0) < 0
        factor = formulas.apply("neg", other) if is_negative else other
        for *pair, is_plain in _splits(formulas, inner):
            a, b = (formulas.apply(op, side, factor) for side in pair[:: -1 if is_negative else 1])
            yield a, b, is_plain and (op == "div" or other in formulas.values)


def _terms(formulas: Formulas, formula: int, sign: bool) -> Iterator[tuple[int, bool]]:
    """Yield the terms of a sum without their signs, and whether each is added."""
    op, args, _ = formulas.nodes[formula]
    if op in ("add", "sub"):
        yield from _terms(formulas, args[0], sign)
        yield from _terms(formulas, args[1], sign == (op == "add"))
    elif op == "neg":
        yield from _terms(formulas, args[0], not sign)
    elif _is_negative(formulas, formula):
        yield formulas.apply("neg", formula), not sign
    else:
        yield formula, sign


def _is_negative(formulas: Formulas, formula: int) -> bool:
    op, args, _ = formulas.nodes[formula]
    if formula in formulas.values:
        return formulas.values[formula] < 0
    if op in ("mul", "div", "neg"):
        return (sum(_is_negative(formulas, arg) for arg in args) + (op == "neg")) % 2 == 1
    return False
