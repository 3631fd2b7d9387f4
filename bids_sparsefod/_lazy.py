"""Names and modules that are imported on first use, so that starting stays quick."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module, util
from typing import Any


def lazy_getattr(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's ``__getattr__``; ``modules`` says in which of its modules each name is."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{modules[name]}"), name)

    return find


def defer_import(name: str) -> None:
    """Make a package's submodule an attribute of it, but run its code only if something in it is used."""
    package, _, attribute = name.rpartition(".")
    if name not in sys.modules and (spec := util.find_spec(name)) and spec.loader:
        spec.loader = util.LazyLoader(spec.loader)
        sys.modules[name] = module = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(sys.modules[package], attribute, module)
