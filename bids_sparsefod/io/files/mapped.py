"""Opening a stored value without reading it, for steps that look at a few voxels of a large scan."""

import struct
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bids_sparsefod.io.files.store import Stored, from_arrays

_LOCAL_HEADER = struct.Struct("<26xHH")  # A zip member's header ends with the lengths of its name and extra field.


def load_mapped(path: Path | str, kind: type[Stored]) -> Stored:
    """Do as ``store.load`` does, but map the arrays, read-only, in place of reading them."""
    with Path(path).open("rb") as file, zipfile.ZipFile(file) as archive:
        arrays = {Path(member.filename).stem: _map(file, member) for member in archive.infolist()}
    return from_arrays(arrays, kind, path)


def _map(file: BinaryIO, member: zipfile.ZipInfo) -> np.ndarray:
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), 1)
    np.lib.format.read_magic(file)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    return np.asarray(np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran_order else "C"))
