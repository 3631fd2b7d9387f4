"""Set our alignment beside DIPY's ``motion_correction``, in accuracy and time. DIPY takes minutes.

python benchmarks/motion.py DATA [eddy] [canon] [thick] [known] [left_out] [--twin DATASET LABEL]
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from common import print_table
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table
from scipy import linalg, ndimage
from threadpoolctl import threadpool_limits

from bids_sparsefod.cli import tools
from bids_sparsefod.evaluation.left_out import score_left_out
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.nifti_reader import load_image
from bids_sparsefod.io.files.nifti_writer import save_image
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.geometry.registration.pyramid import centred
from bids_sparsefod.preparation.geometry.resampling import align_arrays
from bids_sparsefod.preparation.geometry.rigid import displacement, rigid_matrices, rigid_parameters, second_moments

HEADS = {
    "galan": "brains/sub-galan/dwi/sub-galan_acq-straight",
    "prisma": "brains/sub-prisma/dwi/sub-prisma",
    "eddy": "raw/sub-eddy/dwi/sub-eddy",
    "thick": "raw/sub-thick/dwi/sub-thick",
    "canon": "leftout/sub-canon/dwi/sub-canon_acq-short",
    "sherbrooke": "leftout/sub-sherbrooke/dwi/sub-sherbrooke_acq-short",
}
RIM_MM, CORE_MM, RIM_FA = (3.1, 9.1), 15, 0.2
WHITE_MATTER = 0.7


@dataclass(frozen=True, eq=False)
class Scan:
    """``poses`` are the head's, from the middle of the grid, once a method has estimated them."""

    data: np.ndarray
    affine: np.ndarray
    acquisition: Acquisition
    phase_encoding: str = ""
    poses: np.ndarray | None = None

    @classmethod
    def read(cls, stem: Path, phase_encoding: str = "") -> "Scan":
        files = loose_scan(*(f"{stem}_dwi.{extension}" for extension in ("nii.gz", "bval", "bvec")))
        return cls(*load_image(files.images[0]), check_scan(files).acquisition, phase_encoding)

    def fit(self, mask: Path | str) -> dict[str, np.ndarray]:
        """Return the images of the default command, which is kept from aligning anything itself."""
        with tempfile.TemporaryDirectory() as folder:
            dwi, bval, bvec = (Path(folder, f"scan.{extension}") for extension in ("nii", "bval", "bvec"))
            save_image(self.data, self.affine, dwi)
            write_gradients(self.acquisition, self.affine, bval, bvec)
            flags = ("--mask", mask, "--keep-motion", "--export", "tensor", "--no-report", "--nprocs", 1)
            tools.main([str(word) for word in ("fit", dwi, bval, bvec, Path(folder, "out"), *flags)])
            paths = {param: next(Path(folder).glob(f"out/*param-{param}_*.gz")) for param in ("fod", "fa")}
            return {param: load_image(path)[0] for param, path in paths.items()}


def ours(scan: Scan) -> Scan:
    data, acquisition, motion = align_arrays(scan.data, scan.affine, scan.acquisition, scan.phase_encoding)
    return replace(scan, data=data, acquisition=acquisition, poses=motion.poses)


def dipy(scan: Scan) -> Scan:
    """DIPY's defaults. It leaves the gradients to the user, so they are rotated here."""
    bvals, directions = scan.acquisition.bvals, scan.acquisition.directions
    affine = centred(scan.affine, scan.data.shape[:3])
    image, affines = motion_correction(scan.data, gradient_table(bvals, bvecs=directions), affine=affine)
    poses = np.moveaxis(affines, -1, 0)
    poses[:, :3, :3] = [linalg.polar(pose[:3, :3])[0] for pose in poses]
    acquisition = Acquisition(bvals, np.einsum("vji,vj->vi", poses[:, :3, :3], directions))
    return replace(scan, data=image.get_fdata(dtype=np.float32), acquisition=acquisition, poses=poses)


def compare(title: str, scan: Scan, columns: list[str], score: Callable[[Scan], list[str]]) -> None:
    def rows() -> Iterator[list[str]]:
        ours(scan)  # Loads the kernels.
        yield ["As it is", *score(scan), ""]
        for name, method in (("Ours", ours), ("DIPY", dipy)):
            start = time.process_time()
            aligned = method(scan)
            seconds = time.process_time() - start
            yield [name, *score(aligned), f"{seconds:.1f}"]

    print_table(title, ["", *columns, "CPU seconds"], list(rows()))


def reference(data: Path, name: str, tail: str) -> Path:
    return data / f"{HEADS[name].split('/')[0]}/derivatives/reference/sub-{name}/dwi/sub-{name}_{tail}"


def rim(name: str, data: Path) -> None:
    """The share of the cortex with a high FA, which misalignment raises, and deep FA, which it and blurring lower."""
    scan, mask = Scan.read(data / HEADS[name]), reference(data, name, "desc-brain_mask.nii.gz")
    inside = ndimage.binary_fill_holes(load_image(mask)[0] > 0)
    depth = ndimage.distance_transform_edt(inside, sampling=nib.affines.voxel_sizes(scan.affine))

    def score(scan: Scan) -> list[str]:
        fa = scan.fit(mask)["fa"]
        outer = fa[(depth > RIM_MM[0]) & (depth < RIM_MM[1]) & (fa > 0)]
        return [f"{100 * np.mean(outer > RIM_FA):.1f}", f"{np.percentile(fa[depth > CORE_MM], 90):.3f}"]

    compare(name, scan, ["Rim", "Core"], score)


