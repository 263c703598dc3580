"""Turns an SBML model into a network of counts and jumps."""

import collections
import math
import os
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from rare_is._util._validation import as_array, import_extra, shown
from rare_is.problems._reactions import Network
from rare_is.problems._sbml._math import Translator
from rare_is.problems._sbml._reversible import directions
from rare_is.problems._sbml._text import Refusal, read_text

#: An object of libsbml, which has no types.
Element: TypeAlias = Any

#: The most species, and the most reactions.
MAX_SIZE = 2000


def read_sbml(path: str | os.PathLike[str], x0: object = None) -> Network:
    """Return the file's network. `x0` replaces its start, or as a mapping some of its counts."""
    if not isinstance(path, str | os.PathLike) or str(path).lstrip().startswith("<"):
        raise TypeError(f"path must be the path of an SBML file; got {shown(path)}.")
    libsbml, name = import_extra("libsbml", "sbml"), f"The SBML file {os.fspath(path)!r}"
    changes = dict(x0.items()) if hasattr(x0, "items") else {}
    try:
        text, counts = read_text(path)
        document = libsbml.readSBMLFromString(text)
        _check_whole(document, counts)
        reader = _Reader(libsbml, document.getModel(), changes)
        network = reader.network()
    except Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    except RecursionError:
        raise ValueError(f"{name} nests its formulas too deeply.") from None
    for notice in dict.fromkeys(reader.notices):
        warnings.warn(f"{name} {notice}", stacklevel=3)
    return network if x0 is None or hasattr(x0, "items") else network._replace(x0=x0)


def _check_whole(document: Element, counts: Mapping[str, int]) -> None:
    """Refuse a file of which libsbml has not read all that bears on the dynamics."""
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    worst = max(errors, key=lambda error: error.getSeverity(), default=None)
    said = f" (line {worst.getLine()}: {worst.getShortMessage()})" if worst else ""
    if (model := document.getModel()) is None:
        raise Refusal(f"holds no model that can be read{said}.")
    if document.getLevel() < 2:
        raise Refusal("is of level 1, which is not supported. Convert it to level 2 or 3.")
    reactions = list(model.getListOfReactions())
    read = {
        "reaction": len(reactions),
        "species": model.getNumSpecies(),
        "assignmentRule": model.getNumRules(),
        "initialAssignment": model.getNumInitialAssignments(),
        "speciesReference": sum(r.getNumReactants() + r.getNumProducts() for r in reactions),
    }
    for element, n in read.items():
        if n != counts[element]:
            raise Refusal(f"has {counts[element]} of <{element}>, and {n} can be read{said}.")
    if not reactions:
        raise Refusal("has no reactions.")
    if max(read["reaction"], read["species"]) > MAX_SIZE:
        raise Refusal(f"has more species or reactions than the limit of {MAX_SIZE}.")


