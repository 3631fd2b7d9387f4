"""Gradient files as a DIPY gradient table, in the frame that DIPY means."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.dwi.gradients import read_table
from bids_sparsefod.io.dwi.scan_files import GradientSettings, Series
from bids_sparsefod.model.scan.frames import from_world
from bids_sparsefod.model.scan.gradient_table import B0_THRESHOLD


def read_gtab(
    bval: Path | str,
    bvec: Path | str,
    affine: np.ndarray,
    *,
    convention: str = "bids",
    b0_threshold: float = B0_THRESHOLD,
) -> Any:
    """Return a DIPY ``GradientTable`` whose vectors follow the voxel axes of the image with this affine.

    DIPY's own reader takes a .bvec as it stands, which mirrors the fibres of a BIDS or FSL image whose affine has a
    positive determinant. ``convention`` is that of the file: ``bids``, ``voxel`` (QSIPrep's) or ``world``.

    Examples
    --------
    >>> import nibabel as nib
    >>> from dipy.data import get_fnames
    >>> from bids_sparsefod import read_gtab
    >>> dwi, bval, bvec = get_fnames(name="small_64D")  # a crop that DIPY ships
    >>> image = nib.load(dwi)
    >>> gtab = read_gtab(bval, bvec, image.affine)
    >>> gtab.bvecs.shape
    (65, 3)
    """
    from dipy.core.gradients import gradient_table

    affine = np.asarray(affine, float)
    table = read_table(Series("the image", str(bval), str(bvec)), affine, GradientSettings(convention), None)
    return gradient_table(table.bvals, bvecs=from_world(table.vectors, affine, "voxel"), b0_threshold=b0_threshold)
