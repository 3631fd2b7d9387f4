"""The top of the output folder: checks that it is safe to write there, and the files that describe the dataset."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bids_sparsefod import __version__
from bids_sparsefod._locking import exclusive
from bids_sparsefod.errors import CannotWriteError, UsageError
from bids_sparsefod.io.files.atomic import write_json, write_text
from bids_sparsefod.io.files.digests import digest_values
from bids_sparsefod.io.files.text import absolute, read_json

GENERATOR = "bids-sparsefod"
_SOURCE_LINK = "source"  # the input dataset's name in DatasetLinks
_BIDS_VERSION = "1.10.0"
_DESCRIPTION = "dataset_description.json"
# What BIDS has no rule for yet, such as a derived scan's gradients or a field with no magnitude.
# Folders take no trailing slash.
_IGNORED = (
    "*_dwimap.*",
    "*_model-*",
    "*_desc-*_fieldmap.*",
    "*_response.json",
    "*_timeseries.*",
    "*.bval",
    "*.bvec",
    "*.html",
    "group_*",
    "figures",
    "logs",
)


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


def source_uris(paths: Iterable[str], bids_dir: Path | None, output_dir: Path | None) -> list[str]:
    """Return a BIDS URI for each file, and add the folders of those outside ``bids_dir`` to ``DatasetLinks``.

    Results of loose files belong to no dataset in which such a URI could be resolved, so they get file URIs.
    """
    files = [Path(path).absolute() for path in dict.fromkeys(paths)]
    if bids_dir is None or output_dir is None:
        return [path.as_uri() for path in files]
    uris, links = [], {}
    for path in files:
        name, root = _SOURCE_LINK, next(filter(path.is_relative_to, (bids_dir, absolute(bids_dir))), None)
        if root is None:
            root = next((folder for folder in path.parents if (folder / _DESCRIPTION).is_file()), path.parent)
            # From the path alone, so that jobs agree on it without asking each other.
            name = f"{re.sub('[^A-Za-z0-9]', '', root.name)}{digest_values(str(root))[:6]}"
            links[name] = root.as_uri()
        uris.append(f"bids:{name}:{path.relative_to(root).as_posix()}")
    if links:
        describe_dataset(output_dir, bids_dir, links)
    return uris


def describe_dataset(output_dir: Path, bids_dir: Path, links: Mapping[str, str] | None = None) -> None:
    """Write the description and .bidsignore, keeping what the user added to them. Many jobs may do so at once."""
    path, links = output_dir / _DESCRIPTION, {_SOURCE_LINK: bids_dir.as_uri(), **(links or {})}
    if _new_description(path, links):
        with exclusive(output_dir / "logs" / ".description.lock"):
            if description := _new_description(path, links):
                write_json(description, path)
    ignore = output_dir / ".bidsignore"
    lines = ignore.read_text(encoding="utf-8", errors="replace").splitlines() if ignore.is_file() else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        write_text("".join(f"{line}\n" for line in lines + missing), ignore)


def _new_description(path: Path, links: dict[str, str]) -> dict[str, Any] | None:
    """Return the description with our keys and ``links`` in it, or None if it has them already."""
    earlier = read_json(path) if path.is_file() else {}
    earlier_links = found if isinstance(found := earlier.get("DatasetLinks"), dict) else {}
    ours = {
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
        "SourceDatasets": [{"URL": links[_SOURCE_LINK]}],
        "DatasetLinks": dict(sorted((earlier_links | links).items())),
    }
    description = {"Name": f"{GENERATOR} outputs"} | earlier | ours
    return None if description == earlier else description
