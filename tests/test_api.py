"""docs/reference/api.md is the whole public surface."""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from tract_cohort import write_atlas

import bids_sparsefod
from bids_sparsefod import workflows
from bids_sparsefod.cli import tools
from bids_sparsefod.interfaces.dataset import RESULT_FIELDS

PAGE = (Path(__file__).parents[1] / "docs/reference/api.md").read_text(encoding="utf-8")
MODULES = ("bids_sparsefod", "bids_sparsefod.workflows", "bids_sparsefod.interfaces")


def documented(heading):
    """Return the names in the first column of the table under a heading, each with its arguments."""
    section = re.search(rf"^#+ `{heading}`\n(.*?)(?=^#+ |\Z)", PAGE, re.MULTILINE | re.DOTALL)[1]
    cells = " ".join(re.findall(r"^\| (`.*?`) \|", section, re.MULTILINE))
    return {name: re.findall(r"\w+", arguments) for name, arguments in re.findall(r"`(\w+)(\(.*?\))?`", cells)}


def check_arguments(owner, names):
    for name, arguments in names.items():
        if arguments:
            actual = inspect.signature(getattr(owner, name)).parameters
            assert arguments == [argument for argument in actual if argument in arguments], name


@pytest.mark.parametrize("name", MODULES)
def test_page_and_exports_agree(name):
    module, names = import_module(name), documented(name)
    assert sorted(names) == sorted(module.__all__)
    assert all(getattr(module, export).__doc__ for export in names)
    check_arguments(module, names)


@pytest.mark.parametrize(("name", "attributes"), [("SparseFODModel", []), ("SparseFODFit", ["mask", "model"])])
def test_page_and_members_agree(name, attributes):
    kind, names = getattr(bids_sparsefod, name), documented(name)
    assert sorted(names) == sorted(attributes + [member for member in vars(kind) if not member.startswith("_")])
    check_arguments(kind, names)


def test_builders_have_the_fields_on_the_page(tmp_path):
    rows = re.findall(r"^\| `(init_\w+)\((.*?)\)` \|.*\|(.*)\|(.*)\|$", PAGE, re.MULTILINE)
    required = {"method": "nnls", "prefix": "/out/sub-01", "counts": [10], "formats": ["dyads"]}
    required["atlas"] = write_atlas(tmp_path)
    assert len(rows) == len(workflows.__all__) - 1
    assert tuple(rows[0][3].replace(",", "").split()) == RESULT_FIELDS
    for name, arguments, inputs, outputs in rows[1:]:
        builder = getattr(workflows, name)
        parameters = inspect.signature(builder).parameters
        assert {*arguments.split(", "), "budget", "name"} == set(parameters)
        workflow = builder(**{key: required[key] for key, each in parameters.items() if each.default is each.empty})
        for node, fields in (("inputnode", inputs), ("outputnode", outputs)):
            assert set(re.findall(r"\w+", fields)) <= set(workflow.get_node(node).outputs.get()), name


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    assert tools.main(re.search("after `sparsefod (.*?)`", PAGE)[1].split()) == 0
    exec("\n".join(examples), {})


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, bids_sparsefod; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "bids_sparsefod" in loaded
    assert not {"numpy", "nipype", "numba", "dipy"} & set(loaded)


def test_other_names_are_not_attributes():
    assert not hasattr(bids_sparsefod, "make_phantom")
