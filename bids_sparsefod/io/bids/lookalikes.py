"""Files that are passed over although they look like a scan or a mask, and what would get them used."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_sparsefod.io.bids.names import IMAGE_EXTENSIONS, Name
from bids_sparsefod.io.files.other_formats import conversion_advice

_ANY_IMAGE = re.compile(r"(.+?)\.(nii|mif|mih|nrrd|nhdr|mgh|mgz|mnc|mha|mhd|img|par|src)(\.(gz|bz2|zst|zip))?", re.I)
_SCAN_SUFFIXES = ("dwi", "dti", "dmri", "hardi")
_OTHER_DATATYPES = ("anat", "fmap", "func", "perf")
_OTHER_REGIONS = re.compile(r"(?<![a-z])(wm|gm|csf|roi|lesion|seed)", re.I)


def passed_over_scans(subject_folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield each of a subject's files that seems to be a diffusion scan but is not found as one, and the reason."""
    for place, folders, files in os.walk(subject_folder, followlinks=True):
        folder = Path(place)
        holds_datatypes = folder == subject_folder or (folder.parent == subject_folder and folder.name[:4] == "ses-")
        folders[:] = sorted(name for name in folders if holds_datatypes and name not in _OTHER_DATATYPES)
        for name, stem in _images(files):
            suffix = stem.rpartition("_")[2]
            looks_like_scan = suffix.lower() in _SCAN_SUFFIXES or f"{stem}.bval" in files
            if looks_like_scan and (reason := _why_not_a_scan(folder / name, stem, files)):
                yield folder / name, reason


def _why_not_a_scan(path: Path, stem: str, beside: Sequence[str]) -> str | None:
    if not path.name.endswith(IMAGE_EXTENSIONS):
        if any(stem + extension in beside for extension in IMAGE_EXTENSIONS):
            return None
        return f"only .nii and .nii.gz images are read. {conversion_advice(path.name, f'{stem}.bvec' in beside)}"
    if Name.of(path).suffix != "dwi" or Name.of(path).extension not in IMAGE_EXTENSIONS:
        return "a scan's name has no other dot and ends in _dwi.nii or _dwi.nii.gz. Rename it, or use `sparsefod fit`"
    return None if path.parent.name == "dwi" else "it is not in a dwi folder. Move it into one"


def passed_over_masks(image: Name, folders: Sequence[Path]) -> list[str]:
    """Return the files in some folders that seem to be the brain mask of an image for which none was found."""
    found = []
    for folder in filter(Path.is_dir, folders):
        for name, stem in _images(os.listdir(folder)):  # noqa: PTH208
            entities = Name.of(folder / name).entities
            shared = (entities.keys() & image.entities.keys()) - {"desc"}
            of_this_scan = all(entities[key] == image.entities[key] for key in shared)
            if of_this_scan and "mask" in stem.lower() and not _OTHER_REGIONS.search(stem):
                found.append(str(folder / name))
    return found


def _images(names: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the name, with and without its extension, of each visible image in any format."""
    for name in sorted(names):
        if (match := _ANY_IMAGE.fullmatch(name)) and not name.startswith("."):
            yield name, match[1]
