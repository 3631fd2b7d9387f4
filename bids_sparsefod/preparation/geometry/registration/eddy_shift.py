"""Telling the shift that eddy currents cause from the head's own translation along the same axis.

The images cannot: only time can. The shift follows the gradient, which changes at every volume, and a head drifts.
"""

import numpy as np

from bids_sparsefod.model.robust import MAD_TO_SD

_ROUNDS = 8
_USUAL_SHIFT = 0.5  # of the resolution, for a whole gradient
_LEAST_STEP = 0.02  # of the resolution
_JUMP = 2.0  # standard deviations, beyond which a step counts less


def eddy_shift(translations: np.ndarray, gradients: np.ndarray, unit: float) -> np.ndarray:
    """Return the (3,) mm of shift for each component of the gradient.

    ``translations`` are (n,) in the order of time, ``gradients`` (n, 3), and ``unit`` is the resolution in mm.
    """
    steps, changes, shift = np.diff(translations), np.diff(gradients, axis=0), np.zeros(3)
    for _ in range(_ROUNDS):
        residuals = steps - changes @ shift
        spread = max(MAD_TO_SD * np.median(np.abs(residuals)), _LEAST_STEP * unit)
        weighted = changes.T / (spread**2 + (residuals / _JUMP) ** 2)
        shift = np.linalg.solve(weighted @ changes + np.eye(3) / (_USUAL_SHIFT * unit) ** 2, weighted @ steps)
    return shift
