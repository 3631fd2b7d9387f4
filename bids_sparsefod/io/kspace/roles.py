"""What each readout of an ISMRMRD file is for, and the scans that cannot be used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.header import Layout, read_layout
from bids_sparsefod.io.kspace.readouts import CONVERT_AGAIN, flagged, read_readouts

_UNUSED = (
    *("IS_NOISE_MEASUREMENT", "IS_NAVIGATION_DATA", "IS_DUMMYSCAN_DATA"),
    *("IS_HPFEEDBACK_DATA", "IS_RTFEEDBACK_DATA", "IS_SURFACECOILCORRECTIONSCAN_DATA"),
    *("IS_PHASE_STABILIZATION_REFERENCE", "IS_PHASE_STABILIZATION"),
)
SHAPE_FIELDS = ("active_channels", "number_of_samples", "discard_pre", "discard_post")
_MOST_BANDS = 8
_RESTARTS_TRIED = 8


@dataclass(frozen=True, eq=False)
class Roles:
    """The ascending record numbers of each kind of readout, and the images' encoding space.

    ``reference`` is a separate scan for calibrating the coils, and ``navigators`` are the phase correction lines.
    """

    imaging: np.ndarray
    reference: np.ndarray
    navigators: np.ndarray
    layout: Layout
    warnings: tuple[str, ...]


def sort_readouts(header: Any, heads: np.ndarray) -> Roles:
    """Sort all readouts by their flags."""
    navigator = flagged(heads, "IS_PHASECORR_DATA") & ~flagged(heads, "IS_NOISE_MEASUREMENT", "IS_DUMMYSCAN_DATA")
    line = ~flagged(heads, "IS_PHASECORR_DATA", *_UNUSED)
    reference = line & only_calibrates(heads)
    imaging = line & ~reference
    if not imaging.any():
        raise BadDataError("The file holds noise or calibration scans, but no imaging readouts. Give the scan itself.")
    layout = read_layout(header, heads["encoding_space_ref"][imaging])
    warnings = _check_single_band(heads[imaging], heads[reference], layout)
    if not layout.separate_calibration and _fill_gaps(heads[reference], heads[imaging]):
        imaging, reference = line, np.zeros_like(line)
    check_alike(heads[imaging], "imaging")
    return Roles(np.flatnonzero(imaging), np.flatnonzero(reference), np.flatnonzero(navigator), layout, warnings)


def check_written_once(dataset: Any, heads: np.ndarray, imaging: np.ndarray) -> None:
    """Refuse a file in which the scan starts again, with the same samples or as another measurement.

    Its readouts would pass for averages, so the noise would be misjudged, or images with different phases be added.
    """
    counters, measurements = heads["idx"][imaging], heads["measurement_uid"][imaging]
    for restart in np.flatnonzero(counters == counters[0])[1 : 1 + _RESTARTS_TRIED]:
        length = min(restart, len(imaging) - restart)  # Either conversion may have been cut short.
        if length < 2 or (counters[:length] != counters[restart : restart + length]).any():
            continue
        first, again = read_readouts(dataset, imaging[[length // 2, restart + length // 2]])
        if measurements[restart] != measurements[0] or np.array_equal(first, again):
            raise BadDataError(
                f"The file holds the scan twice: it starts again at readout {imaging[restart]:,}, as when a converter "
                f"adds to a file that exists. {CONVERT_AGAIN}."
            )


def only_calibrates(heads: np.ndarray) -> np.ndarray:
    """Return which readouts are flagged for calibration and not for imaging."""
    return flagged(heads, "IS_PARALLEL_CALIBRATION") & ~flagged(heads, "IS_PARALLEL_CALIBRATION_AND_IMAGING")


def check_alike(heads: np.ndarray, role: str) -> None:
    """Refuse readouts that cannot share one 2-D grid."""
    if flagged(heads, *(f"COMPRESSION{kind}" for kind in range(1, 5))).any():
        raise BadDataError(f"The samples are compressed. {CONVERT_AGAIN}, without compression.")
    if np.ptp(heads["idx"]["kspace_encode_step_2"]):
        raise BadDataError(
            "The scan is encoded in 3-D, and only 2-D slices are supported. Transform the third axis first."
        )
    forward = heads[~flagged(heads, "IS_REVERSE")]  # A reversed readout may count its centre from the other end.
    for name, values in (
        {name: heads[name] for name in SHAPE_FIELDS} | {"center_sample": forward["center_sample"]}
    ).items():
        if len(values) and np.ptp(values):
            raise BadDataError(
                f"The {role} readouts' {name} varies from {values.min()} to {values.max()}. "
                "Flag navigators and reference scans as such, or remove them."
            )
    if not heads["active_channels"][0]:
        raise BadDataError(f"The readouts have no active channels. {CONVERT_AGAIN}.")


def _fill_gaps(calibration: np.ndarray, imaging: np.ndarray) -> bool:
    """Whether calibration lines lie between the lines of images, and so are samples of those like any other.

    The header's calibrationMode is often unset. A separate scan, which has another contrast, gives itself away by
    repeating lines that an image has, or by belonging to no image.
    """
    if not len(calibration):
        return False
    heads = np.concatenate([calibration, imaging])
    counters, count = heads["idx"], len(calibration)
    names = ("slice", "contrast", "phase", "repetition", "set", "average")
    keys = np.column_stack([heads["encoding_space_ref"], *(counters[name] for name in names), counters["user"]])
    images = np.unique(keys, axis=0, return_inverse=True)[1]
    lines = images << 16 | counters["kspace_encode_step_1"]
    return bool(np.isin(images[:count], images[count:]).all() and not np.isin(lines[:count], lines[count:]).any())


def _check_single_band(imaging: np.ndarray, reference: np.ndarray, layout: Layout) -> tuple[str, ...]:
    """Refuse multiband data, in which the readouts of a few slices hold the sum of all. Converters do not mark them."""
    counters = np.unique(imaging["idx"]["slice"])
    steps = np.unique(np.diff(counters))
    by_volume = _slices_by_volume(imaging)
    evidence = (
        (len(counters), _count_slices(reference), "the reference scan has {}"),
        (len(counters), layout.n_slices, "the header's encodingLimits has {}"),
        (len(counters), len(counters) * int(steps[0]) if len(steps) == 1 else 0, "their counters are spread over {}"),
        (int(np.median(by_volume)), len(counters), "some volumes have {}"),
    )
    for imaged, expected, source in evidence:
        if expected % imaged == 0 and 1 < expected // imaged <= _MOST_BANDS:
            raise BadDataError(
                f"The images have {imaged} slice{'s' * (imaged > 1)} but {source.format(expected)}, so this looks like "
                f"simultaneous multi-slice (multiband) data with a factor of {expected // imaged}, which are not "
                "supported. Separate the slices first. If slices were only left out, renumber the rest, and correct "
                "the header and the reference scan to match."
            )
    expected = max(layout.n_slices, _count_slices(reference))
    if expected <= len(counters):
        return ()
    return (
        f"The images have {len(counters)} of the scan's {expected} slices. If it is multiband, each is the sum of "
        "several, and the tensors are wrong.",
    )


def _count_slices(heads: np.ndarray) -> int:
    """By their counters or by their positions, to the nearest tenth of a millimetre."""
    return max(len(np.unique(heads["idx"]["slice"])), len(np.unique(heads["position"].round(1) + 0.0, axis=0)))


def _slices_by_volume(heads: np.ndarray) -> np.ndarray:
    """Return how many slices each volume has, whichever counter numbers the volumes."""
    counters = heads["idx"]
    keys = [counters[name] for name in ("contrast", "repetition", "set", "average", "slice")]
    return np.unique(np.unique(np.column_stack(keys), axis=0)[:, :-1], axis=0, return_counts=True)[1]
