"""A list of subjects as people keep one: bare labels in any layout, or a table such as participants.tsv."""

import csv
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from bids_sparsefod.errors import BadDataError, NothingSelectedError
from bids_sparsefod.io.bids.dataset import list_some, select_subjects
from bids_sparsefod.io.bids.index import dwi_folders
from bids_sparsefod.io.files.text import read_text, require_folder

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|^sep=.$")  # Not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(r"[^\s,;|\"'\[\]\N{ZERO WIDTH SPACE}\u2018\u2019\u201c\u201d]+")
# In the order of preference, for a table that has several.
_HEADINGS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in ("participant_id", r"(participant|subject|subj|sub)s?[ _-]?(id|label)?s?", "(id|label)s?")
)
_DELIMITERS = "\t;,|"
_TITLE_LINES = 10  # among which a heading is sought
_SHOWN = 30  # characters

Lines = dict[int, str]  # by their numbers in the file
Entry = tuple[int, str]  # a line's number, and a word in it


def read_subject_list(path: Path | str, bids_dir: Path | str) -> list[str]:
    """Return the sorted labels, without "sub-", that a file lists. Each must be in the dataset or its sourcedata."""
    root = require_folder(bids_dir)
    known = {*select_subjects(root), *select_subjects(root / "sourcedata")}
    text = unicodedata.normalize("NFKC", read_text(path))
    lines = {number: line for number, line in enumerate(text.split("\n"), start=1) if _words(line)}
    try:
        entries = _column(lines, known)
    except csv.Error as error:
        raise BadDataError(f"{path} is not a list of subjects ({error}). Write one label on each line.") from error
    if entries is None:
        entries = _without_heading(path, lines, known)
    if unknown := [f"{word[:_SHOWN]!r} (line {number})" for number, word in entries if _label(word) not in known]:
        raise NothingSelectedError(
            f"{path} lists {list_some(unknown)}, which {root} does not have. Correct or remove that, keep leading "
            f"zeros, and start a comment with #. The dataset has {list_some(sorted(known))}."
        )
    if not entries:
        raise NothingSelectedError(f"{path} lists no subject. Write one label on each line.")
    return sorted({_label(word) for _, word in entries})


def has_diffusion(bids_dir: Path, label: str) -> bool:
    """Whether a subject has a dwi folder. One that cannot be listed may, and its own job will say what is wrong."""
    folders = (root / f"sub-{label}" for root in (bids_dir, bids_dir / "sourcedata"))
    try:
        return any(folder.is_dir() and dwi_folders(folder) for folder in folders)
    except OSError:
        return True


def _words(line: str) -> list[str]:
    return _WORD.findall(_COMMENT.sub("", line))


def _label(word: str) -> str:
    """A word may be a folder's path, as ``ls -d`` prints it."""
    return word.rstrip("/").rpartition("/")[2].removeprefix("sub-")


def _column(lines: Lines, known: Collection[str]) -> list[Entry] | None:
    """Return the cells under a heading such as participant_id, or None if no such heading precedes the subjects."""
    for number, line in lines.items():
        if any(_label(word) in known for word in _words(line)):
            return None
        delimiter = next((each for each in _DELIMITERS if each in line), None)
        names = [" ".join(_words(cell)).rstrip(":") for cell in _cells(line, delimiter)]
        below = {later: row for later, row in lines.items() if later > number}
        if delimiter is None and any(heading.fullmatch(" ".join(names)) for heading in _HEADINGS):
            return [(later, word) for later, row in below.items() for word in _words(row)]
        columns = [index for heading in _HEADINGS for index, name in enumerate(names) if heading.fullmatch(name)]
        # Words between spaces may be a title, as in "Control subjects".
        if columns and (delimiter or "_" in names[columns[0]]):
            rows = {later: _cells(row, delimiter)[columns[0] :] for later, row in below.items()}
            return [(later, " ".join(_words(cells[0])) if cells else "") for later, cells in rows.items()]
        if len(lines) - len(below) >= _TITLE_LINES:
            break
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else _words(line)


def _without_heading(path: Path | str, lines: Lines, known: Collection[str]) -> list[Entry]:
    """Return every word, unless the lines are a table whose other columns are not subjects."""
    rows = {number: _words(line) for number, line in lines.items()}
    every = [(number, word) for number, words in rows.items() for word in words]
    if len(rows) < 2 or min(map(len, rows.values())) < 2:
        return every
    first = [(number, words[0]) for number, words in rows.items()]
    others = [word for words in rows.values() for word in words[1:]]
    if any("sub-" in word for word in others):
        return every
    if all("sub-" in word for _, word in first) or not any(word in known for word in others):
        return first
    if len({len(words) for words in rows.values()}) > 1 and all(word in known for word in others):
        return every
    raise BadDataError(
        f"{path} has several columns, and those after the first may be subjects or other numbers. "
        "Write one label on each line, or head the subjects' column with participant_id."
    )
