"""Checking a NIfTI file from its header, and reading it, whole or one volume at a time."""

import contextlib
import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel import orientations
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import HeaderDataError

from bids_sparsefod.errors import BadDataError, SparseFODError, explain
from bids_sparsefod.io.files.other_formats import conversion_advice
from bids_sparsefod.io.files.text import require_file
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.model.scan.space import SCANNER_SPACE, Space

MAX_VALUES = 10**10  # An HCP scan has 10**9.
GRID_TOLERANCE = 0.01  # voxels
_FURTHEST_MOVE = 0.25  # of a grid's side; further apart, two grids are slabs of different regions
_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK = 2**22  # bytes
_LONGEST_TAIL = 2**24  # bytes after an image that are unpacked in search of gzip's checksum
_MOST_EXCESS = 2**26  # bytes by which a file may exceed its image. Reruns compare a digest of all of it.
_LARGEST_OFFSET = 2**28  # bytes of header extensions
_LARGE_IMAGE, _MOST_PACKING = 2**30, 200  # Bytes, and times the file's size. A scan's noise packs tenfold at best.
_UNITS = {1: ("meter", 1e3), 3: ("micron", 1e-3)}  # by NIfTI's code, in mm; any other is taken for mm
_TIME_BITS, _SECONDS = 0b111000, {8: 1.0, 16: 1e-3, 24: 1e-6}  # of NIfTI's code for units
_BELIEVABLE_VOXELS = (0.005, 100.0)  # mm
_SAME_AXES = 0.05  # in any direction cosine
_COPY_AGAIN = "Copy or convert it again."

# nibabel reports the header fields that it repairs. None of them matters to the user.
_header_repairs = logging.Logger("header repairs", logging.CRITICAL)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where an image's voxels are: its three spatial sizes, and the affine from indices to scanner RAS in mm."""

    shape: tuple[int, ...]
    affine: np.ndarray
    space: Space = SCANNER_SPACE

    def matches(self, other: "Grid") -> bool:
        """Whether both grids put every voxel in the same place, up to the rounding of a header."""
        if tuple(self.shape) != tuple(other.shape):
            return False
        corners = np.array(list(product(*((-0.5, size - 0.5) for size in self.shape))))
        moved = nib.affines.apply_affine(np.linalg.solve(self.affine, other.affine), corners)
        return bool(np.abs(moved - corners).max() < GRID_TOLERANCE)

    def is_near(self, other: "Grid") -> bool:
        """Whether the other grid is this one, but for the order of its axes and a small move."""
        own, theirs = (
            sorted(zip(each.shape, nib.affines.voxel_sizes(each.affine).round(2), strict=True))
            for each in (self, other)
        )
        middle = nib.affines.apply_affine(np.linalg.solve(self.affine, other.affine), np.subtract(other.shape, 1) / 2)
        moved = np.abs(middle - np.subtract(self.shape, 1) / 2) / self.shape
        return bool(np.allclose(own, theirs, rtol=0, atol=0.02) and moved.max() < _FURTHEST_MOVE)

    def __str__(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in nib.affines.voxel_sizes(self.affine))
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm"


@dataclass(frozen=True, eq=False)
class ImageFile:
    """A NIfTI file whose header is sound and whose length agrees with it. ``repetition_time`` is in seconds."""

    path: str
    grid: Grid
    volume_shape: tuple[int, ...]
    dtype: str
    offset: int
    slope: float
    intercept: float
    warnings: tuple[str, ...]
    repetition_time: float | None = None

    @property
    def n_volumes(self) -> int:
        return math.prod(self.volume_shape)

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each (x, y, z) volume as Fortran-ordered float32, scaled, maybe read-only.

        Complex values give their magnitude.
        """
        spec = ((*self.grid.shape, self.n_volumes), np.dtype(self.dtype), self.offset, self.slope, self.intercept)
        with _opened(self.path) as file:  # ISA-L's gzip, which NiBabel would not choose
            proxy = ArrayProxy(file, spec, mmap=False)
            for index in range(self.n_volumes):
                try:
                    with np.errstate(over="ignore", invalid="ignore"):
                        values = proxy[..., index]
                        volume = (np.abs(values) if values.dtype.kind == "c" else values).astype(np.float32, copy=False)
                except ValueError as error:  # NiBabel's word for a short read
                    raise EOFError from error
                yield volume
            _skip(file, _LONGEST_TAIL)  # gzip compares its checksum at the end.


def open_image(path: Path | str, made_from: Grid | None = None) -> ImageFile:
    """Check a NIfTI-1 or NIfTI-2 file without reading its voxels. ``made_from`` is the grid of a mask's scan."""
    path = require_file(path)
    try:
        header = _read_header(path)
        affine, warnings = _choose_affine(path, header)
        slope, intercept = header.get_slope_inter()
        shape = tuple(int(size) for size in header.get_data_shape())
        offset = max(header.get_data_offset(), header.single_vox_offset)
    except BadDataError:
        raise
    except (HeaderDataError, ValueError, OverflowError) as error:
        raise BadDataError(f"{path} has a damaged NIfTI header ({error}). {_COPY_AGAIN}") from error
    dtype = header.get_data_dtype()
    if dtype.kind not in "iufc":
        raise BadDataError(f"{path} holds colours, not intensities. Give the image that it was made from.")
    _check_size(path, shape, offset, offset + math.prod(shape) * dtype.itemsize)
    space, doubts = _read_space(path, header, affine, made_from)
    grid, warnings = Grid((*shape, 1, 1)[:3], space.in_mm(affine), space), warnings + doubts
    interval = float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & _TIME_BITS, 0)
    scaling, repetition_time = (slope or 1.0, intercept or 0.0), interval if 0 < interval < math.inf else None
    return ImageFile(str(path), grid, shape[3:], dtype.str, offset, *scaling, warnings, repetition_time)


