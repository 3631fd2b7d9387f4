"""Gradient files: .bval and .bvec, and MRtrix3's .b."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.dwi.scan_files import GradientSettings, Series
from bids_sparsefod.io.files.atomic import write_text
from bids_sparsefod.io.files.numbers import read_numbers
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.acquisition import SHELL_TOLERANCE, Acquisition
from bids_sparsefod.model.scan.frames import fix_matrix, from_world, to_world
from bids_sparsefod.model.scan.gradient_table import B0_THRESHOLD, CheckedTable, check_table

QSIPREP_B0_THRESHOLD = 100.0  # s/mm^2
DEFAULT_SETTINGS = GradientSettings()
_SAME_VECTOR = 0.02
_SAME_BVAL = 0.05  # relative


@dataclass(frozen=True, eq=False)
class StoredTable:
    """A series' unchecked (n,) b-values and (n, 3) world vectors, the files read, and its .bvec's convention."""

    bvals: np.ndarray
    vectors: np.ndarray
    files: tuple[str, ...]
    convention: str
    warnings: tuple[str, ...] = ()


def read_gradients(
    bval: Path | str,
    bvec: Path | str,
    affine: np.ndarray,
    settings: GradientSettings = DEFAULT_SETTINGS,
    n_volumes: int | None = None,
) -> CheckedTable:
    """Read and check a .bval and .bvec, turning the vectors into world axes."""
    series = Series("the image", str(bval), str(bvec))
    return check_tables([read_table(series, affine, settings, n_volumes)], settings)


def read_table(
    series: Series, affine: np.ndarray, settings: GradientSettings, n_volumes: int | None, from_qsiprep: bool = False
) -> StoredTable:
    """Read the gradient files of a series, choosing their convention if that is left open."""

    def stored(convention: str) -> StoredTable:
        return _read_pair(series, affine, convention, n_volumes)

    usual = "voxel" if from_qsiprep else "bids"
    if settings.bvec_convention != "auto":
        table = stored(settings.bvec_convention)
    elif series.world_table is None:
        table = stored(usual)
    elif from_qsiprep or not (series.bval and series.bvec):
        world = _read_world_table(series.world_table, series.image, n_volumes)
        table = replace(world, convention=usual, warnings=_contradiction(series, affine, usual, world))
    else:
        table = _arbitrate(series.world_table, stored("bids"), stored("voxel"))
    if not settings.bvec_fix:
        return table
    fixed = from_world(table.vectors, affine, table.convention) @ fix_matrix(settings.bvec_fix).T
    return replace(table, vectors=to_world(fixed, affine, table.convention))


def check_tables(tables: Sequence[StoredTable], settings: GradientSettings, from_qsiprep: bool = False) -> CheckedTable:
    """Check the tables of a scan's parts as one."""
    try:
        checked = check_table(
            np.concatenate([table.bvals for table in tables]),
            np.concatenate([table.vectors for table in tables]),
            b0_threshold=b0_threshold(settings, from_qsiprep),
            scale_bvals=settings.scale_bvals,
            shells=settings.shells,
        )
    except BadDataError as error:
        raise BadDataError(f"{', '.join(file for table in tables for file in table.files)}: {error}") from error
    return replace(checked, warnings=sum((table.warnings for table in tables), ()) + checked.warnings)


def b0_threshold(settings: GradientSettings, from_qsiprep: bool) -> float:
    """Return the largest b-value that stands for b=0."""
    if settings.b0_threshold is not None:
        return settings.b0_threshold
    return QSIPREP_B0_THRESHOLD if from_qsiprep else B0_THRESHOLD


def read_bvals(path: Path | str) -> np.ndarray:
    """Return the (n,) b-values of a file that holds one row or one column."""
    return _read_columns(path, 1, "one b-value")[:, 0]


def read_directions(bvec: Path | str, affine: np.ndarray, convention: str = "bids") -> np.ndarray:
    """Return the (n, 3) unit world vectors of a .bvec file, leaving out those that are zero or NaN."""
    vectors = to_world(_read_vectors(bvec), affine, convention)
    lengths = np.linalg.norm(vectors, axis=1)
    if not (present := lengths > 0).any():
        raise BadDataError(f"{bvec} holds no direction: every vector is zero. Give a .bvec of weighted volumes.")
    return vectors[present] / lengths[present, None]


def write_gradients(acquisition: Acquisition, affine: np.ndarray, bval: Path | str, bvec: Path | str) -> None:
    """Write the .bval and .bvec of an image with this affine, by the BIDS rule."""
    vectors = from_world(acquisition.directions, affine).round(10) + 0.0  # Adding zero turns -0 into 0.
    for rows, path in (([acquisition.bvals], bval), (vectors.T, bvec)):
        write_text("".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows), path)


