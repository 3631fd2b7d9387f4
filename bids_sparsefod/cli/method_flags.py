"""Flags made from the settings in the method table."""

import argparse
from collections import defaultdict
from dataclasses import Field, fields
from typing import Any

from bids_sparsefod.cli.arguments import explained
from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.table import METHODS

_PREFIX = "setting_"  # keeps settings apart from the other flags in the namespace

Owners = dict[str, Field]  # from a method's name to its field


def _settings_by_name(methods: list[str]) -> dict[str, Owners]:
    settings: dict[str, Owners] = defaultdict(dict)
    for method in methods:
        for field in fields(METHODS[method].settings):
            settings[field.name][method] = field
    return settings


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def describe_methods(methods: list[str]) -> str:
    """Return the list of methods for ``--help``."""
    return "methods:\n" + "\n".join(f"  {name:<11}{METHODS[name].summary}" for name in methods)


def add_method_flags(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    """Add one flag for each setting of ``methods``, grouped by the methods that share it."""
    groups: dict[tuple[str, ...], Any] = {}
    for name, owners in _settings_by_name(methods).items():
        key = tuple(owners)
        if key not in groups:
            groups[key] = parser.add_argument_group(f"settings of {', '.join(owners)}")
        parse = next(iter(owners.values())).metadata["parse"]
        choices = list(dict.fromkeys(choice for field in owners.values() for choice in field.metadata["choices"]))
        groups[key].add_argument(
            _flag(name),
            dest=_PREFIX + name,
            type=explained(parse),
            choices=choices or None,
            metavar=None if choices else "N" if parse is int else "VALUE",
            help=_help(owners).replace("%", "%%"),
        )


def _help(owners: Owners) -> str:
    """Describe a setting once if its methods agree, and otherwise for each of them."""
    methods_by_text = defaultdict(list)
    for method, field in owners.items():
        default = "" if field.default is None else f" (default: {field.default})"
        methods_by_text[field.metadata["help"].rstrip(".") + default].append(method)
    if len(methods_by_text) == 1:
        return next(iter(methods_by_text))
    return "; ".join(f"{', '.join(methods)}: {text}" for text, methods in methods_by_text.items())


def chosen_settings(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Return the checked settings that were given, for each chosen method. A flag that none of them has is refused."""
    chosen: dict[str, dict[str, Any]] = {method: {} for method in arguments.method}
    for name, owners in _settings_by_name(list(METHODS)).items():
        value = getattr(arguments, _PREFIX + name, None)
        if value is None:
            continue
        if not chosen.keys() & owners.keys():
            raise UsageError(
                f"{_flag(name)} is a setting of {', '.join(owners)}, so it would have no effect on "
                f"{', '.join(chosen)}. Remove it or change --method."
            )
        for method in chosen.keys() & owners.keys():
            chosen[method][name] = value
    for method, settings in chosen.items():
        choose_method(method, settings)
    return chosen
