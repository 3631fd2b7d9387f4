"""Where a scan's outputs go, and what they are called. Two inputs never get one name."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_sparsefod.io.dwi.scan_files import ScanFiles

_DESC = re.compile(r"_desc-([^_]*)")
_SUBJECT, _SESSION = re.compile(r"^sub-([^_]+)"), re.compile(r"_ses-([^_]+)")
_IMAGE_TAILS = ("_dwi.nii", "_dwi.nii.gz")
_KSPACE_QUALIFIER = "kspace"


@dataclass(frozen=True)
class Destination:
    """The place of one scan's outputs.

    Attributes
    ----------
    folder : Path
        Holds the images.
    stem : str
        The source's entities.
    qualifier : str
        Our ``desc`` labels replace the source's. This goes in front of them where scans would otherwise share a name.
    in_dataset : bool
        Whether ``folder`` is a dataset's dwi folder, beside which others may be made.
    """

    folder: Path
    stem: str
    qualifier: str = ""
    in_dataset: bool = False

    @property
    def subject(self) -> str:
        """The subject's label; for a loose file that has none, the letters and digits of its name."""
        found = _SUBJECT.match(self.stem)
        return found[1] if found else re.sub(r"[\W_]", "", self.stem) or "scan"

    @property
    def prefix(self) -> Path:
        """The start of every output's path."""
        return self.folder / self.stem

    def map_path(self, method: str, param: str, extension: str) -> Path:
        """Return the path of one of a method's images, or of its sidecar."""
        return self.folder / f"{self.stem}_model-{method}_param-{param}_dwimap{extension}"

    def described_path(self, label: str, tail: str) -> Path:
        """Return the path of a file with a ``desc`` label, such as ``("brain", "mask.nii.gz")``."""
        label = self.qualifier + label.capitalize() if self.qualifier else label
        return self.folder / f"{_DESC.sub('', self.stem)}_desc-{label}_{tail}"

    def field_path(self, extension: str) -> Path:
        """Return the path of the field in Hz, or of its sidecar."""
        folder = self.folder.with_name("fmap") if self.in_dataset else self.folder
        return folder / self.described_path("preproc", f"fieldmap{extension}").name

    def remove_partial_files(self, method: str) -> None:
        """Remove what a killed run of ``method`` was writing. Nobody else may be writing this scan's outputs."""
        described = (self.described_path(label, "").name for label in ("brain", "confounds", "aligned", method))
        starts = tuple(f".{start}" for start in (f"{self.stem}_model-{method}_", self.field_path("").name, *described))
        for path in {*self.folder.glob(".*.partial*"), *self.field_path("").parent.glob(".*.partial*")}:
            if path.name.startswith(starts):
                path.unlink(missing_ok=True)


def scan_destination(files: ScanFiles, output_dir: Path) -> Destination:
    """Return the destination of a scan of a BIDS dataset. It depends on the scan's folder, not on what is selected."""
    desc = _DESC.search(files.name)
    # A scan that is split into parts is named by the entities that its files share.
    shared = set(_DESC.sub("", files.name).split("_"))
    alike = [set(stem.split("_")) for stem in _image_stems(Path(files.images[0]).parent)]
    qualifier = desc[1] if desc and any(shared <= other and f"desc-{desc[1]}" not in other for other in alike) else ""
    return Destination(output_dir / _dwi_folder(files.name), files.name, qualifier, in_dataset=True)


def kspace_destination(path: Path, bids_dir: Path, output_dir: Path) -> Destination:
    """Return the destination of a k-space file, whose mask must not replace that of an image of the same name."""
    stem = path.stem.removesuffix("_dwi")
    desc = _DESC.search(stem)
    images = {_DESC.sub("", image) for image in _image_stems(bids_dir / _dwi_folder(stem))}
    qualifier = _KSPACE_QUALIFIER + (desc[1] if desc else "") if desc or stem in images else ""
    return Destination(output_dir / _dwi_folder(stem), stem, qualifier)


def _dwi_folder(stem: str) -> Path:
    session = _SESSION.search(stem)
    return Path(stem.split("_")[0], f"ses-{session[1]}" if session else "", "dwi")


def _image_stems(folder: Path) -> set[str]:
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    return {name.removesuffix(tail) for name in names for tail in _IMAGE_TAILS if name.endswith(tail)}
