"""An image of a dataset with what it inherits, and how such images group into scans."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import BadDataError, SparseFODError
from bids_sparsefod.io.bids.names import Listings, Name, join_entities
from bids_sparsefod.io.dwi.scan_files import Series
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.text import read_json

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

    @property
    def phase_encoding(self) -> str:
        """The direction of phase encoding, as the sidecar or else the name gives it; empty if neither does."""
        return str(self.metadata.get("PhaseEncodingDirection", self.name.entities.get("dir", "")))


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
            warnings.append(f"A sidecar was ignored, with any MultipartID in it. {error}")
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


def group_parts(images: list[Found]) -> tuple[list[list[Found]], list[str]]:
    """Return one subject's images as scans, joining those that share a ``MultipartID`` and a grid; and notes."""
    groups: dict[Any, list[Found]] = defaultdict(list)
    for image in images:
        label = image.metadata.get("MultipartID")
        version = tuple(image.name.entities.get(key) for key in _NEVER_JOINED)
        groups[(str(label), version) if label else join_entities(image.name.entities)].append(image)
    scans, notes = [], []
    for parts in groups.values():
        if len({join_entities(part.name.entities) for part in parts}) == 1 or _share_grid(parts):
            scans.append(parts)
        else:
            scans += [[part] for part in parts]
            notes.append(
                f"{', '.join(part.name.path.name for part in parts)} share a MultipartID but not a grid, so each is "
                "fitted alone. To fit them as one, align and join them first."
            )
    return scans, notes


def _share_grid(parts: list[Found]) -> bool:
    try:
        first, *others = (open_image(part.name.path).grid for part in parts)
    except SparseFODError:
        return True  # The fault is reported when the joined scan is checked.
    return all(first.matches(other) for other in others)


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
