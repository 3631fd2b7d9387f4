"""Nipype's private names: which we rely on, and that one module holds them all."""

import ast
import inspect

import pytest
from nipype.interfaces.base import SimpleInterface
from nipype.pipeline import engine, plugins
from source_files import PACKAGE

from bids_sparsefod.engine import nipype_internals

# What Nipype's guide to writing an interface tells one to use.
DOCUMENTED = {"_run_interface", "_results"}
CLASSES = [each for each in vars(nipype_internals).values() if getattr(each, "__name__", "").endswith("Plugin")]
OVERRIDES = [(kind, name) for kind in CLASSES for name in vars(kind) if name[0] == "_" and name[1] != "_"]


def private_names(source):
    nodes = list(ast.walk(ast.parse(source)))
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    for kind in (node for node in nodes if isinstance(node, ast.ClassDef)):
        names |= {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
        names |= {ast.unparse(node.targets[0]) for node in kind.body if isinstance(node, ast.Assign)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


@pytest.mark.parametrize(("kind", "name"), OVERRIDES)
def test_nipype_still_has_and_calls_what_we_override(kind, name):
    theirs, remedy = kind.__base__, "Adapt engine/nipype_internals.py, or bound Nipype's version."
    assert hasattr(theirs, name), f"Nipype's {theirs.__name__} has dropped {name}. {remedy}"
    parameters = [list(inspect.signature(getattr(owner, name)).parameters) for owner in (kind, theirs)]
    assert parameters[0] == parameters[1], f"Nipype has changed the arguments of {name}. {remedy}"
    sources = "".join(map(inspect.getsource, theirs.__mro__[:-1]))
    assert f"self.{name}(" in sources, f"Nipype no longer calls {name}. {remedy}"


def test_nipype_still_keeps_its_queue_where_we_add_to_it():
    assert getattr(plugins.SLURMPlugin(), "_pending", None) == {}, "Nipype's SLURMPlugin has dropped _pending."


def test_no_other_module_uses_a_private_name():
    kinds = (engine.Node, engine.Workflow, SimpleInterface, *(kind.__base__ for kind in CLASSES))
    owners = {owner for kind in kinds for owner in kind.__mro__ if owner.__module__.startswith("nipype")}
    theirs = set().union(*(private_names(inspect.getsource(owner)) for owner in owners)) - DOCUMENTED
    sources = {path.name: path.read_text() for path in PACKAGE.rglob("*.py") if "nipype" in path.read_text()}
    assert {name for name, source in sources.items() if private_names(source) & theirs} == {"nipype_internals.py"}
