"""What the three experiments share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration

# From the sparse DBF paper. The basis-pursuit paper, by the same group, states no diffusivities.
DBF_RESPONSE = Response.of_fibre(1e-3, 2.22e-4)


def fit(name: str, scan: MaskedScan, calibration: Calibration, **settings: Any) -> FibreFit:
    method, chosen = choose_method(name, settings, "fibres")
    return method.fit(scan, calibration, build_dictionary(scan.acquisition, calibration.response), chosen)


def with_rician_noise(signal: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """Return (n_voxels, n_volumes) S / S0 with noise on all but the first volume, the b=0, which the papers know."""
    real, imaginary = rng.normal(0, 1 / snr, (2, *signal.shape))
    noisy = np.hypot(signal + real, imaginary).astype(np.float32)
    noisy[:, 0] = signal[:, 0]
    return noisy


def new_figure(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.8 * columns, 3 * rows), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns)
