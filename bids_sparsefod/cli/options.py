"""The flags of ``bids-sparsefod`` and ``sparsefod fit`` on a parser.

They are declared in ``workflows/plan/options.py``, and the methods' own settings in the method table.
"""

import argparse
from collections import defaultdict
from dataclasses import Field
from pathlib import Path
from typing import Any

from bids_sparsefod.cli.arguments import explained
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.workflows.plan.options import FLAGS, SCANS, Flag, Options, as_flag, method_settings, read_options

_METAVARS = {"int": "N", "absolute_path": "FILE"}


def add_flags(parser: argparse.ArgumentParser, methods: list[str], *, on_dataset: bool) -> None:
    """Add the flags of a command that runs ``methods``, on a BIDS dataset or on loose files."""
    groups: dict[str, Any] = {}

    def add(title: str, *names: str, **details: Any) -> None:
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        groups[title].add_argument(*names, **details)

    for name, flag in FLAGS.items():
        if on_dataset or flag.group != SCANS:
            names = sorted([as_flag(name), *flag.aliases], key=lambda each: each.startswith("--"))
            details = _reading(flag) | ({"choices": methods} if name == "method" else {})
            add(flag.group, *names, help=flag.help.replace("%", "%%"), **details)
    for name, owners in method_settings(methods).items():
        parse = next(iter(owners.values())).metadata["parse"]
        choices = list(dict.fromkeys(choice for field in owners.values() for choice in field.metadata["choices"]))
        add(
            f"settings of {', '.join(owners)}",
            as_flag(name),
            type=explained(parse),
            choices=choices or None,
            metavar=None if choices else _METAVARS.get(parse.__name__, "VALUE"),
            help=_help(owners).replace("%", "%%"),
        )


def options_of(arguments: argparse.Namespace, bids_dir: Path | None) -> Options:
    """Return the checked flags of a parsed command line."""
    given = {name: getattr(arguments, name, None) for name in (*FLAGS, *method_settings())}
    return read_options(bids_dir, arguments.output_dir, given)


def describe_methods(methods: list[str]) -> str:
    """Return the list of methods for ``--help``."""
    return "methods:\n" + "\n".join(f"  {name:<11}{METHODS[name].summary}" for name in methods)


def _reading(flag: Flag) -> dict[str, Any]:
    if flag.default is False:
        return {"action": "store_true"}
    if flag.default == 0 and flag.parse is None:
        return {"action": "count", "default": 0}
    details = {"type": flag.parse and explained(flag.parse), "choices": flag.choices or None, "metavar": flag.metavar}
    return details | ({"nargs": "+", "action": "extend", "default": []} if isinstance(flag.default, tuple) else {})


def _help(owners: dict[str, Field]) -> str:
    """Describe a setting once if its methods agree, and otherwise for each of them."""
    methods_by_text = defaultdict(list)
    for method, field in owners.items():
        default = "" if field.default is None else f" (default: {field.default})"
        methods_by_text[field.metadata["help"].rstrip(".") + default].append(method)
    if len(methods_by_text) == 1:
        return next(iter(methods_by_text))
    return "; ".join(f"{', '.join(methods)}: {text}" for text, methods in methods_by_text.items())
