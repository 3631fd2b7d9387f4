"""Which field maps belong to a scan, and why the others in its session do not.

``B0FieldSource`` comes first, then ``IntendedFor``. With neither, the session's runs of opposite phase encoding serve.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.bids.auxiliary import is_unweighted
from bids_sparsefod.io.bids.inheritance import Found, describe, is_other_version
from bids_sparsefod.io.bids.names import IMAGE_EXTENSIONS, Listings, Name
from bids_sparsefod.io.dwi.phase_encoding import read_sidecars
from bids_sparsefod.io.dwi.scan_files import FieldMap
from bids_sparsefod.io.files.text import absolute, require_file
from bids_sparsefod.model.notes import note

# The kind of field that each suffix gives, in the order of choice. A reversed scan in fmap/ is often named _dwi.
_KINDS = {
    **dict.fromkeys(("epi", "dwi", "sbref"), "epi"),
    "phasediff": "phasediff",
    **dict.fromkeys(("phase1", "phase2"), "phases"),
    "fieldmap": "fieldmap",
}
_MAGNITUDES = ("magnitude1", "magnitude", "magnitude2")
_OTHER_MAPS = re.compile(r"[TR]B1\w+|m0scan")  # what else BIDS keeps in fmap/
_LINK = "Give it and the scan a B0FieldIdentifier and a B0FieldSource, or name the scan in its IntendedFor"


def field_images(subject: Path, root: Path, listings: Listings) -> list[Found]:
    """Return what a subject has in fmap/ folders, but for magnitudes, and the single-band references in dwi/."""
    folders = [subject, *sorted(subject.glob("ses-*"))]
    names = [Name.of(path) for folder in folders for path in sorted(folder.glob("fmap/[!.]*"))]
    names += [name for folder in folders for name in listings.named(folder / "dwi", "sbref")]
    return [
        describe(name, root, listings)
        for name in names
        if name.extension in IMAGE_EXTENSIONS
        and not (name.suffix in _MAGNITUDES or _OTHER_MAPS.fullmatch(name.suffix))
        and name.entities.get("part", "mag") == "mag"
    ]


@dataclass(frozen=True)
class Links:
    """A scan's field maps, the first choice first, and a warning for each broken link and each map that is left."""

    fieldmaps: tuple[FieldMap, ...]
    warnings: tuple[str, ...]


def find_links(parts: Sequence[Found], spares: Sequence[Found], others: Sequence[Found], root: Path) -> Links:
    """Choose among a subject's ``others``: its field images and diffusion series.

    ``spares`` are the reversed b=0 series that share a ``MultipartID`` with the scan's ``parts``.
    """
    first, session = parts[0], parts[0].name.path.parents[1]
    others = [each for each in others if each is not first and not (_is_run(each) and is_other_version(each, first))]
    near = [each for each in others if each.name.path.parents[1] == session]
    linked, warnings = _by_identifier(parts, near, others)
    paths = {part.name.path for part in parts}
    by_name = [each for each in others if paths & set(_targets(each, root))]
    opposite = [each for each in near if _is_run(each) and first.encoding.relation(each.encoding) == "opposite"]
    joined = [each for each in opposite if each in (*parts, *spares)]
    if linked and (passed := [each for each in by_name if each not in linked]):
        warnings += [note(each.unused("the scan's B0FieldSource names another")) for each in _as_fieldmaps(passed)]
    linked = linked or by_name
    fieldmaps = _as_fieldmaps(linked) if linked else []
    if not fieldmaps and joined:
        fieldmaps = _as_fieldmaps(joined)
    elif not fieldmaps and opposite:
        shimmed = [each for each in opposite if _same_shim(first, each)]
        fieldmaps = [replace(each, origin="inferred") for each in _as_fieldmaps(_nearest_first(shimmed, first))]
        if not shimmed:
            warnings += [each.unused("its ShimSetting is not the scan's") for each in _as_fieldmaps(opposite)]
    left = [
        each
        for each in near
        if each.name.path.parent.name == "fmap" and not (each in (*linked, *by_name) and each.name.suffix in _KINDS)
    ]
    used = {path for each in fieldmaps for path in each.images}
    for each in left:
        if each.series.image not in used and (reason := _why_left(each, root, is_corrected=bool(fieldmaps))):
            warnings.append(FieldMap("", (each.series.image,)).unused(reason))
    if not fieldmaps:
        reason = "nothing shows that its phase encoding is the scan's opposite. Check PhaseEncodingDirection in both"
        warnings += [
            FieldMap("", (each.series.image,)).unused(reason) for each in near if _may_be_reversed(each, parts)
        ]
    faults = [text for each in dict.fromkeys((*linked, *left)) if not _is_run(each) for text in each.warnings]
    return Links(tuple(fieldmaps), tuple(warnings + faults))


def _is_run(image: Found) -> bool:
    return image.name.suffix == "dwi" and image.name.path.parent.name == "dwi"


def _may_be_reversed(image: Found, parts: Sequence[Found]) -> bool:
    is_other = _is_run(image) and parts[0].encoding.relation(image.encoding) in ("unknown", "across")
    return is_other and image not in parts and is_unweighted([image])


def _labels(value: Any) -> list[str]:
    """Return a key's text or list of texts."""
    return [str(each).strip() for each in (value if isinstance(value, list) else [value]) if each not in (None, "")]


