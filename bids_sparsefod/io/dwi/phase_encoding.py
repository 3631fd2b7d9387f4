"""The phase encoding that a scan's sidecars give."""

import contextlib
import re
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.bids.names import Listings, Name
from bids_sparsefod.io.dwi.scan_files import ScanFiles
from bids_sparsefod.io.files.text import read_json

_KEYS = ("PhaseEncodingDirection", "PhaseEncodingAxis")  # Philips scans often have only the second.
_DIRECTION = re.compile("[ijk]-?")


def phase_encodings(files: ScanFiles) -> list[str]:
    """Return each part's direction, such as "j-"; "" if no sidecar gives a valid one."""
    return [_direction(Path(image)) for image in files.images]


def _direction(image: Path) -> str:
    name = Name.of(image)
    metadata: dict[str, Any] = {}
    sidecars = [image.with_name(re.sub(r"(\.nii)?(\.gz)?$", "", image.name) + ".json")]
    if subject := next((each for each in image.parents[1:3] if each.name == f"sub-{name.entities.get('sub')}"), None):
        with contextlib.suppress(OSError):
            sidecars = [each.path for each in Listings().inherited(name, subject.parent, ".json")]
    for sidecar in sidecars:
        with contextlib.suppress(SparseFODError):  # Discovery has warned of one that is unreadable.
            metadata |= read_json(sidecar)
    return next((metadata[key] for key in _KEYS if _DIRECTION.fullmatch(str(metadata.get(key)))), "")
