"""setup.cfg and the pinned versions say what the source needs."""

import configparser
import sys
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from source_files import PACKAGE, ROOT, imported_modules

SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg")


def requirements(text):
    parsed = (Requirement(line) for line in text.splitlines() if line and not line.startswith("#"))
    return {
        canonicalize_name(requirement.name): requirement.specifier for requirement in parsed if not requirement.marker
    }


DECLARED = requirements(SETUP["options"]["install_requires"])


def test_the_dependencies_are_what_is_imported():
    modules = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imported_modules(path)}
    outside = modules - sys.stdlib_module_names - {PACKAGE.name}
    distributions = packages_distributions()
    assert {canonicalize_name(distributions[module][0]) for module in outside} == DECLARED.keys()


def test_every_dependency_is_pinned_within_its_bounds():
    pins = requirements((ROOT / "container/requirements.txt").read_text())
    assert {pin.operator for specifier in pins.values() for pin in specifier} == {"=="}
    versions = {name: pin.version for name, specifier in pins.items() for pin in specifier}
    stale = [name for name, bounds in DECLARED.items() if versions.get(name, "0") not in bounds]
    assert stale == [], "run `make pins`"


def test_installing_as_documented_builds_no_llvm():
    commands = [
        line
        for name in ("README.md", "docs/guide.md", "Makefile")
        for line in (ROOT / name).read_text().splitlines()
        if "pip install" in line
    ]
    assert len(commands) >= 3
    assert [line for line in commands if "--prefer-binary" not in line] == []
    intel_mac = {"sys_platform": "darwin", "platform_machine": "x86_64"}
    every = map(Requirement, SETUP["options"]["install_requires"].strip().splitlines())
    bounds = [each for each in every if each.name == "numba" and (not each.marker or each.marker.evaluate(intel_mac))]
    assert [all(version in each.specifier for each in bounds) for version in ("0.62.1", "0.63")] == [True, False]


def test_every_data_file_is_packaged():
    patterns = SETUP["options.package_data"]["*"].split(", ")
    files = [path for path in PACKAGE.rglob("[!.]*") if path.is_file() and "__pycache__" not in path.parts]
    assert [path for path in files if not (path.parent / "__init__.py").exists()] == []
    assert [path for path in files if not any(map(path.match, ["*.py", *patterns]))] == []
