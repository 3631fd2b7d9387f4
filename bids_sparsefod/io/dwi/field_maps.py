"""Reading the images from which a field is estimated. A fault raises an error whose message is a whole sentence."""

import math
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.gradients import read_bvals
from bids_sparsefod.io.dwi.phase_encoding import number_in, read_sidecars
from bids_sparsefod.io.dwi.scan_files import FieldMap
from bids_sparsefod.io.files.nifti_reader import Grid, ImageFile, open_image

_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}  # in each of BIDS's units
_ECHO_GAPS = (1e-4, 0.05)  # seconds
_MOST_RADIANS = 100.0  # Scanners' whole numbers reach thousands.
_FULL_RANGE = 0.98  # of a turn
_SEARCHED = 12  # volumes
_AS_BRIGHT = 0.85  # of the brightest volume; a weighted one has much less


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """An (x, y, z) map in Hz, which repeats after ``period`` Hz if it may be wrapped."""

    hertz: np.ndarray
    grid: Grid
    period: float | None


def read_volume(image: ImageFile, index: int = 0) -> np.ndarray:
    """Return one (x, y, z) volume, with zeros for what is not finite."""
    return np.nan_to_num(next(islice(image.volumes(), index, None)), posinf=0, neginf=0)


def read_unweighted(path: str, b0_threshold: float) -> tuple[np.ndarray, Grid]:
    """Return an echo-planar image's first b=0 volume: by the .bval beside it, or else by its brightness."""
    image, bval = open_image(path), Path(re.sub(r"(\.nii)?(\.gz)?$", "", path) + ".bval")
    if bval.is_file() and len(bvals := read_bvals(bval)) == image.n_volumes:
        if bvals.min() > b0_threshold:
            raise BadDataError(f"{bval.name} lists no b=0 volume.")
        index = int(np.argmax(bvals <= b0_threshold))
    else:
        levels = np.array([np.nansum(volume, dtype=float) for volume in islice(image.volumes(), _SEARCHED)])
        index = int(np.argmax(levels >= _AS_BRIGHT * levels.max()))
    return read_volume(image, index).clip(0), image.grid


def read_field(source: FieldMap) -> MeasuredField:
    """Read a phase difference, two phases or a map of the field."""
    images, keys = [open_image(path) for path in source.images], [read_sidecars(path) for path in source.images]
    name, grid = Path(source.images[0]).name, images[0].grid
    if source.kind == "phases":
        if len(images) != 2 or not grid.matches(images[1].grid):
            raise BadDataError(f"{name} needs the other echo's phase, as _phase1 and _phase2 on one grid.")
        times, wanted = [number_in(each, "EchoTime") for each in keys], "each phase its EchoTime"
    else:
        times, wanted = [number_in(keys[0], f"EchoTime{n}") for n in (1, 2)], f"{name} EchoTime1 and EchoTime2"
    gap = times[1] - times[0] if times[0] and times[1] else 0.0
    period = 1 / abs(gap) if _ECHO_GAPS[0] < abs(gap) < _ECHO_GAPS[1] else None
    if source.kind == "fieldmap":
        if (unit := _HERTZ.get(str(keys[0].get("Units")).strip().lower())) is None:
            raise BadDataError(f'Give {name} a sidecar with "Units": "Hz", "rad/s" or "T".')
        return MeasuredField(read_volume(images[0]) * np.float32(unit), grid, period)
    if period is None:
        raise BadDataError(f"Give {wanted} in its sidecar, in seconds.")
    phases = [_in_turns(read_volume(image)) for image in images]
    turns = phases[1] - phases[0] if source.kind == "phases" else phases[0]
    return MeasuredField((turns - np.rint(turns)) / np.float32(gap), grid, period)


def _in_turns(phase: np.ndarray) -> np.ndarray:
    """Take radians, or whole numbers that span one turn about their middle, such as -4096 to 4094 or 0 to 4095."""
    lowest, highest = float(phase.min()), float(phase.max())
    if (largest := max(-lowest, highest)) < _MOST_RADIANS:
        return phase / np.float32(2 * math.pi)
    bound = 2.0 ** math.ceil(math.log2(largest))
    if lowest >= 0:
        return np.where(phase > 0, phase / np.float32(bound) - 0.5, 0)  # Zero is what a mask has left.
    # Noise in the air reaches both ends of the range. If it was masked, only the number of bits is left to go by.
    return phase / np.float32(2 * (largest if highest - lowest > 2 * _FULL_RANGE * largest else bound))
