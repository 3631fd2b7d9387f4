"""How much of a voxel is fibre, grey matter and free water.

One shell cannot tell isotropic tissue from fibres that point every way. So the fibres get the least that their FOD
needs to stay positive, and the other two share the rest.
"""

import numpy as np

from bids_sparsefod.methods.sparsefod.axes import BASIS, DEGREES
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import lobe_taper

TAPERED_BASIS = (BASIS * lobe_taper() * (DEGREES > 0)).T.astype(np.float32)
_RIPPLE = 0.02  # negative over total mass
_NEWTON_STEPS = 6
_STIFFNESS = 1e-3  # Of two ways to match the shells' means, the smaller is taken.


def least_mean(harmonics: np.ndarray) -> np.ndarray:
    """Return the mean over the sphere with which (n, 45) harmonics have no more negative mass than a ripple's."""
    values, mean = harmonics @ TAPERED_BASIS, np.zeros(len(harmonics), np.float32)
    for _ in range(_NEWTON_STEPS):
        below = (values < -mean[:, None]).astype(np.float32)
        mean = -np.vecdot(values, below) / (np.vecdot(below, below) + _RIPPLE * values.shape[1])
    return mean


def share_remainder(
    remainder: np.ndarray, shells: np.ndarray, bvals: np.ndarray, response: Response
) -> tuple[np.ndarray, np.ndarray]:
    """Explain what the fibres leave of the b=0 signal, (n,), and of each shell's mean, (n, n_shells), as S / S0.

    Returns the (n, 2) grey and free fractions, and ``FibreFit.corrections``.
    """
    grey, free = np.exp(-np.outer([response.grey, response.free], bvals))
    contrast = free - grey
    water = (shells - np.outer(remainder, grey)) @ contrast / max(contrast @ contrast, 1e-12)
    water = np.clip(water, 0, remainder)
    unexplained = shells - np.outer(remainder, grey) - np.outer(water, contrast)
    patterns = response.correction_signal(bvals).T
    corrections = unexplained @ np.linalg.solve(patterns @ patterns.T + _STIFFNESS * np.diag([0.01, 1]), patterns).T
    return np.column_stack([remainder - water, water]), corrections
