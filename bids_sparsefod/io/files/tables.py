"""Tab-separated tables, as BIDS defines them."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.files.text import read_text

MISSING = "n/a"
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str], path: Path | str) -> Path:
    """Write rows atomically. Absent values are n/a, and text stays text even when a spreadsheet opens the file."""
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return Path(path)


def read_table(path: Path | str) -> list[dict[str, str]]:
    """Return each row's cells by column."""
    return list(csv.DictReader(io.StringIO(read_text(path)), delimiter="\t"))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else MISSING
    if not isinstance(value, str):
        return MISSING if value is None else str(value)
    one_line = " ".join(value.split())
    return f"'{one_line}" if one_line.startswith(_FORMULA_STARTS) else one_line or MISSING
