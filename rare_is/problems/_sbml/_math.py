"""Translates libsbml's trees of MathML into formulas. No text is ever evaluated."""

import itertools
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Protocol

from rare_is.problems._formulas import Formulas
from rare_is.problems._sbml._text import Refusal

#: The most nodes to translate, counting those of a function at each of its calls.
MAX_NODES = 300_000

_UNARY = {
    **{name.upper(): name for name in ("abs", "exp", "floor", "sin", "cos", "tan")},
    **{name.upper(): name for name in ("sinh", "cosh", "tanh")},
    **{f"ARC{name.upper()}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{"LN": "log", "CEILING": "ceil", "NOT": "logical_not"},
}
_RECIPROCALS = {"SEC": "COS", "CSC": "SIN", "COT": "TAN"}
_BINARY = {"MINUS": "sub", "DIVIDE": "div", "POWER": "pow", "REM": "fmod"}
_FOLDS = {
    **{"PLUS": ("add", 0), "TIMES": ("mul", 1), "AND": ("logical_and", 1), "OR": ("logical_or", 0)},
    **{"MAX": ("maximum", math.nan), "MIN": ("minimum", math.nan)},
}
_RELATIONS = {"LT": "lt", "LEQ": "le", "GT": "gt", "GEQ": "ge", "EQ": "eq", "NEQ": "ne"}
_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1, "FALSE": 0, "NAME_AVOGADRO": 6.02214179e23}
_GROUPS = ("AST_", "FUNCTION_", "LOGICAL_", "RELATIONAL_", "CONSTANT_")


class Tree(Protocol):
    """The part of `libsbml.ASTNode` that is used."""

    def getType(self) -> int: ...
    def getName(self) -> str | None: ...
    def getValue(self) -> float: ...
    def isNumber(self) -> bool: ...
    def getNumChildren(self) -> int: ...
    def getChild(self, index: int) -> "Tree": ...


def _children(tree: Tree) -> list[Tree]:
    return [tree.getChild(index) for index in range(tree.getNumChildren())]


class Translator:
    """`functions` maps the names of function definitions to their lambdas."""

    def __init__(self, libsbml: ModuleType, functions: Mapping[str, Tree | None]) -> None:
        self.formulas, self._functions, self._n_nodes = Formulas(), functions, 0
        self._kinds = {}
        for name in filter(lambda name: name.startswith("AST_"), dir(libsbml)):
            kind = name
            for group in _GROUPS:
                kind = kind.removeprefix(group)
            self._kinds[getattr(libsbml, name)] = kind
        self._calls: list[str] = []

    def __call__(
        self, tree: Tree | None, look_up: Callable[[str], int], where: str, at_start: bool
    ) -> int:
        """Return the formula of `tree`. Only `at_start` may it name the time, which is then 0."""
        if tree is None:
            raise Refusal(f"has no readable formula in {where}.")
        self._n_nodes += 1
        if self._n_nodes > MAX_NODES:
            raise Refusal(f"has formulas of more than {MAX_NODES} terms, which is the limit.")
        kind, name = self._kinds.get(tree.getType(), "UNKNOWN"), (tree.getName() or "").strip()
        if tree.isNumber():
            return self.formulas.number(tree.getValue())
        if kind == "NAME":
            return look_up(name)
        if kind == "NAME_TIME" and not at_start:
            raise Refusal(f"uses the time in {where}; rates that change in time are not supported.")
        if kind == "NAME_TIME":
            return self.formulas.number(0)
        if kind in ("DELAY", "RATE_OF"):
            raise Refusal(f"uses {kind.lower()} in {where}, which is not supported.")
        args = [self(child, look_up, where, at_start) for child in _children(tree)]
        if kind == "FUNCTION":
            return self._call(name, args, where, at_start)
        formula = self._operation(kind, args)
        if formula is None:
            raise Refusal(
                f"uses {name or kind.lower()} with {len(args)} arguments in {where}, which is not "
                "supported."
            )
        return formula

    def _call(self, name: str, args: list[int], where: str, at_start: bool) -> int:
        if (definition := self._functions.get(name)) is None or name in self._calls:
            fault = "calls itself" if name in self._calls else "it does not define"
            raise Refusal(f"uses the function {name!r} in {where}, which {fault}.")
        variables = _children(definition)
        body = variables.pop() if variables else None
        if len(variables) != len(args):
            raise Refusal(f"gives {name!r} {len(args)} arguments in {where}, not {len(variables)}.")
        bound = {v.getName(): arg for v, arg in zip(variables, args, strict=True)}

        def look_up(symbol: str) -> int:
            if symbol not in bound:
                raise Refusal(f"uses {symbol!r} in the function {name!r}, and not as an argument.")
            return bound[symbol]

        self._calls.append(name)
        formula = self(body, look_up, f"the function {name!r}, for {where}", at_start)
        self._calls.pop()
        return formula

    def _operation(self, kind: str, args: list[int]) -> int | None:
        apply, number, fold = self.formulas.apply, self.formulas.number, self.formulas.fold
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind in _FOLDS:
            return fold(_FOLDS[kind][0], args, _FOLDS[kind][1])
        if kind in _RELATIONS:
            pairs = itertools.pairwise(args)
            return fold("logical_and", [apply(_RELATIONS[kind], *pair) for pair in pairs], 1)
        if kind == "XOR":
            return fold("ne", [apply("ne", arg, number(0)) for arg in args], 0)
        if kind == "PIECEWISE":
            result = args[-1] if len(args) % 2 else number(math.nan)
            for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
                result = apply("where", condition, value, result)
            return result
        if len(args) == 1:
            return self._unary(kind, args[0])
        return self._binary(kind, *args) if len(args) == 2 else None

    def _unary(self, kind: str, a: int) -> int | None:
        apply, one = self.formulas.apply, self.formulas.number(1)
        if kind in _UNARY or kind == "MINUS":
            return apply(_UNARY.get(kind, "neg"), a)
        if kind in ("LOG", "ROOT"):
            return self._binary(kind, self.formulas.number(10 if kind == "LOG" else 2), a)
        if kind == "FACTORIAL":
            return apply("round", apply("exp", apply("lgamma", apply("add", a, one))))
        if kind == "ARCCOSH":
            root = self._unary("ROOT", apply("sub", apply("mul", a, a), one))
            return None if root is None else apply("log", apply("add", a, root))
        for name, other in _RECIPROCALS.items():
            if kind.removesuffix("H") == name:
                return apply("div", one, apply(_UNARY[kind.replace(name, other)], a))
            if kind.removesuffix("H") == f"ARC{name}":
                return self._unary(kind.replace(name, other), apply("div", one, a))
        return None

    def _binary(self, kind: str, a: int, b: int) -> int | None:
        apply = self.formulas.apply
        if kind in _BINARY:
            return apply(_BINARY[kind], a, b)
        if kind == "LOG":
            return apply("div", apply("log", b), apply("log", a))
        if kind == "ROOT":
            return apply("pow", b, apply("div", self.formulas.number(1), a))
        if kind == "QUOTIENT":
            return apply("trunc", apply("div", a, b))
        return apply("logical_or", apply("logical_not", a), b) if kind == "IMPLIES" else None
