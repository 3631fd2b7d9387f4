"""MRtrix3's CSD and DIPY's RUMBA-SD with total variation, on the voxels of a MaskedScan."""

import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.polynomial import legendre

from bids_sparsefod.io.files.nifti_reader import Grid, load_peaks
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan, unmask

MOST_PEAKS = 5


class MRtrix:
    """Runs MRtrix3's commands in a folder that holds the scan as uncompressed images."""

    def __init__(self, scan: MaskedScan, folder: Path, threads: int) -> None:
        self.scan, self.folder, self.threads = scan, folder, threads
        save_masked(scan.signal, scan.mask, scan.affine, folder / "dwi.nii")
        save_image(scan.mask, scan.affine, folder / "mask.nii")
        np.savetxt(folder / "grad.b", np.column_stack([scan.acquisition.directions, scan.acquisition.bvals]))

    def run(self, command: str) -> None:
        words = [*command.split(), "-nthreads", str(self.threads), "-quiet", "-force"]
        subprocess.run(words, cwd=self.folder, check=True)

    def estimate_response(self) -> None:
        number = min(300, len(self.scan) // 20)
        self.run(f"dwi2response tournier dwi.nii fibre.txt -grad grad.b -mask mask.nii -number {number}")

    def give_response(self, response: Response, s0: float) -> None:
        """Write zonal harmonics: of the fibre for the top shell alone, and of all three tissues for every shell."""
        b = np.r_[0, self.scan.acquisition.shell_bvals][:, None]
        cosines, weights = legendre.leggauss(64)
        signal = s0 * np.exp(-b * (response.radial + (response.axial - response.radial) * cosines**2))
        zonal = (signal * weights) @ legendre.legvander(cosines, 8) * np.sqrt(np.pi * (2 * np.arange(9) + 1))
        np.savetxt(self.folder / "fibre.txt", zonal[-1:, ::2])
        np.savetxt(self.folder / "white.txt", zonal[:, ::2])
        for name in ("grey", "free"):
            np.savetxt(self.folder / f"{name}.txt", np.sqrt(4 * np.pi) * s0 * np.exp(-b * getattr(response, name)))

    def deconvolve(self, algorithm: str = "csd") -> None:
        """Fit the top shell with ``csd`` or ``msmt_csd``, or every shell with ``three_tissue``."""
        if algorithm == "three_tissue":
            fit = "msmt_csd dwi.nii white.txt fod.nii grey.txt grey.nii free.txt free.nii"
        else:
            fit = f"{algorithm} dwi.nii fibre.txt fod.nii -lmax 8 -shells {self.scan.acquisition.shell_bvals[-1]:.0f}"
        self.run(f"dwi2fod {fit} -grad grad.b -mask mask.nii")

    def peaks(self, where: np.ndarray, fod: Path | str = "fod.nii", count: int = MOST_PEAKS) -> np.ndarray:
        """Return the FOD's (n_voxels, count, 3) peaks, searched for only in the voxels ``where``."""
        save_image(unmask(where, self.scan.mask), self.scan.affine, self.folder / "where.nii")
        self.run(f"sh2peaks {fod} peaks.nii -num {count} -mask where.nii")
        return self.read_vectors("peaks.nii")

    def read_voxels(self, name: str, where: np.ndarray) -> np.ndarray:
        self.run(f"mrconvert {name} ordered.nii -strides mask.nii")
        return nib.load(self.folder / "ordered.nii", mmap=False).get_fdata()[where]

    def read_vectors(self, name: str) -> np.ndarray:
        return load_peaks(self.folder / name, Grid(self.scan.mask.shape, self.scan.affine))[0][self.scan.mask]


def rumba_peaks(scan: MaskedScan, response: Response, where: np.ndarray) -> np.ndarray:
    """Return (n_voxels, MOST_PEAKS, 3) peaks in the voxels ``where``."""
    from dipy.core.gradients import gradient_table
    from dipy.direction import peak_directions
    from dipy.reconst.rumba import RumbaSDModel

    table = gradient_table(scan.acquisition.bvals, bvecs=scan.acquisition.directions)
    kernel = np.array([response.axial, response.radial, response.radial])
    model = RumbaSDModel(table, wm_response=kernel, gm_response=None, csf_response=None, voxelwise=False, use_tv=True)
    odfs = model.fit(unmask(scan.signal, scan.mask).astype(float), mask=scan.mask).odf()[scan.mask]
    peaks = np.zeros((len(scan), MOST_PEAKS, 3))
    for row in np.flatnonzero(where):
        axes, heights, _ = peak_directions(
            odfs[row].astype(float), model.sphere, relative_peak_threshold=0.1, min_separation_angle=20
        )
        peaks[row, : min(len(axes), MOST_PEAKS)] = (axes * heights[:, None])[:MOST_PEAKS]
    return peaks
