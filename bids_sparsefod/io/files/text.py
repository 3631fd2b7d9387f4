"""Opening the user's files, and decoding those that are text."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError, MissingInputError

MAX_NESTING = 100  # lists and objects within each other
MAX_DIGITS = 100  # characters of a number; a double holds 17 digits
_LARGEST_TEXT = 16 * 2**20  # bytes
_ANNEX_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_FETCH_REMEDY = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
# UTF-32's little-endian mark begins with UTF-16's, so it has to come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# With no mark, which of the first four bytes are zero gives a wide encoding away.
_WIDE_ENCODINGS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def require_file(path: Path | str) -> Path:
    """Return ``path`` if it is a readable file whose content is present."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            start = file.read(max(map(len, _ANNEX_POINTERS)))
    except FileNotFoundError as error:
        if path.is_symlink():
            raise MissingInputError(f"{path} is a link to content that is not here. {_FETCH_REMEDY}") from error
        raise MissingInputError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if start.startswith(_ANNEX_POINTERS):
        raise MissingInputError(f"{path} is a placeholder for content that is not here. {_FETCH_REMEDY}")
    return path


def require_folder(path: Path | str) -> Path:
    """Return the absolute form of ``path`` if it is a folder that can be listed."""
    try:
        os.scandir(path).close()
    except OSError as error:
        raise MissingInputError(
            f"Cannot read the folder {path}: {error.strerror}. Check the path and its permissions, "
            "and in a container that it is mounted."
        ) from error
    return absolute(path)


def absolute(path: Path | str) -> Path:
    """Make a path absolute without following a link at its end: an annexed file's target has lost its BIDS name."""
    path = Path(path)
    return path.resolve() if path.name == ".." else path.parent.resolve() / path.name


def read_text(path: Path | str) -> str:
    """Return a small file's text, whatever its encoding and line ends."""
    with require_file(path).open("rb") as file:
        content = file.read(_LARGEST_TEXT + 1)
    text = _decode(content)
    if len(content) > _LARGEST_TEXT or "\0" in text:
        raise BadDataError(
            f"{path} is not a small text file (of up to {_LARGEST_TEXT // 2**20} MB). "
            "Check the path and the order of the arguments."
        )
    # Old DOS tools end a file with Ctrl-Z, and joining files leaves byte-order marks in the middle.
    return "\n".join(text.replace("\ufeff", "").rstrip("\x1a").splitlines())


def _decode(content: bytes) -> str:
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark))
    unmarked = _WIDE_ENCODINGS.get(tuple(byte == 0 for byte in content[:4]), "utf-8")  # type: ignore[arg-type]
    try:
        return content.decode(next(marked, unmarked))
    except UnicodeDecodeError:
        # Numbers, keys and BIDS labels are ASCII, on which all code pages agree.
        return content.decode("cp1252", errors="replace")


def read_json(path: Path | str) -> dict[str, Any]:
    """Return the object that a JSON file holds."""

    def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise BadDataError(f'{path} gives "{key}" two different values. Keep one.')
        return found

    def whole_number(digits: str) -> int:
        if len(digits) > MAX_DIGITS:
            raise BadDataError(
                f"{path} has a number of {len(digits):,} digits, above the limit of {MAX_DIGITS}. "
                "Shorten it, or put it in quotes."
            )
        return int(digits)

    too_deep = BadDataError(f"{path} is nested more than {MAX_NESTING} levels deep. Remove what is nested.")
    try:
        value = json.loads(read_text(path), object_pairs_hook=unique_keys, parse_int=whole_number)
    except RecursionError:
        raise too_deep from None
    except json.JSONDecodeError as error:
        raise BadDataError(
            f"{path} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}. Correct it there."
        ) from error
    if not isinstance(value, dict):
        raise BadDataError(f"{path} does not hold a JSON object. Put its keys and values between {{ and }}.")
    if _is_too_deep(value):
        raise too_deep
    return value


def _is_too_deep(value: dict[str, Any]) -> bool:
    """The parser's own limit depends on the caller's stack, and what it lets pass may be too deep to copy or store."""
    level: list[Any] = [value]
    for _ in range(MAX_NESTING):
        members = (member for each in level for member in (each.values() if isinstance(each, dict) else each))
        if not (level := [member for member in members if isinstance(member, dict | list)]):
            return False
    return True
