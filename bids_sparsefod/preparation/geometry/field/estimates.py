"""What the estimation of the field hands to later steps."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Comparison:
    """The scan's b=0 and the image that it is held against, on one plane: (2, 2, width, height), before then after.

    ``shift`` is that plane of the shift in mm, ``through`` the world axis nearest to its normal, and ``spacing`` a
    pixel's (2,) size in mm.
    """

    images: np.ndarray
    shift: np.ndarray
    through: int
    spacing: np.ndarray


@dataclass(frozen=True, eq=False)
class Field:
    """The field, as the shift that it causes.

    Attributes
    ----------
    shift : (x, y, z) float32 array
        How far the first b=0 has each voxel of the undistorted head from its place, in mm along ``steps[0]``.
    steps : (n_parts, 3) array
        Each part's shift in world mm, where the first part's is 1 mm.
    before, after : float
        How well the b=0 agrees with the field map's own image, from zero to one. Both are zero if there is no telling.
    mm_per_hertz : float, optional
        Known only with the first part's polarity and readout time.
    """

    shift: np.ndarray
    steps: np.ndarray
    before: float = 0.0
    after: float = 0.0
    comparisons: tuple[Comparison, ...] = ()
    mm_per_hertz: float | None = None
