"""Connectomes from tckgen's defaults, between parcels that k-means draws."""

import os
import subprocess
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.cluster.vq import kmeans2, vq

from bids_sparsefod.io.files.nifti_writer import save_image, save_masked

SEEDS, PARCELS = 40_000, 84


class Tracker:
    """Tracks within an (x, y, z) mask, which k-means divides into parcels."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        self._mask, self._affine = mask, affine
        points = nib.affines.apply_affine(affine, np.argwhere(mask))
        self._centres = kmeans2(points, PARCELS, 30, minit="++", seed=0)[0]

    def connectomes(self, fods: Iterable[np.ndarray], threads: int) -> list[np.ndarray]:
        """Return for each of the (n_voxels, 45) FODs the share of streamlines that joins each pair of parcels.

        Only on one thread does tckgen repeat itself, so each FOD gets one, and a random seed of its own.
        """
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(self._connectome, fods, count(1)))

    def _connectome(self, harmonics: np.ndarray, seed: int) -> np.ndarray:
        command = f"tckgen fod.nii tracks.tck -seed_image mask.nii -mask mask.nii -seeds {SEEDS} -select 0"
        with tempfile.TemporaryDirectory() as scratch:
            folder, seeded = Path(scratch), os.environ | {"MRTRIX_RNG_SEED": str(1000 * seed)}
            save_image(self._mask, self._affine, folder / "mask.nii")
            save_masked(harmonics.astype("f4"), self._mask, self._affine, folder / "fod.nii")
            subprocess.run([*command.split(), "-nthreads", "0", "-quiet"], cwd=folder, env=seeded, check=True)
            ends = np.array([line[[0, -1]] for line in nib.streamlines.load(folder / "tracks.tck").streamlines])
        pairs = np.sort(vq(ends.reshape(-1, 3).astype(float), self._centres)[0].reshape(-1, 2))
        counts = np.bincount(pairs[pairs[:, 0] != pairs[:, 1]] @ [PARCELS, 1], minlength=PARCELS**2)
        return counts / counts.sum()


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of streamlines on which two connectomes agree."""
    return float(np.minimum(first, second).sum())
