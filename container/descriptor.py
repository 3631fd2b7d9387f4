"""Write the Boutiques descriptor of ``bids-sparsefod`` from its parser: ``python container/descriptor.py FILE``."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from bids_sparsefod import __version__
from bids_sparsefod.cli.app import build_parser
from bids_sparsefod.cli.arguments import absolute_path, non_negative_float, positive_float, positive_int
from bids_sparsefod.errors import SparseFODError

# The ids that the BIDS execution specification reserves.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
}
_INTEGERS = {int.__name__, positive_int.__name__}
_NUMBERS = _INTEGERS | {float.__name__, positive_float.__name__, non_negative_float.__name__}


def _kind(action: argparse.Action) -> dict[str, Any]:
    parse = getattr(action.type, "__name__", None)
    if action.nargs == 0:
        return {"type": "Flag"}
    if parse in _NUMBERS:
        return {"type": "Number", "integer": parse in _INTEGERS}
    # Boutiques mounts only inputs of type File, so folders that the app writes to are files too, and have to exist.
    return {"type": "File" if parse == absolute_path.__name__ else "String"}


def _describe_input(action: argparse.Action) -> dict[str, Any]:
    flag = next((option for option in action.option_strings if option.startswith("--")), None)
    words = (flag or action.dest).strip("-").replace("_", "-").split("-")
    identifier = _IDS.get(action.dest, "".join(map(str.capitalize, words)))
    described = {
        "id": identifier,
        "name": " ".join(words),
        "description": (action.help or "") % vars(action),
        "value-key": f"[{identifier}]",
        "optional": not action.required,
        **_kind(action),
    }
    if flag:
        described["command-line-flag"] = flag
    if action.nargs == "+":
        described["list"] = True
    if action.choices:
        described["value-choices"] = list(action.choices)
    return described


def describe(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Return the descriptor. It holds no defaults, so that only the flags which a user sets reach the app."""
    # Positional arguments go first, or a flag that takes a list would swallow them.
    inputs = [_describe_input(action) for action in sorted(parser._actions, key=lambda each: not each.required)]
    # The specification's id for the participants, beside the one that stored invocations use.
    participants = next(each for each in inputs if each["id"] == "ParticipantLabel")
    alias = {"id": "SubjectLabel", "value-key": "[SubjectLabel]", "command-line-flag": "--participant_label"}
    inputs.append(participants | alias | {"name": "subject label"})
    errors = sorted([SparseFODError, *SparseFODError.__subclasses__()], key=lambda error: error.exit_code)
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "description": parser.description,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "Results", "name": "results", "path-template": "[OutputLocation]"}],
        "error-codes": [{"code": error.exit_code, "description": error.__doc__.splitlines()[0]} for error in errors],
        "tags": {"domain": ["neuroinformatics", "dmri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(describe(build_parser()), indent=2) + "\n", encoding="utf-8")
