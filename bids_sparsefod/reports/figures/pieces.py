"""The figures of one method on one scan, kept under ``sub-X/figures/`` so that any later run can show them again."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.reports.draw.figure import ColourBar, Figure, Panel

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Piece:
    """Figures of a method's ``results``, and of the ``inputs`` that it had, which another run may have chosen anew.

    ``sample`` is the number, among the results, of the figure whose first picture stands beside other methods'.
    """

    results: Sequence[Figure]
    inputs: Sequence[Figure]
    sample: int = 0


def piece_path(output_dir: Path, stem: str, method: str) -> Path:
    """Return where the piece of the scan whose outputs' names start with ``stem`` is kept."""
    subject = Destination(output_dir, stem).subject
    return output_dir / f"sub-{subject}" / "figures" / f"{stem}_model-{method}_figures.json"


def write_piece(piece: Piece, sidecar: Mapping[str, Any], path: Path) -> None:
    """Write a piece together with the sidecar of the result that it shows."""
    write_json({"version": _FORMAT_VERSION, "sidecar": sidecar, **asdict(piece)}, path)


def read_piece(output_dir: Path, record: Record) -> Piece | None:
    """Return a record's piece, or None if there is none or it shows an earlier result."""
    if record.status != "finished":
        return None
    try:
        stored = read_json(piece_path(output_dir, record.stem, record.method))
        if stored["version"] != _FORMAT_VERSION or stored["sidecar"] != record.sidecar:
            return None
        results, inputs = ([_figure(**figure) for figure in stored[part]] for part in ("results", "inputs"))
        return Piece(results, inputs, stored["sample"])
    except (SparseFODError, OSError, ValueError, KeyError, TypeError):
        return None


def _figure(panels: list[dict[str, str]], colour_bar: dict[str, Any] | None, **fields: Any) -> Figure:
    bar = ColourBar(**colour_bar) if colour_bar else None
    return Figure(panels=[Panel(**panel) for panel in panels], colour_bar=bar, **fields)
