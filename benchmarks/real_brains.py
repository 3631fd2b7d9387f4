"""Judge the default method on real brains, beside CSD, by measurements that neither was given.

    python benchmarks/real_brains.py DATA [scores] [preprocessed] [subsets] [repeat] [tensors]

CSD gets what we do not: a response from the left-out volumes.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from accuracy import COMPUTE, degrees_between
from common import print_table, read_scan
from peers import MRtrix

from bids_sparsefod.evaluation.left_out import score_left_out
from bids_sparsefod.evaluation.schemes import most_even_subset
from bids_sparsefod.io.files.nifti_writer import save_image
from bids_sparsefod.methods.predicted_scan import predicted_tensors
from bids_sparsefod.methods.reconstruction import Reconstruction, reconstruct
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.tensor import fractional_anisotropy
from training.preprocessing import blurred, moved_and_back

SUBJECTS = ("slices", "sherbrooke", "crop", "canon")
PREPARATIONS = ("plain", "denoised", "blurred")
BLUR_VOXELS = 0.5


class Brain:
    """One subject of ``leftout``, on the voxels of its brain mask."""

    def __init__(self, data: Path, label: str, folder: Path) -> None:
        self.label, self.folder = label, folder
        own, reference = (
            data / f"leftout/{part}sub-{label}/dwi/sub-{label}" for part in ("", "derivatives/reference/")
        )
        stems = {"short": own, "double": own, "rest": reference}
        mask = f"{reference}_desc-brain_mask.nii.gz"
        self.scans = {name: read_scan(Path(f"{stem}_acq-{name}_dwi.nii.gz"), mask) for name, stem in stems.items()}
        self.scored = nib.load(f"{reference}_desc-scored_mask.nii.gz").get_fdata() > 0
        for scan in self.scans.values():
            self.scored &= scan.mask

    def scored_part(self, name: str) -> MaskedScan:
        return self.scans[name].within(self.scored[self.scans[name].mask])

    @cached_property
    def response(self) -> str:
        number = min(300, np.count_nonzero(self.scored) // 12)
        choice = f"-mask mask.nii -number {number} -iter_voxels {5 * number} -max_iters 4"
        mrtrix = MRtrix(self.scored_part("rest"), self.folder, COMPUTE.threads)
        mrtrix.run(f"dwi2response tournier dwi.nii fibre.txt -grad grad.b {choice}")
        return (self.folder / "fibre.txt").read_text()

    @cached_property
    def reference(self) -> np.ndarray:
        return self.csd(self.scans["rest"], "plain", self.scored)

    def csd(self, scan: MaskedScan, preparation: str, where: np.ndarray) -> np.ndarray:
        """Return the harmonics of the voxels ``where``."""
        (self.folder / "fibre.txt").write_text(self.response)
        mrtrix = MRtrix(blurred(scan, BLUR_VOXELS) if preparation == "blurred" else scan, self.folder, COMPUTE.threads)
        prepare(mrtrix, where, denoised=preparation == "denoised")
        mrtrix.deconvolve()
        return mrtrix.read_voxels("fod.nii", where)

    def score(self, harmonics: np.ndarray) -> tuple[float, float, float]:
        """Return ``crossing``, ``shape`` and ``acc`` of the scored voxels' FODs."""
        short, rest = map(self.scored_part, ("short", "rest"))
        shell = rest.acquisition.shells[-1]
        signal, directions = rest.signal[:, shell], rest.acquisition.directions[shell]
        scores = score_left_out(harmonics, short.s0, signal, directions, short.positions)
        first, second = harmonics[:, 1:], self.reference[:, 1:]
        norms = np.maximum(np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1), 1e-30)
        return scores["crossing"], scores["shape"], float(np.mean((first * second).sum(axis=1) / norms))

    def compare(self, scan: MaskedScan) -> list[tuple[float, float, float]]:
        """Return our scores, then CSD's after each preparation."""
        ours = fit(scan).harmonics[self.scored[scan.mask]]
        return [self.score(ours), *(self.score(self.csd(scan, each, self.scored)) for each in PREPARATIONS)]


def prepare(mrtrix: MRtrix, where: np.ndarray, denoised: bool) -> None:
    """Limit MRtrix3's work to the voxels ``where``, and denoise them if asked."""
    save_image(where, mrtrix.scan.affine, mrtrix.folder / "mask.nii")
    if denoised:
        mrtrix.run("dwidenoise dwi.nii clean.nii -mask mask.nii" + " -extent 7,7,1" * (where.shape[2] < 5))
        (mrtrix.folder / "clean.nii").replace(mrtrix.folder / "dwi.nii")


@cache
def fit(scan: MaskedScan) -> Reconstruction:
    return reconstruct(scan, METHODS[DEFAULT_METHOD], SparseFODSettings(), compute=COMPUTE)


def cell(scores: tuple[float, float, float]) -> str:
    return "{:.2f} / {:.1f} / {:.3f}".format(*scores)


