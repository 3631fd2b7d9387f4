"""Telling a short series that only serves distortion correction from a scan that is faulty."""

from collections.abc import Sequence

import numpy as np

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.bids.inheritance import Found
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, read_bvals, read_table
from bids_sparsefod.io.dwi.table_faults import has_blank_table
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.model.scan.gradient_table import B0_THRESHOLD, MIN_DIRECTIONS, count_directions

_LONGEST_SERIES = 12  # volumes
_LEAST_RISE, _HIGHEST_IN_OTHER_UNITS = 0.5, 5.0  # b-values, as if in ms/um^2


def why_auxiliary(parts: Sequence[Found], beside: Sequence[Sequence[Found]]) -> str | None:
    """Say why a series is no scan, if one of the series ``beside`` it is. On its own it fails as a faulty scan."""
    scans = [other for other in beside if not _why_unfittable(other)]
    if not scans:
        return None
    if reason := _why_unfittable(parts):
        return reason
    # It is long enough for a scan whose gradient files have gone missing, so only its phase encoding can tell.
    if any(_is_short_reversal(parts, scan) for scan in scans):
        return "it is a short series with another phase encoding and no gradient files"
    return None


def reversed_spares(parts: Sequence[Found]) -> list[Found]:
    """Return the parts that serve only the field: b=0 series of a phase encoding that no weighted part has."""
    if len(parts) == 1:
        return []
    unweighted = [
        part for part in parts if is_unweighted([part]) or any(_is_short_reversal([part], [each]) for each in parts)
    ]
    weighted = [part for part in parts if part not in unweighted]
    return [part for part in unweighted if weighted and all(_differ(part, other) for other in weighted)]


def is_unweighted(parts: Sequence[Found]) -> bool:
    """Whether some series hold only b=0 volumes, by b-values that can be read."""
    try:
        return all(part.series.bval and _unweighted(read_bvals(part.series.bval), part) for part in parts)
    except SparseFODError:
        return False


def _differ(first: Found, second: Found) -> bool:
    return first.encoding.relation(second.encoding) in ("opposite", "across")


def _is_short_reversal(parts: Sequence[Found], scan: Sequence[Found]) -> bool:
    if any(part.series.bval or part.series.bvec or part.series.world_table for part in parts):
        return False
    own = parts[0].encoding
    is_other = _differ(parts[0], scan[0]) or (
        bool(own.sign or own.label) and own.relation(scan[0].encoding) == "unknown"
    )
    return is_other and 0 < _length(parts) <= min(_LONGEST_SERIES, _length(scan) - 1)


def _why_unfittable(parts: Sequence[Found]) -> str | None:
    """A file that cannot be read gives no reason here, so that its fault is reported when the scan is checked."""
    if is_unweighted(parts):
        return "it holds only b=0 volumes"
    try:
        if 0 < (length := _length(parts)) <= MIN_DIRECTIONS:
            return f"it has only {length} volume{'s' * (length > 1)}, too few to fit"
        tables = [read_table(part.series, np.eye(4), DEFAULT_SETTINGS, None) for part in parts]
    except SparseFODError:
        return None
    vectors = np.concatenate([table.vectors[table.bvals > B0_THRESHOLD] for table in tables])
    count = count_directions(vectors)
    is_short = len(vectors) <= _LONGEST_SERIES
    return f"it has only {count} direction{'s' * (count > 1)}" if is_short and 0 < count < MIN_DIRECTIONS else None


def _unweighted(bvals: np.ndarray, part: Found) -> bool:
    """Values of 1, 2 or 3 above a lower one are more likely to be in other units, which the user has to hear about."""
    count = np.count_nonzero((bvals > bvals.min() + _LEAST_RISE) & (bvals < _HIGHEST_IN_OTHER_UNITS))
    if not ((bvals <= B0_THRESHOLD).all() and count < MIN_DIRECTIONS):
        return False
    return len(bvals) <= MIN_DIRECTIONS or not has_blank_table(bvals, open_image(part.name.path))


def _length(parts: Sequence[Found]) -> int:
    """Return the number of volumes, or zero if an image cannot be opened."""
    try:
        return sum(open_image(part.name.path).n_volumes for part in parts)
    except SparseFODError:
        return 0
