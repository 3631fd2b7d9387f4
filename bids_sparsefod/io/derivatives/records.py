"""One small file for each scan and method, which says how its run ended and what it wrote."""

import contextlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.text import read_json

RESPONSE_ONLY = "response"  # stands for the method in a run that stops after the response
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """The state of one method on one scan.

    Attributes
    ----------
    subject : str
        Without "sub-".
    stem : str
        What the names of the scan's outputs start with.
    source : str
        The scan's path inside its dataset.
    status : str
        "started" is a run that is going on, or was killed.
    fingerprint : str
        A digest of the inputs' content, the settings and the version.
    extras : dict
        What was made beside the method's images: the report, exports and scores. Also a fix of the gradients.
    outputs : dict
        From each file's path inside the output folder to its size in bytes.
    sidecar : dict
        The keys that the method's sidecars share.
    """

    subject: str
    stem: str
    source: str
    method: str
    status: Literal["started", "finished", "failed"] = "started"
    fingerprint: str = ""
    error: str | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    outputs: dict[str, int] = field(default_factory=dict)
    sidecar: dict[str, Any] = field(default_factory=dict)

    def path(self, output_dir: Path) -> Path:
        """Return where this record is kept."""
        return records_folder(output_dir, self.subject) / f"{self.stem}_model-{self.method}.json"

    def stands(self, output_dir: Path) -> bool:
        """Whether the run finished and every file that it wrote is still there, whole."""
        try:
            whole = all((output_dir / name).stat().st_size == size for name, size in self.outputs.items())
        except OSError:
            return False
        return whole and self.status == "finished"


def records_folder(output_dir: Path, subject: str) -> Path:
    """Return the folder of one subject's records."""
    return output_dir / "logs" / f"sub-{subject}"


def write_record(record: Record, output_dir: Path) -> Path:
    """Write a record atomically, and return its path."""
    path = record.path(output_dir)
    write_json({"version": _FORMAT_VERSION, **asdict(record)}, path)
    return path


def start_record(record: Record, destination: Destination, output_dir: Path) -> Path:
    """Mark a run as started, after clearing up behind one that was killed. The earlier files stay listed."""
    earlier = read_record(record.path(output_dir))
    if earlier and earlier.status == "started":
        destination.remove_partial_files(record.method)
    return write_record(replace(record, outputs=earlier.outputs if earlier else {}), output_dir)


def finish_record(record: Record, written: Iterable[Path], output_dir: Path) -> Path:
    """Mark a run as finished, and remove the files of the run before it that no longer describe the result.

    ``record.outputs`` are those earlier files that still do.
    """
    outputs = record.outputs | {path.relative_to(output_dir).as_posix(): path.stat().st_size for path in written}
    earlier = read_record(record.path(output_dir))
    for name in earlier.outputs.keys() - outputs.keys() if earlier else ():
        path = output_dir / name
        if path.parent.resolve().is_relative_to(output_dir.resolve()):
            path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                path.parent.rmdir()  # An export's folder, if that was its last file.
    return write_record(replace(record, status="finished", outputs=outputs), output_dir)


def read_record(path: Path) -> Record | None:
    """Return the record at ``path``, or None if there is none that this version understands."""
    try:
        values = read_json(path)
        return Record(**values) if values.pop("version") == _FORMAT_VERSION else None
    except (SparseFODError, OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def read_records(output_dir: Path | str, subject: str | None = None) -> list[Record]:
    """Return the records of one subject, or of all, in the order of their names."""
    output_dir = Path(output_dir)
    folders = [records_folder(output_dir, subject)] if subject else sorted(output_dir.glob("logs/sub-*"))
    paths = (path for folder in folders for path in sorted(folder.glob("[!.]*_model-*.json")))
    return [record for path in paths if (record := read_record(path))]