class _Reader:
    """Finds each symbol's formula when it is first needed, so that unused ones are passed over."""

    def __init__(self, libsbml: ModuleType, model: Element, changes: Mapping[str, object]) -> None:
        self.model, self.changes, self.notices = model, changes, list[str]()
        functions = {f.getId(): f.getMath() for f in model.getListOfFunctionDefinitions()}
        self.translate = Translator(libsbml, functions)
        self.formulas = self.translate.formulas
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assignments = {a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments()}
        self.references = [
            reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        ]
        lists = [model.getListOfCompartments(), model.getListOfSpecies(), self.references]
        lists += [model.getListOfParameters(), model.getListOfReactions()]
        named = [element for elements in lists for element in elements if element.isSetId()]
        self.elements = {element.getId(): element for element in named}
        for name, n in collections.Counter(element.getId() for element in named).items():
            if n > 1:
                raise Refusal(f"gives the identifier {name!r} to {n} elements.")
        self.columns: dict[str, int] = {}
        self._found: dict[tuple[str, bool], int | None] = {}

    def network(self) -> Network:
        start = self._start()
        names, jumps, laws = [], [], []
        for index, reaction in enumerate(self.model.getListOfReactions()):
            name = reaction.getId() or f"reaction {index + 1}"
            if reaction.isSetFast() and reaction.getFast():
                raise Refusal(f"marks the reaction {name!r} as fast, which is not supported.")
            taken, given = (
                self._stoichiometry(name, side)
                for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
            )
            jump = np.array([_whole(n, f"the reaction {name!r} a change") for n in given - taken])
            rates: list[int] | None = [self._law(reaction, False)]
            if rates and reaction.getReversible() and jump.any():
                used_up = np.flatnonzero((taken > 0) & (given == 0)).tolist()
                rates = directions(self.formulas, rates[0], used_up, start)
            if rates is None:
                raise Refusal(
                    f"has a reversible reaction, {name!r}, whose law cannot be split into a "
                    "forward and a backward rate. Write two reactions, or if it has one "
                    'direction, set reversible="false".'
                )
            names += [name, f"{name} (backward)"][: len(rates)]
            jumps += [jump, -jump][: len(rates)]
            laws += rates
        self._note_what_is_passed_over()
        species, x0, moves = self._with_totals(start, np.array(jumps))
        return Network(x0, moves, self.formulas.function(laws), species, tuple(names))

    # Symbols

    def _symbol(self, name: str, at_start: bool, where: str) -> int:
        if name not in self.elements:
            raise Refusal(f"uses the unknown species or parameter {name!r} in {where}.")
        if (name, at_start) not in self._found:
            self._found[name, at_start] = None
            self._found[name, at_start] = self._define(name, at_start)
        if (formula := self._found[name, at_start]) is None:
            raise Refusal(f"defines {name!r} by itself, in a circle of rules or assignments.")
        return formula

    def _formula(self, tree: Element, at_start: bool, where: str, local: Element = ()) -> int:
        parameters = {parameter.getId(): parameter for parameter in local}

        def look_up(name: str) -> int:
            if name in parameters:
                return self._value(parameters[name])
            return self._symbol(name, at_start, where)

        return self.translate(tree, look_up, where, at_start)

    def _define(self, name: str, at_start: bool) -> int:
        element, formulas = self.elements[name], self.formulas
        kind = element.getElementName()
        if at_start and name in self.changes and kind == "species" and name not in self.rules:
            amount = as_array(f"x0[{name!r}]", self.changes[name])
            return self._per_size(element, formulas.number(amount.item()), True)
        if name in self.rules:
            return self._formula(self.rules[name], at_start, f"the rule for {name!r}")
        if kind == "reaction":
            return self._law(element, at_start)
        if not at_start and kind == "species":
            moves = name in self.columns
            amount_now = (
                formulas.count(self.columns[name]) if moves else self._amount(element, True)
            )
            return self._per_size(element, amount_now, False)
        if not at_start:
            return self._symbol(name, True, "")
        if name in self.assignments:
            return self._formula(self.assignments[name], True, f"the assignment to {name!r}")
        if kind == "species" and element.isSetInitialAmount():
            return self._per_size(element, formulas.number(element.getInitialAmount()), True)
        if kind == "species" and element.isSetInitialConcentration():
            value = formulas.number(element.getInitialConcentration())
            if element.getHasOnlySubstanceUnits():
                return formulas.apply("mul", value, self._size(element, True))
            return value
        if kind == "species":
            raise Refusal(f"gives the species {name!r} no initial amount. Give it in x0.")
        return self._value(element)

    def _value(self, element: Element) -> int:
        kind, name = element.getElementName(), element.getId()
        if kind == "speciesReference":
            value = element.getStoichiometry()
            return self.formulas.number(1 if math.isnan(value) else value)
        if kind == "compartment" and not element.isSetSize():
            if element.getSpatialDimensions() != 0 or not element.isSetSpatialDimensions():
                self.notices.append(f"gives the compartment {name!r} no size. It is taken as 1.")
            return self.formulas.number(1)
        if kind != "compartment" and not element.isSetValue():
            raise Refusal(f"gives the parameter {name!r} no value.")
        return self.formulas.number(element.getSize() if kind == "compartment" else element.value)

    def _size(self, species: Element, at_start: bool) -> int:
        return self._symbol(species.getCompartment(), at_start, f"the species {species.getId()!r}")

    def _per_size(self, species: Element, amount: int, at_start: bool) -> int:
        """Return what a species means in a formula: its amount, or else its concentration."""
        if species.getHasOnlySubstanceUnits():
            return amount
        return self.formulas.apply("div", amount, self._size(species, at_start))

    def _amount(self, species: Element, at_start: bool) -> int:
        value = self._symbol(species.getId(), at_start, "")
        if species.getHasOnlySubstanceUnits():
            return value
        return self.formulas.apply("mul", value, self._size(species, at_start))

    def _law(self, reaction: Element, at_start: bool) -> int:
        if (law := reaction.getKineticLaw()) is None:
            raise Refusal(f"gives the reaction {reaction.getId()!r} no kinetic law.")
        where = f"the kinetic law of {reaction.getId()!r}"
        local = [*law.getListOfParameters(), *law.getListOfLocalParameters()]
        return self._formula(law.getMath(), at_start, where, local)

    # Counts and jumps

    def _is_fixed(self, species: Element) -> bool:
        return species.getBoundaryCondition() or species.getConstant()

    def _start(self) -> np.ndarray:
        """Choose the coordinates, and return their counts."""
        reacting, counts = {reference.getSpecies() for reference in self.references}, []
        free = {s.getId(): s for s in self.model.getListOfSpecies() if s.getId() not in self.rules}
        if unknown := [name for name in self.changes if name not in free]:
            raise Refusal(f"has no count {unknown[0]!r}, which x0 names; it has {shown([*free])}.")
        for name, species in free.items():
            moves = name in reacting and not self._is_fixed(species)
            try:
                amount = self.formulas.values[self._amount(species, True)]
                counts.append(_whole(amount, f"the species {name!r} an initial amount"))
            except Refusal:
                if moves:
                    raise
                self._found.clear()  # it is at most a parameter, and perhaps an unused one
            else:
                self.columns[name] = len(self.columns)
        if not counts:
            raise Refusal("has no species that could be counted.")
        return np.array(counts)

    def _stoichiometry(self, reaction: str, references: Element) -> np.ndarray:
        side, where = np.zeros(len(self.columns)), f"the reaction {reaction!r}"
        for reference in references:
            name = reference.getSpecies()
            species = self.elements.get(name)
            if species is None or species.getElementName() != "species":
                raise Refusal(f"uses the unknown species {name!r} in {where}.")
            if self._is_fixed(species):
                continue
            if name in self.rules:
                raise Refusal(f"sets the species {name!r} both by a rule and by {where}.")
            if reference.isSetStoichiometryMath():
                amount = self._formula(reference.getStoichiometryMath().getMath(), False, where)
            elif reference.isSetId():
                amount = self._symbol(reference.getId(), False, where)
            else:
                amount = self._value(reference)
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                amount = self.formulas.apply("mul", amount, self._symbol(factor, False, where))
            if amount not in self.formulas.values:
                raise Refusal(f"varies the stoichiometry of {where}, which is not supported.")
            side[self.columns[name]] += self.formulas.values[amount]
        return side

    def _with_totals(
        self, start: np.ndarray, jumps: np.ndarray
    ) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """Add the species that a rule makes a sum of counts, and return names, x0 and jumps."""
        columns = dict(zip(self.columns, np.vstack([start, jumps]).T, strict=True))
        for species in self.model.getListOfSpecies():
            if (name := species.getId()) in self.rules:
                try:
                    amount = self._amount(species, False)
                except Refusal:  # no rate needs it
                    self._found.clear()
                    continue
                if not self.formulas.is_affine(amount):
                    continue
                values = self.formulas.at([amount], np.vstack([start, start + jumps]))[:, 0]
                column = np.append(values[0], values[1:] - values[0])
                # A weighted sum with no negative weight is never negative.
                units = self.formulas.at([amount], np.eye(len(start) + 1, len(start)))[:, 0]
                if np.abs(column - np.rint(column)).max() < 1e-9 and 0 <= units[-1] <= units.min():
                    columns[name] = np.rint(column)
        table = np.column_stack(list(columns.values()))
        return tuple(columns), table[0], table[1:]

    def _note_what_is_passed_over(self) -> None:
        model = self.model
        if n := model.getNumConstraints():
            self.notices.append(
                f"has {n} constraint{'s' * (n > 1)}, which nothing here checks. To stop paths "
                "that break one, give avoid."
            )
        for name in self.columns:
            unit = self.elements[name].getSubstanceUnits() or model.getSubstanceUnits()
            parts = getattr(model.getUnitDefinition(unit or "substance"), "units", ())
            if unit == "mole" or any(part.isMole() for part in parts):
                self.notices.append(
                    "gives amounts in moles or parts of them. Each unit is taken as one molecule; "
                    "convert the model to particle numbers if that is not meant."
                )


def _whole(value: float, what: str) -> int:
    if not math.isfinite(value) or abs(value - round(value)) > min(1e-6 * abs(value), 1e-3):
        raise Refusal(
            f"gives {what} of {value:.12g}. Fractional counts are not supported: convert the "
            "model to numbers of molecules."
        )
    return round(value)
