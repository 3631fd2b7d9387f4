"""Phantoms and subsampling for DIPY's gradient tables and whole-grid arrays: their public form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.evaluation.simulation import simulate_volumes
from bids_sparsefod.model.scan.dipy_gradients import from_gtab
from bids_sparsefod.model.scan.masked import unmask


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """A phantom's scan and truth, with directions in the voxel axes.

    Attributes
    ----------
    data : (x, y, z, n_volumes) float32 array
    mask : (x, y, z) bool array
    peaks : (x, y, z, k, 3) array
    fractions : (x, y, z, 3) array
        Fibre, grey matter and free water.
    labels : (x, y, z) array
        0 air, 1 fibre, 2 thin bundle, 3 pure grey matter, 4 pure free water, 5 other.
    """

    data: np.ndarray
    mask: np.ndarray
    peaks: np.ndarray
    fractions: np.ndarray
    labels: np.ndarray


def simulate(
    gtab: Any,
    geometry: str = "mixed",
    shape: tuple[int, int, int] = (32, 32, 8),
    *,
    snr: float | None = 20.0,
    seed: int = 0,
    **tissue: Any,
) -> SimulatedScan:
    """Scan a phantom of cubic voxels with ``gtab``. ``snr`` is white matter's at b=0; None means no noise.

    ``tissue`` may set ``head``, ``crossing_angle``, ``axial``, ``radial``, ``dispersion`` and ``variation``.

    Examples
    --------
    >>> from dipy.data import get_3shell_gtab
    >>> from bids_sparsefod import simulate
    >>> phantom = simulate(get_3shell_gtab(), "crossing", (8, 8, 4), snr=30, crossing_angle=70)
    >>> phantom.data.shape
    (8, 8, 4, 193)
    """
    if "affine" in tissue:
        raise UsageError("Arrays have no affine: the truth is in the voxel axes, as gtab is. Leave it out.")
    acquisition = from_gtab(gtab)
    phantom = make_phantom(geometry, shape, seed=seed, **tissue)
    data = np.empty((*shape, len(acquisition)), np.float32)
    for index, volume in enumerate(simulate_volumes(phantom, acquisition, snr=snr, seed=seed)):
        data[..., index] = volume
    truth = (unmask(values, phantom.mask) for values in (phantom.peaks, phantom.fractions, phantom.labels))
    return SimulatedScan(data, phantom.mask, *truth)


def subsample(gtab: Any, directions: int) -> np.ndarray:
    """Return the sorted indices of all b=0 volumes and of the most evenly spread ``directions`` of each shell.

    Examples
    --------
    >>> from dipy.data import get_3shell_gtab
    >>> from bids_sparsefod import subsample
    >>> gtab = get_3shell_gtab()
    >>> kept = subsample(gtab, 10)
    >>> len(gtab.bvals), len(kept)  # one b=0, and ten directions on each of three shells
    (193, 31)
    """
    return subsample_volumes(from_gtab(gtab), directions)
