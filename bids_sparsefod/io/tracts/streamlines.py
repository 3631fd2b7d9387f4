"""One file of streamlines: .tck and .trk by NiBabel, and .trx by trx-python."""

import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel import streamlines as nibabel_streamlines

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.files.text import require_file

EXTENSIONS = (".tck", ".trk", ".trx")
_REMEDY = "Copy or convert it again, or take it out of the atlas's folder."


class Streamlines(NamedTuple):
    """(n_points, 3) float32 RAS coordinates in mm, and how many of them each streamline has in turn."""

    points: np.ndarray
    counts: np.ndarray


def unpacked_size(path: Path) -> int:
    """Return the bytes that a file holds, without reading them. A .trx may be compressed."""
    size = require_file(path).stat().st_size
    if path.suffix.lower() != ".trx":
        return size
    try:
        with zipfile.ZipFile(path) as archive:
            return max(size, sum(member.file_size for member in archive.infolist()))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise BadDataError(f"{path} is not a sound .trx file ({error}). {_REMEDY}") from error


def read_streamlines(path: Path) -> Streamlines:
    """Return all streamlines of a file, which may have none."""
    extension = require_file(path).suffix.lower()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of header keys that have a standard default
            found, promised = _read_trx(path) if extension == ".trx" else _read_by_nibabel(path, extension)
    except Exception as error:  # The libraries raise a dozen kinds, and MemoryError for a damaged length.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise BadDataError(f"{path} is not a sound {extension} file ({cause}). {_REMEDY}") from error
    if len(found.counts) < promised:
        raise BadDataError(f"{path} holds {len(found.counts):,} of its {promised:,} streamlines. {_REMEDY}")
    if not np.isfinite(found.points).all():
        raise BadDataError(f"{path} has coordinates that are not numbers. {_REMEDY}")
    return found


def write_tck(streamlines: Streamlines, path: Path) -> Path:
    """Write streamlines for MRtrix3, atomically."""
    lines = np.split(streamlines.points, np.cumsum(streamlines.counts))[:-1]
    tractogram = nibabel_streamlines.LazyTractogram(lambda: iter(lines), affine_to_rasmm=np.eye(4))
    with atomic_path(path) as temporary:
        nibabel_streamlines.TckFile(tractogram).save(str(temporary))
    return path


def _read_by_nibabel(path: Path, extension: str) -> tuple[Streamlines, int]:
    """Also return the header's count, because a .trk that is cut between two streamlines reads without an error."""
    kind = nibabel_streamlines.FORMATS[extension]
    if not kind.is_correct_format(str(path)):
        raise ValueError("it does not start as one")
    promised = int(kind.load(str(path), lazy_load=True).header.get("nb_streamlines", 0)) if extension == ".trk" else 0
    lines = kind.load(str(path)).streamlines
    counts = np.fromiter(map(len, lines), np.int64)
    return Streamlines(lines.get_data().astype(np.float32).reshape(-1, 3), counts), promised


def _read_trx(path: Path) -> tuple[Streamlines, int]:
    from trx import trx_file_memmap

    # The library opens its file for writing, which an input must never be.
    with tempfile.TemporaryDirectory() as folder:
        file = trx_file_memmap.load(str(shutil.copyfile(path, Path(folder, "copy.trx"))))
        try:
            lines = [np.array(line, np.float32) for line in file.streamlines]
            promised = int(file.header["NB_STREAMLINES"])
        finally:
            file.close()
    points = np.concatenate(lines) if lines else np.empty((0, 3), np.float32)
    return Streamlines(points, np.fromiter(map(len, lines), np.int64)), promised
