"""The images of a ridgelet or harmonic method, and what their sidecars say of each."""

from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import VECTOR_ENCODING, harmonic_encoding
from bids_sparsefod.model.harmonics import harmonic_degree
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit


def signal_maps(scan: MaskedScan, fit: SignalFit, odf: np.ndarray, peaks: np.ndarray) -> Maps:
    """Return the images of a fit, given its (n_voxels, n_coefficients) ODF and (n_voxels, n_peaks, 3) peaks."""
    images = {
        "odf": odf,
        "peaks": peaks.reshape(len(scan), -1),
        "nonzeros": fit.nonzeros if len(fit.shells) > 1 else fit.nonzeros[:, 0],
        "residual": fit.residual,
    }
    sidecars: dict[str, dict[str, Any]] = {
        "odf": {
            "Description": "Funk-Radon ODF: the mean of S/S0 over the great circle at right angles to each axis.",
            "OrientationEncoding": harmonic_encoding(harmonic_degree(odf.shape[1])),
        },
        "peaks": {
            "Description": "Maxima of the ODF as x, y, z triplets, highest first. Their lengths divide the share of "
            "the ODF above its minimum by height, and are not volume fractions.",
            "OrientationEncoding": VECTOR_ENCODING,
        },
        "nonzeros": {
            "Description": "The number of non-zero coefficients on each shell.",
            "VolumeLabels": [f"b={shell.bval:.0f}" for shell in fit.shells],
        },
        "residual": {"Description": "Root mean square of the measured minus the fitted S/S0, where b > 0."},
    }
    return Maps(scan.mask, scan.affine, images, sidecars, fit.estimates, fit.warnings, scan.space)