def load_image(path: Path | str, made_from: Grid | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a whole image as a float32 array of three or more dimensions, and its affine."""
    image = open_image(path, made_from)
    try:
        values = np.empty((*image.grid.shape, image.n_volumes), np.float32, order="F")
        for index, volume in enumerate(image.volumes()):
            values[..., index] = volume
    except MemoryError as error:
        raise SparseFODError(f"{path}: {explain(error)}") from error
    return values.reshape(image.grid.shape + image.volume_shape, order="F"), image.grid.affine


def reorder_onto(values: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray | None:
    """Return an image's values in the axis order of ``grid``, or None if its voxels are not those of the grid."""
    change = orientations.io_orientation(np.linalg.solve(grid.affine, affine))
    reordered = orientations.apply_orientation(values, change)
    reordered_affine = affine @ orientations.inv_ornt_aff(change, values.shape[:3])
    return reordered if grid.matches(Grid(reordered.shape[:3], reordered_affine)) else None


def load_peaks(path: Path | str, grid: Grid | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Read any tool's image of world-axis x, y, z triplets, padded with zeros or NaN.

    Returns
    -------
    peaks : (x, y, z, n_peaks, 3) float32 array
        Longest first, with zeros where absent; in the axis order of ``grid`` if that is given.
    affine : (4, 4) array
    """
    values, affine = load_image(path, grid)
    per_voxel = [size for size in values.shape[3:] if size > 1]
    if not per_voxel or math.prod(per_voxel) % 3 or per_voxel[1:] not in ([], [3]):
        raise BadDataError(
            f"{path} has shape {values.shape}, so it does not hold peaks. "
            "Give an image with three volumes (x, y, z) for each peak, such as sh2peaks writes."
        )
    if grid is not None:
        reordered = reorder_onto(values, affine, grid)
        if reordered is None:
            raise BadDataError(
                f"{path} ({Grid(values.shape[:3], affine)}) is not on the grid that it is compared on ({grid}), "
                "in size or in position. Give peaks on that grid: they cannot be interpolated."
            )
        values, affine = reordered, grid.affine
    occupied = (values != 0).any(axis=tuple(range(3, values.ndim)))  # Most of a grid is not worth sorting.
    vectors = values[occupied].reshape(-1, math.prod(per_voxel) // 3, 3)
    vectors[~np.isfinite(vectors).all(axis=-1)] = 0
    order = np.argsort(-np.linalg.norm(vectors, axis=-1), axis=-1, kind="stable")
    peaks = np.zeros(occupied.shape + vectors.shape[1:], np.float32)
    peaks[occupied] = np.take_along_axis(vectors, order[..., None], axis=-2)
    return peaks, affine


@contextlib.contextmanager
def _opened(path: Path | str) -> Iterator[IO[bytes]]:
    try:
        with igzip.open(path, "rb") if _is_gzip(path) else Path(path).open("rb") as file:
            yield file
    except EOFError as error:
        raise BadDataError(f"{path} is truncated: it ends before its data do. {_COPY_AGAIN}") from error
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]  # isal mistypes its exception.
        raise BadDataError(f"{path} is damaged or truncated ({error}). {_COPY_AGAIN}") from error


def _is_gzip(path: Path | str) -> bool:
    """Go by content, since files get renamed."""
    with Path(path).open("rb") as file:
        return file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC


def _skip(file: IO[bytes], most: int) -> int:
    """Read up to ``most`` bytes, and return how many there were."""
    count = 0
    while count < most and (block := file.read(min(_BLOCK, most - count))):
        count += len(block)
    return count


def _read_header(path: Path) -> Any:
    with _opened(path) as file:
        start = file.read(nib.Nifti2Header.sizeof_hdr)
    for kind in (nib.Nifti2Header, nib.Nifti1Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr], check=False)
            if header["magic"] == kind.single_magic:
                header.check_fix(logger=_header_repairs)
                return header
    advice = conversion_advice(path.name, has_gradients=path.with_suffix(".bvec").exists())
    raise BadDataError(f"{path} is not a NIfTI image, or is truncated within its header. {advice}.")


def _choose_affine(path: Path, header: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Take the sform, else the qform, as nibabel and MRtrix3 do."""
    with np.errstate(invalid="ignore"):
        affine = header.get_best_affine()
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3], rtol=1e-6) < 3:
        raise BadDataError(
            f"{path} has an affine that is singular or not finite. Restore its header, or convert again."
        )
    if not header["sform_code"] and not header["qform_code"]:
        return affine, (
            f"{path.name} has neither an sform nor a qform, so left and right are unknown. "
            "Its axes are taken to point left, anterior and superior.",
        )
    if header["sform_code"] and header["qform_code"] and not _qform_agrees(header, affine):
        return affine, (
            f"The sform and qform of {path.name} orient it differently. The sform is used; "
            "a viewer that prefers the qform will not overlay the results on it.",
        )
    return affine, ()


