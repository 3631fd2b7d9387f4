"""Reading a small YAML file, with a line and a cause for whatever is wrong with it."""

import re
from pathlib import Path
from typing import Any

import yaml

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.text import MAX_DIGITS, MAX_NESTING, read_text

_LONGEST = 2**17  # characters; PyYAML takes a second or two over that
_MOST_ALIASES = 30  # Each can multiply the size of what is read.
_DIGITS = re.compile(r"[-+]?(0x[\da-fA-F_]+|[\d_:]+)")


class _Loader(yaml.SafeLoader):
    """Adds limits, and turns the bare errors of PyYAML's conversions into ones that have a line."""

    _depth = _aliases = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        self._aliases += isinstance(event, yaml.AliasEvent)
        is_number = isinstance(event, yaml.ScalarEvent) and not event.style and _DIGITS.fullmatch(event.value)
        for is_exceeded, problem in (
            (self._depth > MAX_NESTING, f"it is nested more than {MAX_NESTING} levels deep"),
            (self._aliases > _MOST_ALIASES, f"it has more than {_MOST_ALIASES} aliases"),
            (is_number and len(event.value) > MAX_DIGITS, f"a number has more than {MAX_DIGITS} digits"),
        ):
            if is_exceeded:
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError, ArithmeticError, TypeError):
            problem = f"{node.value!r:.40} is not a possible {node.tag.rpartition(':')[2]} (text needs quotes)"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


def read_yaml(path: Path | str) -> Any:
    """Return the plain values of a YAML or JSON file."""
    if len(text := read_text(path)) > _LONGEST:
        raise BadDataError(f"{path} is above the limit of {_LONGEST // 2**10} kB for YAML. Check the path.")
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        steps = ((error.context, error.context_mark), (error.problem, error.problem_mark))
        cause = ", ".join(what + (f" at line {mark.line + 1}" if mark else "") for what, mark in steps if what)
        remedy = "Indent with spaces, not tabs." if "'\\t'" in cause else "Correct it there."
        raise BadDataError(f"{path} is not valid YAML: {cause}. {remedy}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise BadDataError(f"{path} is not valid YAML: {error.reason} at line {line}. Correct it there.") from None
    except (ValueError, OverflowError) as error:  # from the scanner, as at an escape that is no character
        raise BadDataError(f"{path} is not valid YAML: {error}. Correct it.") from None
