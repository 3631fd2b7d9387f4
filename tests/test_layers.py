"""The architecture of docs/development.md, read from the imports."""

import ast

import pytest
from source_files import PACKAGE, imported_modules

WITH_NIPYPE = ("cli", "engine", "workflows", "interfaces")
WITH_FILES = ("reports", "pipeline", "io")
LAYERS = (*WITH_NIPYPE, *WITH_FILES, "tracts", "evaluation", "methods", "preparation", "model", "solvers")
OPEN_TO_ALL = {"errors", "_lazy", "_locking", "__version__"}
MOST_MODULES = 15
FOLDERS = sorted({path.parent for path in PACKAGE.rglob("*.py")})


def imports_of(layer):
    """Return (file, the parts of an imported name) for every import in a layer."""
    paths = sorted((PACKAGE / layer).rglob("*.py"))
    return [(path.name, name.split(".")) for path in paths for name in imported_modules(path)]


def test_every_package_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {*LAYERS[LAYERS.index(layer) :], *OPEN_TO_ALL}
    ours = [(file, parts) for file, parts in imports_of(layer) if parts[0] == PACKAGE.name]
    assert ours
    assert [(file, parts) for file, parts in ours if not allowed.intersection(parts[1:2])] == []


@pytest.mark.parametrize("layer", LAYERS[len(WITH_NIPYPE) :])
def test_nipype_is_in_the_top_four_layers_only(layer):
    assert [file for file, parts in imports_of(layer) if parts[0] == "nipype"] == []


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("io") + 1 :])
def test_file_formats_are_not_read_below_io(layer):
    readers = {"bids", "h5py", "ismrmrd", "nibabel"}
    assert [file for file, parts in imports_of(layer) if parts[0] in readers] == []


def test_the_modules_that_are_open_to_all_import_no_layer():
    names = {name for module in OPEN_TO_ALL - {"__version__"} for name in imported_modules(PACKAGE / f"{module}.py")}
    assert {name.split(".")[1] for name in names if name.startswith(f"{PACKAGE.name}.")} <= OPEN_TO_ALL


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(PACKAGE)))
def test_a_folder_is_small_and_says_what_belongs_there(folder):
    assert len(list(folder.glob("*.py"))) - 1 <= MOST_MODULES
    summary = (ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))) or "").split("\n")[0]
    assert summary.endswith(".")
