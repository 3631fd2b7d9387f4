"""A study's tracts in long form: every scan's rows in one table, joined to ``participants.tsv``."""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.bids.participants import Participants
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.tables import read_table, write_table
from bids_sparsefod.io.tracts.results import PROFILE_COLUMNS, PROFILES_TAIL, TRACT_COLUMNS, TRACTS_TAIL, recorded_table

_SCAN_COLUMNS = {
    "participant_id": {"Description": "The subject"},
    "session_id": {"Description": "The session"},
    "scan": {"Description": "What the names of the scan's outputs start with"},
    "method": {"Description": "The reconstruction method"},
}
_TABLES = {"group_tracts": (TRACTS_TAIL, TRACT_COLUMNS), "group_profiles": (PROFILES_TAIL, PROFILE_COLUMNS)}
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


def read_rows(output_dir: Path, record: Record, tail: str) -> list[dict[str, str]]:
    """Return one result's table of tracts or of profiles."""
    path = recorded_table(output_dir, record, tail)
    if (
        path is None
        or not path.is_file()
        or path.stat().st_size != record.outputs[path.relative_to(output_dir).as_posix()]
    ):
        raise BadDataError(f"{path} is gone or has been changed. Run the participant level again with --atlas.")
    return read_table(path)


def write_study_tables(output_dir: Path, records: Sequence[Record], participants: Participants) -> list[Path]:
    """Write ``group_tracts.tsv`` and ``group_profiles.tsv`` with their sidecars, reading one scan at a time."""
    taken = _SCAN_COLUMNS | PROFILE_COLUMNS
    names = {column: f"participant_{column}" if column in taken else column for column in participants.columns}
    joined = {name: {"Description": f"The column {column} of participants.tsv"} for column, name in names.items()}

    def rows(tail: str) -> Iterator[Mapping[str, Any]]:
        for record in records:
            own = participants.find(record.subject) or {}
            shared = _scan_cells(record) | {names[column]: _keep_sign(cell) for column, cell in own.items()}
            yield from (row | shared for row in read_rows(output_dir, record, tail))

    written = []
    for name, (tail, columns) in _TABLES.items():
        dictionary = _SCAN_COLUMNS | columns | joined
        written.append(write_table(rows(tail), list(dictionary), output_dir / f"{name}.tsv"))
        written.append(write_json(dictionary, output_dir / f"{name}.json"))
    return written


def remove_study_tables(output_dir: Path) -> None:
    """Remove an earlier run's tables, which no longer describe the results."""
    for name in _TABLES:
        for extension in ("tsv", "json"):
            (output_dir / f"{name}.{extension}").unlink(missing_ok=True)


def _scan_cells(record: Record) -> dict[str, Any]:
    session = next((part for part in record.stem.split("_") if part.startswith("ses-")), None)
    return dict(zip(_SCAN_COLUMNS, (f"sub-{record.subject}", session, record.stem, record.method), strict=True))


def _keep_sign(cell: str) -> str | Decimal:
    """As text, a negative number would be guarded like a formula, with a quotation mark."""
    return Decimal(cell) if _SIGNED_NUMBER.fullmatch(cell) else cell
