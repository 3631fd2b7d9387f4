"""Finding the regions that realignment filled with zeros, because the head had left the field of view."""

import numpy as np
from scipy import ndimage

from bids_sparsefod.model.damage.prediction import Gaps, Predictor, gap_patterns
from bids_sparsefod.model.scan.masked import MaskedScan, unmask

_BLANK = 0.05  # Of the voxel's mean weighted signal. Interpolation and denoising leave zeros a little above zero.
_SMALLEST_REGION = 20  # voxels
_EXPECTED = 0.5  # Of the mean weighted signal. Along a fibre the signal may truly vanish, and is predicted to.
_CHUNK = 16384  # voxels
_SQUARES = ((1, 3, 3), (3, 1, 3), (3, 3, 1))


def find_blanks(scan: MaskedScan, level: np.ndarray, tissue: np.ndarray) -> Gaps:
    """Return the solid regions of each volume that have no signal although the other volumes predict one.

    ``level`` is each voxel's mean weighted signal, and ``tissue`` says in which voxels that is well above zero.
    """
    regions = {}
    for volume in np.flatnonzero(_count_blank(scan, level, tissue) >= _SMALLEST_REGION).tolist():
        blank = scan.signal[:, volume] <= _BLANK * level
        if found := _solid_regions(unmask(blank, scan.mask), unmask(tissue, scan.mask), scan.mask):
            regions[volume] = found
    if not regions:
        return {}
    expected = _expected_shares(scan, {volume: np.sort(np.concatenate(found)) for volume, found in regions.items()})
    blanks = {}
    for volume, found in regions.items():
        rows, shares = expected[volume]
        if lost := [own for own in found if np.median(shares[np.searchsorted(rows, own[tissue[own]])]) > _EXPECTED]:
            blanks[volume] = np.sort(np.concatenate(lost))
    return blanks


def _count_blank(scan: MaskedScan, level: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    limit = np.where(tissue, _BLANK * level, -1).astype(np.float32)[:, None]
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(scan), _CHUNK))
    return np.sum([np.count_nonzero(scan.signal[chunk] <= limit[chunk], axis=0) for chunk in chunks], axis=0)


def _solid_regions(blank: np.ndarray, tissue: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each connected blank region that holds enough whole squares of tissue, as noise does not."""
    cores = np.zeros(mask.shape, bool)
    box = ndimage.find_objects((blank & tissue).astype(np.uint8))[0]
    for square in _SQUARES:
        cores[box] |= ndimage.minimum_filter((blank & tissue)[box], square, mode="constant")
    if not cores.any():
        return []
    labels = ndimage.label(blank)[0]
    sizes, core_sizes = (np.bincount(labels[part], minlength=labels.max() + 1) for part in (blank & tissue, cores))
    solid = np.flatnonzero((sizes >= _SMALLEST_REGION) & (core_sizes >= sizes / 10))
    return [np.flatnonzero(labels[mask] == label) for label in solid]


def _expected_shares(scan: MaskedScan, gaps: Gaps) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return each volume's rows, and their predicted signal as a share of the voxel's mean in the volume's shell."""
    acquisition, predictor = scan.acquisition, Predictor(scan, gaps)
    shell_of = {int(volume): shell for shell in acquisition.shells for volume in shell}
    shares = {volume: np.ones(len(rows)) for volume, rows in gaps.items()}
    for rows, missing in gap_patterns(gaps, len(acquisition)):
        volumes = np.flatnonzero(missing).tolist()
        for volume, predicted in zip(volumes, predictor.from_volumes(rows, missing).T, strict=True):
            if volume in shell_of and len(known := shell_of[volume][~missing[shell_of[volume]]]):
                usual = scan.signal[np.ix_(rows, known)].mean(axis=1)
                shares[volume][np.searchsorted(gaps[volume], rows)] = predicted / np.maximum(usual, 1e-30)
    return {volume: (gaps[volume], shares[volume]) for volume in gaps}


def with_rims(blanks: Gaps, mask: np.ndarray) -> dict[int, np.ndarray]:
    """Add the voxels that touch each region, since interpolation mixes its zeros into them."""
    return {volume: _dilated(rows, mask) for volume, rows in blanks.items()}


def _dilated(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    inside = np.zeros(np.count_nonzero(mask), bool)
    inside[rows] = True
    return np.flatnonzero(ndimage.binary_dilation(unmask(inside, mask))[mask])
