"""The top of the output folder: checks that it is safe to write there, and the files that describe the dataset."""

import os
import tempfile
from pathlib import Path

from bids_sparsefod import __version__
from bids_sparsefod.errors import CannotWriteError, UsageError
from bids_sparsefod.io.derivatives.writing import SOURCE_LINK
from bids_sparsefod.io.files.atomic import write_json, write_text
from bids_sparsefod.io.files.text import read_json

GENERATOR = "bids-sparsefod"
_BIDS_VERSION = "1.10.0"
_DESCRIPTION = "dataset_description.json"
# What BIDS has no rule for yet, the gradients of a derived scan among it. Folders take no trailing slash.
_IGNORED = ("*_dwimap.*", "*_model-*", "*_response.json", "*.bval", "*.bvec", "*.html", "group_*", "figures", "logs")


def check_outside_input(folder: Path, bids_dir: Path, role: str) -> None:
    """Refuse a folder to write to that is the input dataset, or lies among its scans."""
    inside = folder.resolve().is_relative_to(bids_dir.resolve())
    parts = folder.resolve().relative_to(bids_dir.resolve()).parts if inside else ()
    if inside and (not parts or parts[0].startswith("sub-") or parts[0] == "sourcedata"):
        raise UsageError(
            f"The {role} {folder} is {'inside ' if parts else ''}the input dataset, which is never written to. "
            f"Choose another folder, such as {bids_dir / 'derivatives' / 'sparsefod'}."
        )


def check_writable(folder: Path, role: str) -> None:
    """Refuse a folder that cannot be made or written to. Nothing is left behind."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise CannotWriteError(
            f"Cannot write to the {role} {folder}: {error.strerror}. Choose another folder, or change its permissions."
        ) from None


def check_ours(output_dir: Path) -> None:
    """Refuse an output folder that holds another dataset, whose description and masks we would replace."""
    path = output_dir / _DESCRIPTION
    if not path.is_file():
        return
    match read_json(path):
        case {"GeneratedBy": [{"Name": name}, *_]} if name == GENERATOR:
            return
    raise UsageError(
        f"{path} describes a dataset that {GENERATOR} did not make. "
        f"Choose a folder of its own for the output, such as {output_dir / 'sparsefod'}."
    )


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Write the description and .bidsignore, keeping what the user added to them. Many jobs may do so at once."""
    path = output_dir / _DESCRIPTION
    earlier = read_json(path) if path.is_file() else {}
    ours = {
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
        "SourceDatasets": [{"URL": bids_dir.as_uri()}],
        "DatasetLinks": {SOURCE_LINK: bids_dir.as_uri()},
    }
    if (description := {"Name": f"{GENERATOR} outputs"} | earlier | ours) != earlier:
        write_json(description, path)
    ignore = output_dir / ".bidsignore"
    lines = ignore.read_text(encoding="utf-8", errors="replace").splitlines() if ignore.is_file() else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        write_text("".join(f"{line}\n" for line in lines + missing), ignore)
