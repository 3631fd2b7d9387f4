"""An atlas: a folder with one file of streamlines for each named bundle, all in one space."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.digests import digest_file, digest_values
from bids_sparsefod.io.files.text import require_folder
from bids_sparsefod.io.tracts.streamlines import EXTENSIONS, Streamlines, read_streamlines, unpacked_size, write_tck
from bids_sparsefod.model.scan.space import Space
from bids_sparsefod.tracts.bundle import Bundle, make_bundle
from bids_sparsefod.tracts.warp import Warp

_MOST_BUNDLES = 1000
_MOST_MB, _MOST_MB_IN_A_FILE = 2000, 500
_WIDEST_MM = 500  # No brain is as long, so the coordinates are damaged, in another unit or in several spaces.
_THINNING = "A few hundred streamlines of each bundle are enough: thin them, for example with `tckedit -number 1000`."


@dataclass(frozen=True, eq=False)
class Atlas:
    """Each bundle's file by its name, and the bundles. A file whose streamlines have no length has no bundle."""

    files: dict[str, Path]
    bundles: tuple[Bundle, ...]


def atlas_files(folder: Path | str) -> dict[str, Path]:
    """Return each bundle's file by its name, in the order of the names. Only the listing and the sizes are checked."""
    folder = require_folder(folder)
    paths = sorted(filter(_is_bundle, folder.iterdir()), key=lambda path: (path.stem, path.name))
    if not paths:
        inner = next((path.parent for depth in (1, 2, 3) for path in _bundles_at(folder, depth)), None)
        remedy = f"Did you mean {inner}?" if inner else "Give a folder with one such file for each bundle."
        raise BadDataError(f"The atlas {folder} holds no .tck, .trk or .trx file. {remedy}")
    if len(paths) > _MOST_BUNDLES:
        raise BadDataError(
            f"The atlas {folder} has {len(paths):,} bundles, above the limit of {_MOST_BUNDLES:,}. Keep those you need."
        )
    _check_names(paths)
    _check_sizes(folder, paths)
    return {path.stem: path for path in paths}


def atlas_digest(folder: Path | str) -> str:
    """Return a digest of the bundles' names and content, wherever the folder lies."""
    return digest_values({name: digest_file(path) for name, path in atlas_files(folder).items()})


def read_atlas(folder: Path | str) -> Atlas:
    """Read and check every bundle, holding only one whole file at a time."""
    files, bundles = atlas_files(folder), []
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for name, path in files.items():
        points, counts = read_streamlines(path)
        if not len(points):
            continue
        low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
        if (width := (high - low).max()) > _WIDEST_MM:
            raise BadDataError(
                f"With {path} the atlas is {width:.4g} mm across, which no brain is. "
                "Give bundles that are all in one space, in millimetres."
            )
        if bundle := make_bundle(name, points, counts):
            bundles.append(bundle)
    if not bundles:
        raise BadDataError(f"The atlas {folder} is empty: no file has a streamline of any length. Give another.")
    return Atlas(files, tuple(bundles))


def write_moved_atlas(atlas: Atlas, warp: Warp, space: Space, folder: Path) -> list[Path]:
    """Write every streamline, point for point, to ``NAME.tck`` in the scan's world and in its header's unit."""
    written = []
    for name, path in atlas.files.items():
        points, counts = read_streamlines(path)
        written.append(write_tck(Streamlines(warp.move(points) / space.mm_per_unit, counts), folder / f"{name}.tck"))
    return written


def _is_bundle(path: Path) -> bool:
    """Hidden files are not: macOS leaves a ``._NAME.trk`` beside each file that it copies."""
    return path.suffix.lower() in EXTENSIONS and not path.name.startswith(".")


def _bundles_at(folder: Path, depth: int) -> Iterator[Path]:
    return filter(_is_bundle, folder.glob("*/" * depth + "*"))


def _check_names(paths: list[Path]) -> None:
    """Names that differ only in case would be one exported file on macOS and Windows."""
    seen: dict[str, Path] = {}
    for path in paths:
        if (other := seen.setdefault(path.stem.casefold(), path)) != path:
            raise BadDataError(f"{other} and {path.name} give one name to two bundles. Remove or rename one.")


def _check_sizes(folder: Path, paths: list[Path]) -> None:
    sizes = {path: unpacked_size(path) / 1e6 for path in paths}
    for path, size in sizes.items():
        if size > _MOST_MB_IN_A_FILE:
            raise BadDataError(f"{path} holds {size:,.0f} MB, above the limit of {_MOST_MB_IN_A_FILE}. {_THINNING}")
    if (total := sum(sizes.values())) > _MOST_MB:
        raise BadDataError(f"The atlas {folder} holds {total:,.0f} MB, above the limit of {_MOST_MB:,}. {_THINNING}")
