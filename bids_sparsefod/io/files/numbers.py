"""Tables of numbers, however an editor, a script or a spreadsheet saved them."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.text import MAX_DIGITS, read_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|^\s*(%|//|sep=).*")  # Not a spreadsheet's #N/A or #DIV/0!
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{ZERO WIDTH SPACE}": None})
_WRAPPING = re.compile(r"[\"'\[\]]")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.000 or 1,000: one, or a thousand?
_LONGEST_TABLE = 2**21  # characters; 20,000 volumes at full precision
_SHOWN = 30  # characters


def read_numbers(path: Path | str) -> np.ndarray:
    """Return the (n_rows, n_columns) numbers of a text file, separated by spaces, tabs, commas or semicolons."""
    if len(text := read_text(path)) > _LONGEST_TABLE:
        raise BadDataError(f"{path} is above the limit of {_LONGEST_TABLE // 2**20} MB for a table. Check the path.")
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    cleaned = (_WRAPPING.sub("", _COMMENT.sub("", line)).strip(" \t,;") for line in text.split("\n"))
    lines = {number: line for number, line in enumerate(cleaned, start=1) if line}
    if not lines:
        raise BadDataError(f"{path} holds no numbers. Export it again from the scan's DICOM files.")
    decimal_comma = _has_decimal_commas(list(lines.values()))
    separator = re.compile(r"\s*;\s*|\s+" if decimal_comma else r"\s*[,;]\s*|\s+")
    rows = {number: separator.split(line) for number, line in lines.items()}
    _refuse_grouped_digits(path, rows)
    table = [[_parse(path, number, word) for word in words] for number, words in rows.items()]
    _refuse_ragged(path, rows)
    return np.array(table)


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether commas stand inside numbers: something else separates them, or there is one number to a line."""
    inner_comma = [len(re.findall(r"\d,\d", line)) for line in lines]
    if not any(inner_comma):
        return False
    one_column = len(lines) > 1 and all(line.count(",") <= 1 and "." not in line for line in lines)
    return one_column or any(re.search(r"[^\s,][\s;]+[^\s,]", line) for line in lines)


def _parse(path: Path | str, line: int, word: str) -> float:
    if not word:
        raise BadDataError(f"{path}, line {line}: a value is missing between two separators. Fill it in.")
    if word.lower() in ("n/a", "na"):
        return np.nan
    if len(word) > MAX_DIGITS or not _NUMBER.fullmatch(number := word.replace(",", ".")):
        raise BadDataError(
            f"{path}, line {line}: {word[:_SHOWN]!r} is not a number. Write numbers like 1000 or -0.707, with one kind "
            "of separator, and start any heading with #."
        )
    return float(number)


def _refuse_grouped_digits(path: Path | str, rows: dict[int, list[str]]) -> None:
    """Refuse a table that is whole numbers, but for some that may have a thousands separator."""
    marked = [(line, word) for line, words in rows.items() for word in words if "." in word or "," in word]
    doubtful = [(line, word) for line, word in marked if len(word) < len("100,000")]  # 999.999 cannot be b=999,999.
    if doubtful and all(_GROUPED.fullmatch(word) for _, word in marked):
        line, word = doubtful[0]
        raise BadDataError(
            f"{path}, line {line}: {word!r} is ambiguous, as its mark may separate thousands or decimals. "
            "Write numbers with no thousands separator, and b-values in s/mm^2."
        )


def _refuse_ragged(path: Path | str, rows: dict[int, list[str]]) -> None:
    (first, expected), *others = ((line, len(words)) for line, words in rows.items())
    for line, count in others:
        if count != expected:
            raise BadDataError(
                f"{path}: line {first} has {expected} values but line {line} has {count}. "
                "Give every line the same number, and write decimals with a point."
            )
