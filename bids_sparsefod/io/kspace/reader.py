"""Reading 2-D multi-slice diffusion k-space, Cartesian or echo-planar, from ISMRMRD files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, check_tables
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.io.files.text import require_file
from bids_sparsefod.io.kspace.geometry import read_geometry
from bids_sparsefod.io.kspace.gridding import Gridding, find_centre_line
from bids_sparsefod.io.kspace.header import Layout, parse_header, read_layout
from bids_sparsefod.io.kspace.readouts import flagged, naming, open_dataset, read_heads, read_readouts, read_xml
from bids_sparsefod.io.kspace.roles import Roles, check_alike, check_written_once, sort_readouts
from bids_sparsefod.io.kspace.shots import Shots, find_shots
from bids_sparsefod.io.kspace.slices import SliceReader
from bids_sparsefod.io.kspace.vendors import Vendor
from bids_sparsefod.io.kspace.volumes import count_lines, group_images, read_volumes
from bids_sparsefod.model.kspace.samples import MIN_CENTRE_LINES, KSpace, Sampling, centre_width

_NOISE_SAMPLES_PER_COIL = 8  # With fewer, the covariance is too poorly known to invert.
_SAME_SIZE = 0.02  # of a field of view


@dataclass(frozen=True, eq=False)
class _File:
    """An open file: its header, the headers of all its readouts, and what each readout is for."""

    path: Path
    dataset: Any
    header: Any
    heads: np.ndarray
    roles: Roles

    @property
    def vendor(self) -> Vendor:
        return Vendor.of(self.header)

    def shots(self, records: np.ndarray) -> Shots:
        return find_shots(self.heads, records, self.roles.navigators)


def read_kspace(path: Path | str, gradients: GradientSettings = DEFAULT_SETTINGS) -> KSpace:
    """Open and check an ISMRMRD file. Imaging samples are not kept: each slice is read when it is needed.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4`` and ``sparsefod simulate raw --kspace study``:

    >>> from bids_sparsefod import read_kspace
    >>> read_kspace("raw/sourcedata/sub-01/dwi/sub-01_dwi.h5").shape
    (16, 16, 4)
    """
    path = require_file(path).absolute()
    with naming(path), open_dataset(path) as dataset:
        header, heads = parse_header(read_xml(dataset)), read_heads(dataset)
        return _read_scan(_File(path, dataset, header, heads, sort_readouts(header, heads)), gradients)


def _read_scan(file: _File, gradients: GradientSettings) -> KSpace:
    records, layout = file.roles.imaging, file.roles.layout
    check_written_once(file.dataset, file.heads, records)
    heads, vendor = file.heads[records], file.vendor
    gridding, geometry = Gridding.of(heads, layout), read_geometry(heads, layout)
    volumes = read_volumes(file.path, file.header, heads["idx"], geometry.affine, gradients)
    table = check_tables([volumes.table], gradients)

    unweighted = np.isin(volumes.rows, table.volumes[~table.acquisition.weighted])
    centre = find_centre_line(file.dataset, records[unweighted], heads[unweighted], layout)
    lines, on_grid = layout.phase.place(heads["idx"]["kspace_encode_step_1"].astype(int) - centre)
    used = on_grid & np.isin(volumes.rows, table.volumes)
    records, heads, slices, lines = records[used], heads[used], geometry.slices[used], lines[used]
    rows, shots = np.searchsorted(table.volumes, volumes.rows[used]), file.shots(records)
    # Without diffusion weighting, motion leaves the shots of an image in phase.
    weighted_shots = np.where(unweighted[used], 0, shots.numbers)

    repeats = np.column_stack([rows, heads["idx"]["average"], heads["idx"]["repetition"]])
    reference = None
    if len(file.roles.reference) and _lacks_centre(repeats, slices, lines, layout):
        reference = _reference_reader(file, gridding, heads["idx"]["slice"], slices, centre)
    reference_lines = reference.counts[:, 0] if reference else None
    images, image_rows = group_images(rows, heads, weighted_shots, slices, lines, layout.phase.size, reference_lines)
    counts, n_coils = count_lines(slices, images, lines, layout.phase.size), int(heads["active_channels"][0])
    return KSpace(
        Sampling(counts, gridding.sampled, table.acquisition.select(image_rows), reference_lines),
        SliceReader(file.path, records, slices, images, lines, counts, gridding, shots, n_coils, vendor.conjugate),
        n_coils,
        (layout.read.kept, layout.phase.kept, len(counts)),
        geometry.affine,
        _noise_covariance(file, heads[0]),
        tuple(text for part in (layout, file.roles, gridding, geometry, vendor, table) for text in part.warnings),
        reference.read_slice if reference else None,
        volumes.table_warnings,
        vendor.name,
        vendor.conjugate,
    )


def _lacks_centre(keys: np.ndarray, slices: np.ndarray, lines: np.ndarray, layout: Layout) -> bool:
    """Whether some image, told by its row of ``keys``, cannot do without the reference scan."""
    images = np.unique(keys, axis=0, return_inverse=True)[1]
    return bool(centre_width(count_lines(slices, images, lines, layout.phase.size)).min() < MIN_CENTRE_LINES)


def _reference_reader(
    file: _File, imaging: Gridding, counters: np.ndarray, slices: np.ndarray, centre: int
) -> SliceReader | None:
    """Put the reference scan on the images' grid. ``counters`` and ``slices`` pair the slice counter with that grid."""
    records = file.roles.reference[np.isin(file.heads["idx"]["slice"][file.roles.reference], counters)]
    if not len(records):
        return None
    heads, scan = file.heads[records], file.roles.layout
    check_alike(heads, "reference")
    layout = read_layout(file.header, heads["encoding_space_ref"])
    n_coils = int(file.heads["active_channels"][file.roles.imaging[0]])
    views = [[each.read.kept * each.read.spacing, each.phase.size * each.phase.spacing] for each in (layout, scan)]
    if heads["active_channels"][0] != n_coils or not np.allclose(views[0], views[1], rtol=_SAME_SIZE):
        raise BadDataError(
            "The reference scan has other coils or another field of view than the images, so it cannot unfold them. "
            "Give a scan whose reference lines were acquired with its own geometry."
        )
    own_space = heads["encoding_space_ref"][0] != file.heads["encoding_space_ref"][file.roles.imaging[0]]
    gridding = Gridding.of(heads, layout, None if own_space else imaging.oversampling).on_grid_of(imaging)
    counted = heads["idx"]["kspace_encode_step_1"].astype(int)
    likely = (centre, int(np.ceil(np.median(np.unique(counted)))))
    lines, on_grid = scan.phase.place(counted - find_centre_line(file.dataset, records, heads, layout, likely))
    slice_of = np.zeros(int(counters.max()) + 1, int)
    slice_of[counters] = slices
    places = slice_of[heads["idx"]["slice"]]
    # A repeated reference may have another phase or contrast, so each line is taken once.
    first = np.sort(np.unique(np.column_stack([places, counted]), axis=0, return_index=True)[1])
    used = first[on_grid[first]]
    records, places, lines = records[used], places[used], lines[used]
    counts = np.zeros((slices.max() + 1, 1, scan.phase.size), np.uint16)
    np.add.at(counts, (places, 0, lines), 1)
    shots, conjugate = file.shots(records), file.vendor.conjugate
    return SliceReader(file.path, records, places, 0 * lines, lines, counts, gridding, shots, n_coils, conjugate)


