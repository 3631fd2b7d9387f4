"""Which files make up a scan, and how their gradients are to be read."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.scan.frames import CONVENTIONS, fix_matrix


@dataclass(frozen=True)
class GradientSettings:
    """The user's say in reading gradient files.

    Attributes
    ----------
    bvec_convention : {"auto", "bids", "voxel", "world"}
    bvec_fix : str
        Steps such as ``"swap-xy,flip-z"``, applied to the vectors as they stand in the file.
    b0_threshold : float, optional
        The largest b-value that stands for b=0, in s/mm^2. By default 50, or 100 for QSIPrep's output.
    scale_bvals : bool
        Whether vectors that are not of unit length rescale b.
    shells : tuple of float
        The b-values to keep; all if empty.
    """

    bvec_convention: str = "auto"
    bvec_fix: str = ""
    b0_threshold: float | None = None
    scale_bvals: bool = True
    shells: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        fix_matrix(self.bvec_fix)
        if self.bvec_convention not in ("auto", *CONVENTIONS):
            raise UsageError(f"--bvec-convention is '{self.bvec_convention}'. Give auto, {', '.join(CONVENTIONS)}.")
        for flag, values in (("--b0-threshold", [self.b0_threshold or 0]), ("--shells", self.shells)):
            if wrong := [value for value in values if not 0 <= value < math.inf]:
                raise UsageError(f"{flag} is {wrong[0]:g}. Give a b-value in s/mm^2 that is not negative.")


@dataclass(frozen=True)
class Series:
    """One image and the gradient files that apply to it, if any do. ``world_table`` is in MRtrix3's .b format."""

    image: str
    bval: str | None
    bvec: str | None
    world_table: str | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(path for path in (self.image, self.bval, self.bvec, self.world_table) if path)


@dataclass(frozen=True)
class FieldMap:
    """Files from which one field can be estimated.

    Attributes
    ----------
    kind : {"epi", "phasediff", "phases", "fieldmap"}
        For "epi", the images are echo-planar ones to pair with the scan or with each other.
    origin : {"linked", "inferred", "given"}
        Whether the dataset ties them to the scan, they are only its opposite runs, or the user named them.
    """

    kind: str
    images: tuple[str, ...]
    magnitude: str | None = None
    origin: str = "linked"

    @property
    def paths(self) -> tuple[str, ...]:
        return (*self.images, *filter(None, [self.magnitude]))

    @property
    def names(self) -> str:
        return " with ".join(Path(path).name for path in self.images)

    def unused(self, reason: str) -> str:
        """Return the warning that it was not used."""
        return f"The field map {self.names} was not used: {reason}."


@dataclass(frozen=True)
class ScanFiles:
    """The files of one scan. Nothing about their content has been checked.

    Attributes
    ----------
    name : str
        The file name without ``_dwi`` and its extension. No two scans of a dataset share one.
    parts : tuple of Series
        More than one if a ``MultipartID`` or ``--join-runs`` ties them together.
    fieldmaps : tuple of FieldMap
        What may correct its susceptibility distortion, the first choice first.
    mask, reference : str, optional
        The scan's own brain mask, and peaks to compare results with.
    confounds : str, optional
        The table of motion that the pipeline of a preprocessed scan wrote.
    from_qsiprep, after_qsiprep : bool
        Whether QSIPrep wrote the files, or a pipeline that ran after it.
    unused_masks : tuple of str
        Files that look like the scan's mask but are not named as one.
    fault : str, optional
        Why the scan cannot be used, if that was plain while it was being found.
    readable : bool
        False if the fault is that its folder cannot be read.
    """

    name: str
    parts: tuple[Series, ...]
    entities: dict[str, str] = field(default_factory=dict)
    mask: str | None = None
    reference: str | None = None
    preprocessed: bool = False
    from_qsiprep: bool = False
    warnings: tuple[str, ...] = ()
    fault: str | None = None
    readable: bool = True
    after_qsiprep: bool = False
    unused_masks: tuple[str, ...] = ()
    fieldmaps: tuple[FieldMap, ...] = ()
    confounds: str | None = None

    @property
    def images(self) -> tuple[str, ...]:
        return tuple(part.image for part in self.parts)

    @property
    def paths(self) -> tuple[str, ...]:
        """Every file that loading the scan may read."""
        paths = [path for part in self.parts for path in part.paths] + ([self.mask] if self.mask else [])
        return tuple(dict.fromkeys(paths))
