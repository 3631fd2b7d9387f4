"""Detecting gradient directions that are out of step with their volumes.

Most of the way in which tissue varies from volume to volume is a tensor's: five patterns, which the table fixes.
Turning or mirroring the table only mixes those five, but putting its rows in another order gives five others.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.planes import inner_voxels
from bids_sparsefod.model.tensor import design_matrix
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_FEWEST_DIRECTIONS = 9  # in a shell. Any six values are some tensor's.
_SAMPLE, _FEWEST_VOXELS = 20_000, 300
_PATTERNS = 5
_IN_STEP = 0.85  # Of what the best five patterns explain. Sound brains give 0.97 or more.
_SHORT, _SCRAMBLED = 20, 0.6  # A longer shell sees more than tensors, and a few wrong rows matter less in it.
_CLEARLY_BETTER = 0.2
_LOG_OFFSET = 0.3  # Of the shell's mean, so that the logarithm does not amplify the noise of low signals.
_WEAKEST_PATTERN, _STRONGEST_REST = 0.1, 0.5  # The fifth pattern over the first, and the sixth over the fifth.
_CLEAR_SIGNAL = 8.0  # standard errors
_FURTHEST_SHIFT = 3
_CHUNK = 1024  # pairs


@dataclass(frozen=True)
class Disorder:
    """Directions that do not belong to their volumes.

    Attributes
    ----------
    explained : float
        The share of the scan's variation with direction that the table accounts for.
    shift : int
        By how many weighted volumes each direction is listed too late, or if negative too early. Zero if none fits.
    """

    explained: float
    shift: int


def find_disorder(scan: MaskedScan, compute: Compute = SERIAL) -> Disorder | None:
    """Return how the table is out of order, or None if it is not or the scan cannot tell."""
    acquisition = scan.acquisition
    shells = [shell for shell in acquisition.shells if len(shell) >= _FEWEST_DIRECTIONS]
    pairs = _neighbour_pairs(scan)
    if not shells or pairs.shape[1] < _FEWEST_VOXELS:
        return None
    shared = compute.run_all([partial(_shared_moments, scan, pairs, shell) for shell in shells])
    measured = [(shell, moments) for shell, moments in zip(shells, shared, strict=True) if moments is not None]
    if not measured:
        return None

    def explained(shift: int) -> float:
        directions = acquisition.directions.copy()
        directions[acquisition.weighted] = np.roll(directions[acquisition.weighted], -shift, axis=0)
        return min(_explained(directions[shell], moments) for shell, moments in measured)

    if (present := max(explained(0), 0)) >= _IN_STEP:
        return None
    best = max(range(-_FURTHEST_SHIFT, _FURTHEST_SHIFT + 1), key=explained)
    if explained(best) >= max(_IN_STEP, present + _CLEARLY_BETTER) and any(_is_varied(each) for _, each in measured):
        return Disorder(present, best)
    # Fibres that lie in one plane give five patterns too, of which only the strongest three are a tensor's.
    strongest = [(shell, _strongest(moments, 3)) for shell, moments in measured if _has_five_patterns(moments)]
    for shell, moments in strongest:
        if _explained(acquisition.directions[shell], moments) < (_IN_STEP if len(shell) <= _SHORT else _SCRAMBLED):
            return Disorder(present, 0)
    return None


def _strongest(moments: np.ndarray, count: int) -> np.ndarray:
    strengths, patterns = np.linalg.eigh(moments)
    return patterns[:, -count:] * strengths[-count:] @ patterns[:, -count:].T


def _is_varied(moments: np.ndarray) -> bool:
    """Whether fibres run in several directions. Those of a single crossing may suit a shifted table by chance."""
    strengths = np.linalg.eigvalsh(moments)[::-1]
    return bool(strengths[2] > _WEAKEST_PATTERN * strengths[0])


def _has_five_patterns(moments: np.ndarray) -> bool:
    """Whether five patterns stand out, as in a brain. A few sharp bundles at a high b-value are far from tensors."""
    first, *_, fifth, sixth = np.linalg.eigvalsh(moments)[::-1][: _PATTERNS + 1]
    return bool(fifth > _WEAKEST_PATTERN * first and sixth < _STRONGEST_REST * fifth)


def _neighbour_pairs(scan: MaskedScan) -> np.ndarray:
    """Return (2, n) rows of adjacent voxels of tissue, away from the edges, which move from volume to volume."""
    weighted = scan.acquisition.weighted
    level = scan.signal @ (weighted / weighted.sum()).astype(np.float32)
    tissue = unmask(level > 0.5 * np.average(level, weights=level + 1e-30), scan.mask)
    inner = inner_voxels(tissue, 2)
    rows = unmask(np.arange(len(scan), dtype=np.int32), scan.mask)
    axis = int(np.argmax(scan.mask.shape))
    inner, rows = np.moveaxis(inner, axis, 0), np.moveaxis(rows, axis, 0)
    both = inner[1:] & inner[:-1]
    pairs = np.stack([rows[1:][both], rows[:-1][both]])
    return pairs[:, :: pairs.shape[1] // _SAMPLE + 1]


def _shared_moments(scan: MaskedScan, pairs: np.ndarray, shell: np.ndarray) -> np.ndarray | None:
    """Return the covariance between volumes that neighbours share, as they do not share noise. None if it is faint."""
    products, moments = np.empty(pairs.shape[1]), np.zeros((len(shell), len(shell)))
    for start in range(0, len(products), _CHUNK):
        signal = scan.signal.take(pairs[:, start : start + _CHUNK], axis=0).take(shell, axis=2).astype(float)
        shapes = np.log(signal / np.maximum(signal.mean(axis=2, keepdims=True), 1e-30) + _LOG_OFFSET)
        first, second = shapes - shapes.mean(axis=2, keepdims=True)
        products[start : start + _CHUNK] = np.vecdot(first, second)
        moments += first.T @ second
    return moments + moments.T if products.sum() > _CLEAR_SIGNAL * np.linalg.norm(products) else None


def _explained(directions: np.ndarray, moments: np.ndarray) -> float:
    design = design_matrix(Acquisition(np.ones(len(directions)), directions))
    patterns = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)[0][:, :_PATTERNS]
    return float(np.trace(patterns.T @ moments @ patterns) / np.linalg.eigvalsh(moments)[-_PATTERNS:].sum())