def _by_identifier(parts: Sequence[Found], near: list[Found], others: list[Found]) -> tuple[list[Found], list[str]]:
    """Labels are often used again in each session, so those of the scan's own session come first."""
    sources = [label for part in parts for label in _labels(part.metadata.get("B0FieldSource"))]
    own = _labels(parts[0].metadata.get("B0FieldIdentifier"))
    linked, warnings = [], []
    for label in dict.fromkeys(sources or own):
        found, anywhere = (
            [each for each in images if label in _labels(each.metadata.get("B0FieldIdentifier"))]
            for images in (near, others)
        )
        linked += found or anywhere
        if not anywhere and label in sources:
            warnings.append(
                f'The scan\'s B0FieldSource is "{label}", but no other image of the subject has that '
                "B0FieldIdentifier. Correct one of the two."
            )
    return list(dict.fromkeys(linked)), warnings


def _targets(image: Found, root: Path) -> list[Path]:
    """Return the paths in IntendedFor: BIDS URIs, or relative to the subject. Both forms are often mixed up."""
    subject = root / image.name.path.relative_to(root).parts[0]
    texts = [
        text.replace("\\", "/").removeprefix("bids::").lstrip("/")
        for text in _labels(image.metadata.get("IntendedFor"))
    ]
    return [(root if text.startswith("sub-") else subject) / text for text in texts]


def _why_left(image: Found, root: Path, *, is_corrected: bool) -> str | None:
    """Say why an image in fmap/ is not the scan's. One that is meant for others is no loss if the scan has its own."""
    if image.name.suffix not in _KINDS:
        return "its name ends in none of _epi, _phasediff, _phase1, _phase2 and _fieldmap. Rename it"
    targets = _targets(image, root)
    missing = [path for path in targets if not (path.exists() or path.is_symlink())]
    # A dataset is often copied without its functional runs.
    if broken := [path for path in missing if "dwi" in path.name or not is_corrected]:
        return f"its IntendedFor names {broken[0].relative_to(root).as_posix()}, which does not exist. Correct that"
    if targets or image.metadata.get("B0FieldIdentifier"):
        return None if is_corrected else f"it is not linked to this scan. {_LINK}"
    return f"it is linked to no scan. {_LINK}"


def _same_shim(first: Found, second: Found) -> bool:
    own, other = (each.metadata.get("ShimSetting") for each in (first, second))
    return not (own and other) or own == other


def _nearest_first(runs: list[Found], scan: Found) -> list[Found]:
    """Put first the runs that share most of the scan's entities, such as its acq- and run-."""
    return sorted(runs, key=lambda run: len(run.name.entities.items() ^ scan.name.entities.items()))


def _as_fieldmaps(images: Sequence[Found]) -> list[FieldMap]:
    """Echo-planar images make one field map. Each phase difference, pair of phases or map makes another."""
    names = [each.name for each in images if each.name.suffix in _KINDS]
    names.sort(key=lambda name: list(_KINDS).index(name.suffix))
    epis = tuple(str(name.path) for name in names if _KINDS[name.suffix] == "epi")
    measured = (_measured(name.path, name.suffix) for name in names if _KINDS[name.suffix] != "epi")
    return [FieldMap("epi", epis)] * bool(epis) + list(dict.fromkeys(measured))


def _measured(path: Path, suffix: str) -> FieldMap:
    """Return a field map with the files beside it that differ only in their suffix."""
    stem = path.name.partition(".")[0].removesuffix(suffix)

    def beside(suffixes: Sequence[str]) -> list[str]:
        paths = (path.with_name(stem + each + extension) for each in suffixes for extension in IMAGE_EXTENSIONS)
        return [str(each) for each in paths if each.exists() or each.is_symlink()]

    images = beside(("phase1", "phase2")) if _KINDS[suffix] == "phases" else [str(path)]
    return FieldMap(_KINDS[suffix], tuple(images), next(iter(beside(_MAGNITUDES)), None))


def given_fieldmap(paths: Sequence[Path | str]) -> FieldMap:
    """Describe the files of one field map that were named one by one: by their suffixes, or else by their sidecars."""
    suffixes = {path: _suffix_of(path) for path in (require_file(absolute(each)) for each in paths)}
    measured = sorted(
        (path for path in suffixes if _KINDS.get(suffixes[path], "epi") != "epi"), key=suffixes.__getitem__
    )
    rest = sorted(str(path) for path in suffixes if path not in measured)
    if not measured and not set(suffixes.values()) & set(_MAGNITUDES):
        return FieldMap("epi", tuple(map(str, suffixes)), origin="given")
    if [suffixes[path] for path in measured] != ["phase1", "phase2"] and len(measured) != 1:
        raise UsageError(
            f"{', '.join(path.name for path in suffixes)} are not one field map. Give reversed images, or else a "
            "_phasediff, a _phase1 and a _phase2, or a _fieldmap, with its _magnitude."
        )
    found = _measured(measured[0], suffixes[measured[0]])
    images = tuple(map(str, measured)) if len(measured) >= len(found.images) else found.images
    return FieldMap(found.kind, images, rest[0] if rest else found.magnitude, "given")


def _suffix_of(path: Path) -> str:
    if (suffix := Name.of(path).suffix) in (*_KINDS, *_MAGNITUDES):
        return suffix
    keys = read_sidecars(path)
    if str(keys.get("Units")).lower() in ("hz", "rad/s", "t"):
        return "fieldmap"
    return "phasediff" if "EchoTime1" in keys and "EchoTime2" in keys else "epi"