def known(data: Path) -> None:
    """Move each real head's weighted volumes by 6 mm and 5 degrees in two ways, and undo each estimate's known part.

    The two results should agree. They differ from the unmoved head's by any small offset that it leaves in place.
    """
    generator = np.random.default_rng(0)

    def row(name: str) -> list[str]:
        scan = Scan.read(data / HEADS[name])
        grid, weighted = centred(scan.affine, scan.data.shape[:3]), scan.acquisition.weighted
        mean = scan.data[..., weighted].mean(axis=-1)
        moments = second_moments(nib.affines.apply_affine(grid, np.argwhere(mean > 2 * mean.mean())))

        def own_transforms() -> np.ndarray:
            shift, turn = (vector / np.linalg.norm(vector) for vector in generator.normal(size=(2, 3)))
            pose, values = rigid_matrices(np.r_[6 * shift, np.radians(5) * turn]), scan.data.copy()
            for volume in np.flatnonzero(weighted):
                matrix = np.linalg.inv(pose @ grid) @ grid
                values[..., volume] = ndimage.affine_transform(values[..., volume], matrix, mode="nearest")
            return np.linalg.inv(pose) @ align_arrays(values, scan.affine, scan.acquisition)[2].transforms

        first, second = own_transforms(), own_transforms()
        others = second, align_arrays(scan.data, scan.affine, scan.acquisition)[2].transforms
        return [name, *(f"{displacement(first - other, moments)[weighted].mean():.2f}" for other in others)]

    print_table("Known motion, mm", ["Head", "Between the two", "From the unmoved head"], map(row, HEADS))


def left_out(data: Path) -> None:
    """Score ``sherbrooke`` against its left-out volumes, which have moved too, as they are and aligned."""
    short = Scan.read(data / HEADS["sherbrooke"])
    rest = Scan.read(reference(data, "sherbrooke", "acq-rest"))
    scored = load_image(reference(data, "sherbrooke", "desc-scored_mask.nii.gz"))[0] > 0
    mask, rests = reference(data, "sherbrooke", "desc-brain_mask.nii.gz"), (rest, ours(rest))
    rows, positions = [], np.argwhere(scored) @ short.affine[:3, :3].T
    for name, scan in (("As it is", short), ("Aligned", ours(short))):
        fod, s0 = scan.fit(mask)["fod"][scored], scan.data[scored, 0]
        shells = [(each.data[scored][:, 1:], each.acquisition.directions[1:], positions) for each in rests]
        rows.append([name, *("{crossing:.2f} / {shape:.1f}".format(**score_left_out(fod, s0, *s)) for s in shells)])
    print_table("sherbrooke: crossing / shape", ["Short scan", "Left-out as they are", "Left-out aligned"], rows)


def twin(dataset: Path, label: str) -> None:
    """A simulated brain. Its truth is a rotation vector in degrees and a shift, from the scanner to the head."""
    stem = f"sub-{label}/dwi/sub-{label}"
    truth = dataset / f"derivatives/reference/{stem}_desc-"
    white = load_image(f"{truth}true_probseg.nii.gz")[0][..., 0] > WHITE_MATTER
    fod, walk = load_image(f"{truth}true_fod.nii.gz")[0][white, 1:], np.loadtxt(f"{truth}true_motion.tsv", skiprows=1)
    true = rigid_parameters(np.linalg.inv(rigid_matrices(np.c_[walk[:, 3:], np.radians(walk[:, :3])])))

    def score(scan: Scan) -> list[str]:
        found = scan.fit(f"{truth}brain_mask.nii.gz")["fod"][white, 1:]
        norms = np.maximum(np.linalg.norm(found, axis=1) * np.linalg.norm(fod, axis=1), 1e-20)
        errors = true - (0 if scan.poses is None else rigid_parameters(scan.poses))
        mm, radians = np.sqrt(np.square(errors).reshape(-1, 2, 3).mean(axis=(0, 2)))
        return [f"{np.mean(np.vecdot(found, fod) / norms):.3f}", f"{mm:.2f}", f"{np.degrees(radians):.2f}"]

    compare(f"Twin {label}", Scan.read(dataset / stem, "j"), ["acc", "Error, mm", "Error, degrees"], score)


if __name__ == "__main__":
    parts = {name: partial(rim, name) for name in ("eddy", "canon", "thick")}
    parts |= {part.__name__: part for part in (known, left_out)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--twin", nargs=2, metavar=("DATASET", "LABEL"), help="a simulated brain, in place of those")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        if arguments.twin:
            twin(Path(arguments.twin[0]), arguments.twin[1])
        for name in arguments.parts or (() if arguments.twin else parts):
            parts[name](arguments.data)
