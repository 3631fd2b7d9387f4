"""Reading Cartesian 2-D multi-slice diffusion k-space from ISMRMRD files."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, check_tables
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.io.files.text import require_file
from bids_sparsefod.io.kspace.geometry import read_geometry
from bids_sparsefod.io.kspace.header import Axis, Layout, parse_header, read_layout
from bids_sparsefod.io.kspace.readouts import flagged, open_dataset, read_heads, read_readouts
from bids_sparsefod.io.kspace.volumes import count_lines, group_images, read_volumes
from bids_sparsefod.model.kspace.encoding import central, to_image, to_kspace
from bids_sparsefod.model.kspace.samples import KSpace, Sampling

_NOT_IMAGING = (
    *("IS_NOISE_MEASUREMENT", "IS_NAVIGATION_DATA", "IS_PHASECORR_DATA", "IS_DUMMYSCAN_DATA"),
    *("IS_HPFEEDBACK_DATA", "IS_RTFEEDBACK_DATA", "IS_SURFACECOILCORRECTIONSCAN_DATA"),
    *("IS_PHASE_STABILIZATION_REFERENCE", "IS_PHASE_STABILIZATION"),
)
_READOUT_FIELDS = ("active_channels", "number_of_samples", "discard_pre", "discard_post", "center_sample")
_NOISE_SAMPLES_PER_COIL = 8  # With fewer, the covariance is too poorly known to invert.


def read_kspace(path: Path | str, gradients: GradientSettings = DEFAULT_SETTINGS) -> KSpace:
    """Open and check an ISMRMRD file. Imaging samples are not kept: each slice is read when it is needed."""
    path = require_file(path).absolute()
    with _naming(path), open_dataset(path) as dataset:
        header, all_heads = parse_header(dataset["xml"][0]), read_heads(dataset)
        records, layout = _imaging_records(header, all_heads)
        heads = all_heads[records]
        geometry = read_geometry(heads, layout)
        volumes = read_volumes(path, header, heads["idx"], geometry.affine, gradients)
        table = check_tables([volumes.table], gradients)

        lines, on_grid = layout.phase.place(heads["idx"]["kspace_encode_step_1"].astype(int) - layout.centre_line)
        used = on_grid & np.isin(volumes.rows, table.volumes)
        slices, lines = geometry.slices[used], lines[used]
        rows = np.searchsorted(table.volumes, volumes.rows[used])
        images, image_rows = group_images(rows, heads["idx"][used], slices, lines, layout.phase.size)
        readout = _Readout.of(heads[0], layout.read)
        counts = count_lines(slices, images, lines, layout.phase.size)
        n_coils = int(heads["active_channels"][0])
        return KSpace(
            Sampling(counts, readout.sampled, table.acquisition.select(image_rows)),
            _SliceReader(path, records[used], slices, images, lines, counts, readout, n_coils),
            n_coils,
            (layout.read.kept, layout.phase.kept, len(counts)),
            geometry.affine,
            _noise_covariance(dataset, header, all_heads, heads[0]),
            layout.warnings + geometry.warnings + table.warnings,
        )


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except BadDataError as error:
        if str(path) in str(error):
            raise
        raise BadDataError(f"{path}: {error}") from error


def _imaging_records(header: Any, heads: np.ndarray) -> tuple[np.ndarray, Layout]:
    """Return the numbers of the readouts that hold images, and their encoding space."""
    imaging = ~flagged(heads, *_NOT_IMAGING)
    calibration = flagged(heads, "IS_PARALLEL_CALIBRATION") & ~flagged(heads, "IS_PARALLEL_CALIBRATION_AND_IMAGING")
    spaces = heads["encoding_space_ref"][imaging & ~calibration]
    if not len(spaces):
        raise BadDataError("The file holds noise or calibration scans, but no imaging readouts. Give the scan itself.")
    layout = read_layout(header, spaces)
    # Calibration lines within the scan are samples like any other. Those of a separate scan have another contrast.
    imaging &= (heads["encoding_space_ref"] == spaces[0]) & ~(calibration & layout.separate_calibration)
    _check_readouts(heads[imaging])
    return np.flatnonzero(imaging), layout


def _check_readouts(heads: np.ndarray) -> None:
    if flagged(heads, "IS_REVERSE").any():
        raise BadDataError(
            "Some readouts are reversed, and uncorrected EPI readouts are not supported. Regrid them and correct the "
            "ghost, then write them all in one direction."
        )
    if flagged(heads, *(f"COMPRESSION{kind}" for kind in range(1, 5))).any():
        raise BadDataError("The samples are compressed. Convert the raw data again without compression.")
    if np.ptp(heads["idx"]["kspace_encode_step_2"]):
        raise BadDataError(
            "The scan is encoded in 3-D, and only 2-D slices are supported. Transform the third axis first."
        )
    for name in _READOUT_FIELDS:
        if np.ptp(heads[name]):
            raise BadDataError(
                f"The imaging readouts' {name} varies from {heads[name].min()} to {heads[name].max()}. "
                "Flag navigators and reference scans as such, or remove them."
            )
    if not heads["active_channels"][0]:
        raise BadDataError("The readouts have no active channels. Convert the raw data again.")


@dataclass(frozen=True, eq=False)
class _Readout:
    """Where a readout's samples go on the grid."""

    axis: Axis
    indices: np.ndarray
    on_grid: np.ndarray

    @classmethod
    def of(cls, head: np.void, axis: Axis) -> "_Readout":
        samples = np.arange(int(head["discard_pre"]), int(head["number_of_samples"]) - int(head["discard_post"]))
        centre = int(head["center_sample"])
        if centre == 0 and len(samples) == axis.encoded:  # The writer left the field unset.
            centre = samples[len(samples) // 2]
        return cls(axis, *axis.place(samples - centre))

    @property
    def sampled(self) -> np.ndarray:
        """Which points of an arranged readout hold data."""
        sampled = np.isin(np.arange(self.axis.size), self.indices[self.on_grid])
        return np.ones(self.axis.kept, bool) if sampled.all() else sampled

    def arrange(self, samples: np.ndarray) -> np.ndarray:
        """Put (..., n_samples) readouts on the grid. Oversampling can be cut off only if no sample is missing."""
        arranged = np.zeros((*samples.shape[:-1], self.axis.size), np.complex64)
        arranged[..., self.indices[self.on_grid]] = samples[..., self.on_grid]
        if len(self.sampled) == self.axis.size:
            return arranged
        return to_kspace(to_image(arranged, axes=(-1,))[..., central(self.axis.kept, self.axis.size)], axes=(-1,))


@dataclass(frozen=True, eq=False)
class _SliceReader:
    """Reads one slice's samples. ``records``, ``slices``, ``images`` and ``lines`` have one entry per readout."""

    path: Path
    records: np.ndarray
    slices: np.ndarray
    images: np.ndarray
    lines: np.ndarray
    counts: np.ndarray
    readout: _Readout
    n_coils: int

    def __call__(self, index: int) -> np.ndarray:
        counts, chosen = self.counts[index], self.slices == index
        sums = np.zeros((*counts.shape, self.n_coils, len(self.readout.indices)), np.complex64)
        with _naming(self.path), open_dataset(self.path) as dataset:
            readouts = read_readouts(dataset, self.records[chosen])
            for image, line, samples in zip(self.images[chosen], self.lines[chosen], readouts, strict=True):
                sums[image, line] += samples
        sums /= np.maximum(counts, 1)[:, :, None, None]
        return np.ascontiguousarray(np.stack([self.readout.arrange(image) for image in sums]).transpose(0, 2, 3, 1))


def _noise_covariance(dataset: Any, header: Any, heads: np.ndarray, imaging: np.void) -> np.ndarray | None:
    """Return the covariance of an imaging sample's noise, if there are enough noise scans of the same coils."""
    n_coils = int(imaging["active_channels"])
    records = np.flatnonzero(flagged(heads, "IS_NOISE_MEASUREMENT") & (heads["active_channels"] == n_coils))
    total, count = np.zeros((n_coils, n_coils), complex), 0
    for dwell, samples in zip(heads["sample_time_us"][records], read_readouts(dataset, records), strict=True):
        # Noise power is proportional to bandwidth, and noise scans often have their own.
        scale = dwell / imaging["sample_time_us"] if dwell > 0 and imaging["sample_time_us"] > 0 else 1.0
        total += scale * (samples.astype(complex) @ samples.conj().T)
        count += samples.shape[1]
    if count < _NOISE_SAMPLES_PER_COIL * n_coils:
        return None
    # The receiver's filter falls off at the band's edges, so the noise within the image is above the band's mean.
    system = header.acquisitionSystemInformation
    bandwidth = float((system and system.relativeReceiverNoiseBandwidth) or 1.0)
    return total / count / (bandwidth if 0 < bandwidth <= 1 else 1.0)
