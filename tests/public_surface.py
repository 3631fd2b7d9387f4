"""Everything public of the installed version, as a set of lines. A release keeps its own under released/."""

import argparse
import inspect
from importlib import import_module

from bids_sparsefod import errors
from bids_sparsefod.cli import app, tools

MODULES = ("bids_sparsefod", "bids_sparsefod.workflows", "bids_sparsefod.interfaces")
REQUIRED = {"method": "nnls", "prefix": "/out/sub-01", "counts": [10], "formats": ["dyads"]}


def public_surface():
    lines = {*_flags(app.build_parser()), *_flags(tools.build_parser())}
    lines |= {f"exit code {kind.exit_code}: {kind.__name__}" for kind in errors.SparseFODError.__subclasses__()}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            lines |= {f"{module.__name__}.{name}{detail}" for detail in ("", *_details(getattr(module, name)))}
    return lines


def _flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (line for command in action.choices.values() for line in _flags(command))
            continue
        for flag in action.option_strings or [action.dest.upper()]:
            yield f"{parser.prog} {flag}" + {None: " VALUE", 0: ""}.get(action.nargs, f" VALUE{action.nargs}")
            yield from (f"{parser.prog} {flag} {choice}" for choice in action.choices or ())


def _details(thing):
    if hasattr(thing, "input_spec"):
        yield from (f" takes {name}" for name in thing.input_spec().get())
        yield from (f" gives {name}" for name in thing.output_spec().get())
        return
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    parameters = inspect.signature(thing).parameters
    if thing.__name__ not in ("KSpace", "SparseFODFit"):  # Only the package calls these.
        yield from _arguments(parameters)
    if thing.__name__.startswith("SparseFOD"):
        for name, member in vars(thing).items():
            if not name.startswith("_"):
                arguments = _arguments(inspect.signature(member).parameters) if inspect.isfunction(member) else ()
                yield from (f".{name}{detail}" for detail in ("", *arguments))
    required = {name for name, each in parameters.items() if each.default is each.empty}
    if thing.__name__.startswith("init_") and required <= REQUIRED.keys():
        graph = thing(**{name: REQUIRED[name] for name in required})
        for node in ("inputnode", "outputnode"):
            yield from (f" {node}.{field}" for field in graph.get_node(node).outputs.get())


def _arguments(parameters):
    for position, (name, each) in enumerate(parameters.items()):
        if name != "self":
            yield f" takes {name}" + (f" at {position}" if each.kind is each.POSITIONAL_OR_KEYWORD else "")


if __name__ == "__main__":
    print("\n".join(sorted(public_surface())))
