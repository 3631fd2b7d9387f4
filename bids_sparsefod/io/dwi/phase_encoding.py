"""What an image's sidecars say of its acquisition."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.bids.names import Listings, Name
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.scan.gradient_table import MIN_DIRECTIONS
from bids_sparsefod.model.scan.phase_encoding import Encoding

_DIRECTION = re.compile(r"([ijk])(-?)")
_READOUTS = (0.001, 0.5)  # seconds; a longer one was given in milliseconds


def read_sidecars(image: Path | str) -> dict[str, Any]:
    """Return an image's keys: those that it inherits in a dataset, or else those of the file beside it."""
    image = Path(image)
    name = Name.of(image)
    metadata: dict[str, Any] = {}
    sidecars = [image.with_name(re.sub(r"(\.nii)?(\.gz)?$", "", image.name) + ".json")]
    if subject := next((each for each in image.parents[1:3] if each.name == f"sub-{name.entities.get('sub')}"), None):
        with contextlib.suppress(OSError):
            sidecars = [each.path for each in Listings().inherited(name, subject.parent, ".json")]
    for sidecar in sidecars:
        with contextlib.suppress(SparseFODError):  # Discovery has warned of one that is unreadable.
            metadata |= read_json(sidecar)
    return metadata


def number_in(metadata: dict[str, Any], key: str) -> float | None:
    """Return a key's positive number, even if it was typed in quotes; None if it has none."""
    try:
        value = float(str(metadata.get(key)))
    except ValueError:
        return None
    return value if 0 < value < np.inf else None


def read_encoding(image: Path | str, metadata: dict[str, Any] | None = None) -> Encoding:
    """Return an image's phase encoding. Philips and Canon give only its axis, and at most an estimated readout."""
    metadata = read_sidecars(image) if metadata is None else metadata
    label = Name.of(Path(image)).entities.get("dir", "")
    label = "" if label.isdecimal() and int(label) >= MIN_DIRECTIONS else label  # It counts the gradient directions.
    try:
        grid = open_image(image).grid
        affine, shape = grid.affine, grid.shape
    except SparseFODError:  # The fault is reported when the image is read.
        affine, shape = np.eye(4), (1, 1, 1)
    signed, unsigned = (
        _DIRECTION.fullmatch(str(metadata.get(key)).strip()) for key in ("PhaseEncodingDirection", "PhaseEncodingAxis")
    )
    if not (found := signed or unsigned):
        return Encoding(affine, label=label)
    axis, sign = "ijk".index(found[1]), (-1 if found[2] else 1) if signed else 0
    lines = (number_in(metadata, "ReconMatrixPE") or shape[axis]) - 1
    times = (
        (number_in(metadata, prefix + key) or 0) * factor
        for prefix in ("", "Estimated")
        for key, factor in (("TotalReadoutTime", 1), ("EffectiveEchoSpacing", lines))
    )
    return Encoding(affine, axis, sign, next((t for t in times if _READOUTS[0] < t < _READOUTS[1]), None), label)
