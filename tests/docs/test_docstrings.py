"""Every public function, class and documented method has an example, which runs in an empty folder.

An example that needs files opens with a line that starts with "After", and names the commands or the other examples
that make them. Nothing else is set up, so a reader can repeat it.
"""

import doctest
import inspect
import re
from importlib import import_module

import pytest
from public_surface import MODULES

from bids_sparsefod import SparseFODFit, SparseFODModel
from bids_sparsefod.cli import tools

PUBLIC = {name: getattr(module, name) for module in map(import_module, MODULES) for name in module.__all__} | {
    member.__qualname__: member
    for kind in (SparseFODModel, SparseFODFit)
    for name, member in vars(kind).items()
    if inspect.isfunction(member) and not name.startswith("_")
}


def run_example(name, done):
    text = inspect.cleandoc(PUBLIC[name].__doc__).partition("Examples\n--------\n")[2]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(each.want for each in example.examples), f"{name} needs an example that shows a result."
    assert not any(each.options for each in example.examples), f"{name} must not skip or loosen its example."
    for needed in re.findall(r"``(.*?)``", text.splitlines()[0]) if text.startswith("After") else ():
        if needed in done:
            continue
        done.add(needed)
        if needed.startswith("sparsefod "):
            assert tools.main(needed.split()[1:]) == 0
        else:
            run_example(needed, done)
    report = []
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append).failed == 0, report[0]


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(name, set())