def _read_space(path: Path, header: Any, stored: np.ndarray, made_from: Grid | None) -> tuple[Space, tuple[str, ...]]:
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    code = sform_code or qform_code or SCANNER_SPACE.sform_code
    # Results hold the chosen affine in both forms, so the qform keeps its own code only if it was that affine.
    own = qform_code and _qform_agrees(header, stored) and np.allclose(header.get_qform(), stored, 1e-3, 1e-3)
    space = Space(*_UNITS.get(int(header["xyzt_units"]) % 8, ("mm", 1.0)), code, qform_code if own else code)
    size = nib.affines.voxel_sizes(stored).min()
    if made_from is not None:
        # Many tools copy a scan's affine and write "mm" regardless. Units are a thousandfold apart, so sizes tell.
        ratio = size * made_from.space.mm_per_unit / nib.affines.voxel_sizes(made_from.affine).min()
        if abs(math.log(ratio, 1000)) < 0.5:
            return replace(space, unit=made_from.space.unit, mm_per_unit=made_from.space.mm_per_unit), ()
    if space.unit == "mm" or _BELIEVABLE_VOXELS[0] <= size * space.mm_per_unit <= _BELIEVABLE_VOXELS[1]:
        return space, ()
    doubt = (
        f"The header of {path.name} gives voxels of {size:.3g} {space.unit}, which no diffusion scan has. "
        "They are fitted as if that were mm, and the results keep the header's unit."
    )
    return replace(space, mm_per_unit=1.0), (note(doubt),)


def _qform_agrees(header: Any, sform: np.ndarray) -> bool:
    try:
        return np.allclose(voxel_axes(header.get_qform()), voxel_axes(sform), atol=_SAME_AXES)
    except (HeaderDataError, ValueError):
        return False


def _check_size(path: Path, shape: tuple[int, ...], offset: int, n_bytes: int) -> None:
    claim = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise BadDataError(f"{path} has a damaged NIfTI header (its shape is {claim}). {_COPY_AGAIN}")
    if math.prod(shape) > MAX_VALUES:
        raise BadDataError(
            f"The header of {path} claims {claim} values, above the limit of {MAX_VALUES:,} (about ten HCP scans). "
            "If the header is damaged, convert the image again; if it is right, crop the image."
        )
    if offset > _LARGEST_OFFSET:
        raise BadDataError(f"{path} has a damaged NIfTI header (its data start at byte {offset:,}). {_COPY_AGAIN}")
    if n_bytes > max(_LARGE_IMAGE, _MOST_PACKING * (size := path.stat().st_size)):
        raise BadDataError(
            f"{path} is truncated, damaged or blank: its header claims {claim} values ({n_bytes / 2**30:.0f} GB), "
            f"but it has only {size:,} bytes. {_COPY_AGAIN}"
        )
    if size > n_bytes + _MOST_EXCESS:
        raise BadDataError(
            f"{path} has {size:,} bytes, far more than the {n_bytes:,} that its header's {claim} values need. "
            f"{_COPY_AGAIN}"
        )
    found = _content_length(path, n_bytes)
    if found < n_bytes:
        raise BadDataError(
            f"{path} is truncated: {claim} values need {n_bytes:,} bytes, but it holds {found:,}. {_COPY_AGAIN}"
        )


def _content_length(path: Path, expected: int) -> int:
    """Return the uncompressed length, or ``expected`` if it is more. Decompress only if gzip's record differs."""
    if not _is_gzip(path):
        return path.stat().st_size
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % 2**32:
            return expected
    with _opened(path) as content:
        return _skip(content, expected)
