"""The images of a fibre method, and what their sidecars say of each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import VECTOR_ENCODING, harmonic_encoding
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import Peaks
from bids_sparsefod.model.harmonics import FOD_DEGREE
from bids_sparsefod.model.scan.masked import MaskedScan

_SIDECARS: dict[str, dict[str, Any]] = {
    "peaks": {
        "Description": "Fibres as x, y, z triplets, longest first. A triplet's length is the fibre's volume fraction.",
        "OrientationEncoding": VECTOR_ENCODING,
    },
    "fod": {
        "Description": "Fibre orientation distribution.",
        "OrientationEncoding": harmonic_encoding(FOD_DEGREE),
    },
    "nfibers": {"Description": "The number of fibres in the peaks image."},
    "fractions": {
        "Description": "Volume fractions, which sum to one.",
        "VolumeLabels": ["fibre", "grey-matter-like", "free water"],
    },
    "density": {
        "Description": "Apparent densities, free of the coil's shading. They sum to about one.",
        "VolumeLabels": ["fibre", "grey-matter-like", "fluid"],
    },
    "residual": {"Description": "Root mean square over the volumes of the measured minus the fitted S/S0."},
    "uncertainty": {
        "Description": "For each peak, the half-angle of the cone that holds the true fibre with 90% probability.",
        "Units": "degree",
    },
    "converged": {"Description": "One where the solver converged, and zero where it stopped short."},
}
_BY_ANISOTROPY = (
    "Apparent densities. The mask holds too little grey matter to calibrate on, so the fibres' is only what their "
    "anisotropy shows: a lower bound. The other two are b=0 signals over white matter's."
)
_FOD_AS_DENSITY = "Fibre orientation distribution. Its integral is the apparent fibre density."


@dataclass(frozen=True, eq=False)
class Harmonics:
    """(n_voxels, 45) float32 coefficients in MRtrix3's basis and world axes, on their way between steps."""

    coefficients: np.ndarray


def fibre_maps(scan: MaskedScan, fit: FibreFit, peaks: Peaks, fod: Harmonics, residual: np.ndarray) -> Maps:
    """Return the images of a fit; ``uncertainty`` and ``converged`` only where there is something to show."""
    images = {
        "peaks": peaks.vectors.reshape(len(scan), -1),
        "fod": fod.coefficients,
        "nfibers": peaks.counts.astype(np.uint8),
        "fractions": peaks.fractions,
        "residual": residual,
    }
    if fit.densities is not None:
        images["density"] = fit.densities
    if peaks.uncertainty is not None:
        images["uncertainty"] = peaks.uncertainty
    if not fit.converged.all():
        images["converged"] = fit.converged.astype(np.uint8)
    estimates = fit.estimates | {"VoxelsNotConverged": int(np.count_nonzero(~fit.converged))}
    sidecars = {param: _SIDECARS[param] for param in images}
    if fit.densities is not None:
        sidecars["fod"] = sidecars["fod"] | {"Description": _FOD_AS_DENSITY}
        if fit.estimates["DensityFrom"] == "anisotropy":
            sidecars["density"] = sidecars["density"] | {"Description": _BY_ANISOTROPY}
    return Maps(scan.mask, scan.affine, images, sidecars, estimates, fit.warnings, scan.space)
