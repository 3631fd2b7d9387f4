"""The architecture of docs/development.md, read from the imports."""

import pytest
from source_files import PACKAGE, imported_modules

LAYERS = ("cli", "engine", "workflows", "interfaces", "reports", "io", "evaluation", "methods", "model", "solvers")
OPEN_TO_ALL = {"errors", "_lazy", "__version__"}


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


@pytest.mark.parametrize("layer", LAYERS[4:])
def test_nipype_is_in_the_top_four_layers_only(layer):
    assert [file for file, parts in imports_of(layer) if parts[0] == "nipype"] == []


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("io") + 1 :])
def test_file_formats_are_not_read_below_io(layer):
    readers = {"bids", "h5py", "ismrmrd", "nibabel"}
    assert [file for file, parts in imports_of(layer) if parts[0] in readers] == []
