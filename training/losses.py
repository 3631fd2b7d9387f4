"""Patients made from a real scan, who have lost a known share of their fibres, and how much of it a density shows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bids_sparsefod.model.fibres.response import FREE_WATER
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.tensor import fit_tensors, fractional_anisotropy, mean_diffusivity
from bids_sparsefod.preparation.calibration.shading import fit_shading

LOSS, ATROPHY = 0.15, 0.3
_SMOOTHING_MM = 1.2
_GREY_FA, _MIXED_FA, _WHITE_FA = 0.12, 0.2, 0.3
_MOST_DIFFUSIVITY = 1.3  # of white matter's; what is faster is partly fluid
_FLUID_BRIGHTNESS = 2.0  # of grey matter's b=0 signal
_BALL_MM, _CORE_MM = 25, 20
_BALL_OFFSET = np.array([25, 0, 10])  # mm from the middle of the white matter, to where the most tracts cross


class Patient(NamedTuple):
    scan: MaskedScan
    measured: np.ndarray  # (n_voxels,) bool: the white matter in which the change is measured

    def loss(self, control: np.ndarray, own: np.ndarray) -> float:
        """Return the share by which the patient's (n_voxels,) density is lower than the control's."""
        return float(1 - own[self.measured].mean() / control[self.measured].mean())


def make_patients(scan: MaskedScan, loss: float = LOSS) -> dict[str, Patient]:
    """Replace fibres by tissue ("diffuse", "focal") or by fluid ("fluid"), or grey matter by fluid ("atrophy")."""
    widths = _SMOOTHING_MM / np.linalg.norm(scan.affine[:3, :3], axis=0)
    smooth = ndimage.gaussian_filter(unmask(scan.signal, scan.mask), (*widths, 0))[scan.mask]
    tensors = fit_tensors(smooth, scan.acquisition)
    fa, md = fractional_anisotropy(tensors), mean_diffusivity(tensors)
    solid = md < _MOST_DIFFUSIVITY * np.median(md[fa > _WHITE_FA])
    solid &= ndimage.binary_erosion(scan.mask, np.ones((3, 3, 1)))[scan.mask]
    white, grey = solid & (fa > _WHITE_FA), solid & (fa < _GREY_FA)

    tissue = np.empty_like(scan.signal)
    for volumes in (np.flatnonzero(~scan.acquisition.weighted), *scan.acquisition.shells):
        tissue[:, volumes] = fit_shading(scan.positions[grey], scan.mean_of(volumes)[grey])[0].at(scan.positions)[
            :, None
        ]
    unweighted = tissue[:, [np.argmin(scan.acquisition.weighted)]]
    fluid = _FLUID_BRIGHTNESS * unweighted * np.exp(-FREE_WATER * scan.acquisition.bvals)

    def patient(share: np.ndarray, other: np.ndarray, measured: np.ndarray) -> Patient:
        signal = scan.signal + share[:, None] * (other - scan.signal)
        return Patient(replace(scan, signal=signal.astype(np.float32)), measured)

    fibrous = np.interp(fa, (_GREY_FA, _MIXED_FA), (0, 1))
    distance = np.linalg.norm(scan.positions - scan.positions[white].mean(axis=0) - _BALL_OFFSET, axis=1)
    in_ball, core = loss * fibrous * (distance < _BALL_MM), white & (distance < _CORE_MM)
    return {
        "diffuse": patient(loss * fibrous, tissue, white),
        "focal": patient(in_ball, tissue, core),
        "fluid": patient(in_ball, fluid, core),
        "atrophy": patient(ATROPHY * (1 - fibrous), fluid, white),
    }
