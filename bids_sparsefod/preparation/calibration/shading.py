"""The receive coil's gain, as a smooth field over the head."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bids_sparsefod.model.robust import MAD_TO_SD
from bids_sparsefod.model.scan.masked import NEIGHBOUR_OFFSETS, MaskedScan

_DEGREE = 3
_COIL_MM = 70.0  # Over this distance each term is expected to change the gain by a factor of e.
_ANATOMY_MM = 12.0  # Voxels within this distance share their tissue, so they count as one. It keeps a small mask flat.
_PASSES = 6
_OUTLYING = 3.5  # robust standard deviations, from which a voxel is a lesion or an artefact and has no weight
_FIRST_SPREAD, _LEAST_SPREAD = 0.1, 0.02  # of the logarithm of the signal
_MOST_EXTRAPOLATION = 0.4  # logarithm, beyond the gains of the white matter: the cortex lies nearer to the coils


@dataclass(frozen=True, eq=False)
class Shading:
    """The signal that white matter would have at each place. Its logarithm is a polynomial, within ``limits``."""

    centre: np.ndarray  # (3,) world mm
    coefficients: np.ndarray
    limits: tuple[float, float]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the (n,) signal at (n, 3) world millimetres, in the scan's intensity units."""
        terms = smooth_terms(positions - self.centre)
        return np.exp(np.clip(terms @ self.coefficients, *self.limits))


def fit_shading(positions: np.ndarray, signal: np.ndarray, grey: np.ndarray | None = None) -> tuple[Shading, float]:
    """Fit (n,) positive signals of white matter at (n, 3) world millimetres.

    The voxels that ``grey`` marks differ from white matter by one factor, which is returned too.
    """
    centre = positions.mean(axis=0, dtype=float)
    terms = smooth_terms(positions - centre)
    design = np.column_stack([terms, np.zeros(len(signal)) if grey is None else grey])
    target = np.log(signal, dtype=float)
    n_places = len(np.unique(np.round((positions - centre) / _ANATOMY_MM).astype(np.int16), axis=0))
    prior = np.diag(np.r_[0, np.ones(design.shape[1] - 1)])
    weights, spread = np.ones(len(signal)), _FIRST_SPREAD
    for _ in range(_PASSES):
        weighted = design.T * (weights * n_places / weights.sum() / spread**2)
        solution = np.linalg.solve(weighted @ design + prior, weighted @ target)
        misfit = np.abs(target - design @ solution)
        spread = max(MAD_TO_SD * float(np.median(misfit)), _LEAST_SPREAD)
        weights = np.maximum(1 - (misfit / (_OUTLYING * spread)) ** 2, 0) ** 2  # Tukey's biweight
    fitted = terms @ solution[:-1]
    limits = float(fitted.min() - _MOST_EXTRAPOLATION), float(fitted.max() + _MOST_EXTRAPOLATION)
    return Shading(centre, solution[:-1], limits), float(np.exp(solution[-1]))


def shading_positions(scan: MaskedScan, rows: np.ndarray) -> np.ndarray:
    """Return some voxels' (n, 3) world millimetres, or zeros if none has a neighbour: loose voxels share no coil."""
    return scan.positions[rows] * (scan.rows_beside(rows, NEIGHBOUR_OFFSETS) >= 0).any()


def smooth_terms(points: np.ndarray) -> np.ndarray:
    """Return the (n, n_terms) polynomials of a gain, the constant first, at (n, 3) millimetres from the centre."""
    coordinates = np.ascontiguousarray(points.T / _COIL_MM)
    products: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(points))}
    for degree in range(1, _DEGREE + 1):
        for axes in combinations_with_replacement(range(3), degree):
            products[axes] = products[axes[:-1]] * coordinates[axes[-1]]
    return np.array(list(products.values())).T
