"""Imports point down the layers of docs/architecture.md, and optional ones come late."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import rare_is

ROOT = Path(rare_is.__file__).parent
LAYERS = [
    {"sets"},
    {"problems"},
    {"results"},
    {"controls"},
    {"schemes"},
    {"engines"},
    {"exact"},
    {"estimators"},
    {"plot", "envs", "model_selection", "catalog", "molecules"},
    {"__init__"},
]
OPTIONAL = {"matplotlib", "openmm", "gymnasium", "dask", "distributed"}
SOURCES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))
TREES = {source: ast.parse((ROOT / source).read_text()) for source in SOURCES}


def layer(name):
    """The other modules at the top are utilities, beneath all layers."""
    return next((depth for depth, names in enumerate(LAYERS) if name in names), -1)


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_follow_the_layout(source):
    tree, own = TREES[source], source.parts[0].removesuffix(".py")
    for package, *rest in imports(ast.walk(tree)):
        if package == "rare_is" and rest:
            assert layer(rest[0]) <= layer(own), f"{source} imports {rest[0]}"
    assert own == "envs" or not OPTIONAL & {name[0] for name in imports(tree.body)}


def test_internals_are_private():
    public = {str(path) for path in SOURCES if not any(part[0] == "_" for part in path.parts)}
    assert public == {"envs.py", "exceptions.py", "model_selection.py", "sets.py"}


def nodes(kind, keep=lambda source: True):
    for source in filter(keep, SOURCES):
        yield from ((source, node) for node in ast.walk(TREES[source]) if isinstance(node, kind))


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ("rare_is", *source.with_suffix("").parts)[
            : -1 if source.stem == "__init__" else None
        ]: source
        for source in SOURCES
    }
    needs = {
        source: {
            modules.get(tuple(name)) or modules[tuple(name[:-1])]
            for name in imports(ast.walk(tree))
            if name[0] == "rare_is"
        }
        for source, tree in TREES.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(SOURCES)


def test_other_layers_seldom_reach_into_problems():
    def private(keep):
        classes = [node for _, node in nodes(ast.ClassDef, keep)]
        names = {
            getattr(member, "name", None) or ast.unparse(getattr(member, "target", member))
            for node in classes
            for member in node.body
        }
        return {name for name in names if re.fullmatch(r"_[a-z]\w*", name)}

    def is_outside(source):
        return source.parts[0] != "problems"

    members, shared = private(lambda source: not is_outside(source)), private(is_outside)
    uses = [
        f"{source}:{node.lineno}"
        for source, node in nodes(ast.Attribute, is_outside)
        if re.fullmatch(r".*problem_?\._[a-z]\w*", ast.unparse(node))
        or node.attr in members - shared
    ]
    assert len(uses) <= 30, uses


def untyped(function):
    """Return the arguments whose type holds `Any`, and "return" if the result's does."""
    types = {a.arg: a.annotation for a in ast.walk(function.args) if isinstance(a, ast.arg)}
    types["return"] = function.returns
    return {name for name, t in types.items() if t and re.search(r"\bAny\b", ast.unparse(t))}


def test_few_signatures_hold_any():
    functions = [function for _, function in nodes(ast.FunctionDef)]
    assert sum(bool(untyped(function)) for function in functions) <= 0.1 * len(functions)


def test_nothing_swaps_the_warning_filters_of_all_threads():
    assert not [source for source, node in nodes(ast.Attribute) if node.attr == "catch_warnings"]


def test_problems_controls_and_engines_have_real_types():
    assert not [
        f"{source}:{function.lineno}"
        for source, function in nodes(ast.FunctionDef)
        if untyped(function) & {"problem", "control", "engine"}
    ]
