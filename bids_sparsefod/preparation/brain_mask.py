"""A brain mask from the scan itself.

Every threshold is relative to the scan's own tissue and every length to the thickness of the object, so the mask does
not depend on intensity units, anisotropy, diffusivity, voxel size or where the brain lies.
"""

import numpy as np
from scipy import ndimage

from bids_sparsefod.preparation.brightness import self_weighted_quantile

_DARK = 0.2  # Of tissue's b=0 signal: bone, air and ghosts are below it.
_DIM = 0.3  # Of tissue's weighted signal: muscle, fluid and the eyes are below it.
_NEVER_DIM = 0.7  # However high the noise floor lifts that limit.
_LIKE_TISSUE = 0.2  # Of a cube of intensities, so it admits tissue at 0.6 of the brightest parts.
_UNATTENUATED = 1.3  # Noise is about as bright at b=0 as at any other b-value.
_NOISE_PEAK, _SMOOTHED_NOISE_PEAK = 2.5, 1.3  # Times its mean: what most Rayleigh noise stays below.
_LEAST_BACKGROUND = 0.1  # Of the voxels that have a signal.
_BRIDGE = 0.12  # Of the depth of the object's deepest point: what is thinner than twice this is not brain.
_TISSUE_REACH, _BRIGHT_REACH = 2.0, 1.5  # Times that depth: how far the eroded core grows back into each.
_CAP_PERCENTILE = 99.5  # A few very bright voxels must not set a level.
_SMALLEST_PIECE = 0.05  # Of the largest piece.
_LARGEST_HOLE = 0.02  # Of the brain. A larger dark region is a gap in a phantom, not an iron-rich nucleus.
_OTHER_AXES = ((1, 2), (0, 2), (0, 1))


def automatic_mask(b0: np.ndarray, weighted_mean: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the (x, y, z) bool mask of the brain or phantom, given the mean unweighted and weighted images.

    An image with no background, such as a crop or a skull-stripped scan, is kept whole. Stray voxels with no signal are
    not cut out here, so that they are counted and reported when the scan is loaded.
    """
    b0, weighted_mean = np.ascontiguousarray(b0), np.ascontiguousarray(weighted_mean)  # Indexing follows this order.
    valid = np.isfinite(b0) & np.isfinite(weighted_mean) & (b0 > 0)
    if not valid.any():
        return valid
    b0, weighted_mean = (np.where(valid, np.maximum(image, 0), 0).astype(float) for image in (b0, weighted_mean))
    tissue_b0, tissue_weighted = _tissue_levels(b0[valid], weighted_mean[valid])
    noise = valid & (b0 < tissue_b0 / 2) & (b0 < _UNATTENUATED * weighted_mean)
    background = noise | (valid & (b0 < _DARK * tissue_b0))
    if background[valid].mean() < _LEAST_BACKGROUND:
        return np.ones_like(valid) if valid.mean() > 1 - _LEAST_BACKGROUND else _with_small_holes(valid)

    floor = float(np.median(weighted_mean[background]))
    bright = _above_background(b0, tissue_b0, floor)
    dim = min(np.hypot(_DIM * tissue_weighted, floor), _NEVER_DIM * tissue_weighted)
    tissue = bright & (weighted_mean >= dim)
    # An empty slice is a gap in the data and not an edge of the brain.
    filled = np.ix_(*(valid.any(axis=others) for others in _OTHER_AXES))
    mask = np.zeros(valid.shape, bool)
    mask[filled] = _outline(tissue[filled], bright[filled], np.linalg.norm(affine[:3, :3], axis=0))
    return mask


def _tissue_levels(b0: np.ndarray, weighted: np.ndarray) -> tuple[float, float]:
    """Return the typical unweighted and weighted signals of tissue, however little of the image it fills.

    Tissue is what keeps much signal under diffusion weighting, unlike fluid, yet loses some, unlike noise and fat.
    """

    def capped(values: np.ndarray) -> np.ndarray:
        return np.clip(values, 0, max(np.percentile(values, _CAP_PERCENTILE, method="lower"), 0))

    likeness = capped(weighted) ** 2 * capped(b0 - weighted)
    if not likeness.any():
        likeness = b0
    tissue = likeness >= _LIKE_TISSUE * self_weighted_quantile(likeness, 0.5)
    return float(np.median(b0[tissue])), float(np.median(weighted[tissue]))


def _above_background(b0: np.ndarray, tissue: float, noise: float) -> np.ndarray:
    """Threshold the b=0 image, smoothed only if it is very noisy, since that also joins the scalp to the brain."""
    if _NOISE_PEAK * noise < 2 * _DARK * tissue:
        return b0 > max(_DARK * tissue, _NOISE_PEAK * noise)
    present = (b0 > 0).astype(float)
    threshold = np.hypot(_DARK * tissue, min(_SMOOTHED_NOISE_PEAK * noise, tissue / 2))
    return (b0 > 0) & (ndimage.uniform_filter(b0) > threshold * ndimage.uniform_filter(present))


def _outline(tissue: np.ndarray, bright: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Cut the scalp off the tissue, then add the fluid in and on it and the dark nuclei inside it."""

    def depth(region: np.ndarray) -> np.ndarray:
        if region.all():
            return np.full(region.shape, np.dot(region.shape, spacing))
        return ndimage.distance_transform_edt(region, sampling=spacing)

    inside = depth(tissue | (_fill_slices(tissue) & bright))
    radius = _BRIDGE * inside.max()
    core = _large_pieces(inside > radius)
    outlined = np.zeros(core.shape, bool)
    if core.any():
        box = _box(core, (_TISSUE_REACH * radius / spacing).astype(int) + 1)
        distance, tissue, bright = depth(~core[box]), tissue[box], bright[box]
        brain = (tissue & (distance <= _TISSUE_REACH * radius)) | (bright & (distance <= _BRIGHT_REACH * radius))
        outlined[box] = _with_small_holes(_large_pieces(brain | (_fill_slices(brain) & bright)))
    return outlined


def _box(region: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    """Return the part of the grid that holds a region and some voxels round it."""
    spans = (np.flatnonzero(region.any(axis=others)) for others in _OTHER_AXES)
    return tuple(slice(max(span[0] - m, 0), span[-1] + m + 1) for span, m in zip(spans, margins, strict=True))


def _with_small_holes(brain: np.ndarray) -> np.ndarray:
    holes = _fill_slices(brain) & ~brain
    return brain | (holes & (_piece_sizes(holes) <= _LARGEST_HOLE * brain.sum()))


def _fill_slices(region: np.ndarray) -> np.ndarray:
    """Add what the region encloses in any slice. In 3-D a ventricle is open, or cut by the image's edge."""
    filled = region.copy()
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
        border = [(0, 0) if other == axis else (1, 1) for other in range(3)]
        labels = ndimage.label(np.pad(~region, border, constant_values=True), in_plane)[0]
        planes = np.moveaxis(labels, axis, 0)
        np.moveaxis(filled, axis, 0)[...] |= planes[:, 1:-1, 1:-1] != planes[:, :1, :1]
    return filled


def _piece_sizes(region: np.ndarray) -> np.ndarray:
    """Return at each voxel the size of its connected piece of the region; zero outside."""
    labels = ndimage.label(region)[0]
    return np.bincount(labels.ravel())[labels] * region


def _large_pieces(region: np.ndarray) -> np.ndarray:
    sizes = _piece_sizes(region)
    return sizes > _SMALLEST_PIECE * sizes.max()
