"""Finding the brain mask, the reference peaks and the table of motion that belong to a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_sparsefod.io.bids.lookalikes import passed_over_masks
from bids_sparsefod.io.bids.names import IMAGE_EXTENSIONS, Listings, Name

_ANATOMICAL_SPACES = ("T1w", "ACPC")  # QSIPrep once left the space out of the names in anat/.


@dataclass(frozen=True)
class Companions:
    mask: str | None
    reference: str | None
    warnings: tuple[str, ...]
    unused_masks: tuple[str, ...]


def find_companions(image: Name, root: Path, derivatives: Sequence[Path], listings: Listings) -> Companions:
    """Look beside the image, then at the same place in each derivatives folder, and for a mask last in anat/."""
    place = image.path.parent.relative_to(root)
    roots = [root, *derivatives]
    space = image.entities.get("space")

    def matches(folders: list[Path], suffix: str, accept: Callable[[Name], bool]) -> list[Name]:
        """Return the most specific matches in the first folder that has any."""
        for folder in folders:
            names = [name for name in listings.named(folder, suffix) if name.extension in IMAGE_EXTENSIONS]
            if found := list(filter(accept, names)):
                most = max(len(name.entities) for name in found)
                return [name for name in found if len(name.entities) == most]
        return []

    def is_mask(name: Name, spaces: tuple[str | None, ...] = (space,)) -> bool:
        brain = "brain" in (name.entities.get("desc"), name.entities.get("label"))
        return brain and name.entities.get("space") in spaces and name.applies_to(image.entities, ("desc", "label"))

    def is_reference(name: Name) -> bool:
        peaks = name.entities.get("param") == "peaks" and name.entities.get("space") == space
        return peaks and name.applies_to(image.entities, ("model", "param", "desc"))

    beside = [each / place for each in roots]
    masks = matches(beside, "mask", is_mask)
    if not masks and space:  # Only a scan that names its space is known to be aligned with the anatomy.
        anatomical = [each / level / "anat" for each in roots for level in list(place.parents)[:-1]]
        spaces = (space, None) if space in _ANATOMICAL_SPACES else (space,)
        masks = matches(anatomical, "mask", lambda name: is_mask(name, spaces))
    references = matches(beside, "dwimap", is_reference)

    warnings = [
        f"More than one file could be the scan's {what} ({', '.join(name.path.name for name in names)}). "
        "The first was used."
        for what, names in (("mask", masks), ("reference peaks", references))
        if len(names) > 1
    ]
    if derivatives and not masks and not references:
        warnings.append(f"No mask and no reference peaks for this scan were found under --derivatives, in {place}.")
    mask, reference = (str(names[0].path) if names else None for names in (masks, references))
    return Companions(mask, reference, tuple(warnings), () if mask else tuple(passed_over_masks(image, beside)))


def find_confounds(image: Name, listings: Listings) -> str | None:
    """Return the table of motion beside a preprocessed image. Old versions of QSIPrep ended its name in _confounds."""
    folder = image.path.parent
    names = [name for name in listings.named(folder, "timeseries") if name.entities.get("desc") == "confounds"]
    names += listings.named(folder, "confounds")
    own = [name for name in names if name.extension == ".tsv" and name.applies_to(image.entities, ("desc",))]
    return str(max(own, key=lambda name: len(name.entities)).path) if own else None