def scores(brains: list[Brain]) -> None:
    def rows() -> Iterator[list[object]]:
        for brain in brains:
            for scan in (brain.scans["short"], brain.scans["double"]):
                sizes = f"{np.count_nonzero(brain.scored):,}", np.count_nonzero(scan.acquisition.weighted)
                yield [brain.label, *sizes, *map(cell, brain.compare(scan))]

    header = ["Scan", "Voxels", "Directions", "`sparsefod`", *(f"CSD, {each}" for each in PREPARATIONS)]
    print_table("Left-out measurements: crossing / shape / acc", header, rows())


def preprocessed(brains: list[Brain]) -> None:
    def cells(brain: Brain) -> Iterator[str]:
        scan = brain.scans["short"]
        mrtrix = MRtrix(scan, brain.folder, COMPUTE.threads)
        prepare(mrtrix, scan.mask, denoised=True)
        clean = replace(scan, signal=np.abs(mrtrix.read_voxels("dwi.nii", scan.mask)).astype("f4", order="C"))
        for each in (clean, moved_and_back(clean, order=3)):
            # Our lobes are shares of the processed b=0, and the score expects those of the raw b=0.
            ours = fit(each).harmonics * (each.s0 / scan.s0)[:, None]
            yield cell(brain.score(ours[brain.scored[scan.mask]]))
            yield cell(brain.score(brain.csd(each, "plain", brain.scored)))

    header = ["Scan", "Denoised: `sparsefod`", "CSD", "Then resampled: `sparsefod`", "CSD"]
    print_table("Preprocessed: crossing / shape / acc", header, ([brain.label, *cells(brain)] for brain in brains))


def subsets(brains: list[Brain]) -> None:
    def compare(brain: Brain, count: int, even: bool) -> str:
        scan = brain.scans["double"]
        shell, table = scan.acquisition.shells[-1], scan.acquisition
        offered = np.random.default_rng(count).permutation(shell)[: None if even else max(count, 9)]
        chosen = offered[most_even_subset(table.directions[offered], count)]
        ours, *theirs = brain.compare(scan.select(np.sort(np.r_[np.flatnonzero(~table.weighted), chosen])))
        crossing, _, acc = np.max(theirs, axis=0)
        return f"{ours[0]:.2f} / {ours[2]:.3f} ({crossing:.2f} / {acc:.3f})"

    rows = (
        [f"{count}, {'even' if even else 'uneven'}", *(compare(brain, count, even) for brain in brains)]
        for count in (6, 10)
        for even in (True, False)
    )
    print_table("Subsets: crossing / acc (the best CSD's)", ["Directions", *(brain.label for brain in brains)], rows)


def repeat(brains: list[Brain]) -> None:
    def row(brain: Brain, where: np.ndarray, name: str) -> list[str]:
        scans = brain.scans["short"], brain.scans["rest"]
        peaks = [unmask(fit(scan).peaks, scan.mask)[where] for scan in scans]
        cones = [unmask(fit(scan).fibres.uncertainty, scan.mask)[where] for scan in scans]
        angles, present = degrees_between(*peaks), peaks[0].any(axis=2)
        allowed = np.hypot(cones[0], np.take_along_axis(cones[1], angles.argmin(axis=2), axis=1))[present]
        nearest = angles.min(axis=2)[present]
        return [brain.label, name, *(f"{100 * np.mean(nearest < limit):.1f}" for limit in (20, allowed))]

    rows = (
        row(brain, where, name)
        for brain in brains
        for name, where in (("white matter", brain.scored), ("brain", brain.scans["short"].mask))
    )
    print_table("Peaks that recur", ["Scan", "Mask", "Confirmed %", "Covered %"], rows)


def tensors(brains: list[Brain]) -> None:
    def mrtrix_fa(brain: Brain, acquisition: str, denoised: bool) -> np.ndarray:
        scan = brain.scans[acquisition]
        mrtrix = MRtrix(scan, brain.folder, COMPUTE.threads)
        prepare(mrtrix, brain.scored, denoised)
        mrtrix.run("dwi2tensor dwi.nii tensor.nii -grad grad.b -mask mask.nii")
        mrtrix.run("tensor2metric tensor.nii -fa fa.nii")
        return mrtrix.read_voxels("fa.nii", brain.scored)

    def row(brain: Brain) -> list[str]:
        short, reference = brain.scans["short"], mrtrix_fa(brain, "rest", denoised=False)
        ours = predicted_tensors(fit(short).fit, short, fit(short).calibration, COMPUTE)[brain.scored[short.mask]]
        maps = [fractional_anisotropy(ours), *(mrtrix_fa(brain, "short", denoised) for denoised in (False, True))]
        return [brain.label, *(f"{np.sqrt(np.nanmean((fa - reference) ** 2)):.4f}" for fa in maps)]

    print_table("RMSE of FA", ["Scan", "`--export tensor`", "`dwi2tensor`", "After `dwidenoise`"], map(row, brains))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scores, preprocessed, subsets, repeat, tensors)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        everyone = [Brain(arguments.data, label, Path(tempfile.mkdtemp(dir=scratch))) for label in SUBJECTS]
        for name in arguments.parts or parts:
            parts[name](everyone)
