"""The records of an ISMRMRD HDF5 file, read in blocks: the package's own reader takes one readout at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from bids_sparsefod.errors import BadDataError

_BLOCK = 256  # records
_USED_FIELDS = [
    *("flags", "idx", "scan_counter", "encoding_space_ref", "active_channels", "sample_time_us"),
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
        raise BadDataError(
            f"The file is damaged, or is not ISMRMRD in HDF5 ({error}). Copy or convert it again; an MRD stream must "
            "be converted to HDF5 first."
        ) from error


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its data."""
    try:
        yield
    except BadDataError as error:
        if str(path) in str(error):
            raise
        raise BadDataError(f"{path}: {error}") from error


def read_heads(dataset: Any) -> np.ndarray:
    """Return the fields that we use of all readouts' headers, as a structured array."""
    records = dataset["data"]
    if not len(records):
        raise BadDataError("The file holds no readouts. Convert the raw data again.")
    # Whole records are read, because HDF5 never frees the samples of a record whose header alone is asked for.
    blocks = (records[start : start + _BLOCK]["head"] for start in range(0, len(records), _BLOCK))
    return np.concatenate([repack_fields(block[_USED_FIELDS]) for block in blocks])


def read_readouts(dataset: Any, records: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the (n_coils, n_samples) complex samples of ascending record numbers, less those marked for discarding."""
    for start in range(0, len(records), _BLOCK):
        numbers = records[start : start + _BLOCK]
        for number, record in zip(numbers, dataset["data"][numbers], strict=True):
            head, values = record["head"], np.asarray(record["data"], np.float32)
            shape = int(head["active_channels"]), int(head["number_of_samples"])
            if len(values) != 2 * shape[0] * shape[1] or not np.isfinite(values).all():
                raise BadDataError(
                    f"The file is damaged: readout {number} has samples that are missing or not finite. "
                    "Copy or convert it again."
                )
            yield values.view(np.complex64).reshape(shape)[
                :, head["discard_pre"] : shape[1] - int(head["discard_post"])
            ]


def flagged(heads: np.ndarray, *names: str) -> np.ndarray:
    """Return which readouts have any of the flags ``ismrmrd.ACQ_<name>``."""
    import ismrmrd

    bits = sum(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1) for name in names)
    return heads["flags"] & np.uint64(bits) != 0
