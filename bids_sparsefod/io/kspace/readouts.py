"""The records of an ISMRMRD HDF5 file, read in blocks: the package's own reader takes one readout at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.text import require_file

MAX_READOUTS = 20_000_000  # 100 slices of 140 lines in 300 volumes are 4 million.
# Converters add to a file that exists, so converting again is no remedy by itself.
CONVERT_AGAIN = "Convert the raw data again, to a new file"
_BLOCK = 256  # records
_LARGEST_XML = 16 * 2**20  # bytes
_HDF5_START = b"\x89HDF"
_USED_FIELDS = [
    *("flags", "idx", "measurement_uid", "scan_counter", "encoding_space_ref", "active_channels", "sample_time_us"),
    *("number_of_samples", "discard_pre", "discard_post", "center_sample"),
    *("position", "read_dir", "phase_dir", "slice_dir"),
]


@contextlib.contextmanager
def open_dataset(path: Path) -> Iterator[Any]:
    """Yield the HDF5 group that holds the header and the readouts. Whatever fails inside blames the file."""
    import h5py

    try:
        # Without a lock, which read-only and network file systems refuse.
        with h5py.File(path, "r", locking=False) as file:
            names = [name for name, item in file.items() if isinstance(item, h5py.Group) and {"xml", "data"} <= {*item}]
            if len(names) != 1 and "dataset" not in names:
                raise BadDataError(
                    f"The file has {len(names)} groups with an ISMRMRD header and readouts. Give a file with one."
                )
            yield file["dataset" if "dataset" in names else names[0]]
    except BadDataError:
        raise
    except (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError) as error:
        if not _starts_as_hdf5(path):
            raise BadDataError(
                "The file is damaged, or is not HDF5. If it is an MRD stream, as siemens_to_ismrmrd writes since "
                f"1.3, rename it to scan.stream and run `ismrmrd_stream_to_hdf5 -i scan.stream -o {path.name}`."
            ) from error
        raise BadDataError(f"The file is damaged, or is not ISMRMRD ({error}). {CONVERT_AGAIN}.") from error


def _starts_as_hdf5(path: Path) -> bool:
    with require_file(path).open("rb") as file:
        return file.read(len(_HDF5_START)) == _HDF5_START


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its data."""
    try:
        yield
    except BadDataError as error:
        if str(path) in str(error):
            raise
        raise BadDataError(f"{path}: {error}") from error


def read_xml(dataset: Any) -> bytes | str:
    """Return the text of the header."""
    stored = dataset["xml"]
    if stored.dtype.itemsize * stored.size > _LARGEST_XML or len(xml := stored[0]) > _LARGEST_XML:
        raise BadDataError(f"The XML header is above the limit of {_LARGEST_XML // 2**20} MB. {CONVERT_AGAIN}.")
    return xml


def read_heads(dataset: Any) -> np.ndarray:
    """Return the fields that we use of all readouts' headers, as a structured array."""
    records = dataset["data"]
    if not len(records):
        raise BadDataError(f"The file holds no readouts. {CONVERT_AGAIN}.")
    if records.size > MAX_READOUTS:
        raise BadDataError(
            f"The file claims {records.size:,} readouts, above the limit of {MAX_READOUTS:,}. {CONVERT_AGAIN}; if the "
            "number is right, split the slices over several files."
        )
    blocks = []
    for start in range(0, len(records), _BLOCK):
        # Whole records are read, because HDF5 never frees the samples of a record whose header alone is asked for.
        blocks.append(repack_fields(records[start : start + _BLOCK]["head"][_USED_FIELDS]))
        # HDF5 makes up zeros for the records that were never written.
        if len(blocks[-1]) == _BLOCK and not blocks[-1]["number_of_samples"].any():
            raise BadDataError(
                f"The file claims {len(records):,} readouts, but by number {start:,} they are empty. {CONVERT_AGAIN}."
            )
    return np.concatenate(blocks)


def read_readouts(dataset: Any, records: np.ndarray, *, conjugate: bool = False) -> Iterator[np.ndarray]:
    """Yield the (n_coils, n_samples) complex samples of ascending record numbers, less those marked for discarding."""
    for start in range(0, len(records), _BLOCK):
        numbers = records[start : start + _BLOCK]
        for number, record in zip(numbers, dataset["data"][numbers], strict=True):
            head, values = record["head"], np.asarray(record["data"], np.float32)
            shape = int(head["active_channels"]), int(head["number_of_samples"])
            if len(values) != 2 * shape[0] * shape[1] or not np.isfinite(values).all():
                raise BadDataError(
                    f"The file is damaged: readout {number} has samples that are missing or not finite. "
                    f"{CONVERT_AGAIN}."
                )
            kept = slice(head["discard_pre"], shape[1] - int(head["discard_post"]))
            samples = values.view(np.complex64).reshape(shape)[:, kept]
            yield samples.conj() if conjugate else samples


def flagged(heads: np.ndarray, *names: str) -> np.ndarray:
    """Return which readouts have any of the flags ``ismrmrd.ACQ_<name>``."""
    import ismrmrd

    bits = sum(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1) for name in names)
    return heads["flags"] & np.uint64(bits) != 0