def _read_columns(path: Path | str, width: int, what: str) -> np.ndarray:
    """Return (n, width) numbers. A square table is read as BIDS writes it, with a column for each volume."""
    table = read_numbers(path)
    if width not in table.shape:
        raise BadDataError(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} numbers. Give {what} for each volume, as rows or "
            "as columns, and check that the .bval and .bvec have not changed places."
        )
    return table.T if len(table) == width else table


def _read_vectors(path: Path | str) -> np.ndarray:
    vectors = _read_columns(path, 3, "x, y and z")
    return np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors, 0)


def _read_pair(series: Series, affine: np.ndarray, convention: str, n_volumes: int | None) -> StoredTable:
    if series.bval is None or series.bvec is None:
        missing = " or ".join(kind for kind, path in ((".bval", series.bval), (".bvec", series.bvec)) if path is None)
        raise MissingInputError(
            f"No {missing} file applies to {series.image}. Put one with the same name beside it, or one with no "
            "entity that the image lacks in a folder above."
        )
    bvals, vectors = read_bvals(series.bval), _read_vectors(series.bvec)
    _check_count(series.bval, len(bvals), "b-values", series.image, n_volumes)
    _check_count(series.bvec, len(vectors), "vectors", series.image if n_volumes else series.bval, len(bvals))
    return StoredTable(bvals, to_world(vectors, affine, convention), (series.bval, series.bvec), convention)


def _read_world_table(path: str, image: str, n_volumes: int | None) -> StoredTable:
    table = read_numbers(path)
    if table.shape[1] != 4:
        raise BadDataError(f"{path} has {table.shape[1]} columns. Give x, y, z and b on one line for each volume.")
    _check_count(path, len(table), "gradients", image, n_volumes)
    return StoredTable(table[:, 3], np.nan_to_num(table[:, :3]), (path,), "world")


def _check_count(path: str, count: int, what: str, other: str, expected: int | None) -> None:
    if expected is not None and count != expected:
        raise BadDataError(
            f"{path} lists {count} {what} but {other} has {expected} volumes. If volumes were dropped or joined in "
            "preprocessing, use the gradient files that that step wrote."
        )


def _arbitrate(world_table: str, as_bids: StoredTable, as_voxel: StoredTable) -> StoredTable:
    """Let a .b file say how its .bvec is meant, which recognises QSIPrep's files once they have left their dataset."""
    name = Path(world_table).name
    try:
        world = _read_world_table(world_table, as_bids.files[0], len(as_bids.bvals))
    except (BadDataError, MissingInputError) as error:
        return replace(as_bids, warnings=(f"{name} was ignored. {error}",))
    if _same_axes(as_bids, world):
        return as_bids
    if _same_axes(as_voxel, world):
        warning = f"{name} shows that the .bvec follows the voxel axes, as QSIPrep's does, so it was read that way."
        return replace(as_voxel, warnings=(note(warning),))
    warning = f"{name} and the .bvec give different directions. The .bvec was used: remove whichever is out of date."
    return replace(as_bids, warnings=(warning,))


def _contradiction(series: Series, affine: np.ndarray, convention: str, world: StoredTable) -> tuple[str, ...]:
    """Warn if the .bval and .bvec that were passed over for a .b say something else, as when only they were edited."""
    if not (series.bval and series.bvec):
        return ()
    name = Path(world.files[0]).name
    try:
        pair = _read_pair(series, affine, convention, len(world.bvals))
    except (BadDataError, MissingInputError) as error:
        return (f"{name} was used, and the .bval and .bvec beside it were ignored. {error}",)
    if not _same_axes(pair, world):
        difference = f"{Path(series.bvec).name} give different directions"
    elif not np.allclose(pair.bvals, world.bvals, rtol=_SAME_BVAL, atol=SHELL_TOLERANCE):
        difference = f"{Path(series.bval).name} give different b-values"
    else:
        return ()
    return (
        f"{name} and {difference}. The .b was used. If it is the one that is out of date, remove it or give "
        f"--bvec-convention, which for QSIPrep's own .bvec is {convention}.",
    )


def _same_axes(first: StoredTable, second: StoredTable) -> bool:
    sines = np.linalg.norm(np.cross(first.vectors, second.vectors), axis=1)
    return bool((sines[first.bvals > B0_THRESHOLD] < _SAME_VECTOR).all())
