"""Finding a scan's field: each of its field maps is tried in turn, and those that are not used are named."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.field_maps import read_field, read_unweighted, read_volume
from bids_sparsefod.io.dwi.phase_encoding import number_in, read_encoding, read_sidecars
from bids_sparsefod.io.dwi.scan_files import FieldMap
from bids_sparsefod.io.files.nifti_reader import Grid, open_image
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.phase_encoding import Encoding
from bids_sparsefod.pipeline.parts import first_b0, positioned
from bids_sparsefod.preparation.geometry.field.estimates import Field
from bids_sparsefod.preparation.geometry.field.estimation import Unfit, field_from_map, field_from_pair
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.field.unwrapping import smooth_field
from bids_sparsefod.solvers.kernels.compute import Compute

_SAME_ECHO_TIME = 0.1  # relative; more changes the contrast between fluid and tissue
_INFERRED = "No field map is linked to this scan, so {}, whose phase encoding is the opposite, served as one."
_UNCHECKED = (
    "{} was applied, but could be neither aligned to the scan nor checked against it: that needs a magnitude image "
    "and a whole head. Look at the result with --export aligned."
)


def with_field(checked: CheckedScan, compute: Compute) -> CheckedScan:
    """Return the scan with the field of the first of its field maps that can correct it, if any can."""
    warnings: list[str] = []
    for source in checked.files.fieldmaps:
        if checked.field is not None:
            warnings.append(source.unused("another came first. To choose, give the scan a B0FieldSource"))
            continue
        try:
            field, used = _estimate(checked, source, compute)
        except Unfit as error:
            warnings.append(source.unused(str(error)))
            continue
        except SparseFODError as error:
            warnings.append(source.unused(f"it cannot be read. {str(error).removesuffix('.')}"))
            continue
        checked = replace(checked, field=field, fieldmap=used)
        warnings += [note(_INFERRED.format(used.names))] * (source.origin == "inferred")
        warnings += [_UNCHECKED.format(used.names)] * (source.kind != "epi" and not field.after)
    return replace(checked, warnings=(*checked.warnings, *warnings))


def _estimate(checked: CheckedScan, source: FieldMap, compute: Compute) -> tuple[Field, FieldMap]:
    """Return the field, and those of the source's files that it came from."""
    own, *parts = (read_encoding(image.path) for image in checked.images)
    if (b0 := first_b0(checked, 0)) is None:
        raise Unfit("the scan's first part has no b=0 volume")
    if source.kind == "epi":
        field, used = _from_reversed(checked, b0, own, source, compute)
    else:
        field, used = _from_measured(checked, b0, own, source, compute), source
    known = own.sign and not any(own.contradicts(read_encoding(path)) for path in used.images if source.kind == "epi")
    if own.direction is None:  # The images have shown the axis.
        own = replace(own, axis=int(np.argmax(np.abs(np.linalg.solve(own.affine[:3, :3], field.steps[0])))))
    steps = [own.step_of(part) for part in parts]
    if any(step is None for step in steps):
        raise Unfit("the scan's parts are encoded along different axes, and not all give their polarity and readout")
    return replace(
        field, steps=np.array([field.steps[0], *steps]), mm_per_hertz=own.mm_per_hertz if known else None
    ), used


def _from_measured(checked: CheckedScan, b0: Image, own: Encoding, source: FieldMap, compute: Compute) -> Field:
    if not (own.sign and own.mm_per_hertz) or own.direction is None:
        raise Unfit(
            "it needs the scan's PhaseEncodingDirection, and its TotalReadoutTime in seconds. Add them to the sidecar"
        )
    measured, anatomy = read_field(source), None
    hertz = _image(checked, measured.hertz, measured.grid)
    if source.magnitude:
        file = open_image(source.magnitude)
        anatomy = _image(checked, read_volume(file).clip(0), file.grid)
    try:
        hertz = smooth_field(hertz, anatomy.onto(hertz).values if anatomy else None, measured.period, compute)
    except ValueError as error:
        raise Unfit(str(error)) from error
    return field_from_map(b0, own.direction, replace(hertz, values=hertz.values * own.mm_per_hertz), anatomy, compute)


def _from_reversed(
    checked: CheckedScan, b0: Image, own: Encoding, source: FieldMap, compute: Compute
) -> tuple[Field, FieldMap]:
    """Pair the scan's own b=0 with a reversed image like it; failing that, pair two of the source's images."""
    encodings = {path: read_encoding(path) for path in source.images}

    def read(path: str) -> Image:
        return _image(checked, *read_unweighted(path, checked.estimates["B0Threshold"]))

    partners = [path for kind in ("opposite", "unknown") for path in encodings if own.relation(encodings[path]) == kind]
    alike = [path for path in partners if _same_contrast(checked.files.images[0], path)]
    for first, second in () if alike else combinations(encodings, 2):
        pair = encodings[first], encodings[second]
        step, direction = pair[0].step_of(own), own.direction
        is_known = pair[0].relation(own) != "unknown" and step is not None and direction is not None
        if pair[0].relation(pair[1]) == "opposite" and is_known:
            assert step is not None and direction is not None
            image = read(first)
            found = field_from_pair((image, read(second)), pair, compute)
            shift = replace(image, values=found.shift)
            anatomy, scaled = image.corrected(shift, found.steps[0]), found.shift * float(step @ direction)
            field = field_from_map(b0, direction, replace(shift, values=scaled), anatomy, compute)
            return field, replace(source, images=(first, second))
    refusal = Unfit(
        "its phase encoding is not the opposite of the scan's. Check PhaseEncodingDirection in both sidecars"
    )
    for path in alike or partners:
        try:
            return field_from_pair((b0, read(path)), (own, encodings[path]), compute), replace(source, images=(path,))
        except Unfit as error:  # Where the polarities are not given, the next may be the reversed one.
            refusal = error
    raise refusal


def _same_contrast(first: Path | str, second: Path | str) -> bool:
    own, other = (number_in(read_sidecars(path), "EchoTime") for path in (first, second))
    return not (own and other) or abs(other / own - 1) < _SAME_ECHO_TIME


def _image(checked: CheckedScan, values: np.ndarray, grid: Grid) -> Image:
    return Image(values, positioned(checked, grid))
