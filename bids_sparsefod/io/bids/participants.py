"""``participants.tsv``, as BIDS defines it or as a spreadsheet saved it."""

import csv
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.tables import MISSING
from bids_sparsefod.io.files.text import read_text

_DELIMITERS = "\t;,| "
_ID = re.compile(r"participant[\W_]?id", re.IGNORECASE)
_ABSENT = {"", "n/a", "#n/a", "nan"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Participants:
    """The columns after ``participant_id``, and each participant's cells by that id."""

    columns: tuple[str, ...] = ()
    rows: dict[str, dict[str, str]] = field(default_factory=dict)

    def find(self, subject: str) -> dict[str, str] | None:
        """Return a subject's cells. With no "sub-" before it, a spreadsheet turns the label 007 into 7."""
        names = (f"sub-{subject}", subject, *([subject.lstrip("0") or "0"] if subject.isdigit() else []))
        return next((self.rows[name] for name in names if name in self.rows), None)


def read_participants(path: Path) -> Participants:
    """Read the table whatever its encoding, line ends and delimiter. Titles above it and empty rows are passed over."""
    (_, header), *lines = _from_header(path)
    key = next(index for index, name in enumerate(header) if _ID.fullmatch(name))
    named = {index: name for index, name in enumerate(header) if name and index != key}
    if repeated := [name for name in named.values() if header.count(name) > 1]:
        raise BadDataError(f'{path} has two columns named "{repeated[0]}". Rename one.')
    rows: dict[str, dict[str, str]] = {}
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise BadDataError(
                f"Line {number} of {path} has more cells than the header. Save it with tabs between them."
            )
        cells += [""] * (len(header) - len(cells))
        label = re.sub(r"^sub-", "sub-", cells[key], flags=re.IGNORECASE)
        if not label or label.startswith("#") or cells[key] == header[key]:
            continue
        row = {name: _plain(cells[index]) for index, name in named.items()}
        if rows.setdefault(label, row) != row:
            raise BadDataError(f"Line {number} of {path} gives other values for {label} than before. Keep one row.")
    for name in named.values():
        _use_decimal_points(list(rows.values()), name)
    return Participants(tuple(named.values()), rows)


def _from_header(path: Path) -> list[tuple[int, list[str]]]:
    """Return the numbered lines from the header on, split by the delimiter that sets ``participant_id`` apart."""
    text, found = read_text(path), []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=delimiter != "\t")
        try:
            lines = [(reader.line_num, [cell.replace("\xa0", " ").strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        starts = [index for index, (_, cells) in enumerate(lines) if any(map(_ID.fullmatch, cells))]
        if starts:
            found = lines[starts[0] :]
            break
    if not found:
        raise BadDataError(f"{path} has no column named participant_id. Name the column of subjects so.")
    for number, cells in found:
        if any(re.search(r"\n.*\t", cell) for cell in cells):
            raise BadDataError(f"{path} has a quotation mark that swallows the rows up to line {number}. Remove it.")
    return found


def _plain(cell: str) -> str:
    return MISSING if cell.lower() in _ABSENT else re.sub(r"^\u2212(?=\d)", "-", cell)  # the typographic minus


def _use_decimal_points(rows: list[dict[str, str]], column: str) -> None:
    """Rewrite a column of numbers such as 31,5. One in which every comma could mark thousands is left as it is."""
    values = [row[column] for row in rows if row[column] != MISSING and not re.fullmatch(r"[-+]?\d+", row[column])]
    if all(map(_DECIMAL_COMMA.fullmatch, values)) and not all(map(_THOUSANDS.fullmatch, values)):
        for row in rows:
            row[column] = row[column].replace(",", ".")
