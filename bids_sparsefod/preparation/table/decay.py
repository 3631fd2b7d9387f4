"""Whether a set of b-values suits the way in which a scan's signal decays."""

import numpy as np

_STRETCH = 0.8  # Tissue decays as exp(-(b D) ** 0.8), give or take 0.2 in the exponent.
_LIVING_TISSUE = (0.35e-3, 1.4e-3)  # mm^2/s: the apparent diffusivity of a whole brain at clinical b-values
_CLEARLY_OUTSIDE = 1.1  # times either end of that range
_LEAST_DECAY = 0.01
_CLEAR_MISFIT = 0.05


def decay_misfit(bvals: np.ndarray, levels: np.ndarray) -> float:
    """Return how far the mean signals of some volumes are from any decay of tissue, as a relative error in b D."""
    if (bvals > 0).all() or not bvals.any():
        return np.inf
    return float(np.std(np.log(_decays(bvals, levels)) - _STRETCH * np.log(bvals[bvals > 0])))


def contradicts(bvals: np.ndarray, rival: np.ndarray, levels: np.ndarray) -> bool:
    """Whether the volumes' mean signals clearly suit the ``rival`` b-values better. Both have the same zeros."""
    own, other = decay_misfit(bvals, levels), decay_misfit(rival, levels)
    if abs(own - other) > _CLEAR_MISFIT:
        return own > other
    # b-values that differ by one factor give the same shape of decay, so only its rate can tell.
    low, high = _LIVING_TISSUE
    own, other = (float(np.median(_decays(each, levels) / each[each > 0])) for each in (bvals, rival))
    return low < other < high and not low / _CLEARLY_OUTSIDE < own < high * _CLEARLY_OUTSIDE


def _decays(bvals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    attenuation = levels[bvals > 0] / np.median(levels[bvals == 0])
    return np.maximum(-np.log(np.maximum(attenuation, 1e-6)), _LEAST_DECAY)
