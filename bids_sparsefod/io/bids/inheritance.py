"""An image of a dataset with what it inherits, and how such images group into scans."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError, SparseFODError
from bids_sparsefod.io.bids.names import Listings, Name, join_entities
from bids_sparsefod.io.dwi.phase_encoding import read_encoding
from bids_sparsefod.io.dwi.scan_files import Series
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.scan.phase_encoding import Encoding

# Images that differ in one of these are versions of the same volumes, or of other days, and not parts of one scheme.
_NEVER_JOINED = ("ses", "rec", "echo", "part", "chunk", "space", "res", "desc")
_USED_KEYS = {"MultipartID": (str, int), "PhaseEncodingDirection": (str,)}


@dataclass(frozen=True, eq=False)
class Found:
    """An image with its gradient files and its sidecars' keys."""

    name: Name
    series: Series
    metadata: dict[str, Any]
    warnings: tuple[str, ...]
    fault: str | None

    @cached_property
    def encoding(self) -> Encoding:
        return read_encoding(self.name.path, self.metadata)


def describe(image: Name, root: Path, listings: Listings) -> Found:
    """Apply the inheritance principle. pybids is not asked, as it may return a neighbour's .bvec."""
    gradients, fault = [], None
    for extension in (".bval", ".bvec", ".b"):
        names = listings.inherited(image, root, extension)
        gradients.append(names[-1].path if names else None)
        if len(names) > 1 and _rank(names[-1]) == _rank(names[-2]):
            fault = f"Both {names[-2].path} and {names[-1].path} apply to {image.path}. Rename or remove one."
    bval, bvec, world_table = gradients
    if bvec and world_table and (world_table.with_suffix(".bvec") != bvec or not world_table.is_file()):
        world_table = None  # It describes some other .bvec, or has not been fetched.
    metadata: dict[str, Any] = {}
    warnings = []
    for sidecar in listings.inherited(image, root, ".json"):
        try:
            metadata |= _read_sidecar(sidecar.path)
        except SparseFODError as error:
            warnings.append(f"A sidecar was ignored, with any MultipartID or link in it. {error}")
    series = Series(str(image.path), *(str(path) if path else None for path in (bval, bvec, world_table)))
    return Found(image, series, metadata, tuple(warnings), fault)


def _read_sidecar(path: Path) -> dict[str, Any]:
    content = read_json(path)
    for key, kinds in _USED_KEYS.items():
        if content.get(key) is not None and type(content[key]) not in kinds:
            raise BadDataError(f'{path} gives "{key}" a value that is not text. Put one label in quotes.')
    return content


def _rank(name: Name) -> tuple[Path, int]:
    return name.path.parent, len(name.entities)


def is_other_version(first: Found, second: Found) -> bool:
    """Whether two series differ in more than the volumes that they hold, sessions apart."""
    return any(first.name.entities.get(key) != second.name.entities.get(key) for key in _NEVER_JOINED if key != "ses")


def group_parts(images: list[Found], join_runs: bool = False) -> list[list[Found]]:
    """Return one subject's images in groups: those that share a ``MultipartID`` or, to join runs, a session."""
    groups: dict[Any, list[Found]] = defaultdict(list)
    for image in images:
        label = join_runs or image.metadata.get("MultipartID")
        version = tuple(image.name.entities.get(key) for key in _NEVER_JOINED)
        groups[(str(label), version) if label else join_entities(image.name.entities)].append(image)
    return list(groups.values())


def by_grid(parts: list[Found]) -> list[list[Found]]:
    """Split a group where its grids differ by more than a move."""
    if len({join_entities(part.name.entities) for part in parts}) == 1:
        return [parts]
    try:
        grids = [open_image(part.name.path).grid for part in parts]
    except SparseFODError:
        return [parts]  # The fault is reported when the joined scan is checked.
    groups: dict[int, list[Found]] = {}
    for index, (part, grid) in enumerate(zip(parts, grids, strict=True)):
        groups.setdefault(next((first for first in groups if grid.is_near(grids[first])), index), []).append(part)
    return list(groups.values())


def scan_entities(scans: list[list[Found]]) -> list[dict[str, str]]:
    """Name each scan by what its parts have in common, or by its first part where that would be another's name too."""
    common = [
        {
            key: value
            for key, value in first.name.entities.items()
            if all(o.name.entities.get(key) == value for o in others)
        }
        for first, *others in scans
    ]
    taken = Counter(map(join_entities, common))
    for entities, parts in zip(common, scans, strict=True):
        taken.update({join_entities(part.name.entities) for part in parts} - {join_entities(entities)})
    return [
        entities if taken[join_entities(entities)] == 1 else parts[0].name.entities
        for entities, parts in zip(common, scans, strict=True)
    ]
