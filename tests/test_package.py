"""The tree as a whole: its layers and its docstrings."""

import ast
import inspect
from pathlib import Path

import pytest

import skjmls
import skjmls.plotting

ROOT = Path(skjmls.__file__).parent
LAYERS = ["_core", "_model", "_inference", "_learning", "_estimators"]
PUBLIC = [
    getattr(module, name)
    for module in (skjmls, skjmls.models, skjmls.datasets, skjmls.metrics, skjmls.plotting)
    for name in module.__all__
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            prefix = "." * node.level + (f"{node.module}." if node.module else "")
            yield from (prefix + each.name for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = tuple(f"..{name}." for name in LAYERS[: LAYERS.index(layer)])
    for path in (ROOT / layer).glob("*.py"):
        for name in imports(path):
            assert not name.startswith("..") or name.startswith(allowed), (path, name)
            if name.startswith("sklearn"):
                assert layer == "_estimators"
                assert "._" not in name or path.name == "sklearn_private.py"


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_public_names_are_documented(thing):
    text = inspect.getdoc(thing)
    assert text
    assert "$" not in text
    if hasattr(thing, "fit"):
        assert ">>>" in text
    if hasattr(thing, "fit") or inspect.isfunction(thing):
        assert [name for name in inspect.signature(thing).parameters if name not in text] == []
