"""The tree as a whole: its layers and its docstrings."""

import ast
import inspect
import re
import runpy
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skjmls
import skjmls.plotting
from skjmls._core.table.arrays import ARRAYS

ROOT = Path(skjmls.__file__).parent
# In each package, a part imports only from those before it.
LAYERS = {
    "skjmls": "_core _model _inference _segmentation _learning _changes _estimators models "
    "_old_paths datasets metrics plotting _every_kernel __main__",
    "skjmls._core": "types compiling algebra table recursions filters smoothers samplers decoders "
    "linearize",
    "skjmls._inference": "parallel moments linearizing discrete filtering sampling smoothing "
    "decoding forecasting streaming",
    "skjmls._learning": "options random_streams parameters em initial_law objectives optimize "
    "initialize setup simulation methods reporting fit named posterior selecting classes online",
    "skjmls._changes": "short_gaps recording windows partitions neighbours evidence time_scale "
    "paths levels regimes more_or_fewer decoder model segment",
    "skjmls._estimators": "reading results",
}
ORDER = {package: parts.split() for package, parts in LAYERS.items()}
PUBLIC = [
    getattr(module, name)
    for module in (skjmls, skjmls.models, skjmls.datasets, skjmls.metrics, skjmls.plotting)
    for name in module.__all__
]


def imports(path):
    """Yield the full name of everything that a file imports."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def parts_of(folder):
    return {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")}


@pytest.mark.parametrize("package", ORDER)
def test_imports_run_one_way(package):
    folder, order = ROOT.parent.joinpath(*package.split(".")), ORDER[package]
    if package != "skjmls._estimators":  # whose own files all stand on its two folders
        assert parts_of(folder) - {"__init__"} == set(order)
    for rank, part in enumerate(order):
        for path in [*folder.glob(f"{part}.py"), *folder.glob(f"{part}/**/*.py")]:
            inside = [name for name in imports(path) if name.startswith(f"{package}.")]
            used = {name.removeprefix(f"{package}.").split(".")[0] for name in inside}
            assert used <= set(order[: rank + 1]), path


def test_only_the_top_layers_know_scikit_learn():
    for path in ROOT.rglob("*.py"):
        for name in (name for name in imports(path) if name.startswith("sklearn")):
            assert path.relative_to(ROOT).parts[0] in ("_estimators", "datasets"), path
            assert "._" not in name or path.name == "sklearn_private.py"


def test_the_tests_mirror_the_package():
    folders = {path.parent.name.lstrip("_") for path in ROOT.glob("*/__init__.py")}
    assert {path.parent.name for path in Path(__file__).parent.glob("*/__init__.py")} <= folders


def test_every_described_array_is_a_documented_keyword_of_the_model():
    assert set(ARRAYS) <= set(inspect.signature(skjmls.JMLS).parameters)
    assert set(ARRAYS) <= set(skjmls.JMLS.__annotations__)


def documented_parameters(text):
    """Return the names that head an entry under Parameters."""
    section = re.split(r"\n\w[\w ]*\n---+\n", text.partition("Parameters\n----------\n")[2])[0]
    headings = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?$", section, re.MULTILINE)
    return {name.strip("* ") for heading in headings for name in heading.split(",")}


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_public_names_are_documented(thing):
    text = inspect.getdoc(thing)
    assert text
    assert "$" not in text
    if hasattr(thing, "fit"):
        assert ">>>" in text
    if hasattr(thing, "fit") or inspect.isfunction(thing):
        assert set(inspect.signature(thing).parameters) - documented_parameters(text) == set()


def test_the_description_for_a_package_index_has_no_relative_link():
    text = runpy.run_path(str(Path(__file__).parent.parent / "setup.py"))["description"]()
    assert not re.search(r"\]\((?!https?:)", text)
    assert "Getting started (`docs/getting_started.md`)" in text