def _noise_covariance(file: _File, imaging: np.void) -> np.ndarray | None:
    """Return the covariance of an imaging sample's noise, if there are enough noise scans of the same coils."""
    heads, n_coils = file.heads, int(imaging["active_channels"])
    records = np.flatnonzero(flagged(heads, "IS_NOISE_MEASUREMENT") & (heads["active_channels"] == n_coils))
    total, count = np.zeros((n_coils, n_coils), complex), 0
    readouts = read_readouts(file.dataset, records, conjugate=file.vendor.conjugate)
    for dwell, samples in zip(heads["sample_time_us"][records], readouts, strict=True):
        # Noise power is proportional to bandwidth, and noise scans often have their own.
        scale = dwell / imaging["sample_time_us"] if dwell > 0 and imaging["sample_time_us"] > 0 else 1.0
        total += scale * (samples.astype(complex) @ samples.conj().T)
        count += samples.shape[1]
    if count < _NOISE_SAMPLES_PER_COIL * n_coils:
        return None
    # The receiver's filter falls off at the band's edges, so the noise within the image is above the band's mean.
    system = file.header.acquisitionSystemInformation
    bandwidth = float((system and system.relativeReceiverNoiseBandwidth) or 1.0)
    return total / count / (bandwidth if 0 < bandwidth <= 1 else 1.0)
