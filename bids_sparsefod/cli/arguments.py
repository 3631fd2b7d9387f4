"""The parser class and the argument types that both commands use."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from bids_sparsefod.errors import UsageError


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are one message with the exit code of a usage error.

    Flags cannot be abbreviated, because a new flag would then break old command lines.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter, **options})

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def explained(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Wrap an argument type so that its UsageError is shown; argparse would replace it with "invalid value"."""

    def parse_or_explain(text: str) -> Any:
        try:
            return parse(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    parse_or_explain.__name__ = parse.__name__
    return parse_or_explain


def positive_int(text: str) -> int:
    """Parse a whole number above zero."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def non_negative_float(text: str) -> float:
    """Parse a finite number that is zero or more."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number of zero or more")
    return value


def positive_float(text: str) -> float:
    """Parse a finite number above zero."""
    if (value := non_negative_float(text)) == 0:
        raise argparse.ArgumentTypeError("it must be above zero")
    return value


def absolute_path(text: str) -> Path:
    """Parse a path. Nodes run in folders of their own, so it is made absolute; links are kept, for DataLad."""
    return Path(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100
