"""Reading SBML. The models are written here, as text."""

import re

import libsbml
import numpy as np
import pytest
import torch

from rare_is import DoobSolver, JumpProblem, sets

SPACES = {2: "level2/version4", 3: "level3/version1/core"}
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return re.sub(r"<\?xml.*\?>", "", text)


def species(name, start='initialAmount="0"', more='hasOnlySubstanceUnits="true"'):
    return f'<species id="{name}" compartment="cell" {start} {more}/>'


def model(law="0.12 * A - B", level=3, reaction='reversible="true"', **parts):
    """One reaction, A to B, in a cell of size 2. `parts` replace or add to its text."""
    text = {
        "root": "",
        "before": "",
        "species": species("A", 'initialAmount="100"') + species("B"),
        "parameters": '<parameter id="k" value="3"/>',
        "rules": "",
        "taken": '<speciesReference species="A" stoichiometry="1"/>',
        "local": "",
        "after": "",
    } | parts
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/{SPACES[level]}" level="{level}"
 version="{4 if level == 2 else 1}" {text["root"]}><model id="m">{text["before"]}
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies>{text["species"]}</listOfSpecies>
<listOfParameters>{text["parameters"]}</listOfParameters>{text["rules"]}
<listOfReactions><reaction id="turn" {reaction}>
<listOfReactants>{text["taken"]}</listOfReactants>
<listOfProducts><speciesReference species="B"/></listOfProducts>
<kineticLaw>{math(law)}{text["local"]}</kineticLaw>
</reaction></listOfReactions>{text["after"]}</model></sbml>"""


def rule(kind, name, formula):
    return f'<listOfRules><{kind} variable="{name}">{math(formula)}</{kind}></listOfRules>'


def function(name, formula):
    inner = f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'
    return f"<listOfFunctionDefinitions>{inner}</listOfFunctionDefinitions>"


@pytest.fixture
def load(tmp_path):
    def read(text, **question):
        (tmp_path / "model.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return JumpProblem.from_sbml(tmp_path / "model.xml", **({"horizon": 10} | question))

    return read


def rates(problem, *state):
    return problem.rates(torch.tensor([state], dtype=torch.float64))[0].tolist()


@pytest.mark.parametrize("level", [2, 3])
def test_a_reversible_law_is_two_jumps(load, level):
    problem = load(model(level=level), target=sets.Box(low={"B": 30}))
    assert problem.species == ("A", "B") and problem.jumps.tolist() == [[-1, 1], [1, -1]]
    assert DoobSolver().fit(problem).value_ == pytest.approx(1.191148e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("cell * (k * A - B)", [60, 8]),
        ("(k * A - B) / (1 + A + B) * cell", [4, 8 / 15]),
        ("-B + k * A", [30, 4]),
        ("k * A + -2 * B", [30, 8]),
        ("-(B - k * A) / 2", [15, 2]),
        ("(1 - 0.25) * (A - B)", [7.5, 3]),
        ("k * A * (20 - B) - B", [480, 4]),
        ("k * A - B - B^2", [30, 20]),
        ("k * A", [30]),
        ("k * A * (A - 1) / 2", [135]),
    ],
)
def test_forms_of_a_law_that_is_called_reversible(load, law, expected):
    assert rates(load(model(law, 2, "")), 10, 4) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("k * A^2.5 / (4^2.5 + A^2.5)", 3 * 10**2.5 / (32 + 10**2.5)),
        ("piecewise(1, A < 5, 2, (A < 50) && (B != 3), 9)", 2),
        ("exp(-B) + ln(A) + log(A) + log(2, 8 * A) + sqrt(A)", 12.805106),
        ("root(3, A) + abs(-A) + floor(A / 3) + ceil(A / 3) + factorial(B)", 43.154435),
        ("2e-1 * pi * tanh(A) + sec(0 * A) + 1 / 4", 1.8783185),
    ],
)
def test_any_kinetic_law(load, law, expected):
    assert rates(load(model(law, 3, 'reversible="false"')), 10, 4) == pytest.approx([expected])


@pytest.mark.parametrize(("level", "tag"), [(2, "Parameter"), (3, "LocalParameter")])
def test_local_parameters_functions_and_concentrations(load, level, tag):
    local = f'<listOf{tag}s><{tag[0].lower() + tag[1:]} id="k" value="5"/></listOf{tag}s>'
    text = model(
        "cell * flow(k, A)",
        level,
        before=function("flow", "lambda(A, k, A * k^2)"),
        species=species("A", 'initialConcentration="50"', "") + species("B"),
        local=local,
    )
    problem = load(text)
    assert problem.x0.tolist() == [100, 0] and rates(problem, 10, 0) == [2 * 5 * 25]


def test_assignments_rules_and_fixed_species(load):
    fixed = 'hasOnlySubstanceUnits="true" boundaryCondition="true"'
    assignment = f'<initialAssignment symbol="A">{math("k * 4 + time")}</initialAssignment>'
    text = model(
        "total * food * dust",
        species=species("A") + species("B") + species("total", "")
        + species("food", 'initialAmount="7"', fixed)
        + species("dust", 'initialAmount="0.5"', fixed),
        rules=f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments>"
        + rule("assignmentRule", "total", "A + 3 * B"),
        taken='<speciesReference species="A" stoichiometry="2"/><speciesReference species="food"/>',
    )  # fmt: skip
    problem = load(text)
    assert problem.species == ("A", "B", "food", "total") and problem.x0.tolist() == [12, 0, 7, 12]
    assert problem.jumps.tolist() == [[-2, 1, 0, 1]] and rates(problem, 10, 1, 7, 13) == [45.5]
    assert load(text, x0={"B": 2}).x0.tolist() == [12, 2, 7, 18]


UNTIDY = {
    "unused package": model(root=COMP.partition(" ")[0]),
    "unused function": model(before=function("late", "lambda(x, delay(x, 1))")),
    "unused rule": model(rules=rule("assignmentRule", "k", "sin(time)")),
    "unused parameter": model(parameters='<parameter id="k"/>'),
    "notes": model(before='<annotation><event xmlns="urn:tool" value="x"/></annotation>'),
    "windows": ("\ufeff\r\n" + model().replace("\n", "\r\n")).encode(),
    "utf-16": model().replace("UTF-8", "UTF-16").encode("utf-16"),
    "latin-1": model().replace('id="m"', 'id="m" name="µ"').encode("latin-1"),
}


@pytest.mark.parametrize("name", UNTIDY)
@pytest.mark.filterwarnings("error")
def test_what_cannot_change_the_dynamics_is_passed_over(load, name):
    assert rates(load(UNTIDY[name]), 10, 4) == [1.2, 4]


def test_constraints_and_moles_get_a_notice(load):
    limit = f"<listOfConstraints><constraint>{math('A > 0')}</constraint></listOfConstraints>"
    with pytest.warns(UserWarning, match="1 constraint"):
        load(model(rules=limit))
    with pytest.warns(UserWarning, match="moles"):
        load(model().replace('id="m"', 'id="m" substanceUnits="mole"'))


SUBMODEL = '<comp:listOfSubmodels><comp:submodel comp:id="part"/></comp:listOfSubmodels>'
REFUSED = {
    "an event, <event> 'dose'": model(after='<listOfEvents><event id="dose"/></listOfEvents>'),
    "a rate rule, <rateRule> 'k'": model(rules=rule("rateRule", "k", "1")),
    "an algebraic rule": model(rules=rule("algebraicRule", "k", "k - 1")),
    "a submodel, <submodel> 'part'": model(root=COMP, after=SUBMODEL),
    "delay in the kinetic law of 'turn'": model("delay(A, 1)"),
    "the time in the kinetic law": model("A * time"),
    "'turn', whose law cannot be split": model("ln((A + 1) / (B + 1))"),
    "whose law cannot be split": model("A * (200 - B)"),
    "'A' an initial amount of 0.5. Fractional": model().replace('"100"', '"0.5"'),
    "'turn' a change of -1.5. Fractional": model().replace('try="1"', 'try="1.5"'),
    "unknown species or parameter 'C'": model("C"),
    "unknown species 'C'": model(taken='<speciesReference species="C"/>'),
    "'turn' as fast": model(reaction='fast="true"'),
    "'k' by itself": model("k", rules=rule("assignmentRule", "k", "k + 1")),
    "calls itself": model("f(A)", before=function("f", "lambda(x, f(x))")),
    'value="0,5"': model().replace('value="3"', 'value="0,5"'),
    "'k' no value": model("k", parameters='<parameter id="k"/>'),
    "not whole XML": model()[:-20],
    "not SBML": "<html/>",
    "entity": '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>',
    "deeper than the limit": model(after="<a>" * 300 + "</a>" * 300),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_refused_by_name(load, message):
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        load(REFUSED[message])


def test_a_file_above_the_limit_is_refused(load):
    with pytest.raises(ValueError, match="limit of 20 MiB"):
        load(model() + " " * 20 * 2**20)


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas_agree_with_python(load, seed):
    rng = np.random.default_rng(seed)

    def formula(depth):
        if not depth:
            return str(rng.choice(["A", "B", "k", "cell", "0.7"]))
        return f"({formula(depth - 1)} {rng.choice(list('+*/'))} {formula(depth - 1)})"

    law = formula(4)
    problem = load(model(law, 3, 'reversible="false"'), x0={"B": 1})
    assert rates(problem, 10, 4) == pytest.approx([eval(law, {"A": 10, "B": 4, "k": 3, "cell": 2})])
