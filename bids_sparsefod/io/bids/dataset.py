"""What a dataset says about itself, and the subjects in it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError, MissingInputError, NotBIDSError, NothingSelectedError
from bids_sparsefod.io.bids.names import bare_labels
from bids_sparsefod.io.files.text import read_json, require_folder

DESCRIPTION = "dataset_description.json"
_LISTED = 10
_QSIPREP = re.compile(r"(\S*/)?qsiprep([\s:_-]*v?\d.*)?", re.IGNORECASE)  # With any image owner and version.


@dataclass(frozen=True)
class Dataset:
    """``from_qsiprep`` means that QSIPrep wrote the files, and ``after_qsiprep`` that a later pipeline did."""

    root: Path
    is_derivative: bool
    from_qsiprep: bool
    after_qsiprep: bool


def open_dataset(root: Path | str, *, validate: bool) -> Dataset:
    """Read a dataset's description, which with ``validate`` has to be there and be complete."""
    root = require_folder(root)
    try:
        description = _read_description(root / DESCRIPTION)
        if validate and (missing := [key for key in ("Name", "BIDSVersion") if key not in description]):
            raise BadDataError(f'{root / DESCRIPTION} has no "{missing[0]}". Add it.')
    except (BadDataError, MissingInputError) as error:
        if validate:
            raise NotBIDSError(
                f"{root} is not a BIDS dataset: {error} To go on regardless pass --skip-bids-validation, "
                "or for loose files use `sparsefod fit`."
            ) from error
        description = {}
    # A pipeline puts itself first, before those that made its input.
    pipelines = _pipelines(description)
    from_qsiprep = bool(pipelines and _QSIPREP.fullmatch(pipelines[0]))
    mentioned = any("qsiprep" in name.lower() for name in pipelines)
    is_derivative = mentioned or description.get("DatasetType") == "derivative"
    return Dataset(root, is_derivative, from_qsiprep, mentioned and not from_qsiprep)


def _read_description(path: Path) -> dict[str, Any]:
    if not os.path.lexists(path):
        raise MissingInputError(f"it has no {DESCRIPTION}. Give the folder that holds that file and the sub-* folders.")
    return read_json(path)


def _pipelines(description: dict[str, Any]) -> list[str]:
    """Return the names in ``GeneratedBy``, or in ``PipelineDescription`` as it was called before BIDS 1.4."""
    entries = description.get("GeneratedBy") or description.get("PipelineDescription") or []
    entries = entries if isinstance(entries, list) else [entries]
    return [str(entry.get("Name") if isinstance(entry, dict) else entry) for entry in entries]


def select_subjects(root: Path, participants: Sequence[str] = ()) -> list[str]:
    """Return the labels, without "sub-", of the participants, who have to exist; or else of every subject."""
    wanted = bare_labels(participants, "sub")
    if unknown := [label for label in wanted if os.sep in label or not (root / f"sub-{label}").is_dir()]:
        raise NothingSelectedError(
            f"{root} has no participant {list_some(unknown)}. "
            f"Give --participant-label some of those that it has: {list_some(select_subjects(root))}."
        )
    return wanted or sorted(path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir())


def list_some(labels: Sequence[str]) -> str:
    """Join labels for a message, leaving out all but the first few."""
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return ", ".join(labels[:_LISTED]) + more or "none"
