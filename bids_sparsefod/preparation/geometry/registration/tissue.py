"""Where the head is in a blurred mean image, roughly: enough to choose the points that are compared."""

import numpy as np
from scipy import ndimage

from bids_sparsefod.preparation.brightness import self_weighted_quantile

_TISSUE = 0.7  # of the typical signal, in a compressed image
_SPIKES = 99  # percentile
_CUT = 0.4  # of the largest section
_PLENTY, _STRIDE = 50_000, 3  # voxels
_LARGEST_CAVITY = 0.1  # of the brain


def typical_signal(image: np.ndarray) -> float:
    """Return the signal of tissue, however little of the image it fills; zero if there is none."""
    some = image[::_STRIDE, ::_STRIDE, ::_STRIDE] if image.size > _PLENTY else image
    some = some[some > 0]
    if not len(some):
        return 0.0
    return float(self_weighted_quantile(np.minimum(some, np.percentile(some, _SPIKES)), 0.5))


def tissue_of(image: np.ndarray) -> np.ndarray:
    """Return the (x, y, z) bool voxels that are about as bright as tissue. NaN is not."""
    return image > _TISSUE * typical_signal(image)


def above_floor(image: np.ndarray) -> np.ndarray:
    """As :func:`tissue_of`, but without the air even where noise makes that nearly as bright, as at a high b-value."""
    return tissue_of(image) & (image > np.fmax(image, 0).sum() / max(np.count_nonzero(image == image), 1))


def grown(region: np.ndarray, voxels: int) -> np.ndarray:
    """Return a region with all that lies within some voxels of it along every axis."""
    region = region.copy()
    for axis in range(3):
        planes = np.moveaxis(region, axis, 0)
        for _ in range(voxels):
            planes[1:] |= planes[:-1]
            planes[:-1] |= planes[1:]
    return region


def interior_of(image: np.ndarray, depth: int) -> np.ndarray:
    """Return the voxels that lie ``depth`` voxels inside the brain's outline. Sulci and ventricles are inside it."""
    outside = ~grown(tissue_of(image), 1)
    labels = ndimage.label(outside)[0]
    sizes = np.bincount(labels.ravel())
    outside &= (sizes > _LARGEST_CAVITY * np.count_nonzero(~outside))[labels]
    return ~grown(outside, depth + 1)


def cut_axes(tissue: np.ndarray, known: np.ndarray) -> int:
    """Return across how many axes the field of view cuts well into the tissue: one in a slab, and more in a crop."""
    count = 0
    for others in ((1, 2), (0, 2), (0, 1)):
        seen = known.sum(axis=others)
        sections = tissue.sum(axis=others)[2 * seen >= seen.max()]
        count += max(sections[0], sections[-1]) > _CUT * sections.max()
    return count
