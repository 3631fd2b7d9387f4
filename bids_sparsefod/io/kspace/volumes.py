"""Which diffusion weighting each readout of an ISMRMRD file has, and which image it belongs to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.gradients import StoredTable, read_table
from bids_sparsefod.io.dwi.scan_files import GradientSettings, Series
from bids_sparsefod.io.dwi.table_faults import table_warnings
from bids_sparsefod.io.kspace.geometry import LPS_TO_RAS
from bids_sparsefod.io.kspace.header import enum_text
from bids_sparsefod.model.kspace.samples import has_phase
from bids_sparsefod.model.scan.masked import MaskedScan

_REPEATS = ("average", "repetition")
_OTHER_IMAGES = ("contrast", "phase", "set")  # echoes, cardiac phases and the like
_HEADER_REMEDY = (
    " This table is in the header, where no flag applies: correct it there, or move it to a .bval and .bvec."
)
_COUNTERS = (*_OTHER_IMAGES, *_REPEATS, "segment", *(f"user_{index}" for index in range(8)))


@dataclass(frozen=True, eq=False)
class Volumes:
    """The unchecked gradient table, the counter that indexes it, and each readout's (n_readouts,) row in it.

    ``applied`` is the fix that a table from files was given, and None for one from the header.
    """

    table: StoredTable
    applied: str | None
    counter: str
    rows: np.ndarray

    def table_warnings(self, scan: MaskedScan) -> tuple[str, ...]:
        """Warn of a flipped, swapped or rotated table. A modelled ``scan`` cannot show one that is out of order."""
        found = table_warnings(scan, self.table.convention, self.applied or "", is_sound=False)
        return tuple(text + _HEADER_REMEDY for text in found) if self.applied is None else found


def gradient_files(path: Path) -> tuple[Path, Path]:
    """Return where the .bval and .bvec of a k-space file would be."""
    return path.with_suffix(".bval"), path.with_suffix(".bvec")


def read_volumes(
    path: Path, header: Any, counters: np.ndarray, affine: np.ndarray, settings: GradientSettings
) -> Volumes:
    """Take the gradients from the header, or else from the files beside ``path``, and match them to the readouts."""
    sequence = header.sequenceParameters
    in_header = _header_table(path, sequence, settings)
    table = in_header or _file_table(path, affine, settings)
    counter = (sequence and enum_text(sequence.diffusionDimension)) or _matching_counter(counters, len(table.bvals))
    if counter not in _COUNTERS:
        raise BadDataError(f"The header's diffusionDimension is '{counter}', which is no counter. Correct it.")
    values, rows = np.unique(_values(counters, counter), return_inverse=True)
    if len(values) != len(table.bvals):
        raise BadDataError(
            f"The gradient table has {len(table.bvals)} entries, but the {counter} counter takes {len(values)} "
            "values. The scan may be incomplete: list exactly the volumes that the file holds."
        )
    for other in _OTHER_IMAGES:
        if other != counter and _changes_within(rows, counters[other]):
            raise BadDataError(
                f"The {other} counter varies within one diffusion weighting, and only averages and repetitions can be "
                f"combined. Write each {other} to its own file."
            )
    return Volumes(table, None if in_header else settings.bvec_fix, counter, rows)


def group_images(
    rows: np.ndarray,
    heads: np.ndarray,
    shots: np.ndarray,
    slices: np.ndarray,
    lines: np.ndarray,
    n_lines: int,
    reference: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each readout's image, and each image's row of the gradient table.

    Motion gives every repeat of a diffusion-weighted image its own phase, and adding them would cancel signal. So
    repeats stay separate images, unless one of them has too few lines to give its phase. So do echo-planar ``shots``,
    which number the excitations of each readout; those are never added.
    """
    keys = np.column_stack([rows, *(heads["idx"][name] for name in _REPEATS)])
    turns = _turns(np.column_stack([slices, keys]), shots)
    keys = np.column_stack([keys, turns])
    distinct, images = np.unique(keys, axis=0, return_inverse=True)
    counts, n_coils = count_lines(slices, images, lines, n_lines), int(heads["active_channels"][0])
    phased = np.logical_and.reduce(has_phase(counts, reference, n_coils))
    if not phased[np.isin(distinct[:, 0], rows[turns > 0])].all():
        raise BadDataError(
            f"The weighted images were read in {turns.max() + 1} shots, each with its own phase, and the {n_coils} "
            "coils cannot unfold one shot alone. Reconstruct images with another tool and fit those."
        )
    keys[np.isin(rows, distinct[~phased, 0]), 1:] = 0
    distinct, images = np.unique(keys, axis=0, return_inverse=True)
    return images, distinct[:, 0]


def _turns(keys: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Number the shots from zero among the readouts that have the same row of ``keys``."""
    groups = np.unique(keys, axis=0, return_inverse=True)[1]
    pairs, numbers = np.unique(np.column_stack([groups, shots]), axis=0, return_inverse=True)
    return numbers - np.searchsorted(pairs[:, 0], groups)


def count_lines(slices: np.ndarray, images: np.ndarray, lines: np.ndarray, n_lines: int) -> np.ndarray:
    """Return the (n_slices, n_images, n_lines) number of readouts."""
    counts = np.zeros((slices.max() + 1, images.max() + 1, n_lines), np.uint16)
    np.add.at(counts, (slices, images, lines), 1)
    return counts


def _header_table(path: Path, sequence: Any, settings: GradientSettings) -> StoredTable | None:
    if not (sequence and sequence.diffusion):
        return None
    bvals = np.array([entry.bvalue for entry in sequence.diffusion], float)
    directions = [entry.gradientDirection for entry in sequence.diffusion]
    vectors = np.array([[direction.rl, direction.ap, direction.fh] for direction in directions], float) * LPS_TO_RAS
    warnings: tuple[str, ...] = ()
    if settings.bvec_fix or settings.bvec_convention != "auto":
        warnings = ("The gradients come from the header, so --bvec-convention and --bvec-fix were not applied.",)
    return StoredTable(bvals, vectors, (str(path),), "world", warnings)


def _file_table(path: Path, affine: np.ndarray, settings: GradientSettings) -> StoredTable:
    bval, bvec = gradient_files(path)
    if not (bval.exists() and bvec.exists()):
        raise BadDataError(
            "There is no gradient table. List the gradients in the header's sequenceParameters.diffusion, or put "
            f"{bval.name} and {bvec.name} beside the file."
        )
    return read_table(Series(str(path), str(bval), str(bvec)), affine, settings, None)


def _values(counters: np.ndarray, name: str) -> np.ndarray:
    return counters["user"][:, int(name[-1])] if name.startswith("user_") else counters[name]


def _changes_within(groups: np.ndarray, values: np.ndarray) -> bool:
    last = np.zeros(groups.max() + 1, values.dtype)
    last[groups] = values
    return bool((last[groups] != values).any())


def _matching_counter(counters: np.ndarray, n_volumes: int) -> str:
    """Return the counter that takes as many values as there are gradients. Copies of one counter count once."""
    sizes = {name: len(np.unique(_values(counters, name))) for name in _COUNTERS}
    matching = [name for name, size in sizes.items() if size == n_volumes]
    if matching and all(np.array_equal(_values(counters, name), _values(counters, matching[0])) for name in matching):
        return matching[0]
    varying = ", ".join(f"{name} {size}" for name, size in sizes.items() if size > 1) or "none varies"
    raise BadDataError(
        f"The gradient table has {n_volumes} entries, and {'more than one' if matching else 'no'} counter takes that "
        f"many values ({varying}). Check the table, and name its counter in the header's diffusionDimension."
    )
