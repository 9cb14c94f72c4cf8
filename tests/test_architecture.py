"""The layout shows the way of the data, and imports go one way along it."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import emccdproc

ROOT = Path(emccdproc.__file__).parent
#: A folder imports only from those before it.
LAYERS = [
    "_utils", "io", "camera", "bias", "calibration", "accumulate", "darks", "estimators",
    "photometry", "products", "lucky", "plotting", "cli",
]  # fmt: skip


def imports(node):
    """Yield the package's modules that some code imports, but for a ``plot`` method's picture."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "Imports are absolute, so that this test sees them."
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.FunctionDef) and node.name == "plot":
        found = (name for child in node.body for name in imports(child))
        yield from (name for name in found if not name.startswith("emccdproc.plotting"))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        yield from (name for child in ast.iter_child_nodes(node) for name in imports(child))


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}
GRAPH = {name: set(imports(tree)) & SOURCES.keys() - {name} for name, tree in SOURCES.items()}


def folder(module):
    return module.partition(".")[2].partition(".")[0]


def test_every_file_is_in_a_known_folder():
    assert set(map(folder, SOURCES)) == {*LAYERS, "", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    used = {folder(other) for name in GRAPH if folder(name) == layer for other in GRAPH[name]}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])
    # The public names would bring in any folder.
    assert layer == "cli" or "" not in used


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == SOURCES.keys()


@pytest.mark.parametrize("layer", LAYERS)
def test_the_tests_mirror_the_package(layer):
    assert list((Path(__file__).parent / layer).glob("test_*.py"))


def test_every_public_name_is_there_and_documented():
    assert all(getattr(emccdproc, name).__doc__ for name in emccdproc.__all__)


@pytest.mark.parametrize("name", [name for name in emccdproc.__all__ if name.islower()])
def test_functions_list_and_document_their_options(name):
    function = getattr(emccdproc, name)
    lines = inspect.getdoc(function).splitlines()
    documented = {word for line in lines for word in line.partition(" : ")[0].split(", ")}
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.name in documented
    with pytest.raises(TypeError, match=f"{name}.*treshold"):
        function(treshold=3)
