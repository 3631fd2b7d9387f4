"""How well a fibre density agrees with that of multi-tissue CSD on a long scan of the same brain."""

from typing import NamedTuple

import numpy as np

_BRAIN = 0.3  # sum of the reference's compartments
_MOSTLY, _PURE = 0.7, 0.9  # shares of that sum


class DensityScores(NamedTuple):
    brain: float  # correlation with the reference
    white: float  # the same in white matter
    grey: float  # the median in grey matter over that in white


def match_gain(density: np.ndarray, tissues: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return (n,) densities times the smooth gain that best matches (n, 3) white, grey and fluid compartments.

    The gain's logarithm is a quadratic of the (n, 3) positions, so neither one's shading counts.
    """
    points = (positions - positions.mean(axis=0)) / positions.std(axis=0).max()
    terms = np.column_stack([np.ones(len(points)), points, *(points[:, i:] * points[:, [i]] for i in range(3))])
    total = tissues.sum(axis=1)
    pure = (total > _BRAIN) & (tissues[:, 0] > _PURE * total) & (density > 0)
    return density * np.exp(terms @ np.linalg.lstsq(terms[pure], np.log(tissues[pure, 0] / density[pure]), 1e-6)[0])


def score_density(density: np.ndarray, tissues: np.ndarray, positions: np.ndarray) -> DensityScores:
    """Score a density, with the arguments of :func:`match_gain`."""
    density, total = match_gain(density, tissues, positions), tissues.sum(axis=1)
    brain = total > _BRAIN
    white, grey = (brain & (tissues[:, kind] > _MOSTLY * total) for kind in (0, 1))
    over_brain, over_white = (float(np.corrcoef(density[rows], tissues[rows, 0])[0, 1]) for rows in (brain, white))
    return DensityScores(over_brain, over_white, float(np.median(density[grey]) / np.median(density[white])))
