"""Imports point down the layers of docs/architecture.md, and optional ones come late."""

import ast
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
    {"plot", "envs", "model_selection", "catalog"},
    {"__init__"},
]
OPTIONAL = {"matplotlib", "gymnasium", "dask", "distributed"}
SOURCES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))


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
    tree, own = ast.parse((ROOT / source).read_text()), source.parts[0].removesuffix(".py")
    for package, *rest in imports(ast.walk(tree)):
        if package == "rare_is" and rest:
            assert layer(rest[0]) <= layer(own), f"{source} imports {rest[0]}"
    assert own == "envs" or not OPTIONAL & {name[0] for name in imports(tree.body)}


def test_internals_are_private():
    public = {str(path) for path in SOURCES if not any(part[0] == "_" for part in path.parts)}
    assert public == {"envs.py", "exceptions.py", "model_selection.py", "sets.py"}
