"""Finding the ISMRMRD files of a dataset, which BIDS keeps under sourcedata/ and does not index."""

from collections.abc import Sequence
from pathlib import Path

from bids_sparsefod.io.bids.names import bare_labels

EXTENSIONS = (".h5", ".mrd")
_FOLDERS = ("sub-*/dwi", "sub-*/ses-*/dwi")


def find_kspace_files(
    bids_dir: Path | str, participants: Sequence[str] = (), sessions: Sequence[str] = ()
) -> list[Path]:
    """Return the sorted ``sourcedata/sub-X/[ses-Y/]dwi/*_dwi.{h5,mrd}`` of some labels, or of all if none is given."""
    root = Path(bids_dir, "sourcedata")
    found = (path for folder in _FOLDERS for suffix in EXTENSIONS for path in root.glob(f"{folder}/*_dwi{suffix}"))
    return sorted(
        path
        for path in found
        if not path.name.startswith(".")
        and _selected(path.relative_to(root).parts[0], "sub", participants)
        and _selected(path.relative_to(root).parts[1], "ses", sessions)
    )


def _selected(folder: str, key: str, labels: Sequence[str]) -> bool:
    return not labels or folder in {f"{key}-{label}" for label in bare_labels(labels, key)}
